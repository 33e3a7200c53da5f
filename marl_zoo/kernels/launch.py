"""Compiling kernels, and sharing the cores between them and torch.

Numba and torch may each have a thread pool whose idle threads spin. So only one of the two has
more than one thread at a time: torch by default, the kernels inside `kernel_threads`.
"""

import functools
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from numba.core import event

Kernel = Callable[..., Any]
_lent = threading.local()


def _compile(function: Kernel, **options: Any) -> Kernel:
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return numba.njit(nogil=True, error_model="numpy", **options)(function)


def inline(function: Kernel) -> Kernel:
    """A helper that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, error_model="numpy")(function)


def serial(function: Kernel) -> Kernel:
    return _compile(function)


def parallel(function: Kernel) -> Kernel:
    """A kernel whose first argument, the number of threads, is filled in at each call.

    One thread gets a version without the parallel machinery, which compiles three times faster.
    """
    twin = types.FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ = f"{function.__name__}_threads"  # The disk cache goes by name.
    alone, threaded = _compile(function), _compile(twin, parallel=True)

    @functools.wraps(function)
    def launch(*arguments: Any) -> None:
        threads = lent_threads()
        (threaded if threads > 1 else alone)(threads, *arguments)

    return launch


@contextmanager
def on_compile(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` once if a kernel has to be compiled rather than read from the cache."""
    pending = [action]

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def lent_threads() -> int:
    return getattr(_lent, "threads", 1)


@contextmanager
def kernel_threads(count: int) -> Iterator[None]:
    count = min(count, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if count <= 1:
        yield
        return
    before = numba.get_num_threads()
    numba.set_num_threads(count)
    _lent.threads = count
    try:
        yield
    finally:
        _lent.threads = 1
        numba.set_num_threads(before)


def indices(*arrays: Any) -> tuple[np.ndarray, ...]:
    """As unsigned 32-bit numbers, which spare the kernels a test for negative indices."""
    return tuple(np.asarray(array).astype(np.uint32) for array in arrays)


@inline
def _cut(start: np.ndarray, part: int, parts: int) -> int:
    low, high = 0, len(start) - 1
    target = (start[high] + high) * part // parts
    while low < high:
        middle = (low + high) // 2
        if start[middle] + middle < target:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def share(start: np.ndarray, part: int, parts: int) -> tuple[int, int]:
    """One thread's range of agents, balanced by their rows so that hubs do not stall it."""
    low, high = _cut(start, np.int64(part), parts), _cut(start, np.int64(part) + 1, parts)
    return low & 0xFFFFFFFF, high & 0xFFFFFFFF  # Tells the compiler that neither is negative.
