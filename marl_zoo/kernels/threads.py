"""Dividing work over threads, for every kernel.

Torch's idle threads spin and do not give way, so only one side has several at a time: torch by
default, the kernels inside `borrowed`.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from marl_zoo.kernels.lanes import buffer
from marl_zoo.kernels.native import Kernel
from marl_zoo.kernels.schedules import Schedule

_WORK_PER_THREAD = 10_000  # Rows of 16 lanes that make a thread worth having.
SHARES = 8  # Of the work, for each thread. One on a slower core then takes fewer.
_lent = threading.local()


@contextmanager
def borrowed(count: int) -> Iterator[None]:
    before = available()
    _lent.threads = count
    try:
        yield
    finally:
        _lent.threads = before


def available() -> int:
    return getattr(_lent, "threads", 1)


def worthwhile(work: float) -> int:
    return int(max(1, min(available(), work // _WORK_PER_THREAD)))


def cuts(done: np.ndarray, parts: int) -> np.ndarray:
    """[part + 1]: even shares of the work, given its running total done[item + 1]."""
    total = done[-1] - done[0]
    # Rounded up to whole numbers, or the search would first convert all of `done`.
    shares = -(-total * np.arange(parts + 1) // max(parts, 1))
    places = done.searchsorted(done[0] + shares)
    places[-1] = len(done) - 1
    return places


def launch(
    kernel: Kernel, start: np.ndarray, width: float, *arguments: Any, frame: int = 0
) -> None:
    """Call it on ranges of agents. Its arguments are `start`, then these arrays and integers.

    Each thread has `frame` floats of its own to work in, which start at zero.
    """
    given = (start, *arguments)
    words = np.array([x.ctypes.data if isinstance(x, np.ndarray) else x for x in given], np.int64)
    threads = worthwhile(int(start[-1]) * width)
    frames = [buffer(frame) if frame else words for _ in range(threads)]
    if threads == 1:
        kernel.call(words.ctypes.data, frames[0].ctypes.data, 0, len(start) - 1)
    else:
        Schedule.over(cuts(start, SHARES * threads), kernel, words).run(frames)
