"""The operations that take tensors across a graph's edges."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor


class Crossings:
    """Between x[agent, ..., batch] and x[edge, ..., batch], on whatever device x is."""

    agents: int
    edges: np.ndarray

    def at_sender(self, x: "Tensor") -> "Tensor":
        """[edge, ...]: each edge's sender's row."""
        return x.index_select(0, self._end(0, x))

    def at_receiver(self, x: "Tensor") -> "Tensor":
        """[edge, ...]: each edge's receiver's row."""
        return x.index_select(0, self._end(1, x))

    def sum_out(self, x: "Tensor") -> "Tensor":
        """[agent, ...]: the sum over each agent's out-edges."""
        return x.new_zeros(self.agents, *x.shape[1:]).index_add_(0, self._end(0, x), x)

    def sum_in(self, x: "Tensor") -> "Tensor":
        """[agent, ...]: the sum over each agent's in-edges."""
        return x.new_zeros(self.agents, *x.shape[1:]).index_add_(0, self._end(1, x), x)

    def max_out(self, x: "Tensor", least: float = -np.inf) -> "Tensor":
        """[agent, ...]: the greatest of `least` and the agent's out-edges."""
        return greatest(x, self._end(0, x), self.agents, least)

    def max_in(self, x: "Tensor", least: float = -np.inf) -> "Tensor":
        """[agent, ...]: the greatest of `least` and the agent's in-edges."""
        return greatest(x, self._end(1, x), self.agents, least)

    def _end(self, side: int, x: "Tensor") -> "Tensor":
        import torch  # Here, so that reading and describing a graph do not wait for it.

        return torch.from_numpy(self.edges[side]).to(x.device)


def greatest(x: "Tensor", group: "Tensor", groups: int, least: float) -> "Tensor":
    """x[row, ...] -> [group, ...]: the greatest of `least` and the rows in each group[row]."""
    index = group.view(len(group), *[1] * (x.ndim - 1)).expand_as(x)
    return x.new_full((groups, *x.shape[1:]), least).scatter_reduce_(0, index, x, "amax")
