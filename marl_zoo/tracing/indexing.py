"""Operators that take an index: moving elements, looking them up, and summing them into rows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_zoo.tracing.nodes import Node, Table, UntraceableError
from marl_zoo.tracing.shadows import MAX_UNROLLED, Shadows, columns, row_axis

_FEW = 8  # Up to this many entries, choosing among them is faster than fetching for each lane.
_COMBINE = {"sum": "add", "amax": "maximum", "amin": "minimum"}
_COMPUTED = "uses an index that is computed as it runs"


class Scatter(NamedTuple):
    """`source` goes into `base` at `places`, which has the shape of `source`, along `dim`."""

    base: Tensor
    dim: int
    places: Tensor
    source: Tensor
    kind: str = "sum"
    include_self: bool = True
    alpha: float = 1


def as_scatter(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Scatter | None:
    if name in ("scatter_add", "scatter_reduce"):
        base, dim, index, source, *kind = args
        source = source[tuple(map(slice, index.shape))]
    elif name in ("index_add", "index_reduce"):
        base, dim, index, source, *kind = args
        index = index.view([-1 if k == dim % base.ndim else 1 for k in range(base.ndim)])
    elif name == "index_put" and any(args[3:]):
        if len(args[1]) > 1 or args[1][0].ndim != 1 or args[1][0].dtype == torch.bool:
            raise UntraceableError("accumulates by more than one list of rows")
        base, dim, kind = args[0], 0, []
        index = args[1][0].view(-1, *[1] * (base.ndim - 1))
        source = args[2].expand(len(index), *base.shape[1:])
    else:
        return None
    return Scatter(base, dim % base.ndim, index.expand_as(source), source, *kind, **kwargs)


def accumulate(shadows: Shadows, scatter: Scatter, out: Tensor) -> None:
    base, dim, index, source, kind, include_self, alpha = scatter
    if shadows.varies(index):
        raise UntraceableError(_COMPUTED)
    if kind not in _COMBINE:
        raise UntraceableError(f"has no kernel for {kind!r}")
    if not source.numel():
        shadows.writable(out).copy_(shadows.cells(base))
        return
    f, axis, targets = shadows.nodes, dim, index.numpy() % base.shape[dim]
    others = [shape[:dim] + shape[dim + 1 :] for shape in (base.shape, source.shape)]
    flat = others[0] != others[1] or math.prod(others[0]) > MAX_UNROLLED
    if flat:
        place = list(np.indices(targets.shape, sparse=True))
        place[dim] = targets
        targets = np.ravel_multi_index(place, base.shape)
    along = None if flat else axis
    rows, results = base.numel() if flat else base.shape[dim], []
    sources, bases = (shadows.read(x, x.shape, along) for x in (source, base))
    for target, term, start in zip(columns(targets, along), sources, bases, strict=True):
        term = f("mul", term, alpha)
        term = term if term.rows else f.make("copy", len(target), [term])
        total = f.make(kind, rows, [term], target.copy())
        if not include_self:
            total = f.where(np.bincount(target, minlength=rows) > 0, total, start)
        elif start.op != "number" or start.data != {"amax": -np.inf, "amin": np.inf}.get(kind):
            total = f(_COMBINE[kind], total, start)
        results.append(total)
    shadows.write(out, along, results)


def move(
    shadows: Shadows, func: Any, holders: Sequence[int], args: list[Any], kwargs: Any, out: Tensor
) -> None:
    """Runs the operator on cells. Constants, which the real result holds, are cells of zero."""

    def cells(x: Any) -> Any:
        if isinstance(x, list | tuple):
            return list(map(cells, x))
        return shadows.cells(x).clone() if isinstance(x, Tensor) else 0

    name = func.__name__.partition(".")[0]
    indices = [x for k, given in enumerate(args) if k not in holders for x in _each(given)]
    if any(map(shadows.varies, indices)):
        if name.startswith("index_put") and len(indices) == 1 and not args[2].ndim:
            _fill_where(shadows, args[0], indices[0], args[2], out)
        elif name in ("index", "index_select", "gather", "take"):
            _look_up(shadows, func, name, args, out)
        else:
            raise UntraceableError(_COMPUTED)
        return
    if kwargs.get("reduce"):
        raise UntraceableError("has no kernel with `reduce`")
    given = args[:2] if name == "constant_pad_nd" else args
    moved = func(*(cells(x) if k in holders else x for k, x in enumerate(given)), **kwargs)
    shadows.writable(out).copy_(moved)


def _each(given: Any) -> Sequence[Any]:
    return given if isinstance(given, list | tuple) else [given]


def _fill_where(shadows: Shadows, x: Tensor, mask: Tensor, value: Tensor, out: Tensor) -> None:
    """x[mask] = value"""
    if mask.dtype != torch.bool or mask.shape != x.shape:
        raise UntraceableError(_COMPUTED)
    axis = row_axis(x.shape)
    parts = zip(*(shadows.read(y, x.shape, axis) for y in (mask, value, x)), strict=True)
    shadows.write(out, axis, [shadows.nodes("where", *part) for part in parts])


def _look_up(shadows: Shadows, func: Any, name: str, args: list[Any], out: Tensor) -> None:
    """table[index], where the index is computed."""
    table, f, axis = args[0], shadows.nodes, row_axis(out.shape)
    if name == "index":
        indices = dict(enumerate(args[1]))
    else:
        table = table.flatten() if name == "take" else table
        indices = {0 if name == "take" else args[1] % table.ndim: args[-1]}
    computed = {dim: index for dim, index in indices.items() if shadows.varies(index)}
    if any(index.dtype == torch.bool for index in computed.values()):
        raise UntraceableError("picks rows by a mask that is computed as it runs")

    def at(x: Tensor, replaced: dict[int, Tensor]) -> Tensor:
        every = list((indices | replaced).values())
        return func(x, every) if name == "index" else func(x, *args[1:-1], *every)

    zeros = {dim: torch.zeros_like(index) for dim, index in computed.items()}
    places: list[list[Node]] = []
    for dim, index in computed.items():
        # Looking up each element's own number in the index shows where that element ends up.
        shape = [index.numel() if k == dim else size for k, size in enumerate(table.shape)]
        along = [-1 if k == dim else 1 for k in range(table.ndim)]
        numbers = torch.arange(index.numel()).view(index.shape)
        spread = at(index.flatten().view(along).expand(shape), zeros | {dim: numbers})
        cells = shadows.cells(index).flatten().view(along).expand(shape)
        shadows.writable(spread).copy_(at(cells, zeros | {dim: numbers}))
        places.append(shadows.read(spread, out.shape, axis))
    sizes, varies = tuple(table.shape[dim] for dim in computed), shadows.varies(table)
    if len(sizes) == 1 and sizes[0] <= (MAX_UNROLLED if varies else _FEW):
        results = [f.constant(np.array([np.nan]))] * len(places[0])
        wrapped = [f("where", f("lt", x, 0), f("add", x, sizes[0]), x) for x in places[0]]
        for k in range(sizes[0]):
            entry = {dim: index + k for dim, index in zeros.items()}
            option = at(table, entry)
            shadows.writable(option).copy_(at(shadows.cells(table), entry))
            parts = zip(wrapped, shadows.read(option, out.shape, axis), results, strict=True)
            results = [f("where", f("eq", x, k), value, rest) for x, value, rest in parts]
    elif varies:
        raise UntraceableError(f"{_COMPUTED}, on values that are too")
    elif max(sizes) > 2**24 or table.numel() >= 2**31:
        raise UntraceableError("has a table with over 16,777,216 entries along the computed index")
    else:
        numbers = torch.arange(table.numel(), dtype=torch.int32).view(table.shape)
        values = f.table(table.numpy())
        shape = [
            tuple(f.constant(np.array([measure(dim)])) for dim in computed)
            for measure in (numbers.size, numbers.stride)
        ]
        results = [
            f.make("lookup", len(base), place, Table(values, base.copy(), *shape))
            for base, *place in zip(columns(at(numbers, zeros).numpy(), axis), *places, strict=True)
        ]
    shadows.write(out, axis, results)
