"""The level of each series: exponential smoothing that starts afresh when demand has shifted."""

from typing import NamedTuple

import numpy as np

from marl_zoo.inventory.arrays import ratio

_FURTHEST = 5  # Deviations. One period pulls the level no further than one this far off would.
_LEAST_NOISE = 0.1  # Of the mean, so that a constant series does not take every change for a shift.
# Page's cumulative sum, in deviations. Each period adds at most 3, so a shift takes four.
_LOUDEST = 3.5
_ALLOWANCE = 0.5
_ALARM = 11.9
_FRESH_MASS = 2.0  # Periods that a level is worth just after a shift.


class Scatter(NamedTuple):
    """How far a period's sales scatter, each [series]. `dispersion` is their variance over mean."""

    mean: np.ndarray
    dispersion: np.ndarray

    @staticmethod
    def of(sales: np.ndarray) -> "Scatter":
        """From the steps of sales[series, period], which a shift hardly enlarges."""
        # Long silences, before a launch or after the end, say nothing of how sales scatter.
        selling = _within_sales(sales > 0) & ~np.isnan(sales)
        mean = ratio(np.sum(sales, 1, float, where=selling), selling.sum(1))
        pairs = selling[:, 1:] & selling[:, :-1]
        variance = ratio(np.sum(np.diff(sales) ** 2, 1, float, where=pairs), 2 * pairs.sum(1))
        mean = np.where(mean > 0, mean, 1)
        variance = np.where(pairs.sum(1) > 1, variance, mean**2)
        variance = np.maximum(variance, (_LEAST_NOISE * mean) ** 2)
        return Scatter(mean.astype(np.float32), (variance / mean).astype(np.float32))

    def deviation(self, level: np.ndarray) -> np.ndarray:
        """It grows as a count's does up to the usual mean, and above that in proportion."""
        growth = np.maximum(level / self.mean, 1)
        return np.sqrt(self.dispersion * growth) * np.sqrt(level + self.dispersion / 2)


def _within_sales(sold: np.ndarray) -> np.ndarray:
    """[series, period]: from each series' first sale to its last."""
    begun = np.logical_or.accumulate(sold, 1)
    return begun & np.logical_or.accumulate(sold[:, ::-1], 1)[:, ::-1]


class _Run:
    """The periods since sales began to lie on one side of the level; each [series]."""

    def __init__(self, series: int) -> None:
        self.evidence = np.zeros(series, np.float32)
        self.weight = np.zeros(series, np.float32)
        self.total = np.zeros(series, np.float32)

    def add(self, surprise: np.ndarray, sold: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Whether the run is now too long for chance. `surprise` is in deviations, to its side."""
        self.evidence = np.maximum(self.evidence + weight * (surprise - _ALLOWANCE), 0)
        # The periods count by how far off they are: one that is hardly off may be from before.
        counted = weight * np.maximum(surprise / _LOUDEST, 0) ** 2
        going = self.evidence > 0
        self.weight = (self.weight + counted) * going
        self.total = (self.total + counted * sold) * going
        return self.evidence > _ALARM

    def end(self, where: np.ndarray) -> None:
        self.evidence[where] = 0
        self.weight[where] = 0
        self.total[where] = 0


def track(sales: np.ndarray, index: np.ndarray, rate: np.ndarray, scatter: Scatter) -> np.ndarray:
    """level[series, period + 1], each from the sales[series, period] before it, over their index.

        mass = (1 - rate w) mass + w
        level += w (sales / index - level) / mass

    w is 0 where sales are NaN, and below 1 out of season, when sales say little of the level.
    """
    series = len(sales)
    adjusted = np.ascontiguousarray(np.nan_to_num(sales / index).T, np.float32)
    weights = np.ascontiguousarray((~np.isnan(sales) * np.minimum(index, 1)).T, np.float32)
    levels = np.zeros((len(adjusted) + 1, series), np.float32)
    level = np.zeros(series, np.float32)
    mass = np.zeros(series, np.float32)
    up = _Run(series)
    down = _Run(series)
    for t, (sold, weight) in enumerate(zip(adjusted, weights, strict=True)):
        deviation = scatter.deviation(levels[t])
        formed = mass > 1  # From more than one period.
        furthest = np.where(formed, _FURTHEST * deviation, np.inf)
        error = np.minimum(np.maximum(sold - level, -furthest), furthest)
        surprise = formed * np.minimum(np.maximum(error / deviation, -_LOUDEST), _LOUDEST)
        mass = (1 - rate * weight) * mass + weight
        level = level + weight * error / np.maximum(mass, 1e-6)
        for run, side in ((up, surprise), (down, -surprise)):
            if (shifted := run.add(side, sold, weight)).any():
                level[shifted] = run.total[shifted] / run.weight[shifted]
                # Little mass, so that what follows soon corrects a hasty start.
                mass[shifted] = np.minimum(_FRESH_MASS, mass[shifted])
                up.end(shifted)
                down.end(shifted)
        levels[t + 1] = np.maximum(level, 0)
    return np.ascontiguousarray(levels.T)
