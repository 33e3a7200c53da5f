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
from marl_zoo.runs import SWEEP_NOTE_END, SWEEP_NOTES
from marl_zoo.runs.folder import (
    CHECKPOINT,
    CONFIG,
    FAILURE,
    HISTORY,
    INPUTS,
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
    """One run. Only a finished one has a final return and a history, column -> [point].

    Attributes:
        data: a digest of the graph and the environment's files, which count by their content.
        scores: the closing comparison's mean returns, the policy's first. bound: a name in it.
        replayed: the periods that it played, if not fresh episodes.
        kept_epoch: the final policy's, if that is not the last.
    """

    path: Path
    settings: dict[str, Any]
    seed: int
    data: str
    agents: int = 0
    final_return: float | None = None
    history: dict[str, np.ndarray] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)
    bound: str | None = None
    replayed: str | None = None
    kept_epoch: int | None = None


def collect(folders: Sequence[Path]) -> tuple[list[Result], list[Omission]]:
    """Every run whose settings can be read, and a line for each that gave no result."""
    results: list[Result] = []
    omissions: list[Omission] = []
    notes: list[Path] = []
    for path, files in _walk(folders, omissions):
        if path.name == SWEEP_NOTES:
            notes += sorted(path.glob("job-*.txt"))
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
    omissions += _unlisted_jobs(notes, omissions)
    if not results and not omissions:
        raise InputError(
            f"There are no runs in {', '.join(map(str, folders))}. Name folders that "
            "`marl-zoo train` wrote, or folders that hold them, such as outputs."
        )
    return results, omissions


def _unlisted_jobs(notes: list[Path], omissions: list[Omission]) -> list[Omission]:
    """A sweep's failed jobs, but for those whose own folder is listed already."""
    listed = {Path(one.what).resolve(): one for one in omissions}
    jobs = []
    for note in notes:
        sweep = note.resolve().parents[1]
        why, named, folder = _text(note).rpartition(SWEEP_NOTE_END)
        if named:
            own = [(sweep / folder).resolve()]
        else:  # An older note names no folder, but repeats its run's failure.
            why = folder
            own = [path for path, one in listed.items() if path.parent == sweep and one.why in why]
        if own and own[0] in listed:
            del listed[own[0]]
        else:
            jobs.append(Omission("failed", str(note), why))
    return jobs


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
    code = {}
    with (path / NETWORK).open("rb") as file:
        file.seek(file.read(32).find(b",") + 1)  # Past the format version.
        data = hashlib.file_digest(file, "sha256")
    if (path / INPUTS).exists():
        data.update((path / INPUTS).read_bytes())
    for group, modules in (folder.code() or {}).items():  # Other code is another setting.
        digest = hashlib.sha256(repr(sorted(modules.items())).encode()).hexdigest()
        code[f"{group}.(code)"] = digest[:6]
    with folder.reading(CONFIG):
        if not all(config[group]["_target_"] for group in ("graph", "env", "oracle", "value")):
            raise ValueError("a choice is empty")
        return Result(path, flatten(config) | code, int(config["seed"]), data.hexdigest())


def _finish(result: Result) -> Omission | None:
    """Fill in the measurements, or say why there are none."""
    path = result.path
    folder = RunFolder(result.path)
    if (summary := folder.summary()) is None:
        if (path / FAILURE).exists():
            return Omission("failed", str(path), _text(path / FAILURE))
        why = "It is still training, or was stopped: `marl-zoo resume` continues it."
        return Omission("unfinished", str(path), why)
    with folder.reading(SUMMARY):
        final = float(summary["final_return"])
        epochs = summary["epochs"]
        result.agents = int(summary["agents"])
        if not np.isfinite(final):
            raise ValueError("the return is not finite")
        if summary.get("kept_epoch") not in (None, epochs):
            result.kept_epoch = int(summary["kept_epoch"])
        if comparison := summary.get("comparison"):
            _take_scores(result, comparison)
    with folder.reading(HISTORY):
        result.history = _history(path / HISTORY, epochs)
    result.final_return = final
    return None


def _take_scores(result: Result, comparison: dict[str, Any]) -> None:
    means = {name: float(score["mean"]) for name, score in comparison["scores"].items()}
    rules = [name for name in means if name != "policy" and np.isfinite(means[name])]
    result.scores = {name: means[name] for name in ("policy", *rules)}
    result.replayed = comparison.get("replayed")
    # A comparison does not mark its bound. It comes last, above the rule that the verdict names.
    verdict = "".join(comparison["notes"][:1])
    judged = [means[name] for name in rules if f"'{name}'" in verdict]
    if rules and (rules[-1].endswith(" bound") or all(means[rules[-1]] > x for x in judged)):
        result.bound = rules[-1]


def _history(path: Path, epochs: int) -> dict[str, np.ndarray]:
    try:
        header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    except csv.Error as error:
        raise ValueError(error) from error
    columns = zip(header, zip(*rows, strict=True), strict=True)
    history = {
        name: np.array(cells, float)
        for name, cells in columns
        if name in ("epoch", "rollouts") or name.startswith("return/")
    }
    whole = history.keys() >= {"epoch", "rollouts", GLOBAL} and history["epoch"][-1] == epochs
    if not whole or not np.isfinite(list(history.values())).all():
        raise ValueError("the history is incomplete")
    return history


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip()
    except OSError as error:
        return f"{path.name}: {error.strerror}"
