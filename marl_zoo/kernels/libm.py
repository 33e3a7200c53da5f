"""Calls from a kernel to the C library's mathematics, one lane at a time.

They are slow, and right in every corner. A kernel finds each function's address in a global that
is filled when it is loaded, so the cached code needs no linker.
"""

import ctypes
import sys

from llvmlite import ir

from marl_zoo.kernels.lanes import FLOAT, LONG, WORD, Lanes, alike, constant, repeat

ADDRESS_OF = "address_of_"  # The prefix of those globals.


def call(name: str, *operands: Lanes | float) -> Lanes:
    """The float32 function that C calls `name` + "f"."""
    given = alike(*operands)
    builder = given[0].to
    lanes = given[0].lanes
    if not lanes:
        return _on_scalars(name, given)
    helper = builder.module.globals.get(f"{name}_{lanes}") or _define_loop(name, given)
    return Lanes(builder, builder.call(helper, [x.value for x in given]))


def address(name: str) -> int:
    if sys.platform == "win32":
        library = ctypes.cdll.ucrtbase
        symbol = "_hypotf" if name == "hypot" else f"{name}f"
    else:
        library = ctypes.CDLL(None)
        symbol = f"{name}f"
    return ctypes.cast(getattr(library, symbol), ctypes.c_void_p).value or 0


def _on_scalars(name: str, given: list[Lanes]) -> Lanes:
    builder = given[0].to
    slot = builder.module.globals.get(ADDRESS_OF + name)
    if slot is None:
        slot = ir.GlobalVariable(builder.module, LONG, ADDRESS_OF + name)
        slot.initializer = LONG(1)
        slot.linkage = "dso_local"
    signature = ir.FunctionType(FLOAT, [FLOAT] * len(given))
    function = builder.inttoptr(builder.load(slot), signature.as_pointer())
    return Lanes(builder, builder.call(function, [x.value for x in given]))


def _define_loop(name: str, like: list[Lanes]) -> ir.Function:
    """One function for all uses, since 32 calls in line at each would slow the compiler down."""
    vector = like[0].value.type
    lanes = like[0].lanes
    signature = ir.FunctionType(vector, [vector] * len(like))
    helper = ir.Function(like[0].to.module, signature, f"{name}_{lanes}")
    helper.linkage = "internal"
    helper.attributes.add("nounwind")
    builder = ir.IRBuilder(helper.append_basic_block())

    def one_lane(lane: Lanes, result: Lanes) -> list[Lanes]:
        scalars = [Lanes(builder, builder.extract_element(x, lane.value)) for x in helper.args]
        value = _on_scalars(name, scalars).value
        return [Lanes(builder, builder.insert_element(result.value, value, lane.value))]

    (result,) = repeat(0, constant(builder, WORD, lanes), one_lane, Lanes(builder, helper.args[0]))
    builder.ret(result.value)
    return helper
