import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import digraphs, noise_for, randomised, supply_network

import marl_zoo as mz
from marl_zoo.kernels.launch import kernel_threads
from marl_zoo.learning.fused import tiles
from marl_zoo.learning.fused.rollouts import FusedRollouts
from marl_zoo.learning.rollouts import Rollouts


def scattered_rbf(env):
    generator = torch.Generator().manual_seed(0)
    return mz.RBF(env, torch.rand(env.observations.size, 4, generator=generator))


POLICIES = [
    mz.RBF,
    scattered_rbf,
    mz.GaussianRBF,
    mz.Linear,
    mz.Edge,
    lambda env: mz.MLP(env, [3, 4]),
]
ENVS = [
    lambda graph, **keys: mz.Warehouse(graph, noise_std=0.2, stock_jitter=1, gamma=0.9, **keys),
    lambda graph, **keys: mz.Supply(supply_network(graph), gamma=0.9, **keys),
]


@torch.no_grad()
def assert_backends_agree(env, policy, directions, tolerance=2e-4):
    results = []
    for rollouts in (Rollouts(env, policy), FusedRollouts(env, policy)):
        u = rollouts.draw(noise_for(env, directions, seed=1))
        rewards = rollouts.run(u, [0.1, -0.1], noise_for(env, directions, 2), timed=True)
        projected = rollouts.project(noise_for(env, directions).normal(), u)
        results.append([torch.as_tensor(u)[:, :directions], rewards, projected])
    assert torch.equal(results[0][0], results[1][0])
    assert results[0][1].isfinite().all()
    torch.testing.assert_close(results[0], results[1], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("make_policy", POLICIES)
@pytest.mark.parametrize("make_env", ENVS)
@settings(max_examples=8)
@given(digraphs(), st.sampled_from(["self", "upstream", "both"]), st.sampled_from([1, 16, 21]))
def test_the_backends_agree_on_random_graphs(make_env, make_policy, graph, observe, directions):
    env = make_env(graph, observe=observe, horizon=5)
    assert_backends_agree(env, randomised(make_policy(env), 0.05), directions)


@pytest.mark.parametrize("make_policy", POLICIES)
@pytest.mark.parametrize("make_env", ENVS)
def test_the_backends_agree_on_hubs(make_env, make_policy):
    env = make_env(nx.compose(nx.star_graph(150).to_directed(), mz.scale_free(150)), horizon=4)
    assert_backends_agree(env, randomised(make_policy(env), 0.02), 16, 1e-3)


@pytest.mark.parametrize("size", [1e2, 1e6, 1e30])
@pytest.mark.parametrize("make_env", ENVS)
def test_the_backends_agree_on_extreme_logits(make_env, size):
    env = make_env(mz.scale_free(60))
    policy = mz.Edge(env)
    bias = policy.layers[0].bias
    policy.theta.data[bias] = size * torch.randn(
        len(bias), generator=torch.Generator().manual_seed(0)
    )
    assert_backends_agree(env, policy, 16)


@pytest.mark.parametrize(("make_env", "make_policy"), [(ENVS[0], mz.RBF), (ENVS[1], mz.Edge)])
def test_threads_do_not_change_a_bit(make_env, make_policy):
    env = make_env(mz.scale_free(200))
    trainer = mz.Trainer(env, randomised(make_policy(env)))
    alone = trainer._gradient(0)
    with kernel_threads(2):
        assert torch.equal(trainer._gradient(0), alone)


@pytest.mark.parametrize(("make_env", "make_policy"), [(ENVS[0], mz.RBF), (ENVS[1], mz.MLP)])
@pytest.mark.parametrize("graph", [mz.ring(300), mz.chain(300), nx.grid_2d_graph(150, 4)])
@pytest.mark.parametrize("threads", [1, 2])
def test_tiles_do_not_change_a_bit(make_env, make_policy, graph, threads, monkeypatch):
    env = make_env(graph, observe="both", horizon=2 if len(graph) > 300 else 6)
    policy = randomised(make_policy(env))
    whole = mz.Trainer(env, policy).gradient(0)
    monkeypatch.setattr(tiles, "TILE_BYTES", len(policy.theta) * 16)
    trainer = mz.Trainer(env, policy)
    with kernel_threads(threads):
        assert torch.equal(trainer._gradient(0), whole)
    assert trainer._rollouts._workspaces[2][1][2]._inland


def test_training_gives_torch_its_threads_back():
    env, before = mz.Warehouse(mz.nine()), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        mz.Trainer(env, mz.RBF(env)).step()
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


class Generous(mz.Warehouse):
    def step(self, *arguments):
        state, reward = super().step(*arguments)
        return state, reward + 1


def subclass_of_env():
    env = Generous(mz.nine())
    return env, mz.RBF(env)


def altered(change):
    def make():
        env = mz.Warehouse(mz.nine())
        policy = mz.RBF(env)
        return env, change(env, policy) or policy

    return make


def hook(env, policy):
    policy.features.register_forward_hook(lambda module, inputs, output: 2 * output)


@pytest.mark.parametrize(
    "make",
    [
        subclass_of_env,
        altered(lambda env, policy: type("Mine", (mz.RBF,), {})(env)),
        altered(
            lambda env, policy: setattr(
                env, "observe", lambda state: mz.Warehouse.observe(env, state)
            )
        ),
        altered(hook),
        altered(lambda env, policy: policy.double()),
    ],
)
def test_changed_behaviour_never_gets_the_parents_kernel(make):
    assert mz.Trainer(*make()).backend == "torch"
    with pytest.raises(mz.InputError, match="backend=fused cannot"):
        mz.Trainer(*make(), backend="fused")


def test_auto_uses_the_kernels_and_an_override_takes_effect():
    plain, generous = (mz.Trainer(*make()) for make in (altered(lambda *_: None), subclass_of_env))
    assert plain.backend == "fused"
    assert generous.evaluate(16) == pytest.approx(plain.evaluate(16) + 9 * 8)
