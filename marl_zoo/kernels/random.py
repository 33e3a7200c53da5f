"""Counter-based random numbers: a hash of (key, agent, index, sample), with no state.

Saved runs resume through these functions, so their values are part of the run format.
"""

import numpy as np
from numba import prange

from marl_zoo.kernels.functions import log, polynomial
from marl_zoo.kernels.lanes import (
    LANES,
    Lanes,
    any_lane,
    bits_of,
    count_from,
    from_bits,
    sqrt,
    store,
    to_float,
    where,
)
from marl_zoo.kernels.launch import inline, parallel, serial, share

# The normal quantile of (1 + x) / 2, divided by x, interpolated in w = -log(1 - x^2) as
# Giles (2011) proposes: in w - 2.5 up to w = 5, and in sqrt(w) - 3.5 beyond.
_CENTRE = (
    3.19696802e-08, 4.83978825e-07, -4.88579604e-06, -6.19474573e-06, 0.000308741177,
    -0.00177308282, -0.0059076601, 0.348802717, 2.12331347,
)  # fmt: skip
_TAIL = (
    4.71837578e-05, 2.01504266e-05, -0.000407669447, 0.000733086928, -0.0008975173,
    0.00147906032, -0.00293613226, 0.00464696958, 1.42463606, 4.71708875,
)  # fmt: skip


@inline
def derive(key: int, counter: int) -> np.int64:
    """The key of one branch of `key`: the counter-th output of SplitMix64 started there."""
    z = np.uint64(key) + (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))


@serial
def branch(key: int, first: int, second: int) -> np.int64:
    return derive(derive(key, first), second)


@inline
def _words(key: int, sample: int) -> Lanes:
    """32 random bits for each of the samples from `sample` on."""
    x = count_from(sample) + key
    x = (x ^ (x >> 17)) * 0xED5AD4BB
    x = ((x ^ (x >> 11)) + (key >> 32)) * 0xAC4C1B51
    x = (x ^ (x >> 15)) * 0x31848BAB
    return x ^ (x >> 14)


@inline
def uniform(key: int, sample: int) -> Lanes:
    """In the open interval (0, 1)."""
    return (to_float(_words(key, sample) >> 9) + 0.5) * 2.0**-23


@inline
def normal(key: int, sample: int) -> Lanes:
    """By the inverse distribution function: one bit of sign, 31 of tail mass, so |z| < 6.4."""
    words = _words(key, sample)
    tail = (to_float(words >> 1) + 0.5) * 2.0**-31
    w = 0.0 - log(tail * (2.0 - tail))
    ratio = polynomial(w - 2.5, _CENTRE)
    if any_lane(5.0 < w):  # noqa: SIM300  (lanes have no ">")
        ratio = where(w < 5.0, ratio, polynomial(sqrt(w) - 3.5, _TAIL))
    return from_bits(bits_of(ratio * (1.0 - tail)) ^ (words << 31))


@parallel
def draw(
    parts: int,
    key: int,
    agents: np.ndarray,
    start: np.ndarray,
    first: int,
    gaussian: bool,
    out: np.ndarray,
) -> None:
    """Fill out[row, sample] for the samples from `first` on. `agents` holds global ids."""
    for part in prange(parts):
        low, high = share(start, part, parts)
        for i in range(low, high):
            agent_key = derive(key, agents[i])
            for row in range(start[i], start[i + 1]):
                row_key = derive(agent_key, row - start[i])
                for b in range(0, out.shape[1], LANES):
                    if gaussian:
                        store(out, row, b, normal(row_key, first + b))
                    else:
                        store(out, row, b, uniform(row_key, first + b))
