"""One rank's part of a graph, and its messages to the ranks around it.

An environment built on a `Part` is the ordinary one. Its agents are the rank's own and their
neighbours; the neighbours have no observations, actions or parameters, and their rows of the
state arrive by `_share_agents`. All messages go from one rank to one other.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from marl_zoo.errors import InputError, RankLostError
from marl_zoo.graphs import Graph
from marl_zoo.graphs.sparse import Pool
from marl_zoo.learning.fused import envs, policies
from marl_zoo.learning.trainer import Trainer

Rows = dict[int, Tensor]  # By the other rank.
# These treat each parameter on its own, so that a rank can update its share alone.
_OPTIMIZERS = (
    "Adadelta",
    "Adagrad",
    "Adam",
    "Adamax",
    "AdamW",
    "ASGD",
    "NAdam",
    "RAdam",
    "RMSprop",
    "Rprop",
    "SGD",
)


@contextmanager
def peers_alive() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankLostError(
            "Lost contact with another rank. The same command continues from the last checkpoint. "
            f"({str(error).splitlines()[0][:200]})"
        ) from error


class Part(Graph):
    """Agents keep their order, so sums run as in one process. `sent` counts payload bytes."""

    def __init__(self, whole: Graph, rank_of: np.ndarray) -> None:
        self._rank, self._others = (
            dist.get_rank(),
            set(range(dist.get_world_size())) - {dist.get_rank()},
        )
        ends = rank_of[whole.edges]
        kept = np.flatnonzero((ends == self._rank).any(0))
        ids = np.union1d(np.flatnonzero(rank_of == self._rank), whole.edges[:, kept])
        self._fill(
            [whole.names[i] for i in ids], np.searchsorted(ids, whole.edges[:, kept]), {}, {}
        )
        self._whole, self._ids, self._edge_ids, self._rank_of = whole, ids, kept, rank_of
        self._owned = rank_of[ids] == self._rank
        self.sent = {"boundary": 0, "returns": 0}
        sender, receiver = ends[:, kept]
        one, other = self.both_ways
        self._agent_routes = (
            self._by_rank(lambda rank: np.unique(one[rank_of[ids[other]] == rank])),
            self._by_rank(lambda rank: np.flatnonzero(rank_of[ids] == rank)),
        )
        self._edge_routes = (
            self._by_rank(lambda rank: np.flatnonzero(receiver == rank)),
            self._by_rank(lambda rank: np.flatnonzero(sender == rank)),
        )

    def _share_agents(self, x: Any) -> None:
        self._share(torch.as_tensor(x), *self._agent_routes)

    def _share_edges(self, x: Any) -> None:
        self._share(torch.as_tensor(x), *self._edge_routes)

    def _share(self, x: Tensor, send: Rows, receive: Rows) -> None:
        for rank, rows in self._swap(x, send, receive, "boundary").items():
            x[receive[rank]] = rows

    def _pool(self, group: np.ndarray, wanted: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        requests: list[Any] = [None] * dist.get_world_size()
        with peers_alive():
            dist.all_gather_object(requests, wanted)  # Once, to set up the routes.
        own = np.where(self._owned, group[self._ids], -1)
        pool, place = Pool(own, wanted), np.zeros(group.max() + 1, np.int64)
        place[wanted] = np.arange(len(wanted))
        send = self._by_rank(lambda rank: place[np.intersect1d(requests[rank], own)])
        receive = self._by_rank(
            lambda rank: place[np.intersect1d(wanted, group[self._rank_of == rank])]
        )

        def pooled(x: np.ndarray) -> np.ndarray:
            sums = torch.from_numpy(pool(x))
            for rank, rows in self._swap(sums, send, receive, "returns").items():
                sums[receive[rank]] += rows
            return sums.numpy()

        return pooled

    def _fetch(self, wanted: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return self._pool(np.arange(self._whole.agents), wanted)

    def _by_rank(self, rows: Callable[[int], np.ndarray]) -> Rows:
        found = {rank: rows(rank) for rank in sorted(self._others)}
        return {rank: torch.from_numpy(some) for rank, some in found.items() if len(some)}

    def _swap(self, x: Tensor, send: Rows, receive: Rows, purpose: str) -> Rows:
        outgoing = {rank: x[rows].contiguous() for rank, rows in send.items()}
        incoming = {rank: x.new_empty(len(rows), *x.shape[1:]) for rank, rows in receive.items()}
        self.sent[purpose] += sum(message.nbytes for message in outgoing.values())
        with peers_alive():
            pending = [dist.irecv(message, rank) for rank, message in incoming.items()]
            pending += [dist.isend(message, rank) for rank, message in outgoing.items()]
            for request in filter(None, pending):
                request.wait()
        return incoming


def require_splittable(trainer: Trainer) -> None:
    """Refuse, by name, what is not known to work on a `Part`."""
    checks = [
        (trainer.env, type(trainer.env) in envs.TWINS),
        (trainer.policy, type(trainer.policy) in policies.TWINS),
        (trainer.value, type(trainer.value).__module__.startswith("marl_zoo.")),
        (
            trainer.optimizer,
            type(trainer.optimizer) in [getattr(torch.optim, name) for name in _OPTIMIZERS],
        ),
    ]
    for part, works in checks:
        if not works:
            raise InputError(
                f"{type(part).__name__} cannot be split over ranks. Run it without torchrun."
            )
    if trainer.policy.theta.device.type != "cpu":
        raise InputError("Ranks exchange their boundary on the CPU. Use device=cpu.")
