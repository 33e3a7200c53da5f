"""Values that take their own number of steps to cross each edge."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.errors import InputError
from marl_zoo.graphs.sparse import starts


class Delay(nn.Module):
    """Holds each row of x[edge, batch] back for steps[edge] steps; 0 passes it straight through.

    The values on their way are a tensor `pipeline[size, batch]`, which belongs in the state.

    Attributes:
        size: the rows of a pipeline, which run edge after edge, soonest first.
        edge: [size], the edge that each row is on. due: [size], the calls until it comes out.
    """

    edge: Tensor
    due: Tensor
    _kept: Tensor
    _leaving: Tensor

    def __init__(self, steps: Any) -> None:
        super().__init__()
        given = np.asarray(steps)
        if given.ndim != 1 or not np.isfinite(given).all() or (given < 0).any() or any(given % 1):
            raise InputError("steps must be one whole number, zero or more, for each edge.")
        length = given.astype(np.int64)
        start = starts(length)
        edge = np.repeat(np.arange(len(length)), length)
        self.size = len(edge)
        row = np.arange(self.size)
        due = row - start[edge] + 1
        indices = {
            "edge": edge,
            "due": due,
            "_kept": np.where(due < length[edge], row + 1, self.size + edge),
            "_leaving": np.where(length > 0, start[:-1], self.size + np.arange(len(length))),
        }
        for name, index in indices.items():
            self.register_buffer(name, torch.from_numpy(index), persistent=False)

    def empty(self, batch: int) -> Tensor:
        """A pipeline with nothing on its way."""
        return torch.zeros(self.size, batch, device=self.edge.device)

    def forward(self, pipeline: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """One step: x[edge, batch] goes in. Returns the next pipeline, and what comes out."""
        everything = torch.cat([pipeline, x])
        return everything[self._kept], everything[self._leaving]

    def pending(self, pipeline: Tensor) -> Tensor:
        """[edge, batch]: all that is on its way on each edge."""
        total = pipeline.new_zeros(len(self._leaving), *pipeline.shape[1:])
        return total.index_add_(0, self.edge, pipeline)
