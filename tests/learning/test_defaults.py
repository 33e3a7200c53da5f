"""Learning with nothing tuned, and obeying what is."""

import networkx as nx
import numpy as np
import pytest
import torch
from problems import Aim, Capped, Opposed, Sized, TwoUnits, loss, trainer_for
from support import randomised
from torch import nn

import marl_zoo as mz

STANDARDIZING = [mz.Linear, mz.MLP, lambda env: mz.ModulePolicy(env, nn.Linear)]


@pytest.mark.parametrize(
    "awkward",
    [{"offset": 1e4}, {"unit": 1e3}, {"unit": 1e-3}, {"slope": [1.0, -1.0] * 4}],
    ids=["far observations", "thousands", "thousandths", "unlike agents"],
)
def test_an_awkward_problem_is_learned(awkward):
    trainer = trainer_for(Aim(mz.ring(8), **awkward))
    assert loss(trainer) == pytest.approx(1, abs=0.1)
    trainer.train()
    assert loss(trainer) < 0.02


@pytest.mark.parametrize(
    ("kind", "agents", "options"),
    [
        (TwoUnits, 8, {}),
        (TwoUnits, 8, {"backend": "fused", "policy": lambda env: mz.Linear(env, shared=True)}),
        (Opposed, 2, {}),
        (Capped, 8, {}),
    ],
    ids=["two units", "two units, shared", "a symmetric start", "an action with a cap"],
)
def test_training_escapes_a_trap(kind, agents, options):
    trainer = trainer_for(kind(mz.ring(agents)), epochs=300, **options)
    assert loss(trainer) == pytest.approx(1, abs=0.02)
    trainer.train()
    assert loss(trainer) < 0.05


def test_training_goes_on_after_a_divergence_that_spoilt_the_optimiser():
    trainer = trainer_for(Aim(mz.ring(4)), oracle=mz.Antithetic())
    trainer.step()
    tuning = trainer.learner.tuner.tuning
    trainer.optimizer.state[trainer.policy.theta]["exp_avg_sq"].fill_(torch.nan)
    assert not trainer.step().any()
    assert tuning.divergences == 1
    trainer.train()
    assert loss(trainer) < 0.02


@pytest.mark.parametrize("oracle", [mz.Antithetic, mz.Stepwise])
def test_a_reward_three_hops_away_is_found(oracle):
    env = Aim(nx.cycle_graph(200, nx.DiGraph), hops=3)
    trainer = trainer_for(env, oracle=oracle(), epochs=90)
    ranges = []
    trainer.train(callback=lambda it: ranges.append(it.scalars()["search/range"]))
    assert loss(trainer) < 0.05
    assert max(ranges) == 3
    assert set(ranges[5:30]) == {3}  # Later the problem is solved, and the evidence fades.


@pytest.mark.parametrize("oracle", [mz.Antithetic, mz.Stepwise])
def test_agents_of_very_unlike_sizes_get_noise_in_proportion(oracle):
    sizes = np.logspace(-2, 2, 24)
    trainer = trainer_for(Sized(mz.ring(24), sizes), oracle=oracle())
    trainer.train()
    assert loss(trainer) < 0.02
    assert np.corrcoef(np.log(trainer.learner.radius(1)), np.log(sizes))[0, 1] > 0.95


def test_a_radius_that_makes_the_system_explode_is_not_chosen():
    trainer = trainer_for(mz.LQR(mz.grid(25)), oracle=mz.Antithetic(), epochs=30)
    before = trainer.evaluate(32)
    trainer.train()
    assert trainer.scalars()["search/scale"] < 0.2
    assert trainer.evaluate(32) > 0.8 * before


def test_auto_is_the_local_value_where_reach_sets_are_small():
    env = mz.Warehouse(mz.nine())
    auto, local, everyone = (
        trainer_for(env, mz.RBF, value=value(env)) for value in (mz.Auto, mz.Local, mz.Global)
    )
    assert auto.value.exact and "this is the local value" in auto.value.range()
    assert torch.equal(auto.gradient(0), local.gradient(0))
    assert not torch.allclose(auto.gradient(0), everyone.gradient(0))


def test_a_given_delta_and_rate_are_obeyed_exactly():
    env = Aim(mz.ring(4), offset=2.0)
    policy = mz.Linear(env)
    parts = {"oracle": mz.Antithetic(0.37), "optimizer": torch.optim.SGD(policy.parameters(), 0.02)}
    trainer = mz.Trainer(env, policy, schedule="constant", backend="torch", **parts)
    for epoch in range(3):
        expected = policy.theta.detach() + 0.02 * trainer.gradient(epoch)
        trainer.step()
        torch.testing.assert_close(policy.theta.detach(), expected)
    assert (trainer.oracle.delta, trainer.rollouts_used) == (0.37, 3 * 16 * 2)
    assert torch.equal(policy.raw_parameters(), policy.theta)


