"""The clairvoyant bound against the exact optimum, whatever the sizes of the numbers."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog

import marl_zoo as mz
from marl_zoo.envs.supply import duality, planning

STEPS = 4


def network(seed, prices, amounts):
    """Some of its prices and amounts are up to that many powers of ten away from the others."""
    rng = np.random.default_rng(seed)

    def draw(powers):
        factor = 10 ** rng.uniform(-powers, powers) if rng.random() < 0.25 else 1
        return float(np.float32(rng.uniform(0.1, 3) * factor * (rng.random() < 0.8)))

    graph = nx.gnp_random_graph(int(rng.integers(1, 6)), 0.5, seed, directed=True)
    for _, site in graph.nodes(data=True):
        site.update(stock=draw(amounts) * rng.choice([4, 4, -1]), supply=draw(amounts))
        site.update(holding_cost=draw(prices), shortage_cost=4 * draw(prices))
    for _, _, edge in graph.edges(data=True):
        edge.update(cost=draw(prices), lead_time=int(rng.choice([1, 1, 2, 9])))
        edge.update(capacity=draw(amounts) if rng.random() < 0.3 else np.inf)
    demand = np.array([draw(amounts) for _ in graph]) * rng.uniform(0, 1, (STEPS, len(graph)))
    return graph, demand, rng.choice([0.5, 1.0])


def exact_cost(graph, demand, gamma):
    """As a flow through time, in whole numbers of any length."""

    def whole(number):
        return int(Fraction(float(number)) * 2**200)

    flow = nx.MultiDiGraph()
    for i, site in graph.nodes(data=True):
        flow.add_node(("open", i, 0), demand=-whole(max(site["stock"], 0)))
        flow.add_edge(("open", i, STEPS), "end")
        for t in range(STEPS):
            owed = whole(demand[t, i]) + whole(max(-site["stock"], 0)) * (t == 0)
            flow.add_node(("close", i, t), demand=-whole(site["supply"]))
            flow.add_node(("buy", i, t), demand=owed)
            holding, shortage = (
                whole(gamma**t * site[f"{k}_cost"]) for k in ("holding", "shortage")
            )
            flow.add_edge(("open", i, t), ("close", i, t))
            flow.add_edge(("close", i, t), ("buy", i, t))
            flow.add_edge(("close", i, t), ("open", i, t + 1), weight=holding)
            flow.add_edge(
                ("buy", i, t + 1) if t + 1 < STEPS else "end", ("buy", i, t), weight=shortage
            )
    for i, j, edge in graph.edges(data=True):
        limit = {"capacity": whole(edge["capacity"])} if edge["capacity"] < np.inf else {}
        for t in range(STEPS):
            due = min(t + edge["lead_time"] - 1, STEPS)
            held = sum(whole(gamma**k * graph.nodes[j]["holding_cost"]) for k in range(t, due))
            end = ("close", j, due) if due < STEPS else "end"
            flow.add_edge(
                ("open", i, t), end, weight=whole(gamma**t * edge["cost"]) + held, **limit
            )
    flow.nodes["end"]["demand"] = -sum(amount for _, amount in flow.nodes(data="demand", default=0))
    return nx.network_simplex(flow)[0] / 2**400


def bound(graph, demand, gamma):
    graph = mz.Graph(graph)
    return planning.clairvoyant(graph, planning.Tables.of(graph), demand[..., None], gamma).item()


@pytest.mark.parametrize(("prices", "amounts"), [(0, 0), (14, 0), (0, 12), (10, 10)])
def test_the_bound_is_true_and_tight(prices, amounts):
    for seed in range(20):
        case = network(seed, prices, amounts)
        least = exact_cost(*case)
        assert least * (1 - 1e-6) <= -bound(*case) <= least * (1 + 1e-12), seed


def test_the_bound_is_true_even_if_the_solver_is_wrong(monkeypatch):
    rng = np.random.default_rng(0)

    def careless(cost, **programme):
        return linprog(cost * rng.uniform(0.5, 2, len(cost)), **programme)

    monkeypatch.setattr(duality, "linprog", careless)
    monkeypatch.setattr(duality, "_ROUNDS", 2)
    for seed in range(10):
        case = network(seed, 0, 0)
        assert -bound(*case) <= exact_cost(*case) * (1 + 1e-12)


def scores(cost, **shop):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([("p", "d", 0.1), ("d", "a", 0.1), ("d", "b", 0.2)], "cost")
    graph.add_edge("p", "b", cost=cost)
    graph.add_nodes_from([("p", {"stock": 30, "supply": 20}), ("d", {"stock": 20})])
    graph.add_nodes_from("ab", **{"stock": 10, "demand": 10, "demand_std": 3} | shop)
    env = mz.Supply(graph, horizon=16)
    return {name: score.mean for name, score in mz.compare(env, mz.Edge(env), 2).scores.items()}


def test_a_link_that_is_too_dear_to_use_changes_nothing():
    usual = scores(1e3)["clairvoyant bound"]
    for cost in (1e9, 1e18):
        assert scores(cost)["clairvoyant bound"] == pytest.approx(usual, rel=1e-7)


def test_a_shortage_that_can_be_avoided_may_cost_anything():
    usual, dear = (scores(1, stock=60, shortage_cost=cost) for cost in (1e3, 1e12))
    assert dear["clairvoyant bound"] == pytest.approx(usual["clairvoyant bound"], rel=1e-7)


def test_supply_that_equals_demand_leaves_no_shortage_by_rounding():
    graph = nx.DiGraph()
    graph.add_node("shop", stock=0, supply=0.1, demand=0.1, shortage_cost=1e9)
    env = mz.Supply(graph)
    result = mz.compare(env, mz.Edge(env), 2).scores
    assert result["clairvoyant bound"].mean == result["policy"].mean == 0
