"""The size |z| of a standard normal number, from the mass t = P(|Z| > |z|) that lies beyond it.

Two interpolants give |z| / (1 - t), both to float32 rounding. One runs on any processor. The other
takes half the time, on one that can keep a table in a register.
"""

import functools
from statistics import NormalDist

import numpy as np
from llvmlite import ir

from marl_zoo.kernels.functions import (
    bits_of,
    except_in,
    from_bits,
    polynomial,
    positive_log,
    sqrt,
)
from marl_zoo.kernels.lanes import FLOAT, LANES, Lanes, constant, rarely, where
from marl_zoo.kernels.native import has_feature

# In w = -log(t (2 - t)), as Giles (2011) proposes: in w - 2.5 up to w = 5, in sqrt(w) - 3.5 beyond.
_CENTRE = (
    3.19696802e-08, 4.83978825e-07, -4.88579604e-06, -6.19474573e-06, 0.000308741177,
    -0.00177308282, -0.0059076601, 0.348802717, 2.12331347,
)  # fmt: skip
_TAIL = (
    4.71837578e-05, 2.01504266e-05, -0.000407669447, 0.000733086928, -0.0008975173,
    0.00147906032, -0.00293613226, 0.00464696958, 1.42463606, 4.71708875,
)  # fmt: skip
_DEGREE = 6  # Of the polynomial for one octave of t.
_EXPONENT_BIAS = 127


def size_beyond(t: Lanes) -> Lanes:
    """For t from 2^-32 to 1."""
    if t.lanes != LANES or not has_feature("avx512f"):
        return _by_logarithm(t) * (1.0 - t)
    return except_in(t < 2.0**-LANES, _by_octave(t), lambda: _by_logarithm(t)) * (1.0 - t)


def _by_logarithm(t: Lanes) -> Lanes:
    w = 0.0 - positive_log(t * (2.0 - t))
    centre = polynomial(w - 2.5, _CENTRE)
    return rarely(
        (w > 5.0).any(), centre, lambda: where(w < 5.0, centre, polynomial(sqrt(w) - 3.5, _TAIL))
    )


def _by_octave(t: Lanes) -> Lanes:
    """t = m 2^e with 1 <= m < 2. Each of the 16 highest e has its polynomial in m - 1.5."""
    exponent = bits_of(t) >> 23
    mantissa = from_bits((bits_of(t) & 0x007FFFFF) | 0x3F800000)
    return polynomial(mantissa - 1.5, [_look_up(row, exponent) for row in _octaves()])


def _look_up(table: np.ndarray, index: Lanes) -> Lanes:
    """table[index % 16] in each of 16 lanes, by one instruction of AVX-512."""
    to = index.to
    given = [constant(to, FLOAT, table.tolist()).value, index.value]
    signature = ir.FunctionType(given[0].type, [x.type for x in given])
    permute = to.module.declare_intrinsic("llvm.x86.avx512.permvar.sf.512", fnty=signature)
    return Lanes(to, to.call(permute, given))


@functools.cache
def _octaves() -> np.ndarray:
    """[power from the highest, biased exponent % 16], fitted at Chebyshev's points."""
    points = np.polynomial.chebyshev.chebpts1(_DEGREE + 1) / 2
    coefficients = np.zeros((_DEGREE + 1, LANES), np.float32)
    for exponent in range(-LANES, 0):
        masses = (points + 1.5) * 2.0**exponent
        ratios = [-NormalDist().inv_cdf(t / 2) / (1 - t) for t in masses]
        coefficients[:, (exponent + _EXPONENT_BIAS) % LANES] = np.polyfit(points, ratios, _DEGREE)
    return coefficients
