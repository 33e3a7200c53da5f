"""Elementary functions on lanes, as interpolants good to float32 rounding.

Where an interpolant is not good enough, the C library takes over for those lanes. A NaN comes out
as NaN, so that divergence is never hidden.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from marl_zoo.kernels import libm
from marl_zoo.kernels.lanes import FLOAT, WORD, Lanes, alike, fma, intrinsic, rarely, where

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
_LEAST_NORMAL = 2.0**-126
_WAVE_RANGE = 1e4  # Within it, two terms of pi reduce an angle well enough.

sqrt = intrinsic("sqrt")
absolute = intrinsic("fabs")
copysign = intrinsic("copysign")
rint, floor, ceil, trunc = map(intrinsic, ("rint", "floor", "ceil", "trunc"))
_exact_fma = intrinsic("fma")  # Rounds once, even on a processor with no instruction for that.


def bits_of(x: Lanes) -> Lanes:
    return x.cast("bitcast", WORD)


def from_bits(n: Lanes) -> Lanes:
    return n.cast("bitcast", FLOAT)


def polynomial(x: Lanes, coefficients: Sequence[float | Lanes]) -> Lanes:
    result: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        result = fma(result, x, coefficient)
    return result


def except_in(hard: Lanes, usual: Lanes, careful: Callable[[], Lanes]) -> Lanes:
    """`usual`, but `careful()` in the `hard` lanes. So no lane depends on its neighbours."""
    usual = usual.widened(hard.lanes)
    return rarely(hard.any(), usual, lambda: where(hard, careful(), usual))


def _is_whole(x: Lanes) -> Lanes:
    return floor(x).compare("==", x)


def at_least(x: Lanes, low: Any) -> Lanes:
    """One instruction, which keeps a NaN in x but not in the limit."""
    return where(x < low, low, x)


def at_most(x: Lanes, high: Any) -> Lanes:
    return where(x > high, high, x)


def maximum(a: Lanes, b: Lanes) -> Lanes:
    return where(b.compare("!=", b), b, at_least(a, b))


def minimum(a: Lanes, b: Lanes) -> Lanes:
    return where(b.compare("!=", b), b, at_most(a, b))


def _exp_split(x: Lanes, most: float, bias: int) -> tuple[Lanes, Lanes]:
    """exp(x) = (1 + the first) * 2^n, with |n| <= most. The second's low bits are n + bias."""
    scaled = at_most(at_least(x * (1 / math.log(2)), -most), most)
    shifted = scaled + (_ROUNDER + bias)
    rest = scaled - (shifted - (_ROUNDER + bias))
    return polynomial(rest, _EXP2) * rest, bits_of(shifted)


def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """For |x| < 87, exp(x) is (1 + the first) times the second. Below that, the second is 0."""
    small, exponent = _exp_split(x, most=127.0, bias=127)
    return small, from_bits(exponent << 23)


def exp(x: Lanes) -> Lanes:
    """2^n comes as two factors, so that the product can be subnormal, or nearly infinite."""
    small, both = _exp_split(x, most=160.0, bias=2 * 127)
    first = both >> 1
    return (small + 1.0) * from_bits(first << 23) * from_bits((both - first) << 23)


def expm1(x: Lanes) -> Lanes:
    small, power = _exp_parts(x)
    return except_in(x > 20.0, fma(small, power, power - 1.0), lambda: exp(x))


def positive_log(x: Lanes) -> Lanes:
    """For positive, normal x."""
    shifted = bits_of(x) + (0x3F800000 - 0x3F3504F3)
    rest = from_bits((shifted & 0x007FFFFF) + 0x3F3504F3) - 1.0
    exponent = (shifted >> 23).cast("sitofp", FLOAT) - 127.0
    return fma(exponent, math.log(2), polynomial(rest, _LOG) * rest)


def log(x: Lanes) -> Lanes:
    def unusual() -> Lanes:
        tiny = positive_log(x * 2.0**24) - 24 * math.log(2)
        not_positive = where(x.compare("==", 0.0), -math.inf, math.nan)
        return where(x > 0.0, where(x < 1.0, tiny, x), not_positive)

    is_normal = x.compare(">=", _LEAST_NORMAL) & (x < math.inf)
    return except_in(~is_normal, positive_log(x), unusual)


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
    return except_in(absolute(x) > _WAVE_RANGE, _wave(x, 0.0), lambda: libm.call("sin", x))


def cos(x: Lanes) -> Lanes:
    return except_in(absolute(x) > _WAVE_RANGE, _wave(x, 0.5), lambda: libm.call("cos", x))


def tanh(x: Lanes) -> Lanes:
    small, power = _exp_parts(absolute(x) * -2.0)
    less = fma(small, power, power - 1.0)
    return copysign(less / (less + 2.0), x)


def power(x: Lanes, y: Lanes) -> Lanes:
    """With a whole base or exponent, the result may be one that people count on being exact."""
    x, y = alike(x, y)
    exponent = y * positive_log(x)
    is_plain = (x > _LEAST_NORMAL) & (absolute(exponent) < 16.0)
    hard = ~is_plain | _is_whole(x) | _is_whole(y)
    usual = where(x.compare("==", 0.0), 0.0, exp(exponent))
    hard = hard & ~(x.compare("==", 0.0) & (y > 0.0))  # Common, and 0.
    return except_in(hard, usual, lambda: libm.call("pow", x, y))


def fmod(a: Lanes, b: Lanes) -> Lanes:
    """a - b * trunc(a / b), exactly. It has the sign of a."""
    size, divisor = alike(absolute(a), absolute(b))
    quotient = floor(size / divisor)
    rest = _exact_fma(-quotient, divisor, size)
    rest = where(rest < 0.0, rest + divisor, rest)  # The quotient was rounded up to a whole number.
    is_plain = (quotient < 2.0**23) & (divisor < math.inf)
    return except_in(~is_plain, copysign(rest, a), lambda: libm.call("fmod", a, b))


def remainder(a: Lanes, b: Lanes) -> Lanes:
    """Python's a % b, which has the sign of b."""
    rest = fmod(a, b)
    return where(_opposes(rest, b), rest + b, rest)


def floor_divide(a: Lanes, b: Lanes) -> Lanes:
    """Python's a // b. floor(a / b) is too large if the division rounds up to a whole number."""
    rest = fmod(a, b)
    towards_zero = rint((a - rest) / b)
    quotient = where(_opposes(rest, b), towards_zero - 1.0, towards_zero)
    return where(b.compare("==", 0.0), a / b, quotient)


def _opposes(rest: Lanes, b: Lanes) -> Lanes:
    return rest.compare("!=", 0.0) & ((rest < 0.0) ^ (b < 0.0))
