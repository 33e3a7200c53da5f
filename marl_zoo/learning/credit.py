"""`value=auto`: credit that reaches as far as influence is measured to."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_zoo.graphs.clusters import Clusters
from marl_zoo.graphs.shells import RADII, shells
from marl_zoo.graphs.sparse import RowSums
from marl_zoo.learning.values import Reach
from marl_zoo.tensors.slots import Slots
from marl_zoo.tensors.team import Sums, Team

SMALL_REACH = 16
_MEMORY = 0.92  # For each measurement.
_ERRORS = 3  # Standard errors by which a shell's signal must stand out.
_FULL = 0.15  # The excess of signal over noise from which a shell counts in full.
_NEAR = 100  # Agents. Within so many, one shell more counts than has been found to.
_NEXT = 0.5  # Its weight.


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
    """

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
        self.state: dict[str, Any] = {}
        if not self.measures:
            return
        self._fetch, self._shells, within = self._surroundings
        self._joined = 1, self._shells[0]
        # Hubs face other odds than the rest, so weights go by a class of degree. Class 0 is exact.
        pairs = np.unique(self._edges[0] * agents + self._edges[1])
        degree = np.bincount(pairs // agents, None, agents)
        classes = np.where(far, np.log2(degree + 4).astype(int) // 2, 0)
        self._class = classes[team.agents]
        self._classes = int(classes.max()) + 1
        counted = [np.where(acts[team.agents], x, 0) for x in (*within, 1)]
        by_class = [np.bincount(self._class, x, self._classes) for x in counted]
        *sizes, count = team.total(np.array(by_class))
        self._near = (np.array(sizes) <= _NEAR * count) & (count > 0)
        self.restore({})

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
        """[shell], the mean number of agents in each of those that `by_shell` gives."""
        within = self._team.total(self._surroundings.within.sum(1)) / self.env.graph.agents
        sizes = np.concatenate([[1], np.diff(within, prepend=0)])
        return sizes if sizes[-1] else sizes[:-1]

    def by_shell(self, x: np.ndarray, out: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """The first `count` shells of x[agent, batch].

        They are x itself; then, in `out`, its sums over each listed shell and over the rest.
        """
        yield x
        if count == 1:
            return
        fetch, listed, _ = self._surroundings
        rows = fetch(x)
        if count <= 1 + len(listed):
            yield from (sums(rows, out) for sums in listed[: count - 1])
            return
        near = x.copy()
        for sums in listed:
            yield sums(rows, out)
            near += out
        yield np.subtract(super().__call__(torch.from_numpy(x)[None]).numpy(), near, out=out)

    def restore(self, state: dict[str, Any]) -> None:
        """`state["evidence"]` is [shell, class]. The last shell is all the rest of the reach."""
        self.state = {"evidence": torch.zeros(self._near.shape, dtype=torch.float64)}
        if state and state["evidence"].shape == self._near.shape:
            self.state = {key: x for key, x in state.items() if key != "wide"}

    def __call__(self, rewards: Tensor) -> Tensor:
        if not self.measures:
            return super().__call__(rewards)
        returns = rewards[0].cpu().numpy()
        weights = self._weights()
        rows = self._fetch(returns)
        values = returns
        each = (weights[:-1] - weights[-1]).astype(returns.dtype)
        alike = 1 + int((each[1:] == each[0]).all(1).cumprod().sum())
        for sums, weight in zip(
            [self._within(alike), *self._shells[alike:]], each[alike - 1 :], strict=True
        ):
            if weight.any():
                part = sums(rows, np.empty_like(returns))
                if ((by_agent := weight[self._class]) != 1).any():
                    part *= by_agent[:, None]
                values = np.add(part, values, out=part)
        if weights[-1, 1:].any() or not self._all_far:
            rest = weights[-1, self._class, None].astype(returns.dtype)
            values = values + rest * (super().__call__(rewards).cpu().numpy() - returns)
        return torch.from_numpy(values).to(rewards.device)

    def _within(self, count: int) -> RowSums:
        """The first `count` shells as one, which is quicker to sum."""
        if count != self._joined[0]:
            self._joined = count, RowSums.joined(self._shells[:count])
        return self._joined[1]

    def _narrow(self) -> np.ndarray:
        """Weights [shell, class], falling with distance from 1 for the neighbours."""
        weights = self.state["evidence"].numpy().copy()
        weights[0] = 1
        weights[:, 0] = 1
        return np.maximum.accumulate(weights[::-1])[::-1]

    def _weights(self) -> np.ndarray:
        weights = self._narrow()
        weights[1:] = np.maximum(weights[1:], np.where(self._near[1:], _NEXT * weights[:-1], 0))
        return weights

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
        """The radius of a shell of `by_shell`; for the rest, that of the last one listed."""
        return (0, *RADII)[min(shell, len(self._surroundings.shells))]

    def in_words(self, shell: int) -> str:
        hops = self.hops_to(shell)
        distance = "1 hop" if hops == 1 else f"{hops} hops"
        return f"more than {distance}" if shell > len(self._surroundings.shells) else distance

    def _last_found(self) -> int:
        return 1 + int(np.flatnonzero((self._narrow()[:, 1:] >= 0.5).any(1)).max(initial=0))

    def measure(
        self, changes: np.ndarray, project: Callable[[Tensor], Tensor], layout: Slots
    ) -> None:
        """Weigh the evidence in changes[agent, direction] of the returns.

        `project` turns differences into an estimate [parameter]. If a shell does not depend on an
        agent, its estimates are independent, and the square of their sum is the sum of squares.
        """
        state = self.state
        rows = self._fetch(changes)
        sizes = np.maximum(layout.sizes, 1)
        parts = [sums(rows, np.empty_like(changes)) for sums in self._shells]
        whole = super().__call__(torch.from_numpy(changes).double()[None]).numpy()
        parts.append((whole - sum(parts, changes)).astype(changes.dtype))
        inner = row_squares(changes) + row_squares(parts[0])
        totals = []
        sums, squares = (state.setdefault(key, {}) for key in ("by_parameter", "by_agent"))
        for shell, part in enumerate(parts[1:], 1):
            size = row_squares(part)
            size[size < 1e-10 * inner] = 0  # What rounding leaves of an empty shell.
            part *= (np.where(size > 0, size, np.inf) ** -0.5).astype(part.dtype)[:, None]
            estimate = project(torch.from_numpy(part)).cpu()
            sums[shell] = estimate.add(sums.get(shell, 0), alpha=_MEMORY)
            squares[shell] = _lengths(estimate, layout).add(squares.get(shell, 0), alpha=_MEMORY**2)
            inner = inner + size
            chance = squares[shell].numpy()
            by_agent = _lengths(sums[shell], layout).numpy(), chance, 2 * chance**2 / sizes
            totals.append([np.bincount(self._class, x, self._classes) for x in by_agent])
        seen, chance, variance = self._team.total(np.array(totals)).transpose(1, 0, 2)
        excess, error = (
            x / np.where(chance > 0, chance, np.inf) for x in (seen - chance, variance**0.5)
        )
        state["evidence"][1:] = torch.from_numpy(np.clip((excess - _ERRORS * error) / _FULL, 0, 1))


def row_squares(x: np.ndarray) -> np.ndarray:
    """[row] in float64: the sums of x[row, column]^2. Float32 is quicker, where it will do."""
    with np.errstate(over="ignore"):
        sums = np.einsum("ij,ij->i", x, x)
    if 1e-20 < sums.max(initial=0) < 1e30:
        return sums.astype(np.float64)
    return np.einsum("ij,ij->i", x, x, dtype=np.float64)


def _lengths(x: Tensor, layout: Slots) -> Tensor:
    """[agent]: the squared length of each agent's part of x[parameter]."""
    return torch.from_numpy(np.bincount(layout.agent_of, x.square().numpy(), len(layout.sizes)))
