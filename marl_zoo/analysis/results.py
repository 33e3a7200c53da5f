"""Finding runs under folders, and reading what each one measured."""

import csv
import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from marl_zoo.errors import InputError
from marl_zoo.runs import SWEEP_NOTES
from marl_zoo.runs.folder import (
    CHECKPOINT,
    CONFIG,
    FAILURE,
    HISTORY,
    NETWORK,
    SUMMARY,
    RunFolder,
    flatten,
)

GLOBAL = "return/global"


class Omission(NamedTuple):
    """Something that the statistics leave out."""

    status: str  # failed, unfinished, damaged, missing or repeated
    what: str
    why: str


@dataclass
class Result:
    """One run. Only a finished one has a final return and a history, column -> [point]."""

    path: Path
    settings: dict[str, Any]
    seed: int
    network: str  # A digest: graphs are told apart by their content.
    agents: int = 0
    final_return: float | None = None
    history: dict[str, np.ndarray] = field(default_factory=dict)


def collect(folders: Sequence[Path]) -> tuple[list[Result], list[Omission]]:
    """Every run whose settings can be read, and a line for each that gave no result."""
    results: list[Result] = []
    omissions: list[Omission] = []
    for path, files in _walk(folders, omissions):
        if path.name == SWEEP_NOTES:
            notes = sorted(path.glob("job-*.txt"))
            omissions += [Omission("failed", str(note), _text(note)) for note in notes]
        if not _is_run(path, files):
            continue
        try:
            results.append(result := _begin(path))
            if omission := _finish(result):
                omissions.append(omission)
        except (InputError, OSError) as error:
            failed = FAILURE in files
            why = _text(path / FAILURE) if failed else str(error)
            omissions.append(Omission("failed" if failed else "damaged", str(path), why))
    if not results and not omissions:
        raise InputError(
            f"There are no runs in {', '.join(map(str, folders))}. Name folders that "
            "`marl-zoo train` wrote, or folders that hold them, such as outputs."
        )
    return results, omissions


def _walk(folders: Sequence[Path], omissions: list[Omission]) -> Iterator[tuple[Path, set[str]]]:
    """Each folder once, however many names or links lead to it."""

    def unreadable(error: OSError) -> None:
        omissions.append(Omission("damaged", str(error.filename), str(error.strerror)))

    seen = set()
    for top in folders:
        if not top.is_dir():
            raise InputError(f"{top} is not a folder. Name a run, or a folder that holds runs.")
        for name, inside, files in os.walk(top, onerror=unreadable, followlinks=True):
            if (real := Path(name).resolve()) in seen:
                inside.clear()
                continue
            seen.add(real)
            inside.sort()
            yield Path(name), set(files)


def _is_run(path: Path, files: set[str]) -> bool:
    """A run that has lost files still counts; another program's lone config.yaml does not."""
    found = files & {CONFIG, NETWORK, CHECKPOINT, SUMMARY, HISTORY}
    return len(found) > 1 or (CONFIG in found and _text(path / CONFIG).startswith("format_version"))


def _begin(path: Path) -> Result:
    folder = RunFolder(path)
    config = folder.config()
    with (path / NETWORK).open("rb") as file:
        file.seek(file.read(32).find(b",") + 1)  # Past the format version.
        network = hashlib.file_digest(file, "sha256").hexdigest()
    with folder.reading(CONFIG):
        if not all(config[group]["_target_"] for group in ("graph", "env", "oracle", "value")):
            raise ValueError("a choice is empty")
        return Result(path, flatten(config), int(config["seed"]), network)


def _finish(result: Result) -> Omission | None:
    """Fill in the measurements, or say why there are none."""
    path, folder = result.path, RunFolder(result.path)
    if (summary := folder.summary()) is None:
        if (path / FAILURE).exists():
            return Omission("failed", str(path), _text(path / FAILURE))
        why = "It is still training, or was stopped: `marl-zoo resume` continues it."
        return Omission("unfinished", str(path), why)
    with folder.reading(SUMMARY):
        final, epochs = float(summary["final_return"]), summary["epochs"]
        result.agents = int(summary["agents"])
        if not np.isfinite(final):
            raise ValueError("the return is not finite")
    with folder.reading(HISTORY):
        result.history = _history(path / HISTORY, epochs)
    result.final_return = final
    return None


def _history(path: Path, epochs: int) -> dict[str, np.ndarray]:
    try:
        header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    except csv.Error as error:
        raise ValueError(error) from error
    table = np.array(rows, float)
    history = dict(zip(header, table.T, strict=True))
    whole = history.keys() >= {"epoch", "rollouts", GLOBAL} and history["epoch"][-1] == epochs
    if not whole or not np.isfinite(table).all():
        raise ValueError("the history is incomplete")
    return history


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip()
    except OSError as error:
        return f"{path.name}: {error.strerror}"
