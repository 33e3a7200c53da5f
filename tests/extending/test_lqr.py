import networkx as nx
import pytest
import torch
from support import noise_for

import marl_zoo as mz
from marl_zoo.envs.base import steps


def test_a_step_is_the_stated_model_in_plain_loops():
    env = mz.LQR(mz.nine(), states=3, controls=2, noise_std=0)
    noise = noise_for(env, 1)
    x, u = env.reset(noise), noise.normal(2)
    after, reward = env.step(x, u, 0, noise)
    for j in range(9):
        own, incoming = u[2 * j : 2 * j + 2], (env.graph.edges[1] == j).nonzero()[0]
        coupled = sum(env._c[e] @ x[env.graph.edges[0, e]] for e in incoming)
        torch.testing.assert_close(after[j], env._a[j] @ x[j] + env._b[j] @ own + coupled)
        assert reward[j].item() == pytest.approx(-((x[j] ** 2).sum() + 0.1 * (own**2).sum()).item())
        torch.testing.assert_close(torch.linalg.svdvals(env._a[j]), torch.full((3,), 0.9))
        assert sum(torch.linalg.matrix_norm(env._c[e], 2) for e in incoming) == pytest.approx(0.3)


@pytest.mark.parametrize("gamma", [1.0, 0.7])
def test_without_noise_the_riccati_bound_is_the_best_open_loop_plan(gamma):
    env = mz.LQR(mz.nine(), horizon=4, gamma=gamma, noise_std=0)
    noise = noise_for(env, 1)
    plan = torch.zeros(4, 9, 1, requires_grad=True)
    optimizer = torch.optim.LBFGS([plan], max_iter=200, line_search_fn="strong_wolfe")

    def cost():
        optimizer.zero_grad()
        actions = iter(plan)
        played = steps(env, lambda state: next(actions), noise)
        total = -sum(gamma**t * step.reward.sum() for t, step in enumerate(played))
        total.backward()
        return total

    optimizer.step(cost)
    assert env.return_bound([noise])[1][0] == pytest.approx(-cost().item(), rel=1e-4)


def test_the_bound_is_skipped_with_a_reason_on_a_large_graph():
    env = mz.LQR(mz.chain(501), horizon=2)
    result = mz.compare(env, mz.Linear(env), 2)
    assert list(result.scores) == ["policy", "zero control"]
    assert "1,002 joint states exceed 1,000" in result.notes[-1]


def test_a_graph_without_edges_is_separate_systems():
    env = mz.LQR(nx.empty_graph(2))
    scores = mz.compare(env, mz.Linear(env), 8).scores
    assert scores["policy"].mean == scores["zero control"].mean < scores["Riccati optimum"].mean


def test_the_instance_follows_its_own_seed():
    a, same, other = (mz.LQR(mz.nine(), seed=seed)._a for seed in (0, 0, 1))
    assert torch.equal(a, same)
    assert not torch.equal(a, other)
