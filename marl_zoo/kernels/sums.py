"""Sums over ragged axes: gathering rows, and reducing directions to a gradient."""

import numpy as np
from numba import prange

from marl_zoo.kernels.lanes import LANES, fill, fma, load, total
from marl_zoo.kernels.launch import parallel, share


@parallel
def gather_sum(
    parts: int, start: np.ndarray, index: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """out[i] = the sum of x[index[start[i]:start[i + 1]]]."""
    for part in prange(parts):
        low, high = share(start, part, parts)
        for i in range(low, high):
            for b in range(x.shape[1]):
                out[i, b] = 0.0
            for n in range(start[i], start[i + 1]):
                row = index[n]
                for b in range(x.shape[1]):
                    out[i, b] += x[row, b]


@parallel
def project(
    parts: int, start: np.ndarray, weights: np.ndarray, directions: np.ndarray, out: np.ndarray
) -> None:
    """out[p] = the sum over b of weights[owner of p, b] * directions[p, b]."""
    for part in prange(parts):
        low, high = share(start, part, parts)
        for i in range(low, high):
            for p in range(start[i], start[i + 1]):
                dot = fill(0.0)
                for b in range(0, weights.shape[1], LANES):
                    dot = fma(load(weights, i, b), load(directions, p, b), dot)
                out[p] = total(dot)
