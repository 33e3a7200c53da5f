"""Compiling kernels with LLVM, and keeping them on disk under a digest of their content."""

import ctypes
import functools
import hashlib
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from marl_zoo.kernels.lanes import LONG, Lanes

# Every kernel is `void kernel(arguments, frame, low, high)`: two addresses, and a range of work.
Writer = Callable[[Lanes, Lanes, Lanes, Lanes], None]
SIGNATURE = ir.FunctionType(ir.VoidType(), [LONG] * 4)
_CALLABLE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)  # Calls release the GIL.
_loaded: dict[str, Any] = {}
_lock = threading.Lock()


class Kernel:
    def __init__(self, engine: Any, name: str) -> None:
        self._engine = engine  # It owns the machine code.
        self.address = engine.get_function_address(name)
        self.call = _CALLABLE(self.address)


def compile_kernels(writers: Sequence[Writer]) -> list[Kernel]:
    module = ir.Module()
    for number, write in enumerate(writers):
        function = ir.Function(module, SIGNATURE, f"kernel{number}")
        function.attributes.add("nounwind")
        builder = ir.IRBuilder(function.append_basic_block())
        write(*(Lanes(builder, argument) for argument in function.args))
        builder.ret_void()
    text = str(module)
    digest = hashlib.sha256(f"{_processor()}{llvm.llvm_version_info}{text}".encode()).hexdigest()
    with _lock:
        if digest not in _loaded:
            _loaded[digest] = _load(_machine_code(text, cache_folder() / f"{digest}.o"))
        return [Kernel(_loaded[digest], f"kernel{number}") for number in range(len(writers))]


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(os.environ.get("MARL_ZOO_CACHE") or Path(home, "marl_zoo"))


def _machine_code(text: str, path: Path) -> bytes:
    """A cached file starts with its own checksum. One that is damaged is made again."""
    with suppress(OSError):
        saved = path.read_bytes()
        if hashlib.sha256(saved[32:]).digest() == saved[:32]:
            return saved[32:]
    machine, module = _machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    code = machine.emit_object(module)
    partial = path.with_suffix(f".{os.getpid()}")
    with suppress(OSError):  # With no cache, the next run compiles again.
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        try:
            partial.write_bytes(hashlib.sha256(code).digest() + code)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    return code


def _load(code: bytes) -> Any:
    # This memory manager keeps code and constants together, as the small code model needs.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(), use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


@functools.cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    triple, name, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(
        name, features, opt=2, reloc="pic", codemodel="small", jit=True
    )
