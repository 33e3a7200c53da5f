"""Advantages against their definition, on kernels and where there are none."""

import networkx as nx
import numpy as np
import pytest
import torch

import marl_zoo as mz
from marl_zoo.kernels import lags
from marl_zoo.learning.stepwise.advantages import Advantages
from marl_zoo.tensors.team import Team

AGENTS = 60
RADII = [0, 1, 2, 3, 4, 6, 8, 12, 16, AGENTS]


@pytest.fixture(params=["kernels", "numpy"], autouse=True)
def _either_way(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(lags, "_compiled", lambda write: None)


@pytest.mark.parametrize("steps", [3, 8, 11])
@pytest.mark.parametrize("rest_counts", [False, True])
def test_an_advantage_is_the_weighted_sum_of_its_cells(steps, rest_counts):
    graph = nx.path_graph(AGENTS)
    value = mz.Auto(mz.Epidemic(graph, horizon=steps))
    value.join(Team(AGENTS))
    rng = np.random.default_rng(0)
    rewards = rng.normal(size=(steps, AGENTS, 4, 4)).astype(np.float32)
    centred = (rewards - rewards.mean(2, keepdims=True)).reshape(steps, AGENTS, 16)
    shell_of = np.searchsorted(RADII, nx.floyd_warshall_numpy(graph))
    by_shell = np.einsum("ijs,tjl->istl", np.eye(len(RADII))[shell_of], centred)
    edges = np.array([0, 1, 2, steps])
    weights = rng.random((len(RADII), 3))
    weights[-1] *= rest_counts
    expected = np.zeros((AGENTS, steps, 16))
    for t in range(steps):
        for k in range(3):
            cells = by_shell[:, :, t + edges[k] : t + edges[k + 1]].sum(2)
            expected[:, t] += np.einsum("s,isl->il", weights[:, k], cells)

    advantages = Advantages(value, AGENTS)
    advantages.take(torch.from_numpy(rewards).flatten(2))
    np.testing.assert_allclose(advantages.weighed(weights, edges), expected, atol=1e-4)
    places = np.array([0, 7, 31])
    to_go = by_shell[places, :, ::-1].cumsum(2)[:, :, ::-1]
    np.testing.assert_allclose(advantages.by_shell(places, len(RADII)), to_go, atol=1e-4)


def test_each_action_is_scaled_by_its_agents_factor():
    rng = np.random.default_rng(0)
    x = rng.random((5, 6, 16), np.float32)
    factors = rng.random((4, 5, 16), np.float32)
    expected = x * factors[[0, 0, 2, 2, 2, 3]].transpose(1, 0, 2)
    lags.scale_by_owner(x, np.array([0, 2, 2, 5, 6]), factors)
    np.testing.assert_array_equal(x, expected)
