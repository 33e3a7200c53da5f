"""Clusters (strongly connected components), and sums over everything that a cluster reaches."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from marl_zoo.errors import InputError
from marl_zoo.graphs.sparse import Pool, Scratch, relation
from marl_zoo.kernels import intervals

MAX_INTERVALS = 200_000_000
_LISTED = 8  # Agents in a reach set. Up to here, adding them one by one is the quickest.


class Clusters:
    """of_agent[agent], sizes[cluster], and the condensation as a matrix `links`."""

    def __init__(self, agents: int, edges: np.ndarray) -> None:
        self.count, found = connected_components(relation(agents, edges), connection="strong")
        first_agent = np.unique(found, return_index=True)[1]
        self.of_agent = np.argsort(np.argsort(first_agent))[found]
        self.sizes = np.bincount(self.of_agent)
        pairs = self.of_agent[edges]
        self.links = relation(self.count, pairs[:, pairs[0] != pairs[1]])

    def reached_from(self, agents: np.ndarray) -> np.ndarray:
        """The clusters that any of these agents reach, their own included."""
        sources = np.unique(self.of_agent[agents])
        if len(sources) in (0, self.count):
            return sources
        hops = dijkstra(self.links, indices=sources, unweighted=True, min_only=True)
        return np.flatnonzero(np.isfinite(hops))

    @cached_property
    def listed_reach(self) -> sp.csr_array | None:
        """Boolean [agent, agent in its reach set]. None unless all the sets are small."""
        near = self.links + sp.eye_array(self.count, dtype=bool, format="csr")
        while (near @ self.sizes).max() <= _LISTED:
            further = near @ near
            if further.nnz == near.nnz:
                return near[self.of_agent][:, self.of_agent].sorted_indices()
            near = further
        return None

    def reach_sum(self, x: np.ndarray) -> np.ndarray:
        """x[agent] -> [agent]: each agent's sum over its reach set, itself included."""
        if self.listed_reach is not None:
            return self.listed_reach @ x.astype(np.float64)
        reach = ReachSum(self, np.arange(self.count))
        return reach(Pool(self.of_agent, reach.order)(x[:, None]))[reach.row[self.of_agent], 0]

    def reach_sizes(self) -> np.ndarray:
        return self.reach_sum(np.ones(len(self.of_agent))).round().astype(np.int64)


class ReachSum:
    """Reach sums for a set of clusters that includes all that they reach.

    Rows stand for the clusters in `order`; row[cluster] is the inverse. Time and memory follow
    the number of intervals: at most a few for each cluster on chains, trees and rings, and
    quadratic in the clusters at worst.
    """

    def __init__(self, clusters: Clusters, chosen: np.ndarray) -> None:
        links = clusters.links[chosen][:, chosen]
        number, least = _number(links, clusters.sizes[chosen])
        by_number = np.argsort(number)
        self.order = chosen[by_number]
        self.row = np.zeros(clusters.count, np.int64)
        self.row[chosen] = number
        self._links = _rows(links[by_number][:, by_number])
        room = 4 * len(chosen)
        fits = False
        while not fits:
            first, spans, fits = intervals.label(*self._links, least[by_number], room)
            if not fits and room >= MAX_INTERVALS:
                raise InputError(
                    f"The reach sets of this graph take more than {MAX_INTERVALS:,} intervals "
                    "to store. Use value=truncated, or a smaller graph."
                )
            room = min(4 * room, MAX_INTERVALS)
        self._labels = first, spans[: first[-1]].copy()
        self.intervals = int(first[-1])
        self._prefix = Scratch()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """float64 x[row, batch] -> the same array, holding the sums."""
        prefix = self._prefix(len(x) + 1, x.shape[1])
        prefix[0] = 0
        intervals.reach_sum(*self._links, *self._labels, prefix, x)
        return x


def _rows(links: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    return links.indptr.astype(np.int64), links.indices.astype(np.int64)


def _number(links: sp.csr_array, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Post-order numbers from a search order that keeps the labels short.

    Starting at the tops of the longest paths makes chains and trees single intervals. The largest
    cluster goes first of all, as real networks have a core that most other clusters reach.
    """
    rows = _rows(links)
    any_order = intervals.post_order(*rows, np.arange(len(sizes)))[0]
    priority = intervals.heights(*rows, np.argsort(any_order))
    if sizes.max(initial=0) > 1:
        priority[sizes.argmax()] = len(sizes)
    return intervals.post_order(*rows, np.argsort(-priority, kind="stable"))
