"""The order of work in a rollout, arranged so that most of it happens in cache.

A rollout is a series of phases (reset, act, step, act, ...), and an agent's phase needs only its
neighbours' previous one. Sweeping the whole graph once a phase is bound by memory bandwidth. So
agents are cut into tiles of consecutive numbers, and an agent d hops from its tile's border runs
phases 0 to d while the tile is in cache. What is left, near the borders, then goes phase by phase.
Neighbours are never more than one phase apart, so the state needs no second copy.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from marl_zoo.graphs import Graph
from marl_zoo.graphs.sparse import relation

TILE_BYTES = 2_500_000


class Phase(NamedTuple):
    run: Callable[[np.ndarray, np.ndarray], None]  # Thread k takes agents[spans[k, 0]:spans[k, 1]].
    share: Callable[[], None]  # Sends what it wrote to other ranks.


class Tiles:
    def __init__(self, graph: Graph, phases: int, state_bytes: int, threads: int) -> None:
        work = (1 + np.bincount(graph.edges.ravel(), minlength=graph.agents)) * graph._owned
        count = state_bytes // (TILE_BYTES * threads) * threads
        tile = np.where(graph._owned, (work.cumsum() - work) * count // work.sum(), -1)
        depth = _depth(graph, tile, phases) if count > threads else np.full(graph.agents, -1)
        self._inside: list[list[np.ndarray]] = []
        own = np.flatnonzero(graph._owned)
        if np.average(depth, weights=work) < phases / 2:  # Hubs, or numbering without locality.
            self._borders = [_split(own, work, threads)] * phases
            return
        self._agents = own[np.lexsort((-depth[own], tile[own]))].astype(np.uint32)
        first = np.searchsorted(tile[own], np.arange(count))
        sizes = [np.bincount(tile[own], depth[own] >= p, count).astype(int) for p in range(phases)]
        spans = [np.stack([first, first + size], 1).reshape(-1, threads, 2) for size in sizes]
        self._inside = [list(group) for group in zip(*spans, strict=True)]
        self._borders = [_split(own[depth[own] < p], work, threads) for p in range(phases)]

    def run(self, phases: Sequence[Phase]) -> None:
        for group in self._inside:
            for phase, spans in zip(phases, group, strict=True):
                phase.run(self._agents, spans)
        for phase, (agents, spans) in zip(phases, self._borders, strict=True):
            phase.run(agents, spans)
            phase.share()


def _depth(graph: Graph, tile: np.ndarray, phases: int) -> np.ndarray:
    """[agent]: hops to the nearest agent with a neighbour in another tile or rank."""
    crossing = tile[graph.edges[0]] != tile[graph.edges[1]]
    if not crossing.any():
        return np.full(graph.agents, phases)
    links, border = relation(graph.agents, graph.both_ways), np.unique(graph.edges[:, crossing])
    hops = dijkstra(links, indices=border, unweighted=True, limit=phases, min_only=True)
    return np.minimum(hops, phases).astype(int)


def _split(agents: np.ndarray, work: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Equal work for each thread, so that hubs do not stall one of them."""
    done = work[agents].cumsum()
    cuts = np.searchsorted(done, np.linspace(0, work[agents].sum(), threads + 1), side="right")
    return agents.astype(np.uint32), np.stack([cuts[:-1], cuts[1:]], 1)
