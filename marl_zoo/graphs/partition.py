"""Splitting agents over ranks with METIS: even work, few cut edges, whole clusters."""

import numpy as np
import pymetis
import scipy.sparse as sp

from marl_zoo.errors import InputError
from marl_zoo.graphs.graph import Graph

_SLACK = 1.1  # The busiest rank may have this much of an even share.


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
            rank_of = _metis(block[graph.edges], np.bincount(block, work).astype(int), ranks)[block]
            loads = np.bincount(rank_of, work, ranks)
            if loads.min() > 0 and loads.max() <= allowed:
                return rank_of
    # METIS can leave a rank empty on tiny graphs and stars. Dealing agents out by work cannot.
    return np.argsort(np.argsort(-work, kind="stable")) % ranks


def _metis(edges: np.ndarray, work: np.ndarray, ranks: int) -> np.ndarray:
    edges = edges[:, edges[0] != edges[1]]
    links = sp.csr_array((np.ones(edges.shape[1], int), tuple(edges)), shape=(len(work),) * 2)
    links = (links + links.T).tocsr()
    adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
    weights = links.data if links.nnz else None
    return np.array(pymetis.part_graph(ranks, adjacency, vweights=work, eweights=weights)[1])
