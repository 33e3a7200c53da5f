from unittest import mock

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from support import digraphs

import marl_zoo as mz
from marl_zoo.graphs import clusters
from marl_zoo.graphs.clusters import ReachSum
from marl_zoo.graphs.partition import partition


def test_the_papers_graphs_have_the_papers_clusters_and_learning_edges():
    by_cluster = mz.cluster_learning_graph(mz.nine())
    members = [by_cluster.nodes[c]["members"] for c in by_cluster]
    assert members == [[1, 2], [3, 4], [5, 6], [7, 8, 9]]
    assert set(by_cluster.edges) == {(1, 0), (1, 2), (3, 2)}
    printed = {(i, j) for i in range(2, 101, 2) for j in (i - 1, i + 1) if j <= 100} | {(100, 1)}
    assert set(mz.learning_graph(mz.hundred()).edges) == printed


@pytest.mark.parametrize(
    ("family", "agents", "edges", "count"),
    [
        (mz.alternating_ring, 10, 10, 10),
        (mz.alternating_ring, 2, 1, 2),
        (mz.ring, 10, 20, 1),
        (mz.ring, 1, 0, 1),
        (mz.chain, 10, 9, 10),
        (mz.grid, 9, 24, 1),
        (mz.grid, 10, 26, 1),
        (mz.tree, 10, 9, 10),
    ],
)
def test_families_have_their_shape(family, agents, edges, count):
    graph = mz.Graph(family(agents))
    assert (graph.agents, graph.edges.shape[1], graph.clusters.max() + 1) == (agents, edges, count)


@pytest.mark.parametrize("family", [mz.random_dag, mz.scale_free])
def test_random_families_follow_their_seed(family):
    assert list(family(60, seed=1).edges) == list(family(60, seed=1).edges)
    assert list(family(60, seed=1).edges) != list(family(60, seed=2).edges)
    assert nx.is_weakly_connected(family(60))


def test_small_reach_sets_are_listed_and_larger_ones_are_not():
    graph = nx.DiGraph([(0, 1), (1, 0), (1, 2), (0, 3), (2, 4), (3, 4), (5, 4)])
    listed = mz.Graph(graph).condensation.listed_reach.toarray()
    for agent in graph:
        assert set(np.flatnonzero(listed[agent])) == {agent, *nx.descendants(graph, agent)}
    assert mz.Graph(mz.chain(8)).condensation.listed_reach.sum() == 36
    assert mz.Graph(mz.chain(9)).condensation.listed_reach is None


def assert_reach_sums(graph):
    x = np.random.default_rng(0).normal(size=len(graph))
    place = {node: i for i, node in enumerate(graph)}
    expected = [sum(x[place[j]] for j in nx.descendants(graph, i) | {i}) for i in graph]
    for listed_up_to in (0, len(graph)):  # By intervals, then by lists.
        with mock.patch.object(clusters, "_LISTED", listed_up_to):
            sums = mz.Graph(graph).condensation.reach_sum(x)
        np.testing.assert_allclose(sums, expected, atol=1e-10)


@settings(max_examples=150)
@given(digraphs(25))
def test_reach_sums_equal_sums_over_descendants(graph):
    assert_reach_sums(graph)


@pytest.mark.parametrize(
    "graph",
    [
        nx.DiGraph([(0, 1), (0, 2), (1, 3), (2, 3)]),
        mz.random_dag(300, parents=3),
        mz.random_dag(300).reverse(),
        mz.scale_free(300),
    ],
)
def test_reach_sums_count_a_diamond_once(graph):
    assert_reach_sums(graph)


@pytest.mark.parametrize(
    "graph",
    [
        mz.chain(2000),
        mz.tree(2000),
        mz.tree(2000).reverse(),
        mz.ring(2000),
        mz.alternating_ring(2000),
    ],
)
def test_labels_stay_linear_on_chains_trees_and_rings(graph):
    found = mz.Graph(graph).condensation
    assert ReachSum(found, np.arange(found.count)).intervals <= 2 * len(graph)


def test_labels_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr(clusters, "MAX_INTERVALS", 1000)
    with pytest.raises(mz.InputError, match="1,000 intervals"):
        mz.Graph(mz.random_dag(500, parents=4)).condensation.reach_sizes()


def test_a_graph_round_trips_with_its_attributes():
    graph = nx.DiGraph([("b", "a", {"cost": 2.0}), ("a", "c", {}), ("b", "c", {"lead_time": 3.0})])
    graph.add_node("alone", demand=4.0)
    assert nx.utils.graphs_equal(mz.Graph(graph).to_networkx(), graph)
    assert mz.Graph(graph).edge_values("cost", -1).tolist() == [2, -1, -1]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mz.alternating_ring(7), "even number"),
        (lambda: mz.chain(0), "at least 1"),
        (lambda: mz.ring(10**12), "GB of memory"),
        (lambda: mz.Graph(nx.DiGraph([(1, "1")])), "both written '1'"),
        (lambda: mz.Graph("edges.csv"), "networkx graph"),
        (lambda: mz.learning_graph(mz.ring(3000)), "8,997,000 edges"),
    ],
)
def test_bad_graphs_are_refused_with_the_cause(make, words):
    with pytest.raises(mz.InputError, match=words):
        make()


@pytest.mark.parametrize("ranks", [2, 3, 8])
@pytest.mark.parametrize(
    ("family", "most_cut"), [(mz.ring, 4), (mz.alternating_ring, 2), (mz.grid, 80)]
)
def test_a_partition_is_balanced_and_cuts_few_edges(family, most_cut, ranks):
    graph = mz.Graph(family(900))
    rank_of = partition(graph, ranks)
    assert np.bincount(rank_of, minlength=ranks).max() <= 1.15 * 900 / ranks
    assert (rank_of[graph.edges[0]] != rank_of[graph.edges[1]]).sum() <= most_cut * ranks


def test_a_partition_keeps_clusters_whole_even_where_that_cuts_more():
    # Four directed cycles; every agent also feeds its twins in the later cycles.
    graph = nx.disjoint_union_all([nx.cycle_graph(30, nx.DiGraph)] * 4)
    graph.add_edges_from((i, j) for i in graph for j in range(i + 30, 120, 30))
    rank_of = partition(mz.Graph(graph), 2).reshape(4, 30)
    assert (rank_of == rank_of[:, :1]).all()
    assert rank_of.sum() == 60


@given(digraphs(8))
def test_no_rank_is_left_empty(graph):
    ranks = min(3, len(graph))
    assert set(partition(mz.Graph(graph), ranks)) == set(range(ranks))
