"""Compiling kernels with LLVM, and keeping them on disk under a digest of their content."""

import ctypes
import functools
import hashlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from marl_zoo.kernels import libm
from marl_zoo.kernels.lanes import LONG, Lanes

# Every kernel is `void kernel(arguments, frame, low, high)`: two addresses, and a range of work.
Writer = Callable[[Lanes, Lanes, Lanes, Lanes], None]
SIGNATURE = ir.FunctionType(ir.VoidType(), [LONG] * 4)
_CALLABLE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)  # Calls release the GIL.
_CHECKSUM_BYTES = 32
_TESTED_PLATFORMS = ("linux",)
_TRIAL = "from marl_zoo.kernels import canary; canary.run()"
_loaded: dict[str, Any] = {}
_lock = threading.Lock()


class NoKernelsError(Exception):
    """This machine cannot run generated code."""


class Kernel:
    def __init__(self, engine: Any, name: str) -> None:
        self._engine = engine  # It owns the machine code.
        self.address = engine.get_function_address(name)
        self.call = _CALLABLE(self.address)


def compile_kernels(writers: Sequence[Writer]) -> list[Kernel]:
    """Raises `NoKernelsError` on a machine that cannot load them."""
    if sys.platform not in _TESTED_PLATFORMS and not _passes_trial():
        raise NoKernelsError("kernels cannot be loaded on this platform")
    try:
        return compile_here(writers)
    except (OSError, RuntimeError) as error:
        first_line = str(error).partition("\n")[0]
        raise NoKernelsError(f"kernels cannot be loaded on this machine ({first_line})") from error


def kernel_if_possible(write: Writer) -> Kernel | None:
    """None on a machine that cannot load kernels."""
    try:
        return compile_kernels([write])[0]
    except NoKernelsError:
        return None


def compile_here(writers: Sequence[Writer]) -> list[Kernel]:
    module = ir.Module()
    for number, write in enumerate(writers):
        function = ir.Function(module, SIGNATURE, f"kernel{number}")
        function.attributes.add("nounwind")
        builder = ir.IRBuilder(function.append_basic_block())
        write(*(Lanes(builder, argument) for argument in function.args))
        builder.ret_void()
    text = str(module)
    digest = _digest(text)
    with _lock:
        if digest not in _loaded:
            engine = _load(_machine_code(text, cache_folder() / f"{digest}.o"))
            _link(engine, module)
            _loaded[digest] = engine
        return [Kernel(_loaded[digest], f"kernel{number}") for number in range(len(writers))]


def has_feature(name: str) -> bool:
    """Whether the processor has what LLVM calls so."""
    _, _, features = _processor()
    return f"+{name}" in features.split(",")


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(os.environ.get("MARL_ZOO_CACHE") or Path(home, "marl_zoo"))


def _digest(text: str) -> str:
    target = _processor(), _is_self_contained(), llvm.llvm_version_info
    return hashlib.sha256(f"{target}{text}".encode()).hexdigest()


@functools.cache
def _passes_trial() -> bool:
    """LLVM aborts the process if it cannot load a kernel, so another process tries first."""
    marker = cache_folder() / f"{_digest(_TRIAL)}.passed"
    if _read(marker) is not None:
        return True
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        command = [sys.executable, "-c", _TRIAL]
        subprocess.run(command, env=os.environ | paths, capture_output=True, check=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return False
    _write(marker, b"")
    return True


def _machine_code(text: str, path: Path) -> bytes:
    if (saved := _read(path)) is not None:
        return saved
    machine = _machine()
    module = llvm.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    code = machine.emit_object(module)
    _write(path, code)
    return code


def _read(path: Path) -> bytes | None:
    """A cached file starts with its own checksum. One that is damaged counts as missing."""
    try:
        saved = path.read_bytes()
    except OSError:
        return None
    checksum = saved[:_CHECKSUM_BYTES]
    content = saved[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def _write(path: Path, content: bytes) -> None:
    partial = path.with_suffix(f".{os.getpid()}")
    with suppress(OSError):  # With no cache, the next run compiles again.
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _load(code: bytes) -> Any:
    llvm.check_jit_execution()
    # llvmlite's memory manager keeps code and constants together, as the small code model needs.
    engine = llvm.create_mcjit_compiler(
        llvm.parse_assembly(""), _machine(), use_lmm=_is_self_contained()
    )
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _link(engine: Any, module: ir.Module) -> None:
    for name in module.globals:
        if name.startswith(libm.ADDRESS_OF):
            slot = ctypes.c_uint64.from_address(engine.get_global_value_address(name))
            slot.value = libm.address(name.removeprefix(libm.ADDRESS_OF))


@functools.cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _is_self_contained() -> bool:
    """On an older x86, `fma` and rounding become calls, on which the fast set-up aborts."""
    triple, _, _ = _processor()
    return not triple.startswith("x86") or all(map(has_feature, ("fma", "avx", "sse4.1")))


def _machine() -> Any:
    triple, name, features = _processor()
    reloc, model = ("pic", "small") if _is_self_contained() else ("static", "large")
    return llvm.Target.from_triple(triple).create_target_machine(
        name, features, opt=2, reloc=reloc, codemodel=model, jit=True
    )
