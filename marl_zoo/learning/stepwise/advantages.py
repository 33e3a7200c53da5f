"""From a block of rewards to each action's advantage, in memory that is kept between epochs."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from marl_zoo.kernels.lags import add_lagged, centred_to_go
from marl_zoo.kernels.lanes import LANES, buffer
from marl_zoo.learning.credit import Auto
from marl_zoo.learning.values import Value


class Advantages:
    """With r the rewards less their mean over the explorations of an episode,

        A[i, t] = sum over cells c of w_c * (the sum of r in c).

    Any value but `Auto` is a single shell.
    """

    def __init__(self, value: Value, agents: int) -> None:
        steps = value.env.horizon
        self._value = value
        self._result = buffer(agents, steps, LANES)
        self._to_go = buffer(agents, steps + 1, LANES)
        self._shell = buffer(agents, (steps + 1) * LANES)

    def take(self, rewards: Tensor) -> None:
        """rewards[t, agent, lane]"""
        centred_to_go(rewards.numpy(), self._to_go)

    def by_shell(self, count: int) -> Iterator[np.ndarray]:
        """[agent, t + 1, lane]: r from step t on, over the first shells in turn, in one buffer."""
        flat = self._to_go.reshape(self._shell.shape)
        if isinstance(self._value, Auto):
            sums = self._value.by_shell(flat, self._shell, count)
        else:
            sums = iter([self._value(torch.from_numpy(flat)[None]).float().contiguous().numpy()])
        return (shell.reshape(self._to_go.shape) for shell in sums)

    def weighed(self, weights: np.ndarray, lags: np.ndarray) -> Tensor:
        """A[agent, t, lane], given w[shell, lag] and where each range of lags starts or ends."""
        self._result[:] = 0
        counted = 1 + np.flatnonzero(weights.any(1)).max()
        for by_lag, shell in zip(weights[:counted], self.by_shell(counted), strict=True):
            # A range of lags is what is to go at its start, less what is to go at its end.
            add_lagged(shell, lags, np.diff(by_lag, prepend=0, append=0), self._result)
        return torch.from_numpy(self._result)
