"""What each of torch's operators means, by its name in ATen.

`ELEMENTWISE` rules build nodes with `f(op, *operands)`. `REWRITES` restate an operator in torch,
out of simpler ones. `MOVES` only rearrange elements, so they are run on the cells themselves.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from marl_zoo.tracing.nodes import Node, Nodes, UntraceableError
from marl_zoo.tracing.shadows import MAX_UNROLLED, row_axis

# Each with the positions of the arguments that hold the elements.
MOVES = {
    **dict.fromkeys(("clone", "cat", "stack", "repeat", "roll", "flip", "tril", "triu"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "take", "constant_pad_nd"), (0,)),
    **dict.fromkeys(("index_fill", "index_copy", "scatter"), (0, 3)),
    "index_put": (0, 2),
}
TESTS = ("lt", "le", "eq", "ne", "and", "or", "xor", "not")
# Their results take only a shape from their argument.
FACTORIES = {
    *(f"{name}_like" for name in ("empty", "zeros", "ones", "full")),
    *(f"new_{name}" for name in ("empty", "empty_strided", "zeros", "ones", "full")),
    "is_same_size",
}


def _divide(f: Nodes, a: Node, b: Any, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":
        return f("floor_divide", a, b)
    return f("trunc", f("div", a, b)) if rounding_mode else f("div", a, b)


def _power(f: Nodes, a: Any, b: Any) -> Node:
    exponent = b.data if isinstance(b, Node) and b.op == "number" else b
    if isinstance(exponent, Node) or abs(exponent) not in (0.5, 1, 2, 3, 4):
        return f("pow", a, b)
    factors = [f("sqrt", a)] if abs(exponent) == 0.5 else [a] * int(abs(exponent))
    result = functools.reduce(lambda x, y: f("mul", x, y), factors)
    return result if exponent > 0 else f("div", 1, result)


def _clamp(f: Nodes, x: Node, min: Any = None, max: Any = None) -> Node:
    x = x if min is None else f("maximum", x, min)
    return x if max is None else f("minimum", x, max)


def _softplus(f: Nodes, x: Node, beta: float = 1, threshold: float = 20) -> Node:
    scaled = f("mul", x, beta)
    return f("where", f("lt", threshold, scaled), x, f("div", f("log1p", f("exp", scaled)), beta))


def _sigmoid(f: Nodes, x: Node) -> Node:
    return f("div", 1, f("add", f("exp", f("neg", x)), 1))


def _same(op: str) -> Callable[..., Node]:
    return lambda f, *operands: f(op, *operands)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{op: _same(op) for op in ("mul", "neg", "abs", "floor", "ceil", "trunc", "floor_divide")},
    **{op: _same(op) for op in ("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tanh")},
    **{op: _same(op) for op in ("lt", "le", "eq", "ne", "where", "maximum", "minimum")},
    **{
        f"{kind}_{op}": _same(op)
        for kind in ("logical", "bitwise")
        for op in ("and", "or", "xor", "not")
    },
    "gt": lambda f, a, b: f("lt", b, a),
    "ge": lambda f, a, b: f("le", b, a),
    "add": lambda f, a, b, alpha=1: f("add", a, f("mul", b, alpha)),
    "sub": lambda f, a, b, alpha=1: f("sub", a, f("mul", b, alpha)),
    "rsub": lambda f, a, b, alpha=1: f("sub", b, f("mul", a, alpha)),
    "div": _divide,
    "remainder": lambda f, a, b: f("sub", a, f("mul", f("floor_divide", a, b), b)),
    "fmod": lambda f, a, b: f("sub", a, f("mul", f("trunc", f("div", a, b)), b)),
    "frac": lambda f, x: f("sub", x, f("trunc", x)),
    "round": lambda f, x, decimals=0: f(
        "div", f("round", f("mul", x, 10.0**decimals)), 10.0**decimals
    ),
    "pow": _power,
    "reciprocal": lambda f, x: f("div", 1, x),
    "rsqrt": lambda f, x: f("div", 1, f("sqrt", x)),
    "hypot": lambda f, a, b: f("sqrt", f("add", f("mul", a, a), f("mul", b, b))),
    "exp2": lambda f, x: f("exp", f("mul", x, math.log(2))),
    "log2": lambda f, x: f("div", f("log", x), math.log(2)),
    "log10": lambda f, x: f("div", f("log", x), math.log(10)),
    "tan": lambda f, x: f("div", f("sin", x), f("cos", x)),
    "sign": lambda f, x: f("sub", f("lt", 0, x), f("lt", x, 0)),
    "isnan": lambda f, x: f("ne", x, x),
    "sigmoid": _sigmoid,
    "silu": lambda f, x: f("mul", x, _sigmoid(f, x)),
    "softplus": _softplus,
    "relu": lambda f, x: f("maximum", x, 0),
    "leaky_relu": lambda f, x, slope=0.01: f("where", f("lt", x, 0), f("mul", x, slope), x),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda f, x, high: _clamp(f, x, None, high),
    "hardtanh": lambda f, x, low=-1, high=1: _clamp(f, x, low, high),
    "lerp": lambda f, a, b, share: f("add", a, f("mul", share, f("sub", b, a))),
    "addcmul": lambda f, x, a, b, value=1: f("add", x, f("mul", f("mul", a, value), b)),
    "addcdiv": lambda f, x, a, b, value=1: f("add", x, f("div", f("mul", a, value), b)),
    "masked_fill": lambda f, x, mask, value: f("where", mask, value, x),
    "_to_copy": lambda f, x, **_: x,
    "copy": lambda f, _, x, non_blocking=False: x,
    "fill": lambda f, _, x: x,
    "zero": lambda f, _: 0,
}
ELEMENTWISE["sgn"] = ELEMENTWISE["sign"]


def _reduction(kind: str) -> Callable[..., Tensor]:
    pairwise: Any = {
        "sum": torch.add,
        "prod": torch.mul,
        "amax": torch.maximum,
        "amin": torch.minimum,
    }

    def reduce(x: Tensor, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
        given = [dim] if isinstance(dim, int) else dim or range(x.ndim)
        x = x.long() if x.dtype == torch.bool else x
        for axis in sorted((axis % x.ndim for axis in given), reverse=True):
            _require_not_batch(x, axis)
            unrolled = row_axis(x.shape) not in (axis, None) or kind == "prod"
            if unrolled and 0 < x.shape[axis] <= MAX_UNROLLED:
                x = functools.reduce(pairwise[kind], x.unbind(axis)).unsqueeze(axis)
            else:
                shape = [1 if k == axis else size for k, size in enumerate(x.shape)]
                group = torch.arange(math.prod(shape)).view(shape).expand_as(x).flatten()
                start = x.new_zeros(math.prod(shape))
                x = start.scatter_reduce(0, group, x.flatten(), kind, include_self=False).view(
                    shape
                )
        return x

    return reduce


def _require_not_batch(x: Tensor, axis: int) -> None:
    if x.ndim > 1 and axis % x.ndim == x.ndim - 1 and x.shape[-1] == 1:
        raise UntraceableError("works along the batch axis")


def _short(x: Tensor, dim: int | None) -> Sequence[Tensor]:
    if dim is None or x.shape[dim] > MAX_UNROLLED:
        raise UntraceableError(f"works along an axis longer than {MAX_UNROLLED}")
    _require_not_batch(x, dim)
    return x.unbind(dim)


def _extreme(better: Callable[..., Tensor]) -> Callable[..., tuple[Tensor, Tensor]]:
    def find(x: Tensor, dim: int | None = None, keepdim: bool = False) -> tuple[Tensor, Tensor]:
        best, *others = _short(x, dim)
        place = torch.zeros_like(best, dtype=torch.int64)
        for k, other in enumerate(others, 1):
            wins = better(other, best)
            best, place = other.where(wins, best), torch.where(wins, k, place)
        return best, place

    return find


def _running(pairwise: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def run(x: Tensor, dim: int, **_: Any) -> Tensor:
        totals = list(_short(x.long() if x.dtype == torch.bool else x, dim))
        for k in range(1, len(totals)):
            totals[k] = pairwise(totals[k - 1], totals[k])
        return torch.stack(totals, dim)

    return run


def _product(a: Tensor, b: Tensor) -> Tensor:
    return (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)


def sparse_product(matrix: Tensor, x: Tensor) -> Tensor:
    """A constant matrix[row, row] times x[row, ...], as a sum over its non-zero entries."""
    entries = matrix.to_sparse_coo().coalesce()
    (target, source), weights = entries.indices(), entries.values()
    return x.new_zeros(len(matrix), x.shape[1]).index_add(0, target, weights[:, None] * x[source])


def _softmax(x: Tensor, dim: int, _: bool = False) -> Tensor:
    weights = (x - x.amax(dim, True)).exp()
    return weights * weights.sum(dim, True).reciprocal()


def _log_softmax(x: Tensor, dim: int, _: bool = False) -> Tensor:
    shifted = x - x.amax(dim, True)
    return shifted - shifted.exp().sum(dim, True).log()


def _norm(x: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    if order == math.inf:
        return x.abs().amax(dim or ())
    return x.abs().pow(order).sum(dim).pow(1 / order)


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    total = x.sum(dim)
    return total / (x.numel() // total.numel())


def _buckets(x: Tensor, limits: Tensor, right: bool = False, **_: Any) -> Tensor:
    if len(limits) > MAX_UNROLLED:
        raise UntraceableError(f"has more than {MAX_UNROLLED} limits")
    return sum((x >= limit if right else x > limit for limit in limits), torch.zeros_like(x))


# A rewrite's result is reshaped and converted to match the real one.
REWRITES: dict[str, Callable[..., Any]] = {
    **{kind: _reduction(kind) for kind in ("sum", "prod", "amax", "amin")},
    "any": lambda x, *how: _reduction("amax")(x != 0, *how),
    "all": lambda x, *how: _reduction("amin")(x != 0, *how),
    "mean": _mean,
    "max": _extreme(torch.gt),
    "min": _extreme(torch.lt),
    "argmax": lambda *given: _extreme(torch.gt)(*given)[1],
    "argmin": lambda *given: _extreme(torch.lt)(*given)[1],
    "cumsum": _running(torch.add),
    "cumprod": _running(torch.mul),
    "mm": _product,
    "bmm": _product,
    "addmm": lambda x, a, b, beta=1, alpha=1: beta * x + alpha * (a @ b),
    "baddbmm": lambda x, a, b, beta=1, alpha=1: beta * x + alpha * (a @ b),
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "linalg_vector_norm": _norm,
    "bucketize": _buckets,
}
