"""Dividing work over threads, for every kernel.

Torch's idle threads spin and do not give way, so only one side has several at a time: torch by
default, the kernels inside `borrowed`.
"""

import functools
import itertools
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from marl_zoo.kernels.helpers import Call, call_at, give_way, give_way_address, together
from marl_zoo.kernels.lanes import LONG, Lanes, repeat, repeat_while
from marl_zoo.kernels.native import Kernel, compile_kernels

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


def launch(kernel: Kernel, start: np.ndarray, width: float, *arguments: Any) -> None:
    """Call it on ranges of agents. Its arguments are `start`, then these arrays and integers."""
    given = (start, *arguments)
    words = np.array([x.ctypes.data if isinstance(x, np.ndarray) else x for x in given], np.int64)
    threads = worthwhile(int(start[-1]) * width)
    if threads == 1:
        kernel.call(words.ctypes.data, 0, 0, len(start) - 1)
    else:
        Schedule.over(cuts(start, SHARES * threads), kernel, words).run([words] * threads)


class Schedule:
    """Kernel calls that threads take in order, as tasks, with no return to Python in between.

    Args:
        calls: [call, 4]: a kernel's address, its arguments' address, low and high.
        tasks: [task, 3]: its first call, the one after its last, and how many tasks it waits for.
    """

    def __init__(self, calls: np.ndarray, tasks: np.ndarray) -> None:
        self._calls = np.ascontiguousarray(calls, np.int64)
        self._tasks = np.ascontiguousarray(tasks, np.int64)
        self._tables = self._calls.ctypes.data, self._tasks.ctypes.data, give_way_address()

    @staticmethod
    def in_stages(calls: np.ndarray, task: np.ndarray, stage: np.ndarray) -> "Schedule":
        """task and stage are [call], and ascending. A task waits for all earlier stages."""
        first = np.flatnonzero(np.diff(task, prepend=-1))
        last = np.append(first, len(calls))[1:]
        earlier_tasks = np.searchsorted(stage[first], stage[first])
        return Schedule(calls, np.column_stack([first, last, earlier_tasks]))

    @staticmethod
    def over(ends: np.ndarray, kernel: Kernel, arguments: np.ndarray) -> "Schedule":
        """One kernel between each of ends[task + 1] and the next, in any order."""
        address = arguments.ctypes.data
        calls = [(kernel.address, address, *span) for span in itertools.pairwise(ends.tolist())]
        return Schedule(np.array(calls), np.array([(k, k + 1, 0) for k in range(len(calls))]))

    def run(self, frames: Sequence[np.ndarray]) -> None:
        """Once, shared among one thread for each frame."""
        self._run([self._fresh_words()] * len(frames), frames)

    def run_for_each(self, frames: Sequence[np.ndarray]) -> None:
        """All of it for each frame, on a thread of its own."""
        self._run([self._fresh_words() for _ in frames], frames)

    def _fresh_words(self) -> np.ndarray:
        return np.array([0, 0, *self._tables], np.int64)  # Tasks taken and done come first.

    def _run(self, words: Sequence[np.ndarray], frames: Sequence[np.ndarray]) -> None:
        driver = _driver().address
        together(
            [
                Call(driver, counted.ctypes.data, frame.ctypes.data, 0, len(self._tasks))
                for counted, frame in zip(words, frames, strict=True)
            ]
        )


@functools.cache
def _driver() -> Kernel:
    def write(words: Lanes, frame: Lanes, _: Lanes, tasks: Lanes) -> None:
        to = words.to
        tasks_taken = words
        tasks_done = words + 8
        calls, table, yielding = (words[k] for k in (2, 3, 4))

        def add(counter: Lanes, amount: int) -> Lanes:
            """Atomically. Returns the count before."""
            pointer = to.inttoptr(counter.value, LONG.as_pointer())
            return Lanes(to, to.atomic_rmw("add", pointer, LONG(amount), "acq_rel"))

        def run(n: Lanes) -> None:
            kernel, arguments, low, high = ((calls + n * 32)[k] for k in range(4))
            call_at(kernel, arguments, frame, low, high)

        take, work, end = (to.append_basic_block() for _ in range(3))
        to.branch(take)
        to.position_at_end(take)
        number = add(tasks_taken, 1)
        to.cbranch((number < tasks).value, work, end)
        to.position_at_end(work)
        first, last, awaited = ((table + number * 24)[k] for k in range(3))
        repeat_while(to, lambda: add(tasks_done, 0) < awaited, lambda: give_way(yielding))
        repeat(first, last, run)
        add(tasks_done, 1)
        to.branch(take)
        to.position_at_end(end)

    return compile_kernels([write])[0]
