"""Statistics over seeds, as plain functions of arrays whose first axis is the seed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import bootstrap


class Estimate(NamedTuple):
    """A statistic and its 95% percentile bootstrap interval. NaN where seeds are too few."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def mean(samples: np.ndarray, resamples: int = 10_000) -> Estimate:
    """samples[seed, ...] -> [...]. The interval needs two seeds."""
    return _estimate(samples, np.mean, 1, resamples)


def spread(samples: np.ndarray, resamples: int = 10_000) -> Estimate:
    """The standard deviation, samples[seed, ...] -> [...]. It needs two seeds; its interval, 3."""
    return _estimate(samples, partial(np.std, ddof=1), 2, resamples)


def cost_to_reach(costs: np.ndarray, curve: np.ndarray, target: float) -> float:
    """costs[point] where curve[point] is first at or above the target; infinite if it never is."""
    reached = np.flatnonzero(curve >= target)
    return float(costs[reached[0]]) if len(reached) else np.inf


def _estimate(samples: np.ndarray, statistic: Callable, least: int, resamples: int) -> Estimate:
    unknown = np.full(samples.shape[1:], np.nan)
    value = statistic(samples, axis=0) if len(samples) >= least else unknown
    if len(samples) <= least:
        return Estimate(value, unknown, unknown)
    result = bootstrap(
        (samples,),
        statistic,
        n_resamples=resamples,
        batch=max(1, 2**22 // samples.size),
        vectorized=True,
        method="percentile",  # BCa is undefined where all seeds agree, as they may at epoch 0.
        random_state=0,
    )
    return Estimate(value, *result.confidence_interval)
