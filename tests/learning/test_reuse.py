"""Shared parameters, starting from another policy, and taking an agent elsewhere."""

import networkx as nx
import pytest
import torch
from problems import Aim, loss, own, trainer_for
from support import randomised, supply_network
from torch import nn

import marl_zoo as mz

EDGES = [("a", "b"), ("c", "b"), ("b", "d"), ("a", "d")]


def linear(edges, trained=False):
    policy = mz.Linear(mz.Warehouse(nx.DiGraph(edges)))
    return randomised(policy) if trained else policy


def weights(policy, name):
    """An agent's answer to each observation, by what that and each action are about."""
    i, names = policy.graph.index(name), policy.graph.names
    seen, done = (
        [
            (names[site], n)
            for site, n in zip(s.about[s.rows(i)], s.repeats()[s.rows(i)], strict=True)
        ]
        for s in (policy.observations, policy.actions)
    )
    agent = policy.agent(name)
    slopes = agent(torch.eye(len(seen))) - agent(torch.zeros(len(seen)))
    return {
        (a, b): round(slopes[j, k].item(), 4)
        for j, a in enumerate(seen)
        for k, b in enumerate(done)
    }


def test_a_shared_gradient_is_the_sum_of_the_local_estimates():
    env = Aim(mz.ring(5))
    apart, shared = (
        trainer_for(env, kind, oracle=mz.Antithetic(0.1, normalize=False)).gradient(0)
        for kind in (mz.Linear, lambda env: mz.Linear(env).share_parameters())
    )
    torch.testing.assert_close(shared, apart.view(5, 2).sum(0))


def test_a_shared_module_passes_check_and_learns():
    trainer = trainer_for(
        Aim(mz.ring(5)), lambda e: mz.ModulePolicy(e, nn.Linear).share_parameters()
    )
    assert len(trainer.policy.theta) == 2
    assert "ok    locality" in mz.check_environment(trainer.env, trainer.policy)
    trainer.train()
    assert loss(trainer) < 0.02


def test_check_takes_a_shared_policy(cli):
    result = cli("check", "env._target_=problems.Aim", "policy.shared=true")
    assert (result.code, "ok    locality" in result.out) == (0, True)


@pytest.mark.parametrize("edges", [EDGES, EDGES[::-1]], ids=["same", "reordered"])
def test_transfer_matches_agents_and_neighbours_by_name(edges):
    source, target = linear(EDGES, trained=True), linear(edges)
    assert mz.transfer(source, target) == (3, 0)
    for name in "abc":
        assert weights(target, name) == weights(source, name)


@pytest.mark.parametrize("changed", [[*EDGES, ("e", "b")], [("e", "b"), *EDGES]])
def test_transfer_to_a_changed_graph_leaves_only_the_new_weights_at_zero(changed):
    source, target = linear(EDGES, trained=True), linear(changed)
    assert mz.transfer(source, target) == (2, 1)
    old, new = weights(source, "b"), weights(target, "b")
    assert len(new) > len(old)
    assert new == dict.fromkeys(new, 0) | old
    assert not any(weights(target, "e").values())


def test_init_starts_from_a_run_and_only_a_shared_one_moves_to_other_agents(cli, tmp_path):
    quick = "backend=torch", "policy=linear"
    (tmp_path / "other.csv").write_text("source,target\nx,y\ny,z\n")
    for run, shared in (("apart", "false"), ("shared", "true")):
        cli(*own(epochs=20), *quick, f"policy.shared={shared}", f"hydra.run.dir={run}")
    again = *own(epochs=0), "backend=torch"
    result = cli(*again, "policy=linear", "init=apart", "hydra.run.dir=same")
    assert "covers 9 of 9 agents that act, by name" in result.out
    first, second = (mz.load_run(run).summary for run in ("apart", "same"))
    assert second["initial_return"] == pytest.approx(first["final_return"], abs=1e-4)
    elsewhere = *again, "policy=linear", "graph.path=other.csv"
    assert (
        "3 of 3 agents that act, by shape"
        in cli(*elsewhere, "init=shared", "hydra.run.dir=moved").out
    )
    seen = torch.tensor([[-1.0], [2.0]])
    torch.testing.assert_close(
        mz.load_run("moved").agent("z")(seen), mz.load_run("shared").agent(1)(seen)
    )
    for command, words in [
        ((*elsewhere, "init=apart"), "policy.shared=true"),
        ((*again, "policy=mlp", "init=apart"), "Choose the same policy"),
        ((*again, "init=nowhere"), "init: "),
    ]:
        refused = cli(*command, "hydra.run.dir=refused")
        assert (refused.code, words in refused.err) == (1, True)
        assert not (tmp_path / "refused" / "checkpoint.pt").exists()


def test_a_start_that_has_been_trained_further_makes_a_new_run(cli):
    cli(*own(epochs=2), "backend=torch", "hydra.run.dir=start")
    again = *own(epochs=0), "backend=torch", "init=start"
    assert "already finished" not in cli(*again).out
    assert "already finished" in cli(*again).out
    cli("resume", "start", "--epochs", "4")
    assert "already finished" not in cli(*again).out


def assert_exports(module, observations):
    example, other = torch.rand(2, observations, generator=torch.Generator().manual_seed(0))
    exported = torch.export.export(module, (example,)).module()
    assert module(other).abs().sum() > 0
    torch.testing.assert_close(exported(other), module(other))


@pytest.mark.parametrize("kind", [mz.RBF, mz.GaussianRBF, mz.Edge, mz.Linear, mz.MLP, mz.MinMax])
def test_an_agent_can_be_exported(kind):
    env = mz.Warehouse(nx.DiGraph(EDGES))
    assert_exports(randomised(kind(env)).agent("b"), int(env.observations.sizes[1]))


def test_a_supply_site_can_be_exported():
    env = mz.Supply(supply_network(nx.DiGraph(EDGES)), horizon=200)
    site = mz.Run({}, env, randomised(mz.Edge(env)), 0, None).agent("a")
    assert_exports(site, len(site.observes))


def test_a_module_with_memory_is_refused_by_name():
    class Smoothed(nn.Linear):
        last = 0

        def forward(self, x):
            self.last = 0.5 * self.last + super().forward(x)
            return self.last

    with pytest.raises(mz.InputError, match="Smoothed keeps memory between calls, in `last`"):
        mz.ModulePolicy(Aim(mz.ring(3)), Smoothed)
