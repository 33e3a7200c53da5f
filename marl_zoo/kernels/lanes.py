"""Writing LLVM code as Python arithmetic, on scalars and on vectors of batch entries.

A batch is only 16 to 64 long. At that length an auto-vectoriser spends more on alias checks and
remainders than on arithmetic, so kernels state their vectors outright, and LLVM lowers them to
whatever width the processor has.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

LANES = 16
ROWS_AHEAD = 8  # How early `Lanes.ahead` should ask for rows that are walked in order.
_CACHE_LINE = 64
FLOAT, DOUBLE = ir.FloatType(), ir.DoubleType()
BIT, WORD, LONG = ir.IntType(1), ir.IntType(32), ir.IntType(64)


def padded(batch: int) -> int:
    return -(-batch // LANES) * LANES


def buffer(*shape: int) -> np.ndarray:
    """float32 zeros on a cache-line boundary, so that no vector straddles two lines."""
    size = int(np.prod(shape))
    flat = np.zeros(size + LANES, np.float32)
    skip = -flat.ctypes.data // 4 % LANES
    return flat[skip : skip + size].reshape(shape)


def _kind(element: ir.Type, lanes: int) -> ir.Type:
    return ir.VectorType(element, lanes) if lanes else element


def _arithmetic(on_floats: str, on_integers: str, swapped: bool = False) -> Any:
    def operate(self: "Lanes", other: Any) -> "Lanes":
        a, b = alike(other, self) if swapped else alike(self, other)
        emit = getattr(self.to, on_floats if a.is_float else on_integers)
        return Lanes(self.to, emit(a.value, b.value))

    return operate


class Lanes:
    """A value in the code being written. An operation repeats the narrower of its operands."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.to = builder
        self.value = value
        is_vector = isinstance(value.type, ir.VectorType)
        self.lanes = value.type.count if is_vector else 0
        self.element = value.type.element if is_vector else value.type
        self.is_float = not isinstance(self.element, ir.IntType)

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", True)
    __and__, __or__, __xor__ = (_arithmetic("", name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")

    def __neg__(self) -> "Lanes":
        return Lanes(self.to, self.to.fneg(self.value))

    def __invert__(self) -> "Lanes":
        return self ^ 1

    def __lt__(self, other: Any) -> "Lanes":
        return self.compare("<", other)

    def __gt__(self, other: Any) -> "Lanes":
        return self.compare(">", other)

    def compare(self, symbol: str, other: Any) -> "Lanes":
        """As in Python, a NaN is unequal to everything, and nothing else."""
        a, b = alike(self, other)
        floats = self.to.fcmp_unordered if symbol == "!=" else self.to.fcmp_ordered
        return Lanes(
            self.to, (floats if a.is_float else self.to.icmp_signed)(symbol, a.value, b.value)
        )

    def cast(self, how: str, element: ir.Type) -> "Lanes":
        """`how` is LLVM's name: bitcast, trunc, zext, sitofp, ..."""
        return Lanes(self.to, getattr(self.to, how)(self.value, _kind(element, self.lanes)))

    def widened(self, lanes: int) -> "Lanes":
        if lanes <= self.lanes:
            return self
        if not self.lanes:
            empty = _kind(self.element, lanes)(ir.Undefined)
            return Lanes(self.to, self.to.insert_element(empty, self.value, WORD(0))).pick(
                [0] * lanes
            )
        return self.pick([lane % self.lanes for lane in range(lanes)])

    def pick(self, lanes: Sequence[int]) -> "Lanes":
        order = _kind(WORD, len(lanes))(list(lanes))
        return Lanes(self.to, self.to.shuffle_vector(self.value, self.value, order))

    def lane(self, number: int) -> "Lanes":
        return Lanes(self.to, self.to.extract_element(self.value, WORD(number)))

    def total(self) -> "Lanes":
        x = self
        while x.lanes > 2:
            x = x.pick(range(x.lanes // 2)) + x.pick(range(x.lanes // 2, x.lanes))
        return x.lane(0) + x.lane(1)

    def any(self) -> "Lanes":
        if not self.lanes:
            return self
        packed = Lanes(self.to, self.to.bitcast(self.value, ir.IntType(self.lanes)))
        return packed.compare("!=", 0)

    def pointer(self, kind: ir.Type) -> ir.Value:
        """This address, as that of something of that kind."""
        return self.to.inttoptr(self.value, kind.as_pointer())

    def load(self, element: ir.Type, lanes: int = 0) -> "Lanes":
        """What lies at this address."""
        kind = _kind(element, lanes)
        return Lanes(self.to, self.to.load(self.pointer(kind), align=4, typ=kind))

    def store(self, x: "Lanes") -> None:
        self.to.store(x.value, self.pointer(x.value.type), align=4)

    def ahead(self, rows: int, lanes: int) -> "Lanes":
        """This address, after asking the cache for the row of floats so many rows further on.

        A kernel walks through more arrays at once than the processor follows by itself. The hint
        does no harm past the end of one.
        """
        for line in range(0, 4 * lanes, _CACHE_LINE):
            pointer = (self + (4 * lanes * rows + line)).pointer(FLOAT)
            signature = ir.FunctionType(ir.VoidType(), [pointer.type, WORD, WORD, WORD])
            hint = self.to.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
            self.to.call(hint, [pointer, WORD(0), WORD(3), WORD(1)])  # To read, soon, data.
        return self

    def __getitem__(self, index: Any) -> "Lanes":
        """An entry of the int64 array at this address."""
        return (self + index * 8).load(LONG)

    def fetch(self, index: "Lanes") -> "Lanes":
        """Each lane's own entry of the float32 array at this address."""
        if not index.lanes:
            return (self + index.cast("zext", LONG) * 4).load(FLOAT)
        result = _kind(FLOAT, index.lanes)(ir.Undefined)
        for lane in range(index.lanes):
            result = self.to.insert_element(result, self.fetch(index.lane(lane)).value, WORD(lane))
        return Lanes(self.to, result)


def constant(builder: ir.IRBuilder, element: ir.Type, numbers: Any) -> Lanes:
    """One number, or a list of them as a vector."""
    if isinstance(numbers, list):
        return Lanes(builder, _kind(element, len(numbers))([element(n) for n in numbers]))
    if isinstance(element, ir.IntType) and element.width > 1:
        half = 1 << element.width - 1
        numbers = (numbers + half) % (2 * half) - half
    return Lanes(builder, element(numbers if isinstance(element, ir.IntType) else float(numbers)))


def variable(builder: ir.IRBuilder) -> Lanes:
    """The address of an int64 on the stack. Ask for it outside any loop."""
    return Lanes(builder, builder.ptrtoint(builder.alloca(LONG), LONG))


def alike(*operands: Any) -> list[Lanes]:
    """Python numbers as constants, and everything as wide as the widest."""
    given = [x for x in operands if isinstance(x, Lanes)]
    to, element = given[0].to, given[0].element
    lanes = max(x.lanes for x in given)
    return [
        (x if isinstance(x, Lanes) else constant(to, element, x)).widened(lanes) for x in operands
    ]


def where(mask: Lanes, a: Any, b: Any) -> Lanes:
    if not isinstance(a, Lanes) and not isinstance(b, Lanes):
        a = constant(mask.to, FLOAT, a)
    a, b = alike(a, b)
    lanes = max(mask.lanes, a.lanes)
    return Lanes(mask.to, mask.to.select(*(x.widened(lanes).value for x in (mask, a, b))))


def intrinsic(name: str) -> Callable[..., Lanes]:
    """One of LLVM's own functions on floats."""

    def call(*operands: Any) -> Lanes:
        given = alike(*operands)
        to, kind, lanes = given[0].to, given[0].value.type, given[0].lanes
        bits = 32 if given[0].element == FLOAT else 64
        full = f"llvm.{name}.{f'v{lanes}' if lanes else ''}f{bits}"
        function = to.module.globals.get(full) or ir.Function(
            to.module, ir.FunctionType(kind, [kind] * len(given)), full
        )
        return Lanes(to, to.call(function, [x.value for x in given]))

    return call


fma = intrinsic("fmuladd")  # a * b + c


def repeat(
    low: Any, high: Lanes, body: Callable[..., Any], *carried: Lanes, step: int = 1
) -> list[Lanes]:
    """`for n in range(low, high, step): carried = body(n, *carried)`"""
    low, high = alike(low, high)
    to = high.to
    before = to.block
    inside, after = to.append_basic_block(), to.append_basic_block()
    to.cbranch((low < high).value, inside, after)
    to.position_at_end(inside)
    phis = [to.phi(x.value.type) for x in (low, *carried)]
    n, *current = (Lanes(to, phi) for phi in phis)
    results = body(n, *current) or ()
    following = n + step
    end = to.block
    for phi, first, then in zip(phis, (low, *carried), (following, *results), strict=True):
        phi.add_incoming(first.value, before)
        phi.add_incoming(then.value, end)
    to.cbranch((following < high).value, inside, after)
    to.position_at_end(after)
    return [
        _merge((first, before), (last, end)) for first, last in zip(carried, results, strict=True)
    ]


def repeat_while(to: ir.IRBuilder, test: Callable[[], Lanes], body: Callable[[], None]) -> None:
    """`while test(): body()`"""
    top, inside, after = (to.append_basic_block() for _ in range(3))
    to.branch(top)
    to.position_at_end(top)
    to.cbranch(test().value, inside, after)
    to.position_at_end(inside)
    body()
    to.branch(top)
    to.position_at_end(after)


def rarely(condition: Lanes, usual: Lanes, otherwise: Callable[[], Lanes]) -> Lanes:
    """`otherwise() if condition else usual`, as a branch."""
    to = condition.to
    before = to.block
    with to.if_then(condition.value, likely=False):
        other = otherwise()
        inside = to.block
    return _merge((usual, before), (other, inside))


def _merge(*arrivals: tuple[Lanes, ir.Block]) -> Lanes:
    to = arrivals[0][0].to
    phi = to.phi(arrivals[0][0].value.type)
    for x, block in arrivals:
        phi.add_incoming(x.value, block)
    return Lanes(to, phi)
