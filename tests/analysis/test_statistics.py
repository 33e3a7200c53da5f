import numpy as np
import pytest

from marl_zoo.analysis import statistics


def test_the_interval_of_a_mean_matches_normal_theory_in_each_column():
    samples = np.random.default_rng(0).normal([0, 50], [1, 10], (200, 2))
    value, low, high = statistics.mean(samples)
    margin = 1.96 * samples.std(0) / np.sqrt(200)
    assert value == pytest.approx(samples.mean(0))
    assert value - low == pytest.approx(margin, rel=0.06)
    assert high - value == pytest.approx(margin, rel=0.06)


def test_the_interval_of_a_spread_matches_normal_theory():
    samples = np.random.default_rng(0).normal(5, 2, 400)
    value, low, high = statistics.spread(samples)
    assert value == pytest.approx(samples.std(ddof=1))
    assert low < value < high
    assert high - low == pytest.approx(2 * 1.96 * 2 / np.sqrt(800), rel=0.15)


@pytest.mark.parametrize(("seeds", "of_mean", "of_spread"), [(1, 1, 0), (2, 3, 1), (3, 3, 3)])
def test_what_too_few_seeds_cannot_tell_is_nan(seeds, of_mean, of_spread):
    samples = np.arange(seeds, dtype=float)
    assert np.isfinite(statistics.mean(samples)).sum() == of_mean
    assert np.isfinite(statistics.spread(samples)).sum() == of_spread


@pytest.mark.parametrize(("target", "cost"), [(-9, 0), (-2, 10), (-1.5, 30), (0, np.inf)])
def test_the_cost_of_a_target_is_that_of_its_first_crossing(target, cost):
    curve = np.array([-5, -2, -3, -1])
    assert statistics.cost_to_reach(np.array([0, 10, 20, 30]), curve, target) == cost
