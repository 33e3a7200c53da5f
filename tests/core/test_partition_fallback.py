"""Partitioning where pymetis is not installed."""

import importlib
import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from support import digraphs

import marl_zoo as mz
from marl_zoo.graphs import partition as module


@pytest.fixture(autouse=True, scope="module")
def without_metis():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "pymetis", None)
        importlib.reload(module)  # It must import without it, too.
        yield


@pytest.mark.parametrize("ranks", [2, 3, 8])
@pytest.mark.parametrize(
    ("graph", "most_cut"),
    [
        (nx.cycle_graph(900, nx.DiGraph), 1),
        (nx.grid_2d_graph(30, 30), 60),
        (nx.balanced_tree(3, 6, nx.DiGraph), 8),
        (nx.disjoint_union_all([nx.path_graph(10, nx.DiGraph)] * 90), 1),
    ],
    ids=["ring", "grid", "tree", "islands"],
)
def test_cuts_are_balanced_and_small_however_agents_are_numbered(graph, most_cut, ranks):
    nodes, shuffled = list(graph), type(graph)()
    shuffled.add_nodes_from(nodes[i] for i in np.random.default_rng(0).permutation(len(nodes)))
    shuffled.add_edges_from(graph.edges)
    graph = mz.Graph(shuffled)
    rank_of = module.partition(graph, ranks)
    assert np.bincount(rank_of).max() <= 1.15 * graph.agents / ranks
    assert (rank_of[graph.edges[0]] != rank_of[graph.edges[1]]).sum() <= most_cut * ranks


@given(digraphs(8))
def test_no_rank_is_left_empty(graph):
    ranks = min(3, len(graph))
    assert set(module.partition(mz.Graph(graph), ranks)) == set(range(ranks))
