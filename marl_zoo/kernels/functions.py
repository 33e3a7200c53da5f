"""Elementary functions on lanes, as interpolants good to float32 rounding.

A NaN comes out as NaN, so that divergence is never hidden.
"""

import math
from typing import Any

from marl_zoo.kernels.lanes import FLOAT, WORD, Lanes, fma, intrinsic, where

# (2^r - 1) / r on [-1/2, 1/2]
_EXP2 = (0.00015453632, 0.00133908753, 0.00961808139, 0.0555035709, 0.240226508, 0.693147188)
# sin(r) / r in r^2, on [-pi/2, pi/2]
_SIN = (2.60510763e-06, -0.000198090174, 0.00833305017, -0.166666579, 1.0)
# log(1 + r) / r with 1 + r in [1/sqrt(2), sqrt(2)]
_LOG = (
    0.0853331305, -0.142692582, 0.149774013, -0.165779929, 0.199559334,
    -0.250013522, 0.333341933, -0.499999964, 1.0,
)  # fmt: skip
_ROUNDER = 1.5 * 2**23  # Adding it leaves a whole number in the low bits of a float32.

sqrt, absolute, copysign = intrinsic("sqrt"), intrinsic("fabs"), intrinsic("copysign")
rint, floor, ceil, trunc = map(intrinsic, ("rint", "floor", "ceil", "trunc"))


def bits_of(x: Lanes) -> Lanes:
    return x.cast("bitcast", WORD)


def from_bits(n: Lanes) -> Lanes:
    return n.cast("bitcast", FLOAT)


def polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    result: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        result = fma(result, x, coefficient)
    return result


def at_least(x: Lanes, low: Any) -> Lanes:
    """One instruction, which keeps a NaN in x but not in the limit."""
    return where(x < low, low, x)


def at_most(x: Lanes, high: Any) -> Lanes:
    return where(x > high, high, x)


def maximum(a: Lanes, b: Lanes) -> Lanes:
    return where(b.compare("!=", b), b, at_least(a, b))


def minimum(a: Lanes, b: Lanes) -> Lanes:
    return where(b.compare("!=", b), b, at_most(a, b))


def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """exp(x) is (1 + the first) times the second: 0 below -87.7, and infinite above 88.4."""
    scaled = at_most(at_least(x * (1 / math.log(2)), -127.0), 128.0)
    shifted = scaled + (_ROUNDER + 127)
    rest = scaled - (shifted - (_ROUNDER + 127))
    return polynomial(rest, _EXP2) * rest, from_bits(bits_of(shifted) << 23)


def exp(x: Lanes) -> Lanes:
    small, power = _exp_parts(x)
    return (small + 1.0) * power


def expm1(x: Lanes) -> Lanes:
    small, power = _exp_parts(x)
    return where(x > 20.0, (small + 1.0) * power, fma(small, power, power - 1.0))


def positive_log(x: Lanes) -> Lanes:
    """For positive, normal x."""
    shifted = bits_of(x) + (0x3F800000 - 0x3F3504F3)
    rest = from_bits((shifted & 0x007FFFFF) + 0x3F3504F3) - 1.0
    exponent = (shifted >> 23).cast("sitofp", FLOAT) - 127.0
    return fma(exponent, math.log(2), polynomial(rest, _LOG) * rest)


def log(x: Lanes) -> Lanes:
    unusual = where(x < 0.0, math.nan, where(x.compare("==", 0.0), -math.inf, x))
    return where((x > 0.0) & (x < math.inf), positive_log(x), unusual)


def log1p(x: Lanes) -> Lanes:
    """The logarithm of 1 + x as rounded, corrected for that rounding."""
    near = x + 1.0
    return log(near) + where(absolute(x) < 0.5, (x - (near - 1.0)) * (1.0 - x), 0.0)


def _wave(x: Lanes, quarter: float) -> Lanes:
    """sin(x + quarter * pi), for a quarter of 0 or 1/2."""
    turns = rint(fma(x, 1 / math.pi, quarter))
    back = turns - quarter if quarter else turns
    rest = fma(back, 3.140625 - math.pi, fma(back, -3.140625, x))
    return from_bits(
        bits_of(polynomial(rest * rest, _SIN) * rest) ^ bits_of(turns + _ROUNDER) << 31
    )


def sin(x: Lanes) -> Lanes:
    return _wave(x, 0.0)


def cos(x: Lanes) -> Lanes:
    return _wave(x, 0.5)


def tanh(x: Lanes) -> Lanes:
    small, power = _exp_parts(absolute(x) * -2.0)
    less = fma(small, power, power - 1.0)
    return copysign(less / (less + 2.0), x)


def power(x: Lanes, y: Lanes) -> Lanes:
    size = exp(y * log(absolute(x)))
    odd = floor(y * 0.5).compare("!=", y * 0.5)
    negative = where(floor(y).compare("==", y), where(odd, -size, size), math.nan)
    return where(y.compare("==", 0.0), 1.0, where(x < 0.0, negative, size))
