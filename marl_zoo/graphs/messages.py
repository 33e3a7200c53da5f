"""What it takes to tell every agent its value: by coordinators, directly, or by consensus.

A link has one direction. In a round, agents send only what they knew when it began. Numbers are
counted for one rollout, which is one epoch of the paper's algorithm.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from marl_zoo.errors import InputError
from marl_zoo.graphs.graph import Graph
from marl_zoo.graphs.sparse import relation
from marl_zoo.kernels import intervals

CONSENSUS_ROUNDS = 10
MAX_SPECTRUM_AGENTS = 2_000
MAX_REDUCTION_STEPS = 10_000_000
_BLOCK = 4096  # Clusters whose reachability one pass follows, as the bits of an integer.


@dataclass(frozen=True)
class Cost:
    links: int
    rounds: int
    numbers: int


class Message(NamedTuple):
    round: int
    sender: int
    receiver: int
    numbers: dict[int | None, Any]  # Subtotals by shared cluster; under None, one to add at once.


class Plan:
    """Exact local values through one coordinator a cluster.

    Members report to their coordinator, coordinators relay upstream along the transitive reduction
    of the cluster graph, and each tells its members the result. A cluster that reports to several
    others is *shared*: plain sums would bring it twice to where two routes meet, so its subtotal
    travels as a number of its own, and reaches each coordinator by one route only.

    Attributes:
        coordinators: [cluster], each cluster's first agent.
        relays: [2, relay], the edges of the reduction as upstream and downstream clusters.
        links: [3, link], the round (from 1), the sender and the receiver, sorted by round.
    """

    def __init__(self, graph: Graph) -> None:
        self._clusters = clusters = graph.condensation
        self.coordinators = np.unique(clusters.of_agent, return_index=True)[1]
        self.relays = up, down = _transitive_reduction(clusters.links)
        self._shared = np.bincount(down, minlength=clusters.count) > 1
        reduced = relation(clusters.count, self.relays)
        # Routes meet at forks. With none at or above it, a cluster needs only a plain total.
        forks = np.flatnonzero(np.diff(reduced.indptr) > 1)
        self._itemised = np.isfinite(dijkstra(reduced, indices=forks, min_only=True))

        ready = (clusters.sizes > 1).astype(int).tolist()  # The round of the last message in.
        for c, below in _sinks_first(reduced):
            ready[c] = 1 + max(ready[d] for d in below)
        sends = np.array(ready) + 1
        head = self.coordinators[clusters.of_agent]
        members = np.flatnonzero(head != np.arange(graph.agents))
        links = np.hstack(
            [
                [np.ones_like(members), members, head[members]],
                [sends[down], self.coordinators[down], self.coordinators[up]],
                [sends[clusters.of_agent[members]], head[members], members],
            ]
        )
        self.links = links[:, np.argsort(links[0], kind="stable")]

    def cost(self) -> Cost:
        """An itemised cluster hears of each shared one below it; other links carry one number."""
        up, down = self.relays
        marks = np.zeros(len(self._clusters.of_agent))
        marks[self.coordinators] = self._shared
        below = self._clusters.reach_sum(marks)[self.coordinators] - self._shared
        links = self.links.shape[1]
        plain = links - int((self._itemised[up] & self._shared[down]).sum())
        numbers = plain + round(below[self._itemised].sum())
        return Cost(links, int(self.links[0].max(initial=0)), numbers)

    def deliver(self, returns: np.ndarray) -> tuple[np.ndarray, list[Message]]:
        """returns[agent, ...] -> the local values [agent, ...], and every message sent."""
        cluster = self._clusters.of_agent.tolist()
        known: list[dict[int | None, Any]] = [{None: own} for own in returns]
        # Shared clusters that already have a route to a receiver. The graph alone decides this.
        routed: defaultdict[int, set[int | None]] = defaultdict(set)

        def write(when: int, sender: int, receiver: int) -> Message:
            numbers = dict(known[sender])
            c = cluster[sender]
            if c == cluster[receiver] or not self._itemised[cluster[receiver]]:
                numbers = {None: sum(numbers.values())}
            else:
                numbers[c if self._shared[c] else None] = numbers.pop(None)
                numbers = {key: x for key, x in numbers.items() if key not in routed[receiver]}
                routed[receiver] |= numbers.keys() - {None}
            return Message(when, sender, receiver, numbers)

        sent = []
        for _, links in groupby(self.links.T.tolist(), key=lambda link: link[0]):
            messages = [write(*link) for link in links]
            for _, _, receiver, numbers in messages:
                if receiver == self.coordinators[cluster[receiver]]:
                    subtotal = known[receiver][None] + numbers.get(None, 0)
                    known[receiver].update({**numbers, None: subtotal})
                else:
                    known[receiver] = numbers
            sent += messages
        return np.array([sum(numbers.values()) for numbers in known]), sent


def direct_cost(reach_sizes: np.ndarray) -> Cost:
    """The paper's scheme: each agent sends its return along all its learning edges at once."""
    edges = int((reach_sizes - 1).sum())
    return Cost(edges, min(edges, 1), edges)


