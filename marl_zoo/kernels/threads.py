"""Dividing work over threads, for every kernel.

Torch's idle threads spin, so only one side has several at a time: torch by default, the kernels
inside `borrowed`. Ours sleep when idle and give way when they wait, so runs can share cores.
"""

import ctypes
import functools
import itertools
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


def together(jobs: Sequence[Callable[[], Any]]) -> None:
    """Run them at once. One that no thread has started by the time we are free is ours."""
    started = [(_pool(os.getpid()).submit(job), job) for job in jobs[1:]]
    try:
        jobs[0]()
    finally:
        for future, job in started:
            if future.cancel():
                job()
            else:
                future.result()


def over_rows(run: Callable[[int, int], Any], start: np.ndarray, width: float = 1) -> None:
    """Call `run(low, high)` on ranges of agents that have about equal numbers of rows."""
    if (threads := worthwhile(int(start[-1]) * width)) == 1:
        run(0, len(start) - 1)
        return
    ends = cuts(start, threads).tolist()
    together([functools.partial(run, low, high) for low, high in itertools.pairwise(ends)])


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
        last = np.append(first, len(calls))[1:]
        earlier_tasks = np.searchsorted(stage[first], stage[first])
        self._calls = np.ascontiguousarray(calls, np.int64)
        self._tasks = np.column_stack([first, last, earlier_tasks])
        self._tables = self._calls.ctypes.data, self._tasks.ctypes.data, _give_way()

    def run(self, frames: Sequence[np.ndarray]) -> None:
        """On one thread for each frame."""
        words = np.array([0, 0, *self._tables], np.int64)  # Tasks taken and done come first.
        take = functools.partial(_driver().call, words.ctypes.data)
        tasks = len(self._tasks)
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
        tasks_taken = words
        tasks_done = words + 8
        calls, table, give_way = (words[k] for k in (2, 3, 4))

        def add(counter: Lanes, amount: int) -> Lanes:
            """Atomically. Returns the count before."""
            pointer = to.inttoptr(counter.value, LONG.as_pointer())
            return Lanes(to, to.atomic_rmw("add", pointer, LONG(amount), "acq_rel"))

        def call(address: Lanes, kind: ir.FunctionType, *arguments: Lanes) -> None:
            to.call(to.inttoptr(address.value, kind.as_pointer()), [x.value for x in arguments])

        def run(n: Lanes) -> None:
            kernel, arguments, low, high = ((calls + n * 32)[k] for k in range(4))
            call(kernel, SIGNATURE, arguments, frame, low, high)

        take, check, wait, work, end = (to.append_basic_block() for _ in range(5))
        to.branch(take)
        to.position_at_end(take)
        number = add(tasks_taken, 1)
        to.cbranch((number < tasks).value, check, end)
        to.position_at_end(check)
        first, last, earlier_tasks = ((table + number * 24)[k] for k in range(3))
        to.cbranch((add(tasks_done, 0) < earlier_tasks).value, wait, work)
        to.position_at_end(wait)
        call(give_way, ir.FunctionType(WORD, []))
        to.branch(check)
        to.position_at_end(work)
        repeat(first, last, run)
        add(tasks_done, 1)
        to.branch(take)
        to.position_at_end(end)

    return compile_kernels([write])[0]
