"""The oracle that explores every action, and the policies that it is for."""

import numpy as np
import pytest
import torch
from problems import Aim, Echo, Folded, loss, own, trainer_for
from support import noise_for, randomised
from torch import nn

import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.learning.controllers import follow
from marl_zoo.learning.fused import FusedRollouts
from marl_zoo.learning.rollouts import Rollouts, rollout
from marl_zoo.learning.stepwise.jacobian import FusedJacobian, Jacobian

BUILT_IN = [mz.Linear, mz.LinearRBF, mz.MLP, mz.RBF, mz.GaussianRBF]


def small_network(observations, actions):
    return nn.Sequential(nn.Linear(observations, 8), nn.Tanh(), nn.Linear(8, actions))


class Stairs(nn.Linear):
    def forward(self, x):
        return super().forward(x).detach().round()


@pytest.mark.parametrize(
    ("overrides", "oracle"),
    [
        ([], "auto"),
        (["oracle.delta=0.1"], "marl_zoo.Antithetic"),
        (["optimizer.lr=0.1"], "marl_zoo.Antithetic"),
        (["value=auto"], "marl_zoo.Antithetic"),
        (["oracle=stepwise", "oracle.delta=0.1"], "marl_zoo.Stepwise"),
    ],
)
def test_a_command_that_states_a_setting_keeps_the_oracle_that_it_was_made_for(overrides, oracle):
    assert compose(["env._target_=problems.Aim", *overrides])["oracle"]["_target_"] == oracle


def test_it_is_the_default_unless_a_value_is_given_or_the_policy_has_no_gradient():
    env = Aim(mz.ring(3))
    assert type(trainer_for(env).oracle) is mz.Stepwise
    assert type(trainer_for(env, value=mz.Local(env)).oracle) is mz.Antithetic
    stairs = mz.ModulePolicy(env, Stairs)
    assert type(mz.Trainer(env, stairs, backend="torch").oracle) is mz.Antithetic
    with pytest.raises(mz.InputError, match="needs a differentiable policy"):
        mz.Trainer(env, stairs, oracle=mz.Stepwise())


def test_with_every_cell_counted_the_estimate_is_the_true_gradient():
    env = mz.LQR(mz.ring(4), horizon=4, states=1)
    policy = randomised(mz.Linear(env), 0.1)
    rollout(env, follow(env, policy), noise_for(env, 2**15)).sum().div(2**15).backward()
    oracle = mz.Stepwise(0.05, normalize=False)
    trainer = mz.Trainer(env, policy, oracle=oracle, directions=2**15)
    trainer.learner.estimator.measured.evidence.found[:] = 1.1  # They fade by 8% as it measures.
    truth = policy.theta.grad
    estimate = trainer.gradient(17)
    assert (estimate - truth).norm() < 0.15 * truth.norm()


class Setting(mz.Environment):
    """One agent sees eight numbers that stay as they are through an episode, and answers one."""

    def __init__(self):
        super().__init__(mz.chain(1), observations=8, actions=1, horizon=4)

    def reset(self, noise):
        return noise.normal(8)

    def observe(self, state):
        return state

    def step(self, state, action, t, noise):
        return state, -(action - state[:1]).square()


def test_a_step_stays_short_where_only_later_episodes_of_the_epoch_have_been():
    env = Setting()
    policy = mz.Linear(env)
    trainer = mz.Trainer(env, policy, directions=128, backend="torch")
    trainer.step()
    seen = torch.randn(8, 1000, generator=torch.Generator().manual_seed(0))
    moved = policy(seen, policy.theta.detach()[:, None]).square().mean().sqrt()
    assert 0 < moved < 1.5 * trainer.scalars()["optimizer/lr"]


def test_it_takes_no_gradient_of_the_environment():
    class Sealed(Aim):
        def step(self, state, action, t, noise):
            assert not action.requires_grad
            return super().step(state, action.detach(), t, noise)

    trainer = trainer_for(Sealed(mz.ring(4)))
    trainer.train()
    assert loss(trainer) < 0.02


