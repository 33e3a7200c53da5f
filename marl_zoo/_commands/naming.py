"""Folders are named after what they hold, so that the same command finds its run again."""

import hashlib
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from marl_zoo.runs.sources import fingerprints

_DATA = (("graph", "path"), ("graph", "nodes_path"), ("env", "history"))


def run_name(config: dict[str, Any], choices: Any) -> str:
    """The main choices, and a digest of every setting, the data files and the user's own code."""
    contents: list[Any] = [*_file_digests(config), *fingerprints(config).items()]
    words = [str(choices[group]).replace("/", "_") for group in ("env", "graph", "oracle", "value")]
    return "-".join([*words, f"seed{config.get('seed')}", _digest(config, contents)])


def sweep_name() -> str:
    """Hydra caches this for the jobs. Its own settings, such as the launcher, do not count."""
    typed = [text for text in sys.argv[1:] if "=" in text and not text.startswith("hydra")]
    return f"sweep-{_digest(typed)}"


@contextmanager
def tidy(folder: Path) -> Iterator[None]:
    """Hydra makes the folder before anything is checked; a refused job leaves none behind."""
    try:
        yield
    finally:
        if not any(text.startswith("hydra.run.dir") for text in HydraConfig.get().overrides.hydra):
            with suppress(OSError):
                folder.rmdir()


def _file_digests(config: dict[str, Any]) -> Iterator[str]:
    names = [f"{config['init']}/checkpoint.pt"] if config.get("init") else []
    for group, key in _DATA:
        with suppress(TypeError, KeyError):
            named = config[group][key]
            names += named if isinstance(named, list) else [named]
    for name in names:
        with suppress(OSError, TypeError):  # Reading the file will say what is wrong.
            if (path := Path(name)).is_file():
                with path.open("rb") as file:
                    yield hashlib.file_digest(file, "sha256").hexdigest()


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:8]
