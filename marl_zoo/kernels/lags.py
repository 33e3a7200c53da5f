"""Sums and products along the time axis. All arrays are contiguous float32."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from marl_zoo.kernels.lanes import FLOAT, LANES, ROWS_AHEAD, Lanes, constant, fma, repeat
from marl_zoo.kernels.native import kernel_if_possible
from marl_zoo.kernels.sums import gather_sum, sum_of_rows
from marl_zoo.kernels.threads import launch

_BYTES = 4 * LANES
GROUPS = 4  # The lanes are [group, member], and `centred_to_go` compares across the groups.
_MEMBERS = LANES // GROUPS
_STEPS_AT_ONCE = 4
_compiled = functools.cache(kernel_if_possible)


class Term(NamedTuple):
    """y[i] is the sum of x[rows[start[i]:start[i + 1]], t * lane]. Each lag has a weight."""

    start: np.ndarray
    rows: np.ndarray
    x: np.ndarray
    weights: np.ndarray


def centred_to_go(x: np.ndarray, to_go: np.ndarray) -> None:
    """From x[t, row, lane], fill to_go[row, t, lane].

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
    to_go[:] = centred[:, ::-1].cumsum(1)[:, ::-1]


def lagged_sums(terms: Sequence[Term], lags: np.ndarray, out: np.ndarray) -> None:
    """out[i, t, lane] = the sum over the terms and over k of weights[k] * y[i, t + lags[k], lane].

    Past the last step, y is zero. `lags` is int64. A row's y never leaves the cache.
    """
    rows, steps, _ = out.shape
    if kernel := _compiled(_write_lagged_sums):
        table = np.array([[x.ctypes.data for x in term] for term in terms], np.int64)
        work = np.sum([term.start for term in terms], 0)
        given = table, len(terms), lags, len(lags), out, steps
        launch(kernel, work, steps, *given, frame=2 * steps * LANES)
        return
    out[:] = 0
    y = np.empty_like(out)
    for start, index, x, weights in terms:
        gather_sum(start, index, x, y.reshape(rows, -1))
        for lag, weight in zip(lags, weights, strict=True):
            out[:, : steps - lag] += weight * y[:, lag:]


def scale_by_owner(x: np.ndarray, start: np.ndarray, factors: np.ndarray) -> None:
    """x[t, start[i]:start[i + 1], lane] *= factors[i, t, lane]"""
    steps, rows, _ = x.shape
    if kernel := _compiled(_write_scale_by_owner):
        launch(kernel, start, steps, x, factors, steps, rows)
    else:
        x *= factors.repeat(np.diff(start), 0).transpose(1, 0, 2)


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
            (to_go + (i * steps + t) * _BYTES).store(total)
            return [total]

        repeat(0, steps, step, zero)

    repeat(low, high, row)


def _write_lagged_sums(words: Lanes, y: Lanes, low: Lanes, high: Lanes) -> None:
    """The frame holds one row's y, and then as many zeros."""
    table, terms, lags, lag_count, out, steps = map(words.__getitem__, range(1, 7))
    stride = steps * _BYTES

    def row(i: Lanes) -> None:
        totals = out + i * stride

        def add_term(number: Lanes) -> None:
            fields = len(Term._fields)
            start, index, x, weights = (table[number * fields + k] for k in range(fields))

            def gather(offset: Lanes, zero: Lanes) -> None:
                (y + offset).store(sum_of_rows(start, index, i, x + offset, stride, FLOAT, zero))

            def add_lags(offset: Lanes, zero: Lanes) -> None:
                def add(k: Lanes, total: Lanes) -> list[Lanes]:
                    later = (y + offset + lags[k] * _BYTES).load(FLOAT, zero.lanes)
                    return [fma(later, (weights + k * 4).load(FLOAT), total)]

                (total,) = repeat(0, lag_count, add, (totals + offset).load(FLOAT, zero.lanes))
                (totals + offset).store(total)

            _along(steps, gather)
            _along(steps, add_lags)

        _along(steps, lambda offset, zero: (totals + offset).store(zero))
        repeat(0, terms, add_term)

    repeat(low, high, row)


def _along(steps: Lanes, body: Callable[[Lanes, Lanes], None]) -> None:
    """Cover a row [t, lane], several steps at once: body(offset in bytes, a zero that wide)."""
    whole = steps & -_STEPS_AT_ONCE

    def stretch(first: Lanes | int, end: Lanes, count: int) -> None:
        zero = constant(steps.to, FLOAT, [0.0] * (count * LANES))
        repeat(first, end, lambda t: body(t * _BYTES, zero), step=count)

    stretch(0, whole, _STEPS_AT_ONCE)
    stretch(whole, steps, 1)


def _write_scale_by_owner(words: Lanes, _: Lanes, low: Lanes, high: Lanes) -> None:
    start, x, factors, steps, rows = map(words.__getitem__, range(5))

    def owner(i: Lanes) -> None:
        def step(t: Lanes) -> None:
            factor = (factors + (i * steps + t) * _BYTES).load(FLOAT, LANES)

            def scale(row: Lanes) -> None:
                address = (x + (t * rows + row) * _BYTES).ahead(ROWS_AHEAD, LANES)
                address.store(address.load(FLOAT, LANES) * factor)

            repeat(start[i], start[i + 1], scale)

        repeat(0, steps, step)

    repeat(low, high, owner)
