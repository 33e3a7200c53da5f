"""Seasonal indices, pooled across series as far as a series is too thin for its own.

Sales are split into factors, each of which is measured against those before it:

    sales = mean over the cycle * factor of all series * of the product * of the series itself

A factor is predicted from the same period of earlier cycles. It counts only as far as earlier
cycles did predict later ones, so a history without a season gets an index of 1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from marl_zoo.inventory.arrays import members, ratio
from marl_zoo.inventory.forecasting.cycles import Cycle

_LEAST_INDEX = 0.02  # Sales are divided by it.
_LEAST_OVERLAP = 4  # Periods that have an earlier cycle, and at least a quarter of a cycle.
_SLOW_PARTS = 20  # A season's slow part is its mean within this part of a cycle, either way.
# Squared standard errors that chance explains: in one group, and in the mean of several.
_LUCK = 9
_POOLED_LUCK = 4
_LUCK_OF_MANY = 3  # Times the log of their number, as some among many groups will be lucky.
_ROUNDING = 1e-8  # The variance of ratios that differ by rounding errors alone.


class Slopes(NamedTuple):
    """factor = 1 + slow * s + sharp * (x - slow * s), with both slopes [group, 1] in [0, 1].

    x is the group's excess in the same period of earlier cycles, and s is its running mean.
    """

    slow: np.ndarray
    sharp: np.ndarray


@dataclass(frozen=True)
class Season:
    """What the training periods say of one cycle: the `Slopes` of each way to group the series."""

    groupings: list[np.ndarray]
    slopes: list[Slopes]

    @staticmethod
    def fit(sales: np.ndarray, product: np.ndarray, cycle: Cycle) -> "Season | None":
        """None if sales[series, period], which are NaN where unknown, show no such season."""
        if sales.shape[1] < cycle.length + max(cycle.length // 4, _LEAST_OVERLAP):
            return None
        groupings = _groupings(product)
        slopes = [_slopes(excess, cycle) for excess in _excesses(sales, groupings, cycle)]
        found = any(part.any() for pair in slopes for part in pair)
        return Season(groupings, slopes) if found else None

    def index(self, sales: np.ndarray, cycle: Cycle) -> np.ndarray:
        """[series, period + reach]: how many times its level each series is expected to sell.

        The first cycle has none before it, and so describes itself.
        """
        index = np.ones((len(sales), sales.shape[1] + reach(cycle)), np.float32)
        excesses = _excesses(sales, self.groupings, cycle)
        for group, slopes, excess in zip(self.groupings, self.slopes, excesses, strict=True):
            slow = slopes.slow * _running_mean(excess.earlier, cycle)
            factor = 1 + slow + slopes.sharp * (excess.earlier - slow)
            index *= factor[group, : index.shape[1]].clip(0)
        return np.maximum(index, _LEAST_INDEX)


def reach(cycle: Cycle) -> int:
    """The index of this many periods from t on rests only on the sales before t."""
    return max(cycle.length // 2 - cycle.length // _SLOW_PARTS - 1, 1)


class _Excess(NamedTuple):
    """Of each group's sales over what the groupings before it explain, as a share of that.

    Attributes:
        now: [group, period]. expected: likewise, what it is a share of.
        earlier: [group, period + half a cycle], in the same period of the earlier cycles.
        seen: likewise, whether any of those is known.
    """

    now: np.ndarray
    expected: np.ndarray
    earlier: np.ndarray
    seen: np.ndarray


def _groupings(product: np.ndarray) -> list[np.ndarray]:
    """Each [series]: all as one, by product, and each alone; without repeats."""
    series = np.arange(len(product))
    every = np.zeros_like(series), np.unique(product, return_inverse=True)[1], series
    return list({int(group.max()): group for group in every}.values())


def _excesses(
    sales: np.ndarray, groupings: Sequence[np.ndarray], cycle: Cycle
) -> Iterator[_Excess]:
    known = ~np.isnan(sales)
    sold = np.where(known, sales, 0).clip(0)
    base = _centred_mean(sold, known, cycle.length) * known
    # Large series know the season better, but must not drown all the others.
    expected = np.sqrt(base)
    sold = ratio(sold, expected)
    for group in groupings:
        total = members(group)
        group_expected = total @ expected
        surplus = total @ sold - group_expected
        now = ratio(surplus, group_expected)
        earlier_expected = _earlier(group_expected, cycle)
        earlier = ratio(_earlier(surplus, cycle), earlier_expected)
        yield _Excess(now, group_expected, earlier, earlier_expected > 0)
        expected = expected * (1 + now[group])


def _centred_mean(sold: np.ndarray, known: np.ndarray, length: int) -> np.ndarray:
    """[series, period]: over one whole cycle, which at either end is the first or the last."""
    periods = sold.shape[1]
    first = (np.arange(periods) - length // 2).clip(0, periods - length)

    def total(x: np.ndarray) -> np.ndarray:
        running = np.pad(x.cumsum(1, dtype=float), ((0, 0), (1, 0)))
        return (running[:, first + length] - running[:, first]).astype(np.float32)

    return ratio(total(sold), total(known))


def _earlier(x: np.ndarray, cycle: Cycle) -> np.ndarray:
    """[group, period + half a cycle]: the fading sum of x[group, period] over earlier cycles."""
    by_period = np.ascontiguousarray(x.T)
    total = np.zeros((len(by_period) + cycle.length // 2, len(x)), np.float32)
    for t, before in enumerate(cycle.before[: len(total)].tolist()):
        if before < 0:
            total[t] = by_period[t]
        elif cycle.before[before] < 0:
            total[t] = by_period[before]
        else:
            total[t] = by_period[before] + cycle.memory * total[before]
    return np.ascontiguousarray(total.T)


def _running_mean(x: np.ndarray, cycle: Cycle) -> np.ndarray:
    half = cycle.length // _SLOW_PARTS
    if not half:
        return np.zeros_like(x)
    padded = np.pad(x, ((0, 0), (half, half)), "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * half + 1, 1).mean(2)


def _slopes(excess: _Excess, cycle: Cycle) -> Slopes:
    tested = slice(cycle.length + 1, excess.now.shape[1])  # The first year may have 53 weeks.
    counts = (excess.expected[:, tested] > 0) & excess.seen[:, tested]
    volume = excess.expected[:, tested].mean(1)
    earlier = excess.earlier[:, tested]
    now = excess.now[:, tested]
    running = _running_mean(excess.earlier, cycle)[:, tested]
    slow = _credibility(running, now, counts, volume)
    sharp = _credibility(earlier - slow * running, now - slow * running, counts, volume)
    return Slopes(slow, sharp)


def _credibility(
    x: np.ndarray, y: np.ndarray, counts: np.ndarray, volume: np.ndarray
) -> np.ndarray:
    """[group, 1]: the slope of y[group, period] on x, within [0, 1], over the periods that count.

        slope = (common + shrunk(cov(x, y) - common)) / var(x)

    `common` is the mean covariance of the groups of about its volume[group]. So a thin group has
    the evidence of all like it, and the noisier it is, the smaller is its slope.
    """
    size = counts.sum(1)

    def mean(terms: np.ndarray) -> np.ndarray:
        return terms.sum(1, dtype=float) / np.maximum(size, 1)

    x = (x - mean(x * counts)[:, None].astype(np.float32)) * counts
    y = (y - mean(y * counts)[:, None].astype(np.float32)) * counts
    var_x = mean(x * x)
    var_y = mean(y * y)
    covariance = mean(x * y)
    usable = (size >= _LEAST_OVERLAP - 1) & (var_x > _ROUNDING) & (var_y > _ROUNDING)
    if not usable.any():
        return np.zeros((len(x), 1), np.float32)

    # Neighbouring periods that are alike are less evidence than their number says (Bartlett).
    alike_x = ratio(mean(x[:, 1:] * x[:, :-1]), var_x)
    alike_y = ratio(mean(y[:, 1:] * y[:, :-1]), var_y)
    alike = (alike_x * alike_y).clip(0, 0.9)
    evidence = size * (1 - alike) / (1 + alike)
    doubt = ratio((var_x * var_y - covariance**2).clip(0), evidence)  # Of the covariance.

    doublings = np.log2(np.maximum(volume / np.median(volume[usable]), 1)).astype(int)
    weight = usable * ratio(evidence, var_x)
    weight = ratio(weight, np.bincount(doublings, weight)[doublings])
    common = np.bincount(doublings, weight * covariance)
    common_doubt = np.bincount(doublings, weight**2 * doubt)
    common_luck = _POOLED_LUCK if usable.sum() > 1 else _LUCK
    common = _shrunk(common, common_luck * common_doubt).clip(0)[doublings]
    luck = _LUCK + _LUCK_OF_MANY * np.log(usable.sum())
    signal = common + _shrunk(covariance - common, luck * doubt)
    # A spike that only the later cycle has would otherwise make a steep slope of a faint likeness.
    return (
        (usable * ratio(signal, np.maximum(var_x, var_y / 3)))
        .clip(0, 1)
        .astype(np.float32)[:, None]
    )


def _shrunk(estimate: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """estimate * (1 - (luck / estimate^2)^3): zero where luck explains it, and soon all of it."""
    return estimate * (1 - np.minimum(ratio(luck, estimate**2), 1) ** 3)
