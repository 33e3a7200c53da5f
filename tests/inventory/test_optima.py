"""Short runs against published optima. benchmarks/inventory.py has the whole table."""

import networkx as nx
import pytest

import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.runs.build import build_trainer


def shop(link, **site):
    graph = nx.DiGraph([("plant", "shop", link)])
    graph.nodes["shop"].update(distribution="poisson", holding_cost=1, **site)
    return graph


def costs(graph, epochs):
    config = compose(["env=inventory", f"scale.epochs={epochs}", "env.horizon=100"])
    trainer = build_trainer(config, mz.Graph(graph))
    trainer.train()
    scores = mz.compare(mz.Inventory(graph, horizon=220, warm_up=20), trainer.policy, 1024).scores
    return {rule: score.details["cost per period"] for rule, score in scores.items()}


@pytest.mark.parametrize(
    ("graph", "optimum"),
    [
        (shop({"lead_time": 3}, demand=5, shortage_cost=4, unmet="lost"), 4.599),  # Zipkin 2008.
        (shop({"lead_time": 0, "order_cost": 64}, demand=10, shortage_cost=9), 35.022),  # stockpyl.
    ],
    ids=["lost sales", "order cost"],
)
def test_a_known_optimum_is_reached_and_not_passed(graph, optimum):
    found = costs(graph, 150)
    assert 0.993 < found["policy"] / optimum < 1.015 < found["textbook"] / optimum


def test_training_starts_from_the_tuned_rule_unless_the_policy_has_been_set():
    env = mz.Inventory(shop({"lead_time": 3}, demand=5, shortage_cost=4, unmet="lost"), horizon=30)
    blank, given = mz.Edge(env), mz.Edge(env)
    given.theta.data[1] = 0.5
    before = given.theta.tolist()
    for policy in (blank, given):
        mz.Trainer(env, policy, oracle=mz.Antithetic(0.05), backend="torch").prepare()
    scores = mz.compare(env, blank, 64).scores
    assert scores["policy"].mean == scores["tuned"].mean > scores["textbook"].mean
    assert given.theta.tolist() == before


def test_tuning_leaves_the_kernels_as_they_are():
    env = mz.Inventory(shop({}, demand=5), horizon=8)
    trainer = mz.Trainer(env, mz.Edge(env), oracle=mz.Antithetic(0.05), backend="fused")
    trainer.prepare()
    assert trainer.policy.theta.any() and not trainer.rollouts.is_stale()


@pytest.mark.parametrize(("demand", "periods"), [(21, 3), (23, 2), (64, 1)])
def test_the_textbook_rule_rounds_its_cycle_as_the_optimum_does(demand, periods):
    env = mz.Inventory(shop({"lead_time": 0, "order_cost": 64}, demand=demand, shortage_cost=9))
    assert env.book.lot.tolist() == [periods * demand]
