import functools

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_backends_agree, digraphs, noise_for, randomised, supply_network

import marl_zoo as mz
from marl_zoo.errors import Note
from marl_zoo.kernels import canary, intervals, native, random, sums
from marl_zoo.kernels.threads import borrowed
from marl_zoo.learning.fused import FusedRollouts, PolicyKernelRollouts
from marl_zoo.tracing import machine, tiles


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


@pytest.mark.parametrize("make_policy", POLICIES)
@pytest.mark.parametrize("make_env", ENVS)
@settings(max_examples=3)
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


@pytest.mark.parametrize("make_policy", [mz.Linear, mz.MLP])
@pytest.mark.parametrize("kind", [mz.Epidemic, mz.Traffic, mz.LQR, mz.Wireless])
def test_the_backends_agree_on_the_other_environments(kind, make_policy):
    env = kind(mz.grid(12), horizon=5)
    assert_backends_agree(env, randomised(make_policy(env), 0.05))


@pytest.mark.parametrize("make_policy", POLICIES)
def test_a_policy_alone_runs_on_kernels(make_policy):
    env = ENVS[0](mz.nine())
    assert_backends_agree(env, randomised(make_policy(env), 0.05), 21, kind=PolicyKernelRollouts)


def gradient_on(threads, env, policy, directions=16):
    trainer = mz.Trainer(env, policy, value=mz.Local(env), directions=directions)
    with borrowed(threads):
        estimate = trainer.learner.estimator.estimate(0, directions, trainer.learner.radius(1))
    return estimate.gradient, trainer.rollouts


@pytest.mark.parametrize("small", [0, 2**30], ids=["by agents", "by directions"])
def test_threads_do_not_change_a_bit(small, monkeypatch):
    monkeypatch.setattr(machine, "_SMALL_BYTES", small)
    env = ENVS[1](mz.scale_free(600))
    policy = randomised(mz.Edge(env))
    assert torch.equal(gradient_on(1, env, policy, 40)[0], gradient_on(3, env, policy, 40)[0])


@pytest.mark.parametrize(
    ("make_env", "make_policy", "graph"),
    [
        (ENVS[0], mz.RBF, mz.ring(300)),
        (ENVS[1], mz.MLP, mz.chain(300)),
        (mz.Epidemic, mz.Linear, nx.grid_2d_graph(150, 4)),
        (ENVS[1], mz.Edge, nx.disjoint_union_all([mz.tree(7)] * 50)),
    ],
)
def test_tiles_do_not_change_a_bit(make_env, make_policy, graph, monkeypatch):
    env = make_env(graph, horizon=4)
    policy = randomised(make_policy(env))
    whole = gradient_on(1, env, policy)[0]
    monkeypatch.setattr(tiles, "TILE_BYTES", len(policy.theta) * 16)
    monkeypatch.setattr(machine, "_SMALL_BYTES", 0)
    for threads in (1, 2):
        tiled, rollouts = gradient_on(threads, env, policy)
        assert torch.equal(tiled, whole)
        assert list(rollouts._machines.values())[-1]._tiles[threads].inland


@pytest.mark.parametrize(
    ("kind", "graph"),
    [
        (mz.Traffic, mz.grid(2500)),
        (mz.Warehouse, nx.grid_2d_graph(90, 8)),
        (mz.Epidemic, nx.disjoint_union_all([nx.grid_2d_graph(80, 8), nx.path_graph(40)])),
    ],
)
def test_waves_do_not_change_a_bit(kind, graph, monkeypatch):
    env = kind(graph, horizon=11)
    policy = randomised(mz.Linear(env), 0.05)
    whole, rollouts = gradient_on(1, env, policy)
    size = 4 * (32 * list(rollouts._machines.values())[-1].rows + 16 * len(policy.theta))
    monkeypatch.setattr(tiles, "TILE_BYTES", size // 11)
    monkeypatch.setattr(machine, "_SMALL_BYTES", 0)
    for threads in (1, 2, 3):
        rolled, rollouts = gradient_on(threads, env, policy)
        assert torch.equal(rolled, whole)
        assert list(rollouts._machines.values())[-1]._tiles[threads].waves


def test_kernels_load_on_a_processor_without_fused_multiply_add(monkeypatch):
    triple = native._processor()[0]
    if not triple.startswith("x86"):
        pytest.skip("only an x86 can be without it")
    monkeypatch.setattr(native, "_processor", lambda: (triple, "x86-64", ""))
    canary.run()


@pytest.mark.parametrize("failure", ["an error", "an abort on an untested platform"])
def test_where_kernels_cannot_be_loaded_training_runs_in_torch(failure, monkeypatch, tmp_path):
    def gradient(backend):
        env = mz.Warehouse(mz.nine(), noise_std=0.2)
        return mz.Trainer(env, mz.RBF(env), oracle=mz.Antithetic(0.1), backend=backend).gradient(0)

    def refuse(writers):
        raise OSError("no executable memory")

    expected = gradient("torch")
    if failure == "an error":
        monkeypatch.setattr(native, "compile_here", refuse)
    else:
        monkeypatch.setenv("MARL_ZOO_CACHE", str(tmp_path))
        monkeypatch.setattr(native, "_TESTED_PLATFORMS", ())
        monkeypatch.setattr(native, "_TRIAL", "import os; os._exit(134)")
    for module, name in ((native, "_passes_trial"), (random, "_draw"), (sums, "_gather_sum")):
        monkeypatch.setattr(module, name, functools.cache(getattr(module, name).__wrapped__))
    with pytest.warns(Note, match="kernels cannot be loaded"):
        torch.testing.assert_close(gradient("auto"), expected, rtol=1e-3, atol=1e-3)


def test_sharing_a_small_graph_among_threads_does_not_change_a_bit(monkeypatch):
    monkeypatch.setattr(machine, "_WORK_A_TURN", 1)
    env = mz.Epidemic(mz.ring(5), horizon=400)
    rollouts = FusedRollouts(env, randomised(mz.Linear(env)), explores=True)

    def played(threads):
        with borrowed(threads):
            explored = rollouts.explore(torch.ones(15), [1.0, -1.0], noise_for(env, 8, 2))
            return [x.clone() for x in explored] + [rollouts.returns(noise_for(env, 16)).clone()]

    torch.testing.assert_close(played(2), played(1), rtol=0, atol=0)
    assert set(rollouts._machine(True, 0)._tiles) == {1, 2}


def test_reach_sums_are_the_same_in_python_and_compiled(monkeypatch):
    graph, x = mz.random_dag(60), np.random.default_rng(0).random(60)
    sums = []
    for threshold in (np.inf, 0):
        monkeypatch.setattr(intervals, "_WORTH_COMPILING", threshold)
        sums.append(mz.Graph(graph).condensation.reach_sum(x))
    np.testing.assert_array_equal(*sums)


def test_training_gives_torch_its_threads_back():
    env, before = mz.Warehouse(mz.nine()), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        mz.Trainer(env, mz.RBF(env)).step()
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
