"""Elementary functions on lanes, as Chebyshev interpolants good to float32 rounding.

A NaN in the first argument comes out as NaN, so that divergence is never hidden.
"""

import math

from marl_zoo.kernels.lanes import Lanes, bits_of, fill, fma, from_bits, rint, to_float, where
from marl_zoo.kernels.launch import inline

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


@inline
def polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    result = fill(coefficients[0])
    for n in range(1, len(coefficients)):
        result = fma(result, x, coefficients[n])
    return result


@inline
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return where(a < b, b, a)


@inline
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return where(b < a, b, a)


@inline
def exp(x: Lanes) -> Lanes:
    """For x <= 0. Exactly zero below -60, which keeps slow subnormal numbers out of the state."""
    scaled = x * (1 / math.log(2))
    whole = rint(scaled)
    rest = scaled - whole
    power = from_bits((bits_of(whole + _ROUNDER) + 127) << 23)
    return where(x < -60.0, 0.0, fma(polynomial(rest, _EXP2), rest, 1.0) * power)


@inline
def log(x: Lanes) -> Lanes:
    """For positive, normal x."""
    shifted = bits_of(x) + (0x3F800000 - 0x3F3504F3)
    rest = from_bits((shifted & 0x007FFFFF) + 0x3F3504F3) - 1.0
    return fma(to_float(shifted >> 23) - 127.0, math.log(2), polynomial(rest, _LOG) * rest)


@inline
def sin(x: Lanes) -> Lanes:
    turns = rint(x * (1 / math.pi))
    rest = fma(turns, 3.140625 - math.pi, fma(turns, -3.140625, x))
    sign = bits_of(turns + _ROUNDER) << 31
    return from_bits(bits_of(polynomial(rest * rest, _SIN) * rest) ^ sign)


@inline
def tanh(x: Lanes) -> Lanes:
    decay = exp(from_bits(bits_of(x) & 0x7FFFFFFF) * -2.0)
    return from_bits(bits_of((1.0 - decay) / (1.0 + decay)) ^ (bits_of(x) & 0x80000000))
