"""Sums along the time axis. All arrays are contiguous float32."""

import functools

import numpy as np

from marl_zoo.kernels.lanes import FLOAT, LANES, Lanes, constant, fma, repeat, where
from marl_zoo.kernels.native import kernel_if_possible
from marl_zoo.kernels.threads import launch

_BYTES = 4 * LANES
GROUPS = 4  # The lanes are [group, member], and `centred_to_go` compares across the groups.
_MEMBERS = LANES // GROUPS
_compiled = functools.cache(kernel_if_possible)


def centred_to_go(x: np.ndarray, to_go: np.ndarray) -> None:
    """From x[t, row, lane], fill to_go[row, t + 1, lane].

    That is the sum from step t on of x less its mean over the groups. Where those are equal, a step
    adds exactly zero.
    """
    steps, rows, _ = x.shape
    if kernel := _compiled(_write_centred_to_go):
        launch(kernel, np.arange(rows + 1), steps, x, to_go, steps, rows)
        return
    groups = x.transpose(1, 0, 2).reshape(rows, steps, GROUPS, _MEMBERS)
    gaps = groups - groups[:, :, :1]
    centred = (gaps - gaps.mean(2, keepdims=True)).reshape(rows, steps, LANES)
    to_go[:, :steps] = centred[:, ::-1].cumsum(1)[:, ::-1]
    to_go[:, steps] = 0


def add_lagged(x: np.ndarray, lags: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[i, t] += the sum over k of weights[k] * x[i, min(t + lags[k], steps)].

    x is [row, steps + 1, lane], out is [row, steps, lane], and `lags` is int64.
    """
    rows, steps, _ = out.shape
    if kernel := _compiled(_write_add_lagged):
        factors = weights.astype(np.float32)
        launch(kernel, np.arange(rows + 1), steps, x, lags, factors, len(lags), out, steps)
        return
    for lag, weight in zip(lags, weights, strict=True):
        out += weight * x[:, np.minimum(np.arange(steps) + lag, steps)]


def _write_centred_to_go(words: Lanes, _: Lanes, low: Lanes, high: Lanes) -> None:
    x, to_go, steps, rows = map(words.__getitem__, range(1, 5))
    zero = constant(words.to, FLOAT, [0.0] * LANES)

    def group(values: Lanes, number: int) -> Lanes:
        return values.pick(range(number * _MEMBERS, (number + 1) * _MEMBERS))

    def row(i: Lanes) -> None:
        def step(done: Lanes, total: Lanes) -> list[Lanes]:
            t = steps - 1 - done
            values = (x + (t * rows + i) * _BYTES).load(FLOAT, LANES)
            gaps = values - group(values, 0)
            mean = sum(group(gaps, number) for number in range(1, GROUPS)) / GROUPS
            total = total + (gaps - mean)
            (to_go + (i * (steps + 1) + t) * _BYTES).store(total)
            return [total]

        (to_go + (i * (steps + 1) + steps) * _BYTES).store(zero)
        repeat(0, steps, step, zero)

    repeat(low, high, row)


def _write_add_lagged(words: Lanes, _: Lanes, low: Lanes, high: Lanes) -> None:
    x, lags, weights, count, out, steps = map(words.__getitem__, range(1, 7))

    def row(i: Lanes) -> None:
        def step(t: Lanes) -> None:
            def add(k: Lanes, total: Lanes) -> list[Lanes]:
                later = where(t + lags[k] < steps, t + lags[k], steps)
                term = (x + (i * (steps + 1) + later) * _BYTES).load(FLOAT, LANES)
                return [fma(term, (weights + k * 4).load(FLOAT), total)]

            address = out + (i * steps + t) * _BYTES
            (total,) = repeat(0, count, add, address.load(FLOAT, LANES))
            address.store(total)

        repeat(0, steps, step)

    repeat(low, high, row)
