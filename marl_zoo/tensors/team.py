"""Whose agents a process trains. Alone, that is all of them; `ranks.py` has the other case."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from marl_zoo.graphs.sparse import Pool

Sums = Callable[[np.ndarray], np.ndarray]


class Team:
    """Arrays [agent, ...] hold the rows of `agents`, and [parameter, ...] their parameters'.

    Attributes:
        agents: ours, ascending. size: the number of processes that share the agents.
    """

    size = 1

    def __init__(self, agents: int) -> None:
        self.agents = np.arange(agents)

    def total(self, x: np.ndarray) -> np.ndarray:
        """The sum of x over the processes."""
        return x

    def least(self, count: int) -> int:
        return count

    def pool(self, group: np.ndarray, wanted: np.ndarray) -> Sums:
        """A function from x[agent, batch] to its float64 sums [wanted group, batch].

        `group` covers the whole graph, so the sums include other ranks' agents.
        """
        return Pool(group, wanted)

    def fetch(self, wanted: np.ndarray) -> Sums:
        """A function from x[agent, batch] to the rows `wanted`. Alone, those must be all."""
        return np.asarray

    def routes(self, buffers: Mapping[Any, tuple[np.ndarray, np.ndarray]]) -> Callable[..., None]:
        """A function (arena, keys) that fills in other ranks' rows of the buffers with those keys.

        Each buffer comes as the agent that writes each row, and its address in our arena or -1.
        """
        return lambda arena, keys: None
