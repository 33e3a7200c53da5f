"""The code for each elementwise node. Tests give masks, and all else float32."""

import operator
from collections.abc import Callable

from marl_zoo.kernels import functions as f
from marl_zoo.kernels.lanes import Lanes, intrinsic, where


def number(x: Lanes) -> Lanes:
    return x if x.is_float else where(x, 1.0, 0.0)


def truth(x: Lanes) -> Lanes:
    return x.compare("!=", 0.0) if x.is_float else x


def _floor_divide(a: Lanes, b: Lanes) -> Lanes:
    """The quotient may have been rounded up to a whole number, which the exact rest shows."""
    quotient = f.floor(a / b)
    return where(intrinsic("fma")(-quotient, b, a) * b < 0.0, quotient - 1.0, quotient)


_ON_NUMBERS: dict[str, Callable[..., Lanes]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "lt")},
    **{op: getattr(f, op) for op in ("floor", "ceil", "trunc", "sqrt", "maximum", "minimum")},
    **{op: getattr(f, op) for op in ("exp", "expm1", "log", "log1p", "sin", "cos", "tanh")},
    "copy": lambda x: x,
    "div": operator.truediv,
    "floor_divide": _floor_divide,
    "abs": f.absolute,
    "round": f.rint,
    "pow": f.power,
    "at_least": f.at_least,
    "at_most": f.at_most,
    "le": lambda a, b: a.compare("<=", b),
    "eq": lambda a, b: a.compare("==", b),
    "ne": lambda a, b: a.compare("!=", b),
}
_ON_TRUTHS: dict[str, Callable[..., Lanes]] = {
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
}


def operate(op: str, operands: list[Lanes]) -> Lanes:
    if op == "where":
        return where(truth(operands[0]), *map(number, operands[1:]))
    if op in _ON_TRUTHS:
        return _ON_TRUTHS[op](*map(truth, operands))
    return _ON_NUMBERS[op](*map(number, operands))
