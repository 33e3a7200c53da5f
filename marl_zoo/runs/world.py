"""The processes of one run: a single one, or the ranks that torchrun started.

The ranks confer here to set up, log and save. The update itself uses none of this.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from marl_zoo.errors import InputError, require_number
from marl_zoo.graphs import Graph
from marl_zoo.graphs.partition import partition
from marl_zoo.graphs.sparse import ranges, starts
from marl_zoo.learning.ranks import Part, peers_alive, require_splittable
from marl_zoo.learning.trainer import Trainer
from marl_zoo.runs.build import Config

T = TypeVar("T")
_DEFAULT_TIMEOUT = 120


class World:
    """One process, which holds everything."""

    size, is_main = 1, True
    confers_every = 1  # Epochs between agreeing on whether to save or stop.

    def on_main(self, action: Callable[[], T]) -> T | None:
        """Run on the main rank, which alone gets the result. If it fails, all ranks do."""
        return action()

    def from_main(self, action: Callable[[], T]) -> T:
        """Like `on_main`, but all ranks get the result."""
        return action()

    def sum(self, x: np.ndarray) -> np.ndarray:
        return x

    def part_of(self, graph: Graph) -> Graph:
        return graph

    def adopt(self, trainer: Trainer) -> None:
        """Refuse whatever cannot run on several ranks, and put the ranks' trainers in step."""

    def gather(self, trainer: Trainer) -> Any:
        """The state that one process would have, on the main rank."""
        return trainer.state_dict()

    def scatter(self, trainer: Trainer, state: Any) -> Any:
        """This rank's share of the main rank's whole `state`."""
        return state


class Ranks(World):
    confers_every = 10

    def __init__(self) -> None:
        self.size, self.is_main = dist.get_world_size(), dist.get_rank() == 0

    def on_main(self, action: Callable[[], T]) -> T | None:
        results: list[T] = []
        self.from_main(lambda: results.append(action()))
        return results[0] if results else None

    def from_main(self, action: Callable[[], T]) -> T:
        message: list[Any] = [None, None]
        if self.is_main:
            try:
                message[0] = action()
            except (InputError, OSError) as error:
                message[1] = error
        with peers_alive():
            dist.broadcast_object_list(message)
        if message[1]:
            raise message[1] if self.is_main else SystemExit(1)
        return message[0]

    def sum(self, x: np.ndarray) -> np.ndarray:
        with peers_alive():
            dist.all_reduce(torch.from_numpy(x))
        return x

    def part_of(self, graph: Graph) -> Graph:
        return Part(graph, self.from_main(lambda: partition(graph, self.size)))

    def adopt(self, trainer: Trainer) -> None:
        self.on_main(lambda: require_splittable(trainer))
        # Messages carry a whole batch, so all ranks must cut theirs alike.
        sizes = self._collect(trainer._at_once)
        trainer._at_once = self.from_main(lambda: min(sizes))

    def gather(self, trainer: Trainer) -> Any:
        rows = self._rows(trainer)
        owned = torch.from_numpy(trainer.env.graph._owned)
        states = self._collect(_rebuild(trainer.state_dict(), lambda x: x, lambda x: x[owned]))
        if not self.is_main:
            return None
        tensors = [iter(_tensors(state)) for state in states]

        def merge(places: list[Tensor]) -> Callable[[Tensor], Tensor]:
            order = torch.cat(places).argsort()
            return lambda _: torch.cat([next(rank) for rank in tensors])[order]

        return _rebuild(states[0], *(merge(list(places)) for places in zip(*rows, strict=True)))

    def scatter(self, trainer: Trainer, state: Any) -> Any:
        rows, visible = self._rows(trainer), self._collect(trainer.env.graph._ids)
        shares = [
            _rebuild(state, lambda x, own=parameters: x[own], lambda x, own=agents: x[own])  # type: ignore[misc]
            for (parameters, _), agents in zip(rows, visible, strict=True)
        ]
        mine = [None]
        with peers_alive():
            dist.scatter_object_list(mine, shares or None)
        return mine[0]

    def _rows(self, trainer: Trainer) -> list[tuple[Tensor, Tensor]]:
        """On the main rank: where each rank's parameters and agents stand in the whole."""
        graph = trainer.env.graph
        ranks = self._collect((graph._ids[graph._owned], trainer.policy.layout.sizes[graph._owned]))
        sizes = np.zeros(graph._whole.agents, np.int64)
        for agents, counts in ranks:
            sizes[agents] = counts
        first = starts(sizes)
        return [
            (torch.from_numpy(ranges(first[agents], counts)), torch.from_numpy(agents))
            for agents, counts in ranks
        ]

    def _collect(self, value: Any) -> list[Any]:
        values = [None] * self.size if self.is_main else None
        with peers_alive():
            dist.gather_object(value, values)
        return values or []


def _rebuild(
    state: Any, by_parameter: Callable[[Tensor], Tensor], by_agent: Callable[[Tensor], Tensor]
) -> Any:
    """A trainer's state with a function applied to each tensor, according to its first axis."""
    theta = by_parameter(state["theta"])
    moments = {
        number: {key: by_parameter(x) if getattr(x, "ndim", 0) else x for key, x in kept.items()}
        for number, kept in state["optimizer"]["state"].items()
    }
    oracle = {key: by_agent(x) for key, x in state["oracle"].items()}
    return state | {
        "theta": theta,
        "optimizer": state["optimizer"] | {"state": moments},
        "oracle": oracle,
    }


def _tensors(state: Any) -> list[Tensor]:
    """Those tensors, in the order in which `_rebuild` meets them."""
    found: list[Tensor] = []

    def keep(x: Tensor) -> Tensor:
        found.append(x)
        return x

    _rebuild(state, keep, keep)
    return found


@contextmanager
def join(config: Config | None) -> Iterator[World]:
    seconds = config["distributed"]["timeout_seconds"] if config else _DEFAULT_TIMEOUT
    timeout = timedelta(seconds=require_number("distributed.timeout_seconds", seconds, 1, 10**6))
    if "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("WORLD_SIZE", "1") == "1":
        yield World()
        return
    with peers_alive():
        store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
        # torchrun's store outlives a restart, and still holds the addresses of the dead ranks.
        attempt = dist.PrefixStore(f"attempt{os.environ['TORCHELASTIC_RESTART_COUNT']}", store)
        dist.init_process_group("gloo", store=attempt, rank=rank, world_size=size, timeout=timeout)
    try:
        yield Ranks()
    finally:
        dist.destroy_process_group()
