"""From a block of rewards to each action's advantage, in memory that is kept between epochs."""

import numpy as np
import torch
from torch import Tensor

from marl_zoo.graphs.sparse import RowSums
from marl_zoo.kernels.lags import Term, centred_to_go, lagged_sums
from marl_zoo.kernels.lanes import LANES, buffer
from marl_zoo.learning.credit import Auto
from marl_zoo.learning.values import Value


class Advantages:
    """With r the rewards less their mean over the explorations of an episode,

        A[i, t] = sum over cells c of w_c * (the sum of r in c).

    `Auto` has these shells: the agent, those that are listed, and perhaps the rest of its reach.
    Any other value is a single shell, which is all rest.
    """

    def __init__(self, value: Value, agents: int) -> None:
        steps = value.env.horizon
        self._value = value
        self._itself = RowSums.identity(agents)
        self._result = buffer(agents, steps, LANES)
        self._to_go = buffer(agents, steps * LANES)

    def take(self, rewards: Tensor) -> None:
        """rewards[t, agent, lane]"""
        centred_to_go(rewards.numpy(), self._to_go.reshape(self._result.shape))

    def by_shell(self, places: np.ndarray, count: int) -> np.ndarray:
        """[agent at `places`, shell, t, lane]: r from step t on, in each of `count` shells."""
        shape = len(places), self._to_go.shape[1]
        parts = [sums.of(places)(rows, buffer(*shape)) for sums, rows in self._near()]
        if len(parts) < count:
            parts.append(self._over_all()[places] - sum(parts))
        return np.stack(parts, 1).reshape(len(places), count, *self._result.shape[1:])

    def weighed(self, weights: np.ndarray, lags: np.ndarray) -> Tensor:
        """A[agent, t, lane], given w[shell, lag] and where each range of lags starts or ends."""
        shells = self._near()
        if weights[len(shells) :].any():
            # All shells together count at the rest's weights, and each near one adds its excess.
            shells.append((self._itself, self._over_all()))
            weights = np.vstack([weights[:-1] - weights[-1], weights[-1]])
        # A range of lags is what is to go at its start, less what is to go at its end.
        by_start = np.diff(weights, prepend=0).astype(np.float32)
        terms = [
            Term(sums.start, sums.rows, rows, by_lag)
            for (sums, rows), by_lag in zip(shells, by_start, strict=False)
            if by_lag.any()
        ]
        lagged_sums(terms, lags[:-1], self._result)
        return torch.from_numpy(self._result)

    def _near(self) -> list[tuple[RowSums, np.ndarray]]:
        """All shells but the rest: what sums each one, and the rows to give to that."""
        if isinstance(self._value, Auto):
            return [(self._itself, self._to_go), *self._value.listed_shells(self._to_go)]
        return []

    def _over_all(self) -> np.ndarray:
        if isinstance(self._value, Auto):
            return self._value.over_reach(self._to_go)
        return self._value(torch.from_numpy(self._to_go)[None]).float().contiguous().numpy()
