"""Credit assignment in space and time: which rewards count for an action, and how much.

A *cell* holds the rewards of one shell of agents around the actor, within one range of lags after
the action. An action's advantage is the sum over the cells c of w_c times their rewards.

With all w_c = 1 this is the paper's local value from step t on, and the gradient is unbiased. Most
cells add nothing but noise, so a cell counts only once it is seen to depend on the actions.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from marl_zoo.kernels.lags import GROUPS
from marl_zoo.kernels.lanes import LANES
from marl_zoo.learning.credit import Auto
from marl_zoo.learning.values import Value
from marl_zoo.tensors.team import Team

EXPLORATIONS = GROUPS  # Of each episode. Each is judged against their mean.
EPISODES = LANES // EXPLORATIONS  # In a block of lanes, which is [exploration, episode].
_MEMORY = 0.95  # Of the evidence, for each measurement.
_HOLD = 0.99  # Of a weight. Influence stays when the gradient that showed it has gone.
_BESIDE = 2.0  # Standard errors that a cell needs beside one that counts.
_APART = 6.0  # Those that it needs elsewhere.
_CROWD = 100  # A further shell with more agents is too noisy to be let in by chance.
_FULL = 2.0  # Standard errors more, from which a cell counts in full.
_ALIKE = 1.5  # On the variance, since the parameters' estimates are not quite independent.
# A cell's weight over that of the one before it, at least. A fall that follows twenty steps after
# a wobble is too faint to be measured among a few agents, and yet it is what must be learned.
_SOON = 0.85
_SOON_LAGS = 32
_LATER = 0.5  # The same beyond those lags.
_FURTHER = 0.4  # The same from one shell to the next.
_NEGLIGIBLE = 0.02  # A cell's weight.
_NEGLIGIBLE_SHELL = 0.1  # The largest weight in a shell, which is dear to sum.


@dataclass
class Evidence:
    """Fading sums over the estimates g[episode, agent, parameter] that each cell gives alone.

    If a cell does not depend on the actions, its estimates are independent with mean zero, and the
    square of their sum is the sum of their squares, give or take a known error.

    Attributes:
        common, common_squares: [group, parameter, shell, lag], of g and g^2 over alike agents.
        own, own_variance: [shell, lag], of one agent's products g g' between different episodes,
            and of their squares. This finds influence that differs in sign among the agents.
        found: [shell, lag], the weights that the evidence has earned.
        proven: [shell, lag], whether a cell has ever stood out beyond all doubt.
    """

    common: np.ndarray
    common_squares: np.ndarray
    own: np.ndarray
    own_variance: np.ndarray
    found: np.ndarray
    proven: np.ndarray


class Cells:
    """Any value but `Auto` is a single shell, which then needs only its lags measured."""

    def __init__(self, value: Value, team: Team) -> None:
        self._value = value
        self._team = team
        self.lags = _lag_edges(value.env.horizon)

    def weights(self, evidence: Evidence) -> np.ndarray:
        """[shell, lag]. Influence that is seen to linger is taken to fade, and not to stop."""
        weights = evidence.found.copy()
        if weights[evidence.proven].max(initial=0) <= 0.5:  # Nothing is known, so start nearby.
            weights[0, :2] = np.maximum(weights[0, :2], 0.5)
        for lag in range(2, weights.shape[1]):
            fading = _SOON if self.lags[lag] <= _SOON_LAGS else _LATER
            weights[:, lag] = np.maximum(weights[:, lag], fading * weights[:, lag - 1])
        sizes = np.maximum(self._shell_sizes(), 1)
        for shell in range(1, len(weights)):
            # A far larger shell would bring far more noise.
            share = _FURTHER * min(1, 3 * sizes[shell - 1] / sizes[shell]) ** 0.5
            weights[shell, 2:] = np.maximum(weights[shell, 2:], share * weights[shell - 1, 1:-1])
        counts = (weights > _NEGLIGIBLE) & (weights.max(1, keepdims=True) > _NEGLIGIBLE_SHELL)
        return np.where(counts, weights, 0)

    def furthest(self, evidence: Evidence) -> tuple[int, int]:
        """The last shell, and the longest lag, that are proven to count."""
        shells, lags = np.nonzero(evidence.proven)
        return int(shells.max(initial=0)), int(self.lags[lags.max(initial=0) + 1]) - 1

    def no_evidence(self, groups: int, parameters: int) -> Evidence:
        cells = len(self._shell_sizes()), len(self.lags) - 1
        common = np.zeros((groups, parameters, *cells))
        own, own_variance, found = np.zeros((3, *cells))
        return Evidence(common, common.copy(), own, own_variance, found, np.zeros(cells, bool))

    def measure(
        self,
        evidence: Evidence,
        by_shell: np.ndarray,
        groups: np.ndarray,
        slopes: Tensor,
    ) -> None:
        """Add what some agents show to the evidence.

        Args:
            by_shell: as `Advantages` gives it for those agents. groups: theirs.
            slopes: [t, those agents, parameter, lane], of the log-probabilities of their actions.
        """
        g = self._estimates(by_shell, slopes)
        sums = g.sum(1)
        squares = (g * g).sum(1)
        new = np.zeros((2, len(evidence.common) + 1, *sums.shape[1:]))
        np.add.at(new[0], groups, sums)
        np.add.at(new[1], groups, squares)
        new[0, -1] = (sums**2 - squares).sum(0)
        new[1, -1] = 2 * (squares**2 - np.square(g * g).sum(1)).sum(0)
        new = self._team.total(new)
        evidence.common = _MEMORY * evidence.common + new[0, :-1]
        evidence.common_squares = _MEMORY**2 * evidence.common_squares + new[1, :-1]
        evidence.own = _MEMORY * evidence.own + new[0, -1].sum(0)
        evidence.own_variance = _MEMORY**2 * evidence.own_variance + new[1, -1].sum(0)
        held = _HOLD * evidence.found
        is_likely = _beside(held > 0.5)
        is_likely[2:] &= self._shell_sizes()[2:, None] <= _CROWD
        needed = np.where(is_likely, _BESIDE, _APART)
        errors = _errors(evidence)
        evidence.found = np.maximum(held, np.clip((errors - needed) / _FULL, 0, 1))
        evidence.proven = evidence.proven | (errors > _APART)

    def _estimates(self, to_go: np.ndarray, slopes: Tensor) -> np.ndarray:
        """to_go[agent, shell, t, lane] -> g[agent, episode, parameter, shell, lag]

        Each agent's estimates from one cell have length one, so that no outlier decides.
        """
        steps, agents, parameters, _ = slopes.shape
        shells = to_go.shape[1]
        lanes = EXPLORATIONS, EPISODES
        slopes = slopes / (slopes.square().sum((0, 3), True).sqrt() + 1e-30)
        slopes = slopes.unflatten(3, lanes).permute(1, 4, 0, 3, 2).flatten(0, 1).flatten(1, 2)
        later = torch.from_numpy(to_go).unflatten(3, lanes).permute(0, 4, 1, 2, 3)
        later = later.flatten(0, 1).flatten(2)
        from_lag = torch.zeros(len(self.lags), agents * EPISODES, shells, parameters)
        for out, lag in zip(from_lag, self.lags[:-1].tolist(), strict=False):
            first = lag * EXPLORATIONS
            count = (steps - lag) * EXPLORATIONS
            torch.bmm(later[..., first : first + count], slopes[:, :count], out=out)
        g = (from_lag[:-1] - from_lag[1:]).unflatten(1, (agents, EPISODES)).permute(1, 2, 4, 3, 0)
        g = g.contiguous().double()
        size = g.square().sum((1, 2), True).sqrt()
        # Where an agent acted alike in all explorations, its terms cancel in every cell.
        terms = torch.from_numpy(to_go).flatten(2).norm(dim=2)[:, None, None, :, None]
        is_rounding = (size <= 1e-4 * size.amax((3, 4), True)) | (size <= 1e-6 * terms)
        return (g / size.masked_fill(is_rounding, torch.inf)).numpy()

    def _shell_sizes(self) -> np.ndarray:
        return self._value.shell_sizes if isinstance(self._value, Auto) else np.ones(1)


def _lag_edges(horizon: int) -> np.ndarray:
    """Where each range of lags starts, and the last one ends: 0, 1, 2, 3, 5, 9, 17, ..."""
    edges = [0]
    while edges[-1] < horizon:
        edges.append(min(max(edges[-1] + 1, 2 * edges[-1] - 1), horizon))
    return np.array(edges, np.int64)


def _errors(evidence: Evidence) -> np.ndarray:
    """[shell, lag]: by how many standard errors the clearer of the two tests passes chance."""
    excess = (evidence.common**2 - evidence.common_squares).sum((0, 1))
    variance = 2 * (evidence.common_squares**2).sum((0, 1))
    common = excess / np.sqrt(_ALIKE * variance + 1e-30)
    own = evidence.own / np.sqrt(_ALIKE * np.maximum(evidence.own_variance, 0) + 1e-30)
    return np.maximum(common, own)


def _beside(counts: np.ndarray) -> np.ndarray:
    """[shell, lag]: the nearest cells, and those that touch one that counts, or lie just beyond."""
    padded = np.pad(counts, ((1, 0), (1, 1)))
    beside = np.lib.stride_tricks.sliding_window_view(padded, (2, 3)).max((2, 3))
    beside[:2, :2] = True
    return beside
