"""Exact long-run costs of small inventory problems, computed with none of marl_zoo's code."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import signal, stats


def lost_sales(mean: float, shortage: float, lead: int, order_cost: float = 0) -> float:
    """Poisson demand and holding cost 1. The state is the stock and the orders on their way."""
    stock = np.arange(int(stats.poisson.isf(1e-4, mean * (lead + 1)) + order_cost))
    order = np.arange(int(stats.poisson.isf(1e-3, mean) + 2 * order_cost) + 1)
    left = stats.poisson.pmf(stock[:, None] - stock, mean)
    left[:, 0] = stats.poisson.sf(stock - 1, mean)
    cost = left @ stock + shortage * (mean - stock + left @ stock)
    refilled = np.minimum(stock[:, None] + order, stock[-1])

    def improve(value: np.ndarray) -> np.ndarray:
        ahead = np.tensordot(left, value[refilled], 1) + order_cost * (order > 0)
        return (ahead.min(-1).T + cost).T

    return _average_cost(improve, (len(stock), *[len(order)] * (lead - 1)))


def two_suppliers(most: int, holding: float, shortage: float, lead: int, price: float) -> float:
    """Demand uniform on 0..most; a free link with that lead time, and an instant one at `price`."""
    stock, amounts = np.arange(-most, most * (lead + 2)), np.arange(most + 1)
    left = stock[:, None] - amounts
    cost = np.maximum(holding * left, -shortage * left).mean(1)
    refilled = np.clip(left[..., None] + amounts + most, 0, len(stock) - 1)

    def improve(value: np.ndarray) -> np.ndarray:
        raised_to = value[refilled].mean(1).min(-1).T + cost + price * stock
        return (np.minimum.accumulate(raised_to[..., ::-1], -1)[..., ::-1] - price * stock).T

    return _average_cost(improve, (len(stock), *[most + 1] * (lead - 1)))


def serial(
    mean: float, std: float | None, holding: Sequence[float], lead: Sequence[int], shortage: float
) -> float:
    """Clark and Scarf's recursion, with stages from upstream. No `std` means Poisson demand."""
    step = 1 if std is None else std / 100
    reach = int(4 * mean * (sum(lead) + 2) / step)
    x, periods = step * np.arange(-reach, reach + 1), [*lead[:-1], lead[-1] + 1]
    cost = (shortage + holding[-1]) * np.maximum(-x, 0)
    for extra, n in zip(np.diff([0, *holding])[::-1], periods[::-1], strict=True):
        law = stats.poisson(mean * n) if std is None else stats.norm(mean * n, std * n**0.5)
        chances = law.cdf(x + step / 2) - law.cdf(x - step / 2)
        cost = signal.convolve(np.pad(cost + extra * x, reach, "edge"), chances, "valid")
        cost[cost.argmin() :] = cost.min()
    # Echelon costs also charge for goods that have left a stage, which this model does not.
    return cost.min() - mean * np.dot(holding[:-1], periods[1:])


def _average_cost(improve: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> float:
    """Relative value iteration, damped so that cycles of orders settle too."""
    value = np.zeros(shape)
    while np.ptp(gain := improve(value) - value) > 1e-5:
        value += 0.8 * (gain - gain.min())
    return float(gain.mean())
