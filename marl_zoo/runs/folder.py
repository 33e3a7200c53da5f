"""The run folder, format version 3. docs/runs.md describes each file."""

import json
import pickle
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import yaml

from marl_zoo.errors import InputError
from marl_zoo.graphs import Graph
from marl_zoo.runs import RunWarning, checkpoints, migrations, sources
from marl_zoo.runs.build import Config
from marl_zoo.runs.writing import replacing, write_csv, write_text

FORMAT_VERSION = 3
CONFIG = "config.yaml"
NETWORK = "network.json"
CHECKPOINT = "checkpoint.pt"
SUMMARY = "summary.json"
HISTORY = "history.csv"
FAILURE = "failure.txt"
INPUTS = "inputs.pt"
FILES = (CONFIG, NETWORK, INPUTS, CHECKPOINT, SUMMARY, HISTORY, FAILURE)

# How a run is carried out, not what it computes. The graph is compared by its content.
FREE_TO_CHANGE = {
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
    AttributeError,
    KeyError,
    TypeError,
    RuntimeError,
    EOFError,
    yaml.YAMLError,
    zipfile.BadZipFile,
    pickle.UnpicklingError,
)


class _Header(NamedTuple):
    """What config.yaml holds."""

    version: int
    config: Config
    code: sources.Fingerprints | None


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def config(self) -> Config:
        """The settings, as today's version would state them."""
        return self._header().config

    def code(self) -> sources.Fingerprints | None:
        """The user's own code as it was when the run began. Format 1 kept no record of it."""
        return self._header().code

    def as_begun(self, config: Config, stated: Collection[str]) -> Config:
        """A command's config, with the defaults under which an older run here began."""
        try:
            saved = self._header()
        except (InputError, OSError):  # There is no run, or `claim` will say what is wrong.
            return config
        begun = migrations.with_earlier_defaults(config, saved.config, saved.version, stated)
        if (changes := _changes(begun, config)) and not _changes(saved.config, begun):
            _warn(f"{self.path} keeps the defaults that it began with: {'; '.join(changes)}.")
        return begun

    def graph(self) -> Graph:
        if not (self.path / NETWORK).exists():
            raise InputError(f"{self.path} has no {NETWORK}. Run its train command again.")
        tables = self._read(NETWORK, json.loads)
        with self.reading(NETWORK):
            return Graph.from_tables(tables)

    def with_inputs(self, config: Config) -> Config:
        """The config to rebuild from: the environment's files are replaced by what was read."""
        return config | {"env": migrations.reopened(config["env"]) | self._inputs()}

    def checkpoint(self) -> dict[str, Any] | None:
        """Warns if the user's code is no longer the code that this was trained with."""
        if not (self.path / CHECKPOINT).exists():
            return None
        if edited := self._edited_code():
            _warn(
                f"The code in {edited} has changed since {self.path} began. The run is opened "
                "with the present code, so its saved results may no longer hold."
            )
        try:
            return self._read(CHECKPOINT, checkpoints.decode, "trainer", "record")
        except checkpoints.ForeignObjectError as error:
            raise InputError(
                f"{self.path / CHECKPOINT} is whole, but holds {error}, and only tensors and plain "
                "data are loaded. That is the state of your own optimiser or oracle, or the file "
                "was not written by marl_zoo. If you trust it, torch.load(..., weights_only=False) "
                "reads it."
            ) from error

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

    def claim(self, config: Config, graph: Graph, inputs: dict[str, Any] | None = None) -> None:
        """Start a run here, or make sure that the one already here is the same.

        `inputs` are the environment's `saved_arguments`. Like the graph, they count by content.
        """
        inputs = checkpoints.storable(inputs or {}, "env")
        network = _versioned_json(graph.to_tables())
        elsewhere = "Nothing was changed. Choose another folder with hydra.run.dir=DIR."
        if (self.path / CONFIG).exists():
            try:
                saved = self.config()
            except InputError as error:
                raise InputError(f"{error} {elsewhere}") from error
            kept = self._inputs()
            paths = {key: saved["env"].get(key) for key in kept.keys() & inputs.keys()}
            changes = _changes(saved, config | {"env": config["env"] | paths})
            changes += [f"env.{key} differs" for key in paths if not _same(kept[key], inputs[key])]
            if (self.path / NETWORK).exists() and _versioned_json(
                self.graph().to_tables()
            ) != network:
                changes.append("the graph differs")
            if not changes and (edited := self._edited_code()):
                raise InputError(
                    f"{self.path} holds a run of other code: {edited} changed since it began. "
                    f"{elsewhere} `marl-zoo resume` opens it with the present code."
                )
            if changes:
                raise InputError(
                    f"{self.path} holds another run: {'; '.join(changes[:4])}. {elsewhere}"
                )
            if self.code() is None and _own_code(config):
                _warn(f"{self.path} has no record of your code, so an edit would go unnoticed.")
        elif taken := [name for name in FILES if (self.path / name).exists()]:
            raise InputError(f"{self.path} already has a {taken[0]}, but no run. {elsewhere}")
        else:
            content = {"format_version": FORMAT_VERSION, **config, "code": _own_code(config)}
            write_text(
                self.path / CONFIG, yaml.safe_dump(content, sort_keys=False, explicit_end=True)
            )
        if not (self.path / NETWORK).exists():
            write_text(self.path / NETWORK, network)
        if inputs and not (self.path / INPUTS).exists():
            with replacing(self.path / INPUTS) as file:
                file.write(checkpoints.encode({"format_version": FORMAT_VERSION, "env": inputs}))

    def save_checkpoint(self, trainer: dict[str, Any], record: dict[str, Any]) -> None:
        content = {"format_version": FORMAT_VERSION, "trainer": trainer, "record": record}
        data = checkpoints.encode(content)  # torch reports a failed write of its own with no errno.
        with replacing(self.path / CHECKPOINT) as file:
            file.write(data)
        write_csv(self.path / HISTORY, record["columns"], record["history"])

    def save_summary(self, summary: dict[str, Any]) -> None:
        write_text(self.path / SUMMARY, _versioned_json(summary, indent=2) + "\n")

    def reopen(self) -> None:
        """The run is being lengthened, and so is not finished after all."""
        (self.path / SUMMARY).unlink(missing_ok=True)

    def note_failure(self, message: str | None) -> None:
        if message is None:
            (self.path / FAILURE).unlink(missing_ok=True)
        else:
            write_text(self.path / FAILURE, message + "\n")

    def _header(self) -> _Header:
        if not (self.path / CONFIG).is_file():
            inside = next(self.path.glob(f"*/{CONFIG}"), None)
            hint = f" It holds runs, such as {inside.parent}." if inside else ""
            problem = f"has no {CONFIG}" if self.path.is_dir() else "is not a folder"
            raise InputError(f"{self.path} is not a run: it {problem}.{hint}")
        with self.reading(CONFIG):
            version, config = self._versioned(CONFIG, _load_yaml, "scale", "env", "policy", "seed")
            code = None if version == 1 else {g: dict(m) for g, m in config.pop("code").items()}
            return _Header(version, migrations.upgrade(config, version), code)

    def _inputs(self) -> dict[str, Any]:
        if not (self.path / INPUTS).exists():
            return {}
        return self._read(INPUTS, checkpoints.decode, "env")["env"]

    def _edited_code(self) -> str:
        _, config, code = self._header()
        return "" if code is None else ", ".join(sources.edited(code, _own_code(config)))

    def _read(self, name: str, parse: Callable[[bytes], Any], *required: str) -> dict[str, Any]:
        with self.reading(name):
            return self._versioned(name, parse, *required)[1]

    def _versioned(
        self, name: str, parse: Callable[[bytes], Any], *required: str
    ) -> tuple[int, dict[str, Any]]:
        """Each file has its own version: resuming an older run leaves its config as it is."""
        content = parse((self.path / name).read_bytes())
        if (version := content.pop("format_version")) > FORMAT_VERSION:
            raise InputError(
                f"{self.path / name} has format version {version}, and this marl_zoo reads up "
                f"to {FORMAT_VERSION}. Upgrade marl_zoo to open it."
            )
        for key in required:
            content[key]
        return version, content

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        """Around code that takes that file's content apart."""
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
        flatten({k: v for k, v in c.items() if k not in FREE_TO_CHANGE}) for c in (saved, new)
    )
    return [
        f"{key} is {old.get(key, 'unset')} there and {now.get(key, 'unset')} here"
        for key in old | now
        # Format 1 left a horizon unsaid if the environment chose it.
        if old.get(key) != now.get(key) and (key, old.get(key, 0)) != ("env.horizon", None)
    ]


def _same(a: Any, b: Any) -> bool:
    """For nests of tensors and plain data."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if hasattr(a, "shape") and hasattr(b, "shape"):
        return a.shape == b.shape and bool(((a == b) | ((a != a) & (b != b))).all())
    return type(a) is type(b) and a == b


def _load_yaml(data: bytes) -> Any:
    config = yaml.safe_load(data)
    if config["format_version"] <= FORMAT_VERSION and not data.rstrip().endswith(b"\n..."):
        raise ValueError("the end marker is missing")  # YAML that is cut short is still YAML.
    return config


def _own_code(config: Config) -> sources.Fingerprints:
    """The graph is saved whole, so the code that made it no longer matters."""
    return sources.fingerprints({group: keys for group, keys in config.items() if group != "graph"})


def _warn(message: str) -> None:
    warnings.warn(message, RunWarning, stacklevel=4)


def _versioned_json(content: dict[str, Any], indent: int | None = None) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **content}, indent=indent, default=str)
