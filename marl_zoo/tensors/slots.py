"""A ragged axis: each agent owns a run of rows, however many it needs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.errors import InputError, require_choice, require_count
from marl_zoo.graphs import Graph
from marl_zoo.graphs.crossings import greatest
from marl_zoo.graphs.sparse import starts


class Slots(nn.Module):
    """The rows of an observation, action or parameter tensor [row, batch], agent after agent.

    Args:
        sizes: [agent], the rows that each agent owns; zero is allowed.
        about: [row], the agent that a row describes or is aimed at. By default its owner.
        low, high: the usual range of the values, one number or [row]. By default -1 to 1.

    Attributes:
        size: the number of rows. sizes, about, low, high: as above, in NumPy arrays.
        owner, agent_of: [row], the agent that owns each row, as a tensor and in NumPy.
        each: every agent's number of rows, if that is the same for all; else 0.
    """

    owner: Tensor

    def __init__(self, sizes: Any, about: Any = None, low: Any = None, high: Any = None) -> None:
        super().__init__()
        given = np.asarray(sizes)
        if given.ndim != 1 or (given < 0).any() or (given % 1).any():
            raise InputError("Sizes must be one whole number, zero or more, for each agent.")
        self.sizes = given.astype(np.int64)
        self.start = starts(self.sizes)
        self.size = int(self.start[-1])
        self.each = int(self.sizes[0]) if len(self.sizes) and not np.ptp(self.sizes) else 0
        self.agent_of = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.register_buffer("owner", torch.from_numpy(self.agent_of), persistent=False)
        self.about = self._by_row("about", self.agent_of if about is None else about, np.int64)
        self.low = self._by_row("low", -1 if low is None else low, np.float32)
        self.high = self._by_row("high", 1 if high is None else high, np.float32)
        self.has_range = low is not None and high is not None

    def _by_row(self, name: str, values: Any, dtype: type) -> np.ndarray:
        try:
            return np.broadcast_to(np.asarray(values, dtype), self.size)
        except ValueError:
            raise InputError(
                f"{name} must be one number, or one for each of {self.size} rows."
            ) from None

    def rows(self, agent: int) -> slice:
        return slice(int(self.start[agent]), int(self.start[agent + 1]))

    def blocks(self, x: Tensor) -> Tensor:
        """x[row, ...] -> [agent, each, ...] if all agents have equally many rows; else x itself.

        Work on whole blocks is faster, in torch and in kernels.
        """
        return x.unflatten(0, (len(self.sizes), self.each)) if self.each else x

    def join(self, *parts: Tensor) -> Tensor:
        """Parts [agent, batch] or [agent, some, batch] -> [row, batch], for agents of one size."""
        return torch.cat([x if x.ndim == 3 else x[:, None] for x in parts], 1).flatten(0, 1)

    def sum(self, x: Tensor) -> Tensor:
        """x[row, ...] -> [agent, ...]"""
        if self.each:
            return self.blocks(x).sum(1, dtype=x.dtype)
        return x.new_zeros(len(self.sizes), *x.shape[1:]).index_add_(0, self.owner, x)

    def softmax(self, logits: Tensor) -> Tensor:
        """logits[row, batch] -> shares [row, batch] that add up to one for each agent."""
        if self.each:
            return self.blocks(logits).softmax(1).flatten(0, 1)
        weights = (logits - self._greatest(logits.detach())[self.owner]).exp()
        return weights * self.sum(weights).reciprocal()[self.owner]

    def choose(self, logits: Tensor, uniform: Tensor) -> Tensor:
        """Sample from the softmax, given `noise.uniform(slots)`: [agent, batch], counted from 0.

        An agent with no rows gets -1.
        """
        scores = self.blocks(logits) - (-self.blocks(uniform).log()).log()
        top = scores.amax(1, keepdim=True) if self.each else self._greatest(scores)[self.owner]
        places = torch.where(scores == top, self.blocks(self._places()), -1)
        return places.amax(1) if self.each else self._greatest(places, -1)

    def certain(self, choice: Tensor) -> Tensor:
        """Logits [row, batch] from which `choose` gives choice[agent, batch], as for a baseline."""
        if self.each:
            return (50.0 * (choice[:, None] == self.blocks(self._places()))).flatten(0, 1)
        return 50.0 * (choice[self.owner] == self._places())

    @property
    def places(self) -> np.ndarray:
        """[row]: each row's number within its agent."""
        return np.arange(self.size) - self.start[self.agent_of]

    def repeats(self) -> np.ndarray:
        """[row]: how many of its agent's earlier rows are about the same agent."""
        pair = self.agent_of * len(self.sizes) + self.about
        order = np.argsort(pair, kind="stable")
        before = np.empty(self.size, np.int64)
        before[order] = np.arange(self.size) - np.searchsorted(pair[order], pair[order])
        return before

    def _places(self) -> Tensor:
        return torch.as_tensor(self.places[:, None]).to(self.owner)

    def _greatest(self, x: Tensor, least: float = -torch.inf) -> Tensor:
        return greatest(x, self.owner, len(self.sizes), least)


class EdgeSlots(Slots):
    """`each` rows for every edge, owned by its "sender" or its "receiver" and about the other end.

    Use them as `actions` or `observations` that lie on edges, or to draw noise for each edge.
    """

    _edge: Tensor
    _place: Tensor

    def __init__(self, graph: Graph, owner: str = "sender", each: int = 1, **span: Any) -> None:
        side = int(require_choice("owner", owner, ("sender", "receiver")) == "receiver")
        order = np.argsort(graph.edges[side], kind="stable")
        sizes = np.bincount(graph.edges[side], minlength=graph.agents) * require_count("each", each)
        super().__init__(sizes, np.repeat(graph.edges[1 - side, order], each), **span)
        self._width = each
        self.register_buffer("_edge", torch.from_numpy(order), persistent=False)
        self.register_buffer("_place", torch.from_numpy(np.argsort(order)), persistent=False)

    def to_edges(self, x: Tensor) -> Tensor:
        """x[row, batch] -> [edge, each, batch]; or [edge, batch], if each is 1."""
        by_edge = x.unflatten(0, (len(self._edge), self._width)) if self._width > 1 else x
        return by_edge[self._place]

    def from_edges(self, x: Tensor) -> Tensor:
        """The reverse of `to_edges`."""
        return x[self._edge].flatten(0, -2)


def as_slots(name: str, given: Any, graph: Graph) -> Slots:
    """`given` is one size, one for each agent, or `Slots`."""
    if not isinstance(given, Slots):
        given = Slots(np.full(graph.agents, given) if np.ndim(given) == 0 else given)
    if len(given.sizes) != graph.agents:
        raise InputError(f"{name} has sizes for {len(given.sizes)} agents, not {graph.agents}.")
    return given


def require_shape(what: str, x: Tensor, rows: int, batch: int | None = None) -> None:
    if (
        not isinstance(x, Tensor)
        or x.ndim != 2
        or len(x) != rows
        or batch not in (None, x.shape[1])
    ):
        found = f"shape {list(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise InputError(
            f"{what} must be a tensor of shape [{rows}, {batch or 'batch'}], with the batch last, "
            f"not {found}."
        )
