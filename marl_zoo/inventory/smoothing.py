"""Rare sales, with less luck in their sizes.

A series with twenty sales says little about its largest ones, and a policy would learn those by
heart. So each borrows the spread of its sizes from all such series, as far as they are alike.
"""

import numpy as np


def smoothed(past: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """past[agent, period], with the same periods of sale and about the same mean.

    Args:
        whole: [agent], whether its sales are whole numbers.
    """
    rare = (past > 0) & (2 * (past > 0).sum(1, keepdims=True) < past.shape[1])
    agent, period = np.nonzero(rare)
    order = np.lexsort((past[agent, period], agent))
    agent = agent[order]
    period = period[order]
    _, first, series, count = np.unique(agent, True, True, True)
    if len(count) < 2:
        return past
    mean = (np.bincount(series, past[agent, period]) / count)[series]
    size = past[agent, period] / mean

    # A series' k-th smallest of n sizes has the mean of the k-th of n slices of them all.
    running = np.append(0, np.sort(size).cumsum())
    rank = np.arange(len(size)) - first[series]
    width = len(size) / count[series]
    low, high = (np.interp(k * width, np.arange(len(running)), running) for k in (rank, rank + 1))
    common = (high - low) / width

    # Its own spread counts as far as the series differ by more than chance would make them.
    spread = np.abs(size - 1)
    chance = spread.var() / count
    differences = max(np.var(np.bincount(series, spread) / count) - chance.mean(), 0)
    own = (differences / (differences + chance + 1e-12))[series]
    sizes = mean * (own * size + (1 - own) * common)
    result = past.copy()
    result[agent, period] = np.where(whole[agent], np.maximum(sizes.round(), 1), sizes)
    return result
