"""How much the rewards of each shell of agents count, when the parameters are perturbed.

Each shell alone gives an agent a gradient estimate g_k at measurement k. If the shell does not
depend on the agent, these are independent with mean zero. So with the fading sums

    m = sum_k memory^k g_k,        q = sum_k memory^(2k) |g_k|^2,

|m|^2 has the mean q and, in d parameters, the variance 2 q^2 / d. Summed over a class of agents,

    evidence = clip((|m|^2 - q - 3 standard errors) / (0.15 q), 0, 1).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.tensors.slots import Slots
from marl_zoo.tensors.team import Team

_MEMORY = 0.92  # For each measurement.
_ERRORS = 3  # Standard errors by which a shell's signal must stand out.
_FULL = 0.15  # The excess of signal over noise from which a shell counts in full.
_NEAR = 100  # Agents. Within so many, one shell more counts than has been found to.
_NEXT = 0.5  # Its weight.
_ROUNDING = 1e-10  # Of the inner shells' squares: what is left of an empty shell.


@dataclass
class ShellEvidence:
    """
    Attributes:
        evidence: [shell, class].
        by_parameter: for each shell, m[parameter]. by_agent: for each shell, q[agent].
    """

    evidence: Tensor
    by_parameter: dict[int, Tensor] = field(default_factory=dict)
    by_agent: dict[int, Tensor] = field(default_factory=dict)


class ShellWeights:
    """Shell 0 is an agent's neighbours, and the last one is all the rest of its reach.

    Args:
        classes: [agent] of all agents. Each class has weights of its own, and class 0 has all at 1.
        within: [shell, agent of the team], how many others it has up to that shell.
        acts: [agent of the team], whether it has any action.
    """

    def __init__(
        self, team: Team, classes: np.ndarray, within: np.ndarray, acts: np.ndarray
    ) -> None:
        self._team = team
        self._class = classes[team.agents]
        self._classes = int(classes.max()) + 1
        actors = team.total(self._by_class(acts))
        others = team.total(np.array([self._by_class(np.where(acts, x, 0)) for x in within]))
        self._is_near = (others <= _NEAR * actors) & (actors > 0)
        self.measured = ShellEvidence(torch.zeros(self._is_near.shape, dtype=torch.float64))

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.measured))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """What was measured of other shells is dropped."""
        self.measured = ShellEvidence(torch.zeros_like(self.measured.evidence))
        if state and state["evidence"].shape == self._is_near.shape:
            known = {key: state[key] for key in vars(self.measured) if key in state}
            self.measured = ShellEvidence(**known)

    def by_class(self) -> np.ndarray:
        """[shell, class]"""
        weights = self._found()
        ahead = np.where(self._is_near[1:], _NEXT * weights[:-1], 0)
        weights[1:] = np.maximum(weights[1:], ahead)
        return weights

    def of_agents(self, by_class: np.ndarray) -> np.ndarray:
        """[class] -> [agent of the team, 1]"""
        return by_class[self._class, None]

    def last_found(self) -> int:
        """The last shell that has been found to count, in any class that is measured."""
        counts = (self._found()[:, 1:] >= 0.5).any(1)
        return int(np.flatnonzero(counts).max(initial=0))

    def measure(
        self,
        own: np.ndarray,
        by_shell: list[np.ndarray],
        project: Callable[[Tensor], Tensor],
        layout: Slots,
    ) -> None:
        """Add an epoch to the evidence.

        Args:
            own, by_shell: each [agent, direction], changes of an agent's return and of its shells'.
            project: turns such changes into an estimate [parameter].
        """
        sums = self.measured.by_parameter
        squares = self.measured.by_agent
        parameters = np.maximum(layout.sizes, 1)
        inner = row_squares(own) + row_squares(by_shell[0])
        totals = []
        for shell, changes in enumerate(by_shell[1:], 1):
            size = row_squares(changes)
            size[size < _ROUNDING * inner] = 0
            inner = inner + size
            to_unit = np.where(size > 0, size, np.inf) ** -0.5  # So that no outlier decides.
            g = project(torch.from_numpy(changes * to_unit.astype(changes.dtype)[:, None])).cpu()
            sums[shell] = g.add(sums.get(shell, 0), alpha=_MEMORY)
            squares[shell] = _lengths(g, layout).add(squares.get(shell, 0), alpha=_MEMORY**2)
            q = squares[shell].numpy()
            terms = _lengths(sums[shell], layout).numpy(), q, 2 * q**2 / parameters
            totals.append([self._by_class(x) for x in terms])
        seen, chance, variance = self._team.total(np.array(totals)).transpose(1, 0, 2)
        excess = (seen - chance - _ERRORS * np.sqrt(variance)) / np.where(
            chance > 0, chance, np.inf
        )
        self.measured.evidence[1:] = torch.from_numpy(np.clip(excess / _FULL, 0, 1))

    def _found(self) -> np.ndarray:
        """Weights [shell, class], which fall with distance from 1 for the neighbours."""
        weights = self.measured.evidence.numpy().copy()
        weights[0] = 1
        weights[:, 0] = 1
        return np.maximum.accumulate(weights[::-1])[::-1]

    def _by_class(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self._class, x, self._classes)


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
