"""Opening a saved run from Python."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from marl_zoo.envs.base import Environment
from marl_zoo.errors import InputError
from marl_zoo.policies.base import Policy
from marl_zoo.runs.build import build_env
from marl_zoo.runs.folder import RunFolder


@dataclass(frozen=True)
class Run:
    """A run as of its last checkpoint, which was made after `epoch` updates.

    `summary` is None until the run has finished.
    """

    config: dict[str, Any]
    env: Environment
    policy: Policy
    epoch: int
    summary: dict[str, Any] | None


def load_run(path: str | os.PathLike[str]) -> Run:
    """Rebuild a run's environment and policy on the CPU, from its folder alone.

    This imports the classes that the run's config names.
    """
    folder = RunFolder(Path(path))
    config, saved = folder.config(), folder.checkpoint()
    if saved is None:
        raise InputError(f"{path} has no checkpoint. Train it with `marl-zoo resume`.")
    env, policy = build_env(config | {"device": "cpu"}, folder.graph())
    policy._load(saved["trainer"]["theta"])
    return Run(config, env, policy, saved["trainer"]["epoch"], folder.summary())
