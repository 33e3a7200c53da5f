"""Compiling kernels, and sharing the cores between them and torch.

Numba and torch may each have a thread pool whose idle threads spin. So only one of the two has
more than one thread at a time: torch by default, the kernels inside `kernel_threads`.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np

Kernel = Callable[..., Any]
_lent = threading.local()


def _compile(function: Kernel, **options: bool) -> Kernel:
    try:
        return numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return numba.njit(error_model="numpy", **options)(function)


def inline(function: Kernel) -> Kernel:
    """A helper that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, error_model="numpy")(function)


def serial(function: Kernel) -> Kernel:
    return _compile(function)


def parallel(function: Kernel) -> Kernel:
    """A kernel whose first argument, the number of threads, is filled in at each call."""
    compiled = _compile(function, parallel=True)

    @functools.wraps(function)
    def launch(*arguments: Any) -> None:
        if threads := getattr(_lent, "threads", 0):
            compiled(threads, *arguments)
        else:
            with kernel_threads(1):
                compiled(1, *arguments)

    return launch


@contextmanager
def kernel_threads(count: int) -> Iterator[None]:
    before = getattr(_lent, "threads", 0), numba.get_num_threads()
    _lent.threads = min(count, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    numba.set_num_threads(_lent.threads)
    try:
        yield
    finally:
        _lent.threads = before[0]
        numba.set_num_threads(before[1])


@inline
def _cut(start: np.ndarray, part: int, parts: int) -> int:
    low, high = 0, len(start) - 1
    target = (start[high] - start[0] + high) * part // parts
    while low < high:
        middle = (low + high) // 2
        if start[middle] - start[0] + middle < target:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def share(start: np.ndarray, part: int, parts: int) -> tuple[int, int]:
    """One thread's range of agents, balanced by their rows so that hubs do not stall it."""
    return _cut(start, np.int64(part), parts), _cut(start, np.int64(part) + 1, parts)
