"""Splitting agents over ranks: even work, few cut edges, whole clusters."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order, reverse_cuthill_mckee

from marl_zoo.errors import InputError
from marl_zoo.graphs.graph import Graph

_SLACK = 1.1  # The busiest rank may have this much of an even share.
_SMOOTHING = 30


def partition(graph: Graph, ranks: int) -> np.ndarray:
    """[agent]: each agent's rank. Clusters are opened, largest first, only to restore balance."""
    if ranks > graph.agents:
        raise InputError(f"{ranks} ranks cannot share {graph.agents} agent(s). Use fewer ranks.")
    work = 1 + np.bincount(graph.edges.ravel(), minlength=graph.agents)
    cluster_work = np.bincount(graph.clusters, work)[graph.clusters]
    even = work.sum() / ranks
    allowed = max(_SLACK * even, even + work.max())
    for largest in (_SLACK * even, even / 2, even / 8, 0):
        alone = graph.agents + np.arange(graph.agents)
        block = np.unique(
            np.where(cluster_work <= largest, graph.clusters, alone), return_inverse=True
        )[1]
        if block.max() + 1 >= ranks:
            rank_of = _split(block[graph.edges], np.bincount(block, work).astype(int), ranks)[block]
            loads = np.bincount(rank_of, work, ranks)
            if loads.min() > 0 and loads.max() <= allowed:
                return rank_of
    # A split can leave a rank empty on tiny graphs and stars. Dealing agents out by work cannot.
    return np.argsort(np.argsort(-work, kind="stable")) % ranks


def _split(edges: np.ndarray, work: np.ndarray, ranks: int) -> np.ndarray:
    edges = edges[:, edges[0] != edges[1]]
    links = sp.csr_array((np.ones(edges.shape[1], int), tuple(edges)), shape=(len(work),) * 2)
    links = (links + links.T).tocsr()
    try:
        import pymetis  # The metis extra.
    except ImportError:
        return _bisect(links, work, ranks)
    adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
    weights = links.data if links.nnz else None
    return np.array(pymetis.part_graph(ranks, adjacency, vweights=work, eweights=weights)[1])


def _bisect(links: sp.csr_array, work: np.ndarray, ranks: int) -> np.ndarray:
    """Without METIS: line the nodes up, cut the line near its middle, and repeat in each part."""
    if ranks == 1 or len(work) < 2:
        return np.zeros(len(work), int)
    half = ranks // 2
    pairs = sp.triu(links).tocoo()
    fewest = np.inf
    first = np.zeros(len(work), bool)
    for order in _lines(links):
        place = np.argsort(order)
        ends = np.sort([place[pairs.row], place[pairs.col]], axis=0)
        opened, closed = (np.bincount(end, pairs.data, len(work)) for end in ends)
        cut = (opened - closed).cumsum()[:-1]  # The links that cross behind each place.
        uneven = abs(work[order].cumsum()[:-1] / work.sum() * ranks / half - 1)
        fair = np.flatnonzero(uneven <= max(uneven.min(), (_SLACK - 1) / 2 / np.log2(2 * ranks)))
        if cut[last := fair[cut[fair].argmin()]] < fewest:
            fewest = cut[last]
            first = place <= last
    rank_of = np.empty(len(work), int)
    for part, start, count in ((first, 0, half), (~first, half, ranks - half)):
        rank_of[part] = start + _bisect(links[part][:, part], work[part], count)
    return rank_of


def _lines(links: sp.csr_array) -> Iterator[np.ndarray]:
    """Orders that keep neighbours near: by breadth for meshes, by depth for trees and rings."""
    nodes = links.shape[0]
    degree = np.diff(links.indptr)
    orders = [reverse_cuthill_mckee(links, symmetric_mode=True)]
    if (degree.astype(float) ** 2).sum() < 1e9:  # SciPy's search by depth costs that much.
        found = depth_first_order(links, orders[0][0], return_predecessors=False)
        orders.append(np.concatenate([found, orders[0][~np.isin(orders[0], found)]]))
    weight = links.sum(1) + 1
    for order in orders:
        yield order
        place = np.argsort(order) / nodes
        for _ in range(_SMOOTHING):  # Each node moves towards its neighbours.
            place = (place + (links @ place + place) / weight) / 2
        yield np.argsort(place, kind="stable")