@pytest.mark.parametrize("kind", STANDARDIZING)
def test_standardising_keeps_a_hand_set_policy_and_agents_take_raw_observations(kind):
    env = Aim(mz.ring(3), offset=5.0)
    trainer = trainer_for(env, lambda env: randomised(kind(env)))
    policy, seen = trainer.policy, 5 + torch.linspace(-2, 2, 12).view(3, 4)
    before, theta = policy.act(seen).detach(), policy.theta.detach().clone()
    assert trainer.prepare()
    assert not torch.allclose(policy.theta, theta, atol=0.1)
    torch.testing.assert_close(policy.act(seen), before, atol=1e-4, rtol=1e-4)
    for i, name in enumerate(env.graph.names):
        alone = policy.agent(name)(seen[i, :, None])[:, 0]
        torch.testing.assert_close(alone, before[i], atol=1e-4, rtol=1e-4)


def test_preparation_is_counted_and_resumes_exactly_from_any_piece():
    class Counted(Aim):
        episodes = 0

        def reset(self, noise):
            self.episodes += noise.batch
            return super().reset(noise)

    def fresh():
        env = Counted(mz.ring(4), offset=3.0)
        return trainer_for(env, oracle=mz.Antithetic(), epochs=4, keep_best=False)

    whole = fresh()
    states, whole.env.episodes = [], 0
    while whole.prepare():
        states.append(whole.state_dict())
    assert whole.epoch == 0 and len(states) > 2
    whole.train()
    assert whole.rollouts_used == whole.env.episodes > 4 * 16 * 2
    for state in states:
        resumed = fresh()
        resumed.load_state_dict(state)
        resumed.train()
        assert torch.equal(resumed.policy.theta, whole.policy.theta)
        assert resumed.rollouts_used == whole.rollouts_used


def test_a_step_past_the_end_warns():
    trainer = trainer_for(Aim(mz.ring(3)), oracle=mz.Antithetic(0.1), epochs=2)
    trainer.train()
    before = trainer.policy.theta.detach().clone()
    with pytest.warns(UserWarning, match="All 2 epochs are done"):
        trainer.step()
    assert torch.equal(trainer.policy.theta, before)


def with_sgd():
    env = Aim(mz.ring(3))
    policy = mz.Linear(env)
    optimizer = torch.optim.SGD(policy.parameters(), lr=0.08)
    return optimizer, lambda **more: mz.Trainer(
        env, policy, optimizer=optimizer, epochs=3, backend="torch", **more
    )


@pytest.mark.parametrize("handed_over", [True, False])
def test_a_torch_scheduler_sets_the_rate(handed_over):
    optimizer, make = with_sgd()
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    trainer = make(schedule=scheduler) if handed_over else make()
    for rate in (0.04, 0.02, 0.01):
        trainer.step()
        if not handed_over:
            scheduler.step()
        assert optimizer.param_groups[0]["lr"] == pytest.approx(rate)


def test_a_second_trainer_on_one_optimiser_starts_at_the_full_rate():
    optimizer, make = with_sgd()
    make().train()
    assert optimizer.param_groups[0]["lr"] == pytest.approx(0.02)
    make().step()
    assert optimizer.param_groups[0]["lr"] == 0.08


@pytest.mark.parametrize("steps_before", [0, 1])
def test_an_optimiser_that_is_put_in_later_is_the_one_that_steps(steps_before):
    env = Aim(mz.ring(4))
    policy = mz.Linear(env)
    trainer = mz.Trainer(env, policy, epochs=3, schedule="constant", standardize=False)
    for _ in range(steps_before):
        trainer.step()
    trainer.optimizer = torch.optim.SGD(policy.parameters(), lr=0.007)
    before = policy.theta.detach().clone()
    gradient = trainer.step()
    assert gradient.any()
    torch.testing.assert_close(policy.theta.detach(), before + 0.007 * gradient)


class Summed(mz.Value):
    def __call__(self, rewards):
        return rewards.sum((0, 1)).expand(rewards.shape[1:])


@pytest.mark.parametrize(
    ("oracle", "value"),
    [(mz.Antithetic, mz.Local), (mz.Residual, mz.Local), (mz.Antithetic, Summed)],
)
def test_small_differences_survive_beside_a_large_return(oracle, value):
    class Offset(Aim):
        def influence(self):
            return mz.Influence(state=self.graph.edges, reward_action=self.graph.edges)

        def step(self, state, action, t, noise):
            return state, self.base - (action - 1).square()

    gradients = []
    for base in (0.0, 1e4):
        env = Offset(mz.ring(10_000))
        env.base = base
        parts = {"oracle": oracle(0.01, normalize=False), "value": value(env)}
        trainer = trainer_for(env, mz.MinMax, **parts)
        trainer.gradient(0)  # The residual oracle starts from its second epoch.
        gradients.append(trainer.gradient(1))
    assert (gradients[1] - gradients[0]).norm() < 0.05 * gradients[0].norm()
