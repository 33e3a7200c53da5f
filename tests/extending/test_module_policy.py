import runpy
import shutil

import networkx as nx
import pytest
import torch
from support import ROOT, noise_for
from torch import nn

import marl_zoo as mz


class Net(nn.Module):
    """With dropout, a buffer, a frozen layer and tied weights."""

    def __init__(self, observations, actions, width=3):
        super().__init__()
        self.register_buffer("shift", torch.randn(observations))
        self.first = nn.Linear(observations, width).requires_grad_(False)
        self.a, self.b = nn.Linear(width, width), nn.Linear(width, width)
        self.b.weight = self.a.weight
        self.last = nn.Sequential(nn.Dropout(0.5), nn.Linear(width, actions))

    def forward(self, x):
        return self.last(self.b(self.a(self.first(x + self.shift)).tanh()))


def module(forward):
    return type("Odd", (nn.Linear,), {"forward": forward})


@pytest.mark.parametrize("graph", [mz.nine(), mz.tree(6), nx.empty_graph(2)])
def test_each_agent_acts_as_its_own_module_would(graph):
    env = mz.Warehouse(graph)
    policy = mz.ModulePolicy(env, Net, width=4)
    observation = noise_for(env).normal(env.observations)
    thetas = noise_for(env, seed=1).normal(policy.layout)
    together = policy(observation, thetas)
    assert together.shape == (env.actions.size, 4)
    for b in range(4):
        policy.theta.data.copy_(thetas[:, b])
        for i in env.actions.sizes.nonzero()[0]:
            own = policy.agent(env.graph.names[i])
            assert type(own) is Net
            alone = own(observation[env.observations.rows(i), b])
            torch.testing.assert_close(alone, together[env.actions.rows(i), b])


def test_the_module_is_called_once_for_each_size_not_each_agent():
    calls = []
    counting = module(lambda self, x: calls.append(1) or nn.Linear.forward(self, x))
    env = mz.LQR(mz.hundred())
    policy = mz.ModulePolicy(env, counting)
    calls.clear()
    policy.act(noise_for(env).normal(env.observations))
    assert len(calls) == 2


def test_training_depends_on_the_seed_and_not_on_the_global_generator():
    def trained(seed, global_seed):
        torch.manual_seed(global_seed)
        before, env = torch.get_rng_state(), mz.LQR(mz.ring(3), horizon=3)
        policy = mz.ModulePolicy(env, Net, seed)
        assert not torch.equal(*policy.theta.view(3, -1)[:2])
        mz.Trainer(env, policy, epochs=2, backend="torch").train()
        assert torch.equal(before, torch.get_rng_state())
        return policy.theta

    assert torch.equal(trained(0, 1), trained(0, 2))
    assert not torch.equal(trained(0, 1), trained(1, 1))


def test_the_action_oracle_trains_a_differentiable_module_and_refuses_another():
    env = mz.LQR(mz.nine(), horizon=4)
    trainer = mz.Trainer(env, mz.ModulePolicy(env, "torch.nn.Linear"), oracle=mz.ActionOracle())
    before = trainer.evaluate()
    for _ in range(15):
        trainer.step()
    assert trainer.evaluate() > 0.8 * before
    switch = mz.ModulePolicy(env, module(lambda self, x: nn.Linear.forward(self, x) > 0))
    with pytest.raises(mz.InputError, match="needs a differentiable policy"):
        mz.Trainer(env, switch, oracle=mz.ActionOracle()).step()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (nn.Linear(4, 1), "not an instance"),
        (lambda observations, actions: None, "must be an nn.Module, not NoneType"),
        (lambda observations, actions: nn.Linear(observations, 7), r"shape \[1\], not \[7\]"),
        (lambda observations, actions: nn.Linear(99, actions), r"observation of shape \[4\]"),
        (module(lambda self, x: x[:1] + torch.randn(1)), "random"),
        (module(lambda self, x: x[:1] if x[0] > 0 else -x[:1]), "torch.where"),
        (module(lambda self, x: (x[:1], x)), "one tensor"),
    ],
)
def test_a_module_that_cannot_work_is_refused_before_training(given, message):
    with pytest.raises(mz.InputError, match=message):
        mz.ModulePolicy(mz.LQR(mz.nine()), given)


@pytest.mark.parametrize("name", ["own_environment.py", "own_policy.py"])
def test_an_example_is_short_passes_check_and_learns(name, capsys):
    path = ROOT / "examples" / name
    assert len(path.read_text().splitlines()) < 60
    runpy.run_path(str(path), run_name="__main__")
    out = capsys.readouterr().out
    assert "ok    locality" in out
    assert "The policy beats" in out


def test_both_examples_are_chosen_by_target_and_come_back_from_the_run(cli, tmp_path):
    for path in (ROOT / "examples").glob("own_*.py"):
        shutil.copy(path, tmp_path)
    own = ["env._target_=own_environment.Rooms", "policy._target_=own_policy.Stepped"]
    small = ["+env.horizon=4", "scale.epochs=15", "evaluation.episodes=64", "hydra.run.dir=run"]
    result = cli("train", *own, "+policy.levels=4", *small)
    assert result.code == 0, result.err
    run = mz.load_run("run")
    assert run.summary["final_return"] > run.summary["initial_return"]
    assert mz.Trainer(run.env, run.policy).evaluate(64) == pytest.approx(
        run.summary["final_return"]
    )
    assert run.policy.agent(1).levels == 4
    assert "Did you mean 'levels'" in cli("train", *own, "+policy.level=4").err
    assert "(observations, actions)" in cli("train", "policy._target_=torch.nn.ReLU").err