@pytest.mark.parametrize("kind", [*BUILT_IN, lambda env: mz.ModulePolicy(env, small_network)])
def test_it_trains_any_differentiable_policy(kind):
    trainer = trainer_for(Folded(mz.ring(8)), kind, oracle=mz.Stepwise(), epochs=100)
    trainer.train()
    assert (loss(trainer) < 0.6) == (kind is not mz.Linear)
    assert loss(trainer) < 1.1


@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize("kind", [mz.Epidemic, mz.LQR])
def test_kernels_explore_and_differentiate_as_torch_does(kind, memory):
    env = kind(mz.grid(9), horizon=5)
    policy = randomised(mz.LinearRBF(env, centres=4, memory=memory), 0.05)
    plain, fused = Rollouts(env, policy, explores=True), FusedRollouts(env, policy, explores=True)
    given = torch.full((env.actions.size,), 0.5), (1, 2, 3, 4), noise_for(env, 4, 4)
    with torch.no_grad():
        played = plain.explore(*given)
        torch.testing.assert_close(fused.explore(*given), played, atol=2e-4, rtol=2e-4)
    totals = [
        jacobian.total(played.inputs, played.scores)
        for jacobian in (Jacobian(plain), FusedJacobian(fused))
    ]
    torch.testing.assert_close(*totals, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_it_resumes_exactly_through_a_file_that_torch_opens_as_it_is(backend, tmp_path):
    def fresh():
        env = mz.Epidemic(mz.grid(25), horizon=6)
        return trainer_for(env, mz.LinearRBF, epochs=24, backend=backend)

    whole, resumed = fresh(), fresh()
    for _ in range(19):
        whole.step()
    torch.save(whole.state_dict(), tmp_path / "state.pt")
    resumed.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    for _ in range(5):
        assert torch.equal(whole.step(), resumed.step())
    assert torch.equal(whole.policy.theta, resumed.policy.theta)


def test_a_simulator_with_its_own_random_numbers_is_learned_far_from_the_data_too():
    class Dice(Aim):
        def __init__(self, graph):
            super().__init__(graph, hops=5)
            self.dice = torch.Generator().manual_seed(0)

        def reset(self, noise):
            return (3 * torch.randn(self.graph.agents, noise.batch, generator=self.dice),)

        def step(self, state, action, t, noise):
            return (state[0] + action.clamp(-1, 1),), -state[0].square()

    trainer = trainer_for(Dice(mz.ring(8)), mz.LinearRBF, epochs=100)
    trainer.train()
    seen = torch.tensor([-12.0, -3, 3, 12]).expand(8, -1)
    assert (trainer.policy.act(seen) * seen.sign() < -0.9).all()


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_only_a_policy_with_memory_answers_to_the_past(backend):
    losses = []
    for memory in (False, True):
        env = Echo(mz.ring(6))
        trainer = mz.Trainer(env, mz.Linear(env, memory=memory), epochs=80, backend=backend)
        trainer.train()
        losses.append(loss(trainer))
    assert losses[0] > 0.9 and losses[1] < 0.02


def test_a_memory_goes_through_a_saved_run_a_transfer_and_an_exported_agent(cli):
    memory = "policy.memory=true", "policy.shared=true"
    assert cli(*own("Echo", epochs=80), *memory, "hydra.run.dir=run").code == 0
    run = mz.load_run("run")
    env = Echo(mz.ring(30))
    larger = mz.LinearRBF(env, memory=True, shared=True)
    mz.transfer(run.policy, larger)
    assert loss(mz.Trainer(env, larger, backend="torch")) < 0.05
    agent, past, answers = run.agent(3), None, []
    seen = [0.5, -1.0, 1.0, 0.0]
    for x in seen:
        action, past = agent(torch.tensor([x]), past)
        answers.append(action.item())
    np.testing.assert_allclose(answers[1:], seen[:-1], atol=0.25)
