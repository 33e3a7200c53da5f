"""A ragged axis: each agent owns a run of rows, however many it needs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.errors import InputError
from marl_zoo.graphs.sparse import starts


class Slots(nn.Module):
    """The rows of an observation, action or parameter tensor [row, batch], agent after agent.

    Args:
        sizes: [agent], the rows that each agent owns; zero is allowed.
        about: [row], the agent that a row describes or is aimed at. By default its owner.
        low, high: the usual range of the values, one number or [row]. RBF centres span it.

    Attributes:
        size: the number of rows. sizes, about, low, high: as above, in NumPy arrays.
        owner: [row], the agent that owns each row, as a tensor.
    """

    owner: Tensor

    def __init__(self, sizes: Any, about: Any = None, low: Any = -1.0, high: Any = 1.0) -> None:
        super().__init__()
        given = np.asarray(sizes)
        if given.ndim != 1 or (given < 0).any() or (given % 1).any():
            raise InputError("Sizes must be one whole number, zero or more, for each agent.")
        self.sizes = given.astype(np.int64)
        self._start = starts(self.sizes)
        self.size = int(self._start[-1])
        self._owner = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.register_buffer("owner", torch.from_numpy(self._owner), persistent=False)
        self.about = self._by_row("about", self._owner if about is None else about, np.int64)
        self.low = self._by_row("low", low, np.float32)
        self.high = self._by_row("high", high, np.float32)

    def _by_row(self, name: str, values: Any, dtype: type) -> np.ndarray:
        try:
            return np.broadcast_to(np.asarray(values, dtype), self.size)
        except ValueError:
            raise InputError(
                f"{name} must be one number, or one for each of {self.size} rows."
            ) from None

    def rows(self, agent: int) -> slice:
        return slice(int(self._start[agent]), int(self._start[agent + 1]))

    def sum(self, x: Tensor) -> Tensor:
        """x[row, ...] -> [agent, ...]"""
        return x.new_zeros(len(self.sizes), *x.shape[1:]).index_add_(0, self.owner, x)

    def softmax(self, logits: Tensor) -> Tensor:
        """logits[row, batch] -> shares [row, batch] that add up to one for each agent."""
        weights = (logits - self._greatest(logits.detach())[self.owner]).exp()
        return weights / self.sum(weights)[self.owner]

    def choose(self, logits: Tensor, uniform: Tensor) -> Tensor:
        """Sample from the softmax, given `noise.uniform(slots)`: [agent, batch], counted from 0.

        An agent with no rows gets -1.
        """
        scores = logits - (-uniform.log()).log()
        place = torch.as_tensor(np.arange(self.size) - self._start[self._owner]).to(self.owner)
        best = scores == self._greatest(scores)[self.owner]
        return self._greatest(torch.where(best, place[:, None], -1), -1)

    def _greatest(self, x: Tensor, floor: float = -torch.inf) -> Tensor:
        out = x.new_full((len(self.sizes), x.shape[1]), floor)
        return out.scatter_reduce_(0, self.owner[:, None].expand_as(x), x, "amax")
