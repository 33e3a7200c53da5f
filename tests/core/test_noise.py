import numpy as np
import pytest
import scipy.stats
import torch
from support import assert_backends_agree

import marl_zoo as mz
from marl_zoo.kernels import native, normal
from marl_zoo.kernels.lanes import FLOAT, LANES, repeat
from marl_zoo.tensors.noise import Stream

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


@pytest.mark.parametrize("by_table", [False, True])
def test_both_interpolants_give_the_normal_quantile_to_rounding(by_table, monkeypatch):
    if by_table and not native.has_feature("avx512f"):
        pytest.skip("this processor has no such table")
    monkeypatch.setattr(normal, "has_feature", lambda name: by_table)

    def write(given, out, low, high):
        def vector(n):
            (out + n).store(normal.size_beyond((given + n).load(FLOAT, LANES)))

        repeat(low, high, vector, step=4 * LANES)

    masses = np.random.default_rng(0).permutation(2 ** np.linspace(-32, 0, 32 * 512 + 1)[:-1])
    masses = masses.astype(np.float32)
    sizes = np.empty_like(masses)
    (kernel,) = native.compile_kernels([write])
    kernel.call(masses.ctypes.data, sizes.ctypes.data, 0, masses.nbytes)
    np.testing.assert_allclose(sizes, scipy.stats.norm.isf(masses.astype(float) / 2), rtol=1e-6)


def test_uniform_numbers_fill_the_open_interval():
    u = noise().uniform(2).double().numpy().ravel()
    assert 0 < u.min() < u.max() < 1
    assert scipy.stats.kstest(u, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("rate", [0.0, 0.02, 3.0, 40.0, 5000.0])
def test_poisson_counts_are_the_quantiles_of_the_uniform_numbers(rate):
    counts = noise(samples=range(16)).poisson(rate).numpy()
    u, cdf = noise(samples=range(16)).uniform().numpy(), scipy.stats.poisson(rate).cdf
    assert (cdf(counts - 1) - 1e-5 < u).all()
    assert (u < cdf(counts) + 1e-5).all()


def test_poisson_rates_come_by_row_and_must_be_rates():
    counts = noise().poisson(torch.tensor([[0.0], [100.0], [1.0]]))
    assert counts.mean(1).tolist() == pytest.approx([0, 100, 1], rel=0.2)
    with pytest.raises(mz.InputError, match="Poisson rate must be from 0"):
        noise().poisson(-1.0)


def test_poisson_counts_on_a_kernel_are_those_in_torch():
    class Arrivals(mz.LQR):
        def step(self, state, action, t, noise):
            rate = (3 * noise.normal()).exp().clamp(max=1e3)
            return state, noise.poisson(rate) + noise.poisson(2.0 * t, shared=True)

    env = Arrivals(mz.chain(5), horizon=3)
    assert_backends_agree(env, mz.Linear(env), tolerance=1e-6)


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


def test_slots_for_more_owners_than_there_are_agents_get_numbers_of_their_own():
    few = mz.Noise(mz.Graph(mz.chain(3)), 0, Stream.DIRECTIONS, 0, range(4))
    assert torch.equal(few.normal(mz.Slots(np.ones(1000))), noise(samples=range(4)).normal())


def test_shared_numbers_are_the_same_for_all_agents():
    drawn = noise(samples=range(4)).uniform(2, shared=True).unflatten(0, (-1, 2))
    assert (drawn == drawn[0]).all()
    assert len(drawn[0].unique()) == 8