def consensus_cost(graph: Graph) -> Cost:
    links = relation(graph.agents, graph.both_ways).nnz
    return Cost(links, CONSENSUS_ROUNDS if links else 0, links * CONSENSUS_ROUNDS)


def consensus_rounds_needed(graph: Graph, error: float = 0.01) -> int:
    """The fewest rounds of Metropolis averaging that shrink any disagreement to this share."""
    if graph.agents > MAX_SPECTRUM_AGENTS:
        raise InputError(f"It is computed for at most {MAX_SPECTRUM_AGENTS:,} agents.")
    links = relation(graph.agents, graph.both_ways)
    if not links.nnz:
        return 0
    degree = np.diff(links.indptr)
    mix = links.toarray() / (1 + np.maximum.outer(degree, degree))
    mix += np.diag(1 - mix.sum(1))
    pieces = connected_components(links, directed=False)[0]  # Each has one eigenvalue of 1.
    slowest = np.abs(np.linalg.eigvalsh(mix)[:-pieces]).max()
    return math.ceil(math.log(error) / math.log(max(slowest, error)))


def _transitive_reduction(links: sp.csr_array) -> np.ndarray:
    """[2, edge]: the edges of an acyclic graph that no longer path implies.

    networkx's version keeps sets of descendants, which takes quadratic time on a chain.
    """
    order = _sinks_first(links)
    height = [0] * links.shape[0]
    for c, below in order:
        height[c] = 1 + max(height[d] for d in below)
    up, down = edges = np.array(links.nonzero(), np.int64)
    # Only an edge that skips a level can have a longer path beside it.
    targets = np.unique(down[np.take(height, up) - np.take(height, down) > 1]).tolist()
    if (steps := links.nnz * math.ceil(len(targets) / _BLOCK)) > MAX_REDUCTION_STEPS:
        raise InputError(
            f"Reducing this cluster graph takes {steps:,} steps, and the limit is "
            f"{MAX_REDUCTION_STEPS:,}."
        )
    implied: set[tuple[int, int]] = set()
    for first in range(0, len(targets), _BLOCK):
        bit = [0] * len(height)
        beyond = [0] * len(height)
        for place, target in enumerate(targets[first : first + _BLOCK]):
            bit[target] = 1 << place
        for c, below in order:
            near = far = 0
            for d in below:
                near = near | bit[d]
                far = far | beyond[d]
            if near & far:
                implied.update((c, d) for d in below if bit[d] & far)
            beyond[c] = near | far
    return edges[:, [edge not in implied for edge in zip(*edges.tolist(), strict=True)]]


def _sinks_first(links: sp.csr_array) -> list[tuple[int, list[int]]]:
    """Each node that has successors, with them, and after all of them."""
    start = links.indptr.astype(np.int64)
    successor = links.indices.astype(np.int64)
    order = np.argsort(intervals.post_order(start, successor, np.arange(links.shape[0]))[0])
    rows = ((c, successor[start[c] : start[c + 1]].tolist()) for c in order.tolist())
    return [(c, below) for c, below in rows if below]
