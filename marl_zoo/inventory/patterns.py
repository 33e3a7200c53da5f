"""Whether the order of a product's periods says anything, so that training must keep it."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtr

from marl_zoo.inventory.arrays import members

SMOOTHING = (0.5, 0.1)  # The weight of the newest period in each of the averages.
_LAGS = 13
_MISTAKEN = 0.05  # The share of the products called patterned that may be so by luck.


def averages(quantity: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """[smoothing, agent, period + 1]: of quantity[agent, period] before each period."""
    weight = np.array(SMOOTHING, np.float32)[:, None]
    table = np.empty((quantity.shape[1] + 1, len(weight), len(quantity)), np.float32)
    table[0] = mean
    for t, sold in enumerate(quantity.T):
        table[t + 1] = table[t] + weight * (sold - table[t])
    return table.transpose(1, 2, 0)


def patterned(past: np.ndarray, selling: np.ndarray, product: np.ndarray) -> np.ndarray:
    """[product]: whether some lag or average of past[agent, period] clearly predicts it.

    Without that, a policy would only learn by heart when the few large sales came. A product's
    sites move together, so the evidence is counted by period and not by site.
    """
    count = selling.sum(1, keepdims=True)
    x = (past - past.mean(1, where=selling, keepdims=True)) * selling
    # Deviations from their own mean are slightly opposed, even in a random order.
    chance = selling * (x * x).sum(1, keepdims=True) / np.maximum(count * (count - 1), 1)
    pool = members(product)

    def evidence(tests: Iterable[np.ndarray]) -> np.ndarray:
        """[test, product], in standard errors, from each test's terms [agent, period]."""
        terms = [pool @ products for products in tests]
        errors = np.array([np.linalg.norm(x, axis=1) for x in terms])
        # With rare sales, a test in which no two large ones meet would understate its error.
        errors = np.maximum(errors, np.sqrt(np.mean(errors**2, 0)))
        return np.array([x.sum(1) for x in terms]) / (errors + 1e-100)

    lags = range(1, min(_LAGS, x.shape[1] // 4) + 1)
    zero = np.zeros(len(x))
    of_lags = evidence(x[:, k:] * x[:, :-k] + chance[:, :-k] for k in lags)
    trends = zip(averages(x, zero), averages(chance, zero), strict=True)
    of_averages = evidence(x * average[:, :-1] + opposed[:, :-1] for average, opposed in trends)
    luck = np.minimum(2 * len(lags) * ndtr(-np.abs(of_lags).max(0)), ndtr(-of_averages.max(0)))
    return _discoveries(np.minimum(2 * luck, 1))


def _discoveries(luck: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's rule on p-values. scipy.stats has it, but takes a second to load."""
    ranked = np.sort(luck)
    passes = ranked < _MISTAKEN * np.arange(1, len(luck) + 1) / len(luck)
    return luck <= ranked[passes].max(initial=-1)
