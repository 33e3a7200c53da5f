import numpy as np
import pytest
import scipy.stats
import torch

import marl_zoo as mz
from marl_zoo.envs.noise import Stream
from marl_zoo.kernels import functions
from marl_zoo.kernels.lanes import load, store
from marl_zoo.kernels.launch import inline

GRAPH = mz.Graph(mz.chain(1000))


def noise(seed=0, stream=Stream.DIRECTIONS, epoch=0, samples=range(256), copies=1):
    return mz.Noise(GRAPH, seed, stream, epoch, samples, copies)


def test_normal_numbers_have_normal_moments_and_tails():
    z = noise(samples=range(1024)).normal(8).double().numpy().ravel()
    for power, moment, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs((z**power).mean() - moment) < 4 * np.sqrt(variance / z.size)
    for edge in (2, 3, 4, 4.5):
        expected = z.size * scipy.stats.norm.sf(edge)
        assert abs((z > edge).sum() - expected) < 4 * np.sqrt(expected)
        assert abs((z < -edge).sum() - expected) < 4 * np.sqrt(expected)
    assert scipy.stats.kstest(z[:500_000], "norm").pvalue > 1e-3


def test_uniform_numbers_fill_the_open_interval():
    u = noise().uniform(2).double().numpy().ravel()
    assert 0 < u.min() < u.max() < 1
    assert scipy.stats.kstest(u, "uniform").pvalue > 1e-3


def second_draw():
    source = noise()
    source.normal()
    return source.normal()


@pytest.mark.parametrize(
    "other",
    [
        lambda: noise(seed=1).normal(),
        lambda: noise(stream=Stream.ENVIRONMENT).normal(),
        lambda: noise(epoch=1).normal(),
        lambda: noise().at(0).normal(),
        lambda: noise().normal().roll(1, 0),
        lambda: noise().normal().roll(1, 1),
        lambda: noise().normal().roll(16, 1),
        lambda: noise().normal(2)[1::2],
        second_draw,
    ],
    ids=["seed", "stream", "epoch", "step", "agent", "sample", "block", "index", "draw"],
)
def test_neighbouring_counters_are_uncorrelated(other):
    a, b = noise().normal().numpy().ravel(), other().numpy().ravel()
    for power in (1, 2):
        assert abs(np.corrcoef(a**power, b**power)[0, 1]) < 4 / np.sqrt(a.size)


def test_numbers_do_not_depend_on_how_the_batch_is_cut():
    whole = noise(samples=range(40)).normal(2)
    assert torch.equal(noise(samples=range(7, 30)).normal(2), whole[:, 7:30])
    assert torch.equal(noise(samples=range(40), copies=2).normal(2), whole.repeat(1, 2))


@pytest.mark.parametrize(
    ("name", "x", "tolerance"),
    [
        ("exp", np.linspace(-59, 0, 1600), {"rtol": 1e-5}),
        ("log", np.geomspace(1e-12, 1e3, 1600), {"rtol": 1e-6, "atol": 1e-7}),
        ("sin", np.linspace(-100, 100, 1600), {"atol": 1e-6}),
        ("tanh", np.r_[np.linspace(-40, 40, 1598), np.inf, np.nan], {"atol": 1e-6}),
    ],
)
def test_the_kernels_functions_match_numpy(name, x, tolerance):
    function = getattr(functions, name)

    @inline
    def apply(x, out):
        for row in range(len(x)):
            store(out, row, 0, function(load(x, row, 0)))

    x = x.astype(np.float32).reshape(-1, 16)
    out = np.empty_like(x)
    apply(x, out)
    np.testing.assert_allclose(out, getattr(np, name)(x.astype(float)), **tolerance)
