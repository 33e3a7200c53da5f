"""Sums over ragged axes: gathering rows, and reducing directions to a gradient."""

import functools

import numpy as np
import scipy.sparse as sp
from llvmlite import ir

from marl_zoo.kernels.lanes import DOUBLE, FLOAT, LANES, LONG, WORD, Lanes, constant, fma, repeat
from marl_zoo.kernels.native import Kernel, compile_kernels, kernel_if_possible
from marl_zoo.kernels.threads import launch


def gather_sum(start: np.ndarray, index: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out[i] = the sum of x[index[start[i]:start[i + 1]]]. `index` is int32.

    x and out are contiguous [row, batch], each float32 or float64. Sums have the wider precision.
    """
    batch = x.shape[1]
    if kernel := _gather_sum(x.itemsize, out.itemsize, 1 if batch % LANES else LANES):
        launch(kernel, start, batch / LANES, index, x, out, batch)
    else:
        out[...] = sp.csr_array((np.ones(len(index)), index, start), (len(out), len(x))) @ x


def project(
    start: np.ndarray, weights: np.ndarray, directions: np.ndarray, out: np.ndarray
) -> None:
    """out[p] = the sum of weights[owner of p, block * lane] * directions[block, p, lane]."""
    blocks = len(directions)
    launch(_project(), start, blocks / 2, weights, directions, directions.strides[0], blocks, out)


def sum_of_rows(
    start: Lanes, index: Lanes, i: Lanes, x: Lanes, stride: Lanes, kind: ir.Type, zero: Lanes
) -> Lanes:
    """In the code being written, the first columns of out[i] in `gather_sum`, as many as `zero`'s.

    The rows of x are `stride` bytes apart, and hold numbers of that kind.
    """

    def add(n: Lanes, total: Lanes) -> list[Lanes]:
        row = (index + n * 4).load(WORD).cast("zext", LONG)
        term = (x + row * stride).load(kind, zero.lanes)
        return [total + term.cast("fpext", zero.element)]

    return repeat(start[i], start[i + 1], add, zero)[0]


@functools.cache
def _gather_sum(given: int, wanted: int, lanes: int) -> Kernel | None:
    kinds = {4: FLOAT, 8: DOUBLE}

    def write(words: Lanes, _: Lanes, low: Lanes, high: Lanes) -> None:
        start, index, x, out, batch = map(words.__getitem__, range(5))
        wider = kinds[max(given, wanted)]

        def group(i: Lanes) -> None:
            def columns(b: Lanes) -> None:
                zero = constant(x.to, wider, [0.0] * lanes)
                first = x + b * given
                total = sum_of_rows(start, index, i, first, batch * given, kinds[given], zero)
                (out + (i * batch + b) * wanted).store(total.cast("fptrunc", kinds[wanted]))

            repeat(0, batch, columns, step=lanes)

        repeat(low, high, group)

    return kernel_if_possible(write)


@functools.cache
def _project() -> Kernel:
    def write(words: Lanes, _: Lanes, low: Lanes, high: Lanes) -> None:
        start, weights, directions, stride, blocks, out = map(words.__getitem__, range(6))

        def agent(i: Lanes) -> None:
            def parameter(p: Lanes) -> None:
                def add(b: Lanes, dot: Lanes) -> list[Lanes]:
                    weight = (weights + (i * blocks + b) * (4 * LANES)).load(FLOAT, LANES)
                    u = (directions + b * stride + p * (4 * LANES)).load(FLOAT, LANES)
                    return [fma(weight, u, dot)]

                (dot,) = repeat(0, blocks, add, constant(words.to, FLOAT, [0.0] * LANES))
                (out + p * 4).store(dot.total())

            repeat(start[i], start[i + 1], parameter)

        repeat(low, high, agent)

    return compile_kernels([write])[0]
