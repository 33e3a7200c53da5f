"""Dividing work over threads, for every kernel.

Torch's idle threads spin, so only one side has several at a time: torch by default, the kernels
inside `borrowed`. Ours sleep when idle and give way when they wait, so runs can share cores.
"""

import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from marl_zoo.kernels.lanes import LONG, WORD, Lanes, repeat
from marl_zoo.kernels.native import SIGNATURE, Kernel, compile_kernels

_WORK_PER_THREAD = 10_000  # Rows of 16 lanes that make a thread worth waking.
_lent = threading.local()


@contextmanager
def borrowed(count: int) -> Iterator[None]:
    before, _lent.threads = available(), count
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
    # Whole numbers, or the search would first convert all of `done`.
    places = done.searchsorted(
        done[0] - (done[0] - done[-1]) * np.arange(parts + 1) // max(parts, 1)
    )
    places[-1] = len(done) - 1
    return places


def together(jobs: Sequence[Callable[[], Any]]) -> None:
    """Run them at once. One that no thread has started by the time we are free is ours."""
    started = [(_pool(os.getpid()).submit(job), job) for job in jobs[1:]]
    try:
        jobs[0]()
    finally:
        for future, job in started:
            job() if future.cancel() else future.result()


def over_rows(run: Callable[[int, int], Any], start: np.ndarray, width: float = 1) -> None:
    """Call `run(low, high)` on ranges of agents that have about equal numbers of rows."""
    if (threads := worthwhile(int(start[-1]) * width)) == 1:
        run(0, len(start) - 1)
        return
    ends = cuts(start, threads).tolist()
    together([functools.partial(run, *ends[k : k + 2]) for k in range(threads)])


def launch(kernel: Kernel, start: np.ndarray, width: float, *arguments: Any) -> None:
    """`over_rows` for a kernel, whose arguments are `start`, then these arrays and integers."""
    given = (start, *arguments)
    words = np.array([x.ctypes.data if isinstance(x, np.ndarray) else x for x in given], np.int64)
    over_rows(functools.partial(kernel.call, words.ctypes.data, 0), start, width)


class Schedule:
    """Kernel calls that threads take in order, as tasks, with no return to Python in between.

    Args:
        calls: [call, 4]: a kernel's address, its arguments' address, low and high.
        task, stage: [call], both ascending. A task starts once all earlier stages are done.
    """

    def __init__(self, calls: np.ndarray, task: np.ndarray, stage: np.ndarray) -> None:
        first = np.flatnonzero(np.diff(task, prepend=-1))
        after = np.searchsorted(stage[first], stage[first])
        self._calls = np.ascontiguousarray(calls, np.int64)
        self._tasks = np.column_stack([first, np.append(first, len(calls))[1:], after])
        self._tables = self._calls.ctypes.data, self._tasks.ctypes.data, _give_way()

    def run(self, frames: Sequence[np.ndarray]) -> None:
        """On one thread for each frame."""
        words = np.array([0, 0, *self._tables], np.int64)  # Tasks taken and done come first.
        take, tasks = functools.partial(_driver().call, words.ctypes.data), len(self._tasks)
        together([functools.partial(take, frame.ctypes.data, 0, tasks) for frame in frames])


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked child has none of its parent's threads, and so gets a pool of its own."""
    return ThreadPoolExecutor(1024, "marl_zoo")


@functools.cache
def _give_way() -> int:
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value or 0
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0


@functools.cache
def _driver() -> Kernel:
    def write(words: Lanes, frame: Lanes, _: Lanes, tasks: Lanes) -> None:
        to = words.to

        def count(which: int, by: int) -> Lanes:
            pointer = to.inttoptr((words + 8 * which).value, LONG.as_pointer())
            return Lanes(to, to.atomic_rmw("add", pointer, LONG(by), "acq_rel"))

        def call(address: Lanes, kind: ir.FunctionType, *arguments: Lanes) -> None:
            to.call(to.inttoptr(address.value, kind.as_pointer()), [x.value for x in arguments])

        def run(n: Lanes) -> None:
            row = words[2] + n * 32
            call(row[0], SIGNATURE, row[1], frame, row[2], row[3])

        take, check, wait, work, end = (to.append_basic_block() for _ in range(5))
        to.branch(take)
        to.position_at_end(take)
        number = count(0, 1)
        task = words[3] + number * 24
        to.cbranch((number < tasks).value, check, end)
        to.position_at_end(check)
        to.cbranch((count(1, 0) < task[2]).value, wait, work)
        to.position_at_end(wait)
        call(words[4], ir.FunctionType(WORD, []))
        to.branch(check)
        to.position_at_end(work)
        repeat(task[0], task[1], run)
        count(1, 1)
        to.branch(take)
        to.position_at_end(end)

    return compile_kernels([write])[0]
