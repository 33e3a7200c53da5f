from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import digraphs

import marl_zoo as mz
from marl_zoo.graphs import messages
from marl_zoo.graphs.messages import Cost, Plan

DIAMOND = nx.DiGraph([(0, 1), (0, 2), (1, 3), (2, 3)])
# Random digraphs tend to one large cluster, and acyclic ones are full of diamonds.
graphs = digraphs() | st.builds(
    mz.random_dag, st.integers(1, 25), st.integers(1, 4), st.integers(0)
)


@settings(max_examples=80)
@given(graphs)
@example(DIAMOND)
@example(mz.scale_free(60))
def test_the_plan_delivers_the_local_values_at_its_stated_cost(network):
    graph = mz.Graph(network)
    plan = Plan(graph)
    # With a unit vector as each return, a value shows whose returns it holds, and how often.
    values, sent = plan.deliver(np.eye(graph.agents, dtype=int))
    reach = [[nx.has_path(network, i, j) for j in network] for i in network]
    np.testing.assert_array_equal(values, reach)

    links = {(message.sender, message.receiver) for message in sent}
    rounds = {message.round for message in sent}
    numbers = sum(len(message.numbers) for message in sent)
    assert plan.cost() == Cost(len(links), len(rounds), numbers)
    assert [list(message[:3]) for message in sent] == plan.links.T.tolist()

    learning = {(graph.index(j), graph.index(i)) for j, i in mz.learning_graph(graph).edges}
    direct = messages.direct_cost(graph.condensation.reach_sizes())
    assert direct == Cost(len(learning), bool(learning), len(learning))
    assert links <= learning
    assert numbers <= direct.numbers


def test_delivered_values_are_those_of_training():
    env = mz.Warehouse(mz.scale_free(40))
    returns = np.random.default_rng(0).normal(size=(40, 3))
    expected = mz.Local(env)(torch.from_numpy(returns)[None])
    np.testing.assert_allclose(Plan(env.graph).deliver(returns)[0], expected)


def test_a_relay_sent_a_round_early_lacks_what_it_should_carry():
    plan = Plan(mz.Graph(mz.chain(3)))
    assert plan.deliver(np.ones(3))[0].tolist() == [3, 2, 1]
    plan.links[0] = 1
    assert plan.deliver(np.ones(3))[0].tolist() == [2, 2, 1]


@given(graphs, st.sampled_from([1, 3, 4096]))
def test_relays_are_the_transitive_reduction(network, block):
    graph = mz.Graph(network)
    expected = nx.transitive_reduction(nx.DiGraph(graph.condensation.links))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(messages, "_BLOCK", block)
        assert sorted(zip(*Plan(graph).relays, strict=True)) == sorted(expected.edges)


@pytest.mark.parametrize("network", [mz.chain(31), mz.tree(31), mz.tree(31).reverse()])
def test_chains_and_trees_send_one_number_a_link(network):
    assert replace(Plan(mz.Graph(network)).cost(), rounds=0) == Cost(30, 0, 30)


@pytest.mark.parametrize(
    "network", [mz.nine(), mz.grid(12), nx.disjoint_union(DIAMOND, mz.chain(5))]
)
def test_consensus_counts_describe_the_consensus_value(network):
    env = mz.Warehouse(network)
    units = torch.eye(len(network), dtype=torch.float64)[None]

    def error(rounds):
        limit = mz.Consensus(env, 2000)(units)
        return torch.linalg.matrix_norm(
            (mz.Consensus(env, rounds)(units) - limit) / limit.sum(1), 2
        )

    needed = messages.consensus_rounds_needed(env.graph)
    assert error(needed) <= 0.01 < error(needed - 1)
    cost = messages.consensus_cost(env.graph)
    assert cost.links == mz.Consensus(env, 1)(units).fill_diagonal_(0).count_nonzero()
    assert torch.equal(mz.Consensus(env, cost.rounds)(units), mz.Consensus(env)(units))
