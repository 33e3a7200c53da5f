"""A sweep whose settings Hydra's Optuna sweeper chooses."""

import enum
import math
import shlex
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, read_write


def is_on(hydra: Any) -> bool:
    return hydra.sweeper._target_.endswith(".OptunaSweeper")


def prepare(sweeper: DictConfig) -> None:
    """Change the plugin's defaults. Its config exists only once it has been chosen."""
    with read_write(sweeper):
        if isinstance(sweeper.direction, enum.Enum):  # A direction that the user states is text.
            sweeper.direction = "maximize"
        if sweeper.sampler.get("seed", 0) is None:  # So the same command finds its trials again.
            sweeper.sampler.seed = 0


def failure(hydra: Any) -> float | None:
    """What a failed job returns: the worst there is, so that a search learns to keep away."""
    if not is_on(hydra):
        return None
    return math.inf if hydra.sweeper.direction == "minimize" else -math.inf


def best(folder: Path) -> str | None:
    """None if every trial failed."""
    result = yaml.safe_load((folder / "optimization_results.yaml").read_text(encoding="utf-8"))
    if not math.isfinite(result["best_value"]):
        return None
    settings = shlex.join(f"{key}={value}" for key, value in result["best_params"].items())
    return f"Best final return {result['best_value']:.6g}, with {settings}"
