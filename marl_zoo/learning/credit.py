"""`value=auto`: credit that reaches as far as influence is measured to."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_zoo.graphs.clusters import Clusters
from marl_zoo.graphs.shells import RADII, shells
from marl_zoo.graphs.sparse import RowSums
from marl_zoo.learning.shell_weights import ShellWeights
from marl_zoo.learning.values import Reach
from marl_zoo.tensors.slots import Slots
from marl_zoo.tensors.team import Sums, Team

SMALL_REACH = 16


class _Surroundings(NamedTuple):
    """
    Attributes:
        fetch: gives the rows that the shells sum. shells: those that are listed.
        within: [listed shell or all the reach, agent of the team], the others up to there.
    """

    fetch: Sums
    shells: list[RowSums]
    within: np.ndarray


class Auto(Reach):
    """The local value, less the distant rewards in which an agent's perturbations leave no trace.

    An agent with a reach set of at most 16 gets all of it. Others get their neighbours' returns,
    and those of each shell further out for as long as that shell's own gradient estimates add up
    over the epochs to more than noise would.

    Attributes:
        measures: whether any agent reaches more. Only then are there `weights`.
    """

    weights: ShellWeights

    @cached_property
    def clusters(self) -> Clusters:  # type: ignore[override]
        return Clusters(self.env.graph.agents, self._edges)

    @cached_property
    def _edges(self) -> np.ndarray:
        return self._influence_edges

    def join(self, team: Team) -> None:
        super().join(team)
        agents = self.env.graph.agents
        self._team = team
        vars(self).pop("_surroundings", None)
        vars(self).pop("shell_sizes", None)
        far = self.clusters.reach_sizes() > SMALL_REACH
        acts = self.env.actions.sizes > 0
        self._all_far = bool(far[acts].all())
        self.measures = bool((far & acts).any())
        self.exact = self.exact and not self.measures
        if not self.measures:
            return
        self._fetch, self._shells, within = self._surroundings
        self._joined = {1: self._shells[0]}
        # Hubs face other odds than the rest, so weights go by a class of degree. Class 0 is exact.
        pairs = np.unique(self._edges[0] * agents + self._edges[1])
        degree = np.bincount(pairs // agents, None, agents)
        classes = np.where(far, np.log2(degree + 4).astype(int) // 2, 0)
        self.weights = ShellWeights(team, classes, within, acts[team.agents])

    @cached_property
    def _surroundings(self) -> _Surroundings:
        agents = self.env.graph.agents
        team = self._team
        listed = shells(self._edges, agents, team.agents)
        needed = np.concatenate([team.agents, *(shell.indices for shell in listed)])
        wanted = np.flatnonzero(np.bincount(needed, None, agents))
        place = np.searchsorted(wanted, np.arange(agents))
        sums = [RowSums(shell.indptr, place[shell.indices]) for shell in listed]
        near = np.cumsum([np.diff(shell.indptr) for shell in listed], 0)
        reach = self.clusters.reach_sizes()[team.agents] - 1
        return _Surroundings(team.fetch(wanted), sums, np.vstack([near, reach]))

    @cached_property
    def shell_sizes(self) -> np.ndarray:
        """[shell], mean numbers of agents: itself, each listed shell, and any rest of its reach."""
        within = self._team.total(self._surroundings.within.sum(1)) / self.env.graph.agents
        sizes = np.concatenate([[1], np.diff(within, prepend=0)])
        return sizes if sizes[-1] else sizes[:-1]

    def listed_shells(self, x: np.ndarray) -> list[tuple[RowSums, np.ndarray]]:
        """For each, what sums x[agent, batch] over it, and the rows to give to that."""
        fetch, listed, _ = self._surroundings
        rows = fetch(x)
        return [(sums, rows) for sums in listed]

    def over_reach(self, x: np.ndarray) -> np.ndarray:
        """The sums of x[agent, batch] over all shells together."""
        return self._over_reach(x)

    def __call__(self, rewards: Tensor) -> Tensor:
        if not self.measures:
            return super().__call__(rewards)
        returns = rewards[0].cpu().numpy()
        weights = self.weights.by_class()
        rows = self._fetch(returns)
        values = returns
        # The whole reach counts at the last shell's weight, and each listed shell adds its excess.
        of_reach = weights[-1]
        excess = (weights[:-1] - of_reach).astype(returns.dtype)
        alike = 1
        while alike < len(excess) and (excess[alike] == excess[0]).all():
            alike += 1
        listed = [self._within(alike), *self._shells[alike:]]
        for sums, weight in zip(listed, excess[alike - 1 :], strict=True):
            if weight.any():
                part = sums(rows, np.empty_like(returns))
                if ((by_agent := self.weights.of_agents(weight)) != 1).any():
                    part *= by_agent
                values = np.add(part, values, out=part)
        if of_reach[1:].any() or not self._all_far:
            others = self.over_reach(returns) - returns
            values = values + self.weights.of_agents(of_reach).astype(returns.dtype) * others
        return torch.from_numpy(values).to(rewards.device)

    def _within(self, count: int) -> RowSums:
        """The first `count` shells as one, which is quicker to sum."""
        if count not in self._joined:
            self._joined = {count: RowSums.joined(self._shells[:count])}
        return self._joined[count]

    def hops(self) -> tuple[int, bool]:
        """How far influence has been found to reach, and whether it goes beyond the shells."""
        shell = self._last_found()
        return self.hops_to(shell), shell > len(self._shells)

    def range(self) -> str:
        """That, in words."""
        if not self.measures:
            return f"at most {SMALL_REACH} agents, who all count: this is the local value"
        return self.in_words(self._last_found())

    def hops_to(self, shell: int) -> int:
        """The radius of a shell of `shell_sizes`; for the rest, that of the last one listed."""
        return (0, *RADII)[min(shell, len(self._surroundings.shells))]

    def in_words(self, shell: int) -> str:
        hops = self.hops_to(shell)
        distance = "1 hop" if hops == 1 else f"{hops} hops"
        return f"more than {distance}" if shell > len(self._surroundings.shells) else distance

    def _last_found(self) -> int:
        return 1 + self.weights.last_found()

    def measure(
        self, changes: np.ndarray, project: Callable[[Tensor], Tensor], layout: Slots
    ) -> None:
        """Weigh the evidence in changes[agent, direction] of the returns. See `ShellWeights`."""
        rows = self._fetch(changes)
        listed = [sums(rows, np.empty_like(changes)) for sums in self._shells]
        whole = self.over_reach(changes.astype(np.float64))
        rest = (whole - sum(listed, changes)).astype(changes.dtype)
        self.weights.measure(changes, [*listed, rest], project, layout)
