"""Two ways to share an epoch among ranks: by agents, or by directions."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from marl_zoo.errors import RankLostError
from marl_zoo.graphs.sparse import Pool
from marl_zoo.learning.rollouts import Explored, Rollouts
from marl_zoo.tensors.noise import Noise
from marl_zoo.tensors.team import Sums, Team

Rows = dict[int, np.ndarray]  # By the other rank.


@contextmanager
def peers_alive() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankLostError(
            "Lost contact with another rank. The same command continues from the last checkpoint. "
            f"({str(error).splitlines()[0][:200]})"
        ) from error


def all_reduce(x: Tensor) -> Tensor:
    with peers_alive():
        dist.all_reduce(x)
    return x


def everyones(value: Any) -> list[Any]:
    values = [None] * dist.get_world_size()
    with peers_alive():
        dist.all_gather_object(values, value)
    return values


class ByAgents(Team):
    """Each rank has the agents that rank_of[agent] gives it. `sent` counts payload bytes.

    Agents keep their order, so sums run as in one process. After setting up, all messages but
    `total` go from one rank to one other.
    """

    def __init__(self, rank_of: np.ndarray) -> None:
        self.size = dist.get_world_size()
        self._rank = dist.get_rank()
        self._rank_of = rank_of
        self.agents = np.flatnonzero(rank_of == self._rank)
        self.sent = {"boundary": 0, "returns": 0}

    def total(self, x: np.ndarray) -> np.ndarray:
        return all_reduce(torch.from_numpy(np.array(x))).numpy()

    def least(self, count: int) -> int:
        return min(everyones(count))

    def pool(self, group: np.ndarray, wanted: np.ndarray) -> Sums:
        return self._pooling(group, wanted, in_float64=True)

    def fetch(self, wanted: np.ndarray) -> Sums:
        return self._pooling(np.arange(len(self._rank_of)), wanted, in_float64=False)

    def _pooling(self, group: np.ndarray, wanted: np.ndarray, in_float64: bool) -> Sums:
        """`pool`, with sums in float64 or else in the precision of what is summed."""
        requests = everyones(wanted)
        own = group[self.agents]
        only_for_others = np.setdiff1d(np.intersect1d(np.concatenate(requests), own), wanted)
        held = np.concatenate([wanted, only_for_others])
        pool = Pool(own, held)
        place = np.zeros(group.max() + 1, np.int64)
        place[held] = np.arange(len(held))
        send = self._by_rank(lambda rank: place[np.intersect1d(requests[rank], own)])
        receive = self._by_rank(
            lambda rank: place[np.intersect1d(wanted, group[self._rank_of == rank])]
        )

        def pooled(x: np.ndarray) -> np.ndarray:
            sums = pool(x, None if in_float64 else np.empty((len(held), x.shape[1]), x.dtype))
            for rank, rows in self._swap(sums, send, receive, "returns").items():
                sums[receive[rank]] += rows
            return sums[: len(wanted)]

        return pooled

    def routes(self, buffers: Mapping[Any, tuple[np.ndarray, np.ndarray]]) -> Callable[..., None]:
        wanted = {
            key: self._by_rank(lambda rank, held=held: _held_from(self._rank_of == rank, *held))  # type: ignore[misc]
            for key, held in buffers.items()
        }
        requests = everyones(wanted)
        none = np.zeros(0, np.int32)

        def addresses(keys: tuple[Any, ...], asked: Any, writer: int) -> np.ndarray:
            rows = ((key, asked.get(key, {}).get(writer)) for key in keys)
            return np.concatenate([none, *(buffers[key][1][r] for key, r in rows if r is not None)])

        @functools.cache
        def route(keys: tuple[Any, ...]) -> tuple[Rows, Rows]:
            return (
                self._by_rank(lambda rank: addresses(keys, requests[rank], self._rank)),
                self._by_rank(lambda rank: addresses(keys, wanted, rank)),
            )

        def share(arena: np.ndarray, keys: tuple[Any, ...]) -> None:
            send, receive = route(keys)
            for rank, rows in self._swap(arena, send, receive, "boundary").items():
                arena[receive[rank]] = rows

        return share

    def _by_rank(self, rows: Callable[[int], np.ndarray]) -> Rows:
        found = {rank: rows(rank) for rank in range(self.size) if rank != self._rank}
        return {rank: some for rank, some in found.items() if len(some)}

    def _swap(self, x: np.ndarray, send: Rows, receive: Rows, purpose: str) -> Rows:
        outgoing = {rank: x[rows] for rank, rows in send.items()}
        incoming = {rank: np.empty((len(r), *x.shape[1:]), x.dtype) for rank, r in receive.items()}
        self.sent[purpose] += sum(message.nbytes for message in outgoing.values())
        with peers_alive():
            pending = [dist.irecv(torch.from_numpy(rows), rank) for rank, rows in incoming.items()]
            pending += [dist.isend(torch.from_numpy(rows), rank) for rank, rows in outgoing.items()]
            for request in filter(None, pending):
                request.wait()
        return incoming


def _held_from(theirs: np.ndarray, writer: np.ndarray, address: np.ndarray) -> np.ndarray:
    return np.flatnonzero(theirs[writer] & (address >= 0))


class ByDirections(Rollouts):
    """Each rank plays its share of the batch. All get every reward, and make the same update."""

    is_alone = False

    def __init__(self, inner: Rollouts) -> None:
        super().__init__(inner.env, inner.policy)
        self._inner = inner
        self.backend = inner.backend
        self.obstacle = inner.obstacle
        self.granule = inner.granule

    def is_stale(self, thorough: bool = False) -> bool:
        return self._inner.is_stale(thorough)

    def floats_per_rollout(self) -> int:
        return self._inner.floats_per_rollout()

    def threads(self) -> AbstractContextManager[None]:
        return self._inner.threads()

    def least(self, count: int) -> int:
        return min(everyones(count))

    def draw(self, noise: Noise, stretch: Tensor | None = None) -> Any:
        ours = self._ours(len(noise.samples))
        return (
            self._inner.draw(noise.over(noise.samples[ours]), stretch)
            if ours.stop > ours.start
            else None
        )

    def run(self, u: Any, offsets: Sequence[float], noise: Noise, timed: bool) -> Tensor:
        shape = self.env.horizon if timed else 1, self.env.graph.agents, len(offsets)
        return self._gathered(noise, shape, lambda part: self._inner.run(u, offsets, part, timed))

    def explore(self, radius: Tensor, offsets: Sequence[float], noise: Noise) -> Explored:
        ours = self._ours(len(noise.samples))
        env = self.env
        rows = env.graph.agents, self.policy.observations.size, env.actions.size
        tapes = torch.zeros(env.horizon, sum(rows), len(offsets), len(noise.samples))
        if ours.stop > ours.start:
            played = self._inner.explore(radius, offsets, noise.over(noise.samples[ours]))
            tapes[..., ours] = torch.cat([x.float() for x in played], 1).unflatten(
                2, (len(offsets), -1)
            )
        return Explored(*all_reduce(tapes).flatten(2).split(rows, 1))

    def returns(self, noise: Noise) -> Tensor:
        return self._gathered(noise, (self.env.graph.agents, 1), self._inner.returns)

    def project(self, weights: Tensor, u: Any) -> Tensor:
        ours = weights[:, self._ours(weights.shape[1])]
        part = self.theta.new_zeros(self.layout.size) if u is None else self._inner.project(ours, u)
        return all_reduce(part.cpu()).to(part.device)

    def _gathered(
        self, noise: Noise, shape: tuple[int, ...], play: Callable[[Noise], Tensor]
    ) -> Tensor:
        ours = self._ours(len(noise.samples))
        # In float64, which holds whatever the environment pays in.
        rewards = torch.zeros(*shape, len(noise.samples), dtype=torch.float64)
        if ours.stop > ours.start:
            rewards[..., ours] = play(noise.over(noise.samples[ours])).view(*shape, -1)
        return all_reduce(rewards).flatten(-2).to(self.theta)

    @staticmethod
    def _ours(count: int) -> slice:
        rank = dist.get_rank()
        size = dist.get_world_size()
        return slice(count * rank // size, count * (rank + 1) // size)
