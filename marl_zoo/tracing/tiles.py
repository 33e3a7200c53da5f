"""The order of work in a rollout, arranged so that most of it happens in cache.

A rollout is a series of turns, and an agent's turn needs only its neighbours' previous one.
Sweeping the whole graph once a turn is bound by memory bandwidth. So agents are cut into tiles,
and an agent d hops from its tile's border runs turns 0 to d while the tile is in cache. What is
left, near the borders, then goes turn by turn. Neighbours are never more than one turn apart.

A wide grid has no cache-sized tile that is deep enough. There each thread takes one large tile,
and a wave rolls through it from the heart to the border, a band of turns at a time.

On a rank, the agents near other ranks form a tile of their own. A second thread takes it through
all its turns and messages, so that waiting for the network overlaps with the other tiles.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from marl_zoo.graphs.sparse import relation, starts
from marl_zoo.kernels.helpers import overlap
from marl_zoo.kernels.schedules import Schedule
from marl_zoo.kernels.threads import cuts

TILE_BYTES = 2_500_000
_SMALLER = 5  # Tiles so many times smaller fit a core's own cache, and suit a thin graph.
_CHUNK = 512  # Agents in one task of a sweep: few enough for a turn's kernels to share the cache.
_LEAST_BAND = 3  # Turns that a wave must take at once to be worth its calls.

Turn = Sequence[tuple[int, int]]  # The addresses of some kernels, and of their arguments.


class _Span(NamedTuple):
    """The addresses between which some agents are listed."""

    low: int
    high: int


class _Work(NamedTuple):
    """Some agents take a turn. One thread does a task, once all earlier stages are done."""

    turn: int
    agents: _Span
    task: int
    stage: int


class _Leg(NamedTuple):
    """A schedule, and the turn whose rows then go to the other ranks."""

    schedule: Schedule
    shared_turn: int | None = None


class Tiles:
    """Arrays [own] have an entry for each of this process's agents.

    Args:
        crossings: [2, pair], the agents that are neighbours.
        owned: [agent], ours or not.
        share: sends what a turn wrote to the other ranks; None in one process.

    Attributes:
        inland: the tiles, each as far as it can go alone. waves: or else, the whole rollout.
        coast: all turns of the agents near other ranks.
    """

    def __init__(
        self,
        turns: Sequence[Turn],
        crossings: np.ndarray,
        owned: np.ndarray,
        state_bytes: int,
        threads: int,
        share: Callable[[int], None] | None,
    ) -> None:
        self._turns = turns
        self._crossings = crossings
        self._owned = owned
        self._threads = threads
        self._share = share
        self._load = (1 + np.bincount(crossings.ravel(), minlength=len(owned)))[owned]  # [own]
        self._lists: list[np.ndarray] = []  # The schedules hold their addresses.
        self.inland: Schedule | None = None
        self.waves: Schedule | None = None
        self.coast: list[_Leg] = []
        self._rest: list[_Leg] = []
        tiles = _count(state_bytes, TILE_BYTES, threads)
        small_tiles = _count(state_bytes, TILE_BYTES / _SMALLER, threads)
        if small_tiles > 1:
            links = relation(len(owned), np.hstack([crossings, crossings[::-1]]))
            if small_tiles > tiles and self._arrange_tiles(links, small_tiles, least_share=0.9):
                return
            if tiles > 1 and self._arrange_tiles(links, tiles, least_share=0.5):
                return
            if tiles > threads and not share:
                self.waves = self._waves(links, TILE_BYTES * len(self._load) / state_bytes)
        if not self.waves:  # The graph is small, has hubs, or is numbered without locality.
            everyone = self._chunks(np.arange(len(self._load)))
            self._rest = self._sweeps([everyone] * len(turns), sharing=share is not None)

    def run(self, frames: Sequence[np.ndarray]) -> None:
        """With a frame for each thread; on a rank, one more for the coast."""
        ours = frames[: self._threads]
        inland = self.inland or self.waves
        if inland and self.coast:
            overlap([lambda: inland.run(ours), lambda: self._take(self.coast, frames[-1:])])
        elif inland:
            inland.run(ours)
        self._take(self._rest, ours)

    def run_for_each(self, frames: Sequence[np.ndarray]) -> None:
        """A whole rollout for each frame, on a thread of its own. Not on a rank."""
        if inland := self.inland or self.waves:
            inland.run_for_each(frames)
        for leg in self._rest:
            leg.schedule.run_for_each(frames)

    def _take(self, legs: list[_Leg], frames: Sequence[np.ndarray]) -> None:
        for leg in legs:
            leg.schedule.run(frames)
            if self._share and leg.shared_turn is not None:
                self._share(leg.shared_turn)

    def _arrange_tiles(self, links: sp.csr_array, tiles: int, least_share: float) -> bool:
        """False if they would hold less than that share of the work. The coast is one more."""
        owned = self._owned
        turns = len(self._turns)
        to_ranks = self._depth(links, owned, 2 * turns + 1)[owned]
        tile_of_agent = np.full(len(owned), -1)
        tile_of_agent[owned] = np.where(to_ranks > 2 * turns, self._cut(links, tiles), tiles)
        tile = tile_of_agent[owned]
        depth = self._depth(links, tile_of_agent, turns)[owned]
        if np.average(depth, weights=self._load) < least_share * turns:
            return False
        deepest_first = self._list(np.lexsort((-depth, tile)))
        first = deepest_first + 4 * starts(np.bincount(tile, minlength=tiles + 1))
        at_depth = np.bincount(tile * (turns + 1) + depth, minlength=(tiles + 1) * (turns + 1))
        # [tile, turn]: how many are at least that deep.
        taking = at_depth.reshape(tiles + 1, -1)[:, ::-1].cumsum(1)[:, ::-1]

        def alone(some: range) -> Schedule:
            return self._schedule(
                [
                    _Work(turn, _Span(first[k], first[k] + 4 * taking[k, turn]), task=k, stage=0)
                    for k in some
                    for turn in range(turns)
                ]
            )

        self.inland = alone(range(tiles))
        if self._share:
            near = [self._chunks(np.flatnonzero(to_ranks < turn)) for turn in range(turns)]
            self.coast = [_Leg(alone(range(tiles, tiles + 1))), *self._sweeps(near, sharing=True)]
        left = [np.flatnonzero((depth < turn) & (to_ranks >= turn)) for turn in range(turns)]
        self._rest = self._sweeps(list(map(self._chunks, left)), sharing=False)
        return True

    def _cut(self, links: sp.csr_array, tiles: int) -> np.ndarray:
        """[own]: tiles of consecutive agents, which keep small separate pieces whole."""
        _, piece = connected_components(links, directed=False)
        piece = piece[self._owned]
        order = np.argsort(piece, kind="stable")
        load_before = np.empty(len(piece), np.int64)
        load_before[order] = starts(self._load[order])[:-1]
        total = self._load.sum()
        of_piece = np.bincount(piece, self._load).astype(np.int64)
        in_small_piece = (of_piece * tiles <= total)[piece]
        return np.where(in_small_piece, starts(of_piece)[piece], load_before) * tiles // total

    def _depth(self, links: sp.csr_array, tile: np.ndarray, most: int) -> np.ndarray:
        """[agent]: hops to the nearest agent with a neighbour in another tile, up to `most`."""
        writer, reader = self._crossings
        border = np.unique(self._crossings[:, tile[writer] != tile[reader]])
        if not len(border):
            return np.full(len(tile), most)
        hops = dijkstra(links, indices=border, unweighted=True, limit=most, min_only=True)
        return np.minimum(hops, most).astype(int)

    def _waves(self, links: sp.csr_array, room: float) -> Schedule | None:
        """For a cache that holds `room` agents; None if no band of turns fits in it.

        A ring is a tile's agents at one level of depth. It takes a turn as soon as the next ring
        out has taken the one before. Thin levels are joined, which bounds the number of calls.
        """
        agents = len(self._owned)
        tile = self._cut(links, max(self._threads, 2))
        tiles = int(tile.max()) + 1
        depth = self._depth(links, tile, agents)
        level_size = min(room * tiles / 16, agents / 64)
        _, level_of_depth = np.unique(
            starts(np.bincount(depth))[:-1] // level_size, return_inverse=True
        )
        level = level_of_depth[depth]
        rings, sizes = np.unique(tile * agents + level, return_counts=True)
        band = int(min(room / np.average(sizes, weights=sizes), np.mean(level) / 2))
        if band < _LEAST_BAND:
            return None
        spans = _spans(self._list(np.lexsort((level, tile))) + 4 * starts(sizes))
        # Within a band: each tile's wave from its heart outwards, and then the borders' sweeps.
        wave = sorted(
            (ring // agents, ahead - ring % agents, ahead, span)
            for ring, span in zip(rings.tolist(), spans, strict=True)
            for ahead in range(min(ring % agents + 1, band))
        )
        borders = [self._chunks(np.flatnonzero(level < ahead)) for ahead in range(band)]
        tasks = max(tiles, *map(len, borders))  # In a stage, at most.
        work = []
        for first in range(0, len(self._turns), band):
            last = min(first + band, len(self._turns))
            work += [
                _Work(first + ahead, span, task=first * tasks + k, stage=first)
                for k, _, ahead, span in wave
                if first + ahead < last
            ]
            for turn in range(first + 1, last):
                work += _sweep(turn, borders[turn - first], tasks)
        return self._schedule(work)

    def _list(self, agents: np.ndarray) -> int:
        self._lists.append(agents.astype(np.int32))
        return self._lists[-1].ctypes.data

    def _chunks(self, agents: np.ndarray) -> list[_Span]:
        """These agents, cut into tasks of equal work."""
        parts = -(-len(agents) // (_CHUNK * self._threads)) * self._threads
        return _spans(self._list(agents) + 4 * cuts(starts(self._load[agents]), parts))

    def _sweeps(self, chunks: list[list[_Span]], sharing: bool) -> list[_Leg]:
        """Turn after turn, each for its own chunks."""
        tasks = max(map(len, chunks))
        sweeps = [_sweep(turn, some, tasks) for turn, some in enumerate(chunks)]
        if sharing:
            return [_Leg(self._schedule(sweep), turn) for turn, sweep in enumerate(sweeps)]
        return [_Leg(self._schedule([work for sweep in sweeps for work in sweep]))]

    def _schedule(self, work: Sequence[_Work]) -> Schedule:
        calls = [(*call, *it.agents) for it in work for call in self._turns[it.turn]]
        counts = [len(self._turns[it.turn]) for it in work]
        task = np.repeat(np.array([it.task for it in work], np.int64), counts)
        stage = np.repeat(np.array([it.stage for it in work], np.int64), counts)
        return Schedule.in_stages(np.array(calls, np.int64).reshape(-1, 4), task, stage)


def _count(state_bytes: int, tile_bytes: float, threads: int) -> int:
    """Of tiles: as many for each thread."""
    return max(int(state_bytes / (tile_bytes * threads)), 1) * threads


def _spans(ends: np.ndarray) -> list[_Span]:
    return [_Span(*pair) for pair in itertools.pairwise(ends.tolist())]


def _sweep(turn: int, chunks: list[_Span], tasks: int) -> list[_Work]:
    """A stage with a task for each chunk. No stage has more than `tasks`."""
    return [_Work(turn, span, turn * tasks + k, stage=turn) for k, span in enumerate(chunks)]
