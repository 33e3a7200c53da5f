"""The order of work in a rollout, arranged so that most of it happens in cache.

A rollout is a series of phases (reset, act, step, act, ...), and an agent's phase needs only its
neighbours' previous one. Sweeping the whole graph once a phase is bound by memory bandwidth. So
agents are cut into tiles of consecutive numbers, and an agent d hops from its tile's border runs
phases 0 to d while the tile is in cache. What is left, near the borders, then goes phase by phase.
Neighbours are never more than one phase apart, so the state needs no second copy.

On a rank, the agents near other ranks form a tile of their own. A second thread takes it through
all its phases and messages, so that waiting for the network overlaps with the other tiles.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from marl_zoo.graphs import Graph
from marl_zoo.graphs.sparse import relation, starts

TILE_BYTES = 2_500_000


class Phase(NamedTuple):
    run: Callable[[np.ndarray, np.ndarray], None]  # Thread k takes agents[spans[k, 0]:spans[k, 1]].
    share: Callable[[], None]  # Sends what it wrote to other ranks.


class _Turn(NamedTuple):
    phase: int
    agents: np.ndarray
    spans: np.ndarray
    shares: bool = False


class Tiles:
    def __init__(self, graph: Graph, phases: int, state_bytes: int, threads: int) -> None:
        own, every = np.flatnonzero(graph._owned), range(phases)
        work = (1 + np.bincount(graph.edges.ravel(), minlength=graph.agents)) * graph._owned
        count = state_bytes // (TILE_BYTES * threads) * threads
        self._coast: list[_Turn] = []
        self._inland: list[_Turn] = []
        if count > threads:
            to_ranks = _depth(graph, graph._owned, 2 * phases + 1)
            tile = np.where(
                to_ranks > 2 * phases, (work.cumsum() - work) * count // work.sum(), count
            )
            depth = _depth(graph, np.where(graph._owned, tile, -1), phases)
        if count <= threads or np.average(depth, weights=work) < phases / 2:
            # Small, or with hubs, or numbered without locality.
            everyone = _split(own, work, threads)
            self._last = [_Turn(p, *everyone, shares=True) for p in every]
            return
        tile, depth, to_ranks = tile[own], depth[own], to_ranks[own]
        agents = own[np.lexsort((-depth, tile))].astype(np.uint32)
        first = starts(np.bincount(tile, minlength=count + 1))[:-1]
        sizes = (np.bincount(tile[depth >= p], minlength=count + 1) for p in every)
        spans = [np.stack([first, first + size], 1) for size in sizes]
        groups = range(0, count, threads)
        self._inland = [_Turn(p, agents, spans[p][k : k + threads]) for k in groups for p in every]
        if graph._whole is not graph:
            self._coast = [_Turn(p, agents, spans[p][count:]) for p in every]
            self._coast += [_Turn(p, *_split(own[to_ranks < p], work, 1), True) for p in every]
        left = (own[(depth < p) & (to_ranks >= p)] for p in every)
        self._last = [_Turn(p, *_split(some, work, threads)) for p, some in enumerate(left)]

    def run(self, phases: Sequence[Phase]) -> None:
        def take(turns: list[_Turn]) -> None:
            for turn in turns:
                phases[turn.phase].run(turn.agents, turn.spans)
                if turn.shares:
                    phases[turn.phase].share()

        if self._coast:
            with ThreadPoolExecutor(1) as thread:
                coast = thread.submit(take, self._coast)
                take(self._inland)
                coast.result()
        else:
            take(self._inland)
        take(self._last)


def _depth(graph: Graph, tile: np.ndarray, most: int) -> np.ndarray:
    """[agent]: hops to the nearest agent with a neighbour in another tile, up to `most`."""
    crossing = tile[graph.edges[0]] != tile[graph.edges[1]]
    if not crossing.any():
        return np.full(graph.agents, most)
    links, border = relation(graph.agents, graph.both_ways), np.unique(graph.edges[:, crossing])
    hops = dijkstra(links, indices=border, unweighted=True, limit=most, min_only=True)
    return np.minimum(hops, most).astype(int)


def _split(agents: np.ndarray, work: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Equal work for each thread, so that hubs do not stall one of them."""
    done = work[agents].cumsum()
    cuts = np.searchsorted(done, np.linspace(0, work[agents].sum(), threads + 1), side="right")
    return agents.astype(np.uint32), np.stack([cuts[:-1], cuts[1:]], 1)
