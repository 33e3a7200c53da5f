"""Sixteen batch entries as one Numba value, which LLVM keeps in vector registers.

The batch loop is only 16 to 64 long. At that length the auto-vectoriser spends more on alias
checks and remainders than on arithmetic, so the kernels state their vectors outright. LLVM lowers
them to whatever width the processor has. Arrays passed to `load` and `store` are C-contiguous
float32 [row, batch], with the batch a multiple of `LANES`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
Lanes = Any  # Exists only inside compiled code.


def padded(batch: int) -> int:
    return -(-batch // LANES) * LANES


def buffer(rows: int, batch: int) -> np.ndarray:
    """Zeros [rows, batch] on a cache-line boundary, so that no vector straddles two lines."""
    flat = np.zeros(rows * batch + LANES, np.float32)
    skip = -flat.ctypes.data // 4 % LANES
    return flat[skip : skip + rows * batch].reshape(rows, batch)


class _Vector(types.Type):
    def __init__(self, scalar: types.Type, bits: ir.Type) -> None:
        self.scalar, self.llvm = scalar, ir.VectorType(bits, LANES)
        super().__init__(name=f"lanes({scalar})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


_FLOATS = _Vector(types.float32, ir.FloatType())
_WORDS = _Vector(types.uint32, ir.IntType(32))
_MASK = _Vector(types.boolean, ir.IntType(1))


def _broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: _Vector) -> Any:
    if isinstance(given, _Vector):
        return value
    scalar = context.cast(builder, value, given, wanted.scalar)
    first = builder.insert_element(wanted.llvm(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _WORDS.llvm([0] * LANES))


def _lanewise(emit: Callable[..., Any], takes: list[_Vector], gives: types.Type) -> Any:
    """An intrinsic that emits `emit(builder, *vectors)`; scalar arguments fill every lane."""

    def typed(*given: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            rows = zip(values, given, takes, strict=True)
            return emit(builder, *(_broadcast(context, builder, *row) for row in rows))

        return gives(*given), generate

    by_arity = [
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
    ]
    return intrinsic(by_arity[len(takes) - 1])


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS.llvm, [_FLOATS.llvm] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, values)

    return emit


def _operator(symbol: Any, emit: Callable[..., Any], takes: _Vector, gives: _Vector) -> None:
    operation = _lanewise(emit, [takes, takes], gives)

    @overload(symbol, jit_options={"forceinline": True})
    def _(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba wants this signature and the lambda's to match, annotations included.
        return (lambda a, b: operation(a, b)) if takes in (a, b) else None


_operator(operator.add, ir.IRBuilder.fadd, _FLOATS, _FLOATS)
_operator(operator.sub, ir.IRBuilder.fsub, _FLOATS, _FLOATS)
_operator(operator.mul, ir.IRBuilder.fmul, _FLOATS, _FLOATS)
_operator(operator.truediv, ir.IRBuilder.fdiv, _FLOATS, _FLOATS)
_operator(operator.lt, lambda to, a, b: to.fcmp_ordered("<", a, b), _FLOATS, _MASK)
_operator(operator.add, ir.IRBuilder.add, _WORDS, _WORDS)
_operator(operator.mul, ir.IRBuilder.mul, _WORDS, _WORDS)
_operator(operator.xor, ir.IRBuilder.xor, _WORDS, _WORDS)
_operator(operator.and_, ir.IRBuilder.and_, _WORDS, _WORDS)
_operator(operator.lshift, ir.IRBuilder.shl, _WORDS, _WORDS)
_operator(operator.rshift, ir.IRBuilder.lshr, _WORDS, _WORDS)


def _total(builder: Any, x: Any) -> Any:
    half = LANES // 2
    while half:
        upper = _WORDS.llvm([(lane + half) % LANES for lane in range(LANES)])
        x = builder.fadd(x, builder.shuffle_vector(x, x, upper))
        half //= 2
    return builder.extract_element(x, ir.IntType(32)(0))


def _any(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


fill = _lanewise(lambda _, x: x, [_FLOATS], _FLOATS)
fma = _lanewise(_llvm("fmuladd"), [_FLOATS] * 3, _FLOATS)  # a * b + c
sqrt = _lanewise(_llvm("sqrt"), [_FLOATS], _FLOATS)
rint = _lanewise(_llvm("rint"), [_FLOATS], _FLOATS)
where = _lanewise(ir.IRBuilder.select, [_MASK, _FLOATS, _FLOATS], _FLOATS)
total = _lanewise(_total, [_FLOATS], types.float32)
any_lane = _lanewise(_any, [_MASK], types.boolean)
count_from = _lanewise(lambda to, n: to.add(n, _WORDS.llvm(list(range(LANES)))), [_WORDS], _WORDS)
bits_of = _lanewise(lambda to, x: to.bitcast(x, _WORDS.llvm), [_FLOATS], _WORDS)
from_bits = _lanewise(lambda to, n: to.bitcast(n, _FLOATS.llvm), [_WORDS], _FLOATS)
to_float = _lanewise(lambda to, n: to.sitofp(n, _FLOATS.llvm), [_WORDS], _FLOATS)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    index = [context.cast(builder, values[n], signature.args[n], types.intp) for n in (1, 2)]
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(pointer, _FLOATS.llvm.as_pointer())


def _holds_lanes(array: Any) -> bool:
    return array.dtype == types.float32 and array.ndim == 2 and array.layout == "C"


def _load(_: Any, array: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values)
        return builder.load(pointer, align=4, typ=_FLOATS.llvm)

    return (_FLOATS(array, row, column), generate) if _holds_lanes(array) else None


def _store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, row, column, _FLOATS), generate) if _holds_lanes(array) else None


load: Callable[..., Lanes] = intrinsic(_load)
store: Callable[..., None] = intrinsic(_store)
