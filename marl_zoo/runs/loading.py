"""Opening a saved run from Python."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from marl_zoo.envs.base import Environment
from marl_zoo.errors import InputError
from marl_zoo.policies.base import Policy
from marl_zoo.policies.transfer import transfer
from marl_zoo.runs.build import build_env
from marl_zoo.runs.exporting import export_agent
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
    path: Path | None = None

    def agent(self, name: Hashable, *, greedy: bool = False) -> nn.Module:
        """One agent's policy, as a module that needs only its own observation; see `export_agent`.

        For `supply` it maps the stocks of the sites in `.observes` to shipments to `.ships_to`.
        """
        return export_agent(self.env, self.policy, name, greedy=greedy)

    @torch.no_grad()
    def shipments(
        self, stocks: Mapping[Any, float], in_transit: Mapping[Any, float] | None = None
    ) -> dict[tuple[str, str], float]:
        """What a `supply` policy ships now, by (sender, receiver).

        Args:
            stocks: every site's stock, by name; negative for a backlog.
            in_transit: the total on its way to a site, for those that have any.
        """
        if not callable(ship := getattr(self.env, "shipments", None)):
            name = type(self.env).__name__
            raise InputError(f"shipments is for env=supply, and this run has {name}.")
        return ship(self.policy.act, stocks, in_transit or {})


def load_run(path: str | os.PathLike[str]) -> Run:
    """Rebuild a run's environment and policy on the CPU, from its folder alone.

    This imports the classes that the run's config names.
    """
    folder = RunFolder(Path(path))
    config = folder.config()
    saved = folder.checkpoint()
    if saved is None:
        raise InputError(f"{path} has no checkpoint. Train it with `marl-zoo resume`.")
    env, policy = build_env(folder.with_inputs(config) | {"device": "cpu"}, folder.graph())
    policy.load_theta(saved["trainer"]["theta"])
    policy.input_scaling.load_state_dict(saved["trainer"].get("scaling", {}))
    return Run(config, env, policy, saved["trainer"]["epoch"], folder.summary(), folder.path)


def start_from(path: str, policy: Policy) -> Tensor:
    """Give `policy` what it can take from that run's, and say how much. Returns its theta."""
    try:
        source = load_run(path).policy
        whole, partly = transfer(source, policy)
    except InputError as error:
        raise InputError(f"init: {error}") from error
    acting = int((policy.layout.sizes > 0).sum())
    by = "name" if source.shared_index is None else "shape"
    if not whole + partly:
        hint = " Only a policy trained with policy.shared=true moves to other agents." * (
            by == "name"
        )
        raise InputError(f"init: no agent here matches one of {path} by {by}.{hint}")
    rest = f", and {partly:,} more in part" if partly else ""
    print(
        f"Starting from {path}: it covers {whole:,} of {acting:,} agents that act, by {by}{rest}."
    )
    return policy.theta.detach()
