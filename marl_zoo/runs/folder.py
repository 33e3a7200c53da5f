"""The run folder, format version 1. docs/runs.md describes each file."""

import io
import json
import pickle
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import torch
import yaml

from marl_zoo.errors import InputError
from marl_zoo.graphs import Graph
from marl_zoo.runs.build import Config
from marl_zoo.runs.files import replacing, write_csv, write_text

FORMAT_VERSION = 1
CONFIG, NETWORK, CHECKPOINT = "config.yaml", "network.json", "checkpoint.pt"
SUMMARY, HISTORY, FAILURE = "summary.json", "history.csv", "failure.txt"
FILES = (CONFIG, NETWORK, CHECKPOINT, SUMMARY, HISTORY, FAILURE)

# How a run is carried out, not what it computes. The graph is compared by its content.
_FREE_TO_CHANGE = {
    "device",
    "backend",
    "threads",
    "memory_gb",
    "checkpoint",
    "distributed",
    "graph",
}
_DAMAGE = (
    ValueError,
    KeyError,
    TypeError,
    RuntimeError,
    EOFError,
    yaml.YAMLError,
    zipfile.BadZipFile,
    pickle.UnpicklingError,
)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def config(self) -> Config:
        if not (self.path / CONFIG).is_file():
            inside = next(self.path.glob(f"*/{CONFIG}"), None)
            hint = f" It holds runs, such as {inside.parent}." if inside else ""
            problem = f"has no {CONFIG}" if self.path.is_dir() else "is not a folder"
            raise InputError(f"{self.path} is not a run: it {problem}.{hint}")
        return self._read(CONFIG, _load_yaml, "scale", "env", "policy", "seed")

    def graph(self) -> Graph:
        if not (self.path / NETWORK).exists():
            raise InputError(f"{self.path} has no {NETWORK}. Run its train command again.")
        tables = self._read(NETWORK, json.loads)
        with self._reading(NETWORK):
            return Graph.from_tables(tables)

    def checkpoint(self) -> dict[str, Any] | None:
        if not (self.path / CHECKPOINT).exists():
            return None
        return self._read(CHECKPOINT, _load_tensors, "trainer", "record")

    def summary(self) -> dict[str, Any] | None:
        """Present once the run has finished."""
        return self._read(SUMMARY, json.loads) if (self.path / SUMMARY).exists() else None

    @contextmanager
    def locked(self) -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(f"Another process is training in {self.path}.") from None
        try:
            yield
        finally:
            lock.release()

    def claim(self, config: Config, graph: Graph) -> None:
        """Start a run here, or make sure that the one already here is the same."""
        network = _versioned_json(graph.to_tables())
        elsewhere = "Nothing was changed. Choose another folder with hydra.run.dir=DIR."
        if (self.path / CONFIG).exists():
            try:
                saved = self.config()
            except InputError as error:
                raise InputError(f"{error} {elsewhere}") from error
            changes = _changes(saved, config)
            if (self.path / NETWORK).exists() and _versioned_json(
                self.graph().to_tables()
            ) != network:
                changes.append("the graph differs")
            if changes:
                raise InputError(
                    f"{self.path} holds another run: {'; '.join(changes[:4])}. {elsewhere}"
                )
        elif taken := [name for name in FILES if (self.path / name).exists()]:
            raise InputError(f"{self.path} already has a {taken[0]}, but no run. {elsewhere}")
        else:
            content = {"format_version": FORMAT_VERSION, **config}
            write_text(
                self.path / CONFIG, yaml.safe_dump(content, sort_keys=False, explicit_end=True)
            )
        if not (self.path / NETWORK).exists():
            write_text(self.path / NETWORK, network)

    def save_checkpoint(self, trainer: dict[str, Any], record: dict[str, Any]) -> None:
        data = io.BytesIO()  # torch reports a failed write of its own with no errno.
        torch.save({"format_version": FORMAT_VERSION, "trainer": trainer, "record": record}, data)
        with replacing(self.path / CHECKPOINT) as file:
            file.write(data.getbuffer())
        write_csv(self.path / HISTORY, record["columns"], record["history"])

    def save_summary(self, summary: dict[str, Any]) -> None:
        write_text(self.path / SUMMARY, _versioned_json(summary, indent=2) + "\n")

    def note_failure(self, message: str | None) -> None:
        if message is None:
            (self.path / FAILURE).unlink(missing_ok=True)
        else:
            write_text(self.path / FAILURE, message + "\n")

    def _read(self, name: str, parse: Callable[[bytes], Any], *required: str) -> dict[str, Any]:
        with self._reading(name):
            content = parse((self.path / name).read_bytes())
            version = content["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{self.path / name} has format version {version}, and this marl_zoo reads up "
                    f"to {FORMAT_VERSION}. Upgrade marl_zoo to open it."
                )
            for key in required:
                content[key]
            del content["format_version"]
            return content

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            fix = " Restore it, or delete it to train from the start." if name == CHECKPOINT else ""
            raise InputError(
                f"{self.path / name} is truncated, damaged or not written by marl_zoo.{fix}"
            ) from error


def flatten(config: Config, prefix: str = "") -> dict[str, Any]:
    """{"oracle.delta": 0.1, ...}"""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= (
            flatten(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {f"{prefix}{key}": value}
        )
    return flat


def _changes(saved: Config, new: Config) -> list[str]:
    old, now = (
        flatten({k: v for k, v in c.items() if k not in _FREE_TO_CHANGE}) for c in (saved, new)
    )
    return [
        f"{key} is {old.get(key, 'unset')} there and {now.get(key, 'unset')} here"
        for key in old | now
        if old.get(key) != now.get(key)
    ]


def _load_yaml(data: bytes) -> Any:
    config = yaml.safe_load(data)
    if config["format_version"] <= FORMAT_VERSION and not data.rstrip().endswith(b"\n..."):
        raise ValueError("the end marker is missing")  # YAML that is cut short is still YAML.
    return config


def _load_tensors(data: bytes) -> Any:
    if zipfile.ZipFile(io.BytesIO(data)).testzip():
        raise ValueError("a checksum is wrong")
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def _versioned_json(content: dict[str, Any], indent: int | None = None) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **content}, indent=indent, default=str)
