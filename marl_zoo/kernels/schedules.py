"""Kernel calls that threads share out among themselves, with no return to Python in between.

Calls make up *tasks*, and tasks make up *stages*. A stage starts once all before it are done. Each
thread begins at its own part of a stage, so that it meets the same agents again, and goes on to
whatever is left of the others' parts. A waiting thread holds no task, and so delays nobody if it
loses its core or comes late.
"""

import functools
import itertools
from collections.abc import Sequence
from enum import IntEnum, auto

import numpy as np

from marl_zoo.kernels.helpers import Call, call_at, give_way, give_way_address, together
from marl_zoo.kernels.lanes import LONG, Lanes, constant, repeat, repeat_while, variable
from marl_zoo.kernels.native import Kernel, compile_kernels

_LINE = 8  # Words. What threads write to lies a cache line apart.
_LOOKS = 2000  # At the count of finished tasks, before a thread gives way: about a microsecond.


class _Word(IntEnum):
    """The driver's arguments. TALLY has the count of finished tasks, then a mark for each task."""

    TALLY = 0
    CALLS = auto()
    TASKS = auto()
    STAGES = auto()
    STAGE_COUNT = auto()
    GIVE_WAY = auto()


class Schedule:
    """
    Args:
        calls: [call, 4]: a kernel's address, its arguments' address, low and high.
        tasks, stages: [task + 1] and [stage + 1], where each one's calls or tasks start.
    """

    def __init__(self, calls: np.ndarray, tasks: np.ndarray, stages: np.ndarray) -> None:
        self._tables = [np.ascontiguousarray(x, np.int64) for x in (calls, tasks, stages)]
        self._words = [*(x.ctypes.data for x in self._tables), len(stages) - 1, give_way_address()]
        self._tally_size = _LINE * len(tasks)

    @staticmethod
    def in_stages(calls: np.ndarray, task: np.ndarray, stage: np.ndarray) -> "Schedule":
        """From the numbers task[call] and stage[call], which ascend."""
        tasks = _changes(task)
        return Schedule(calls, tasks, _changes(stage[tasks[:-1]]))

    @staticmethod
    def over(ends: np.ndarray, kernel: Kernel, arguments: np.ndarray) -> "Schedule":
        """One kernel between each of ends[task + 1] and the next, in any order."""
        address = arguments.ctypes.data
        calls = [(kernel.address, address, *span) for span in itertools.pairwise(ends.tolist())]
        return Schedule(np.array(calls), np.arange(len(ends)), np.array([0, len(calls)]))

    def run(self, frames: Sequence[np.ndarray]) -> None:
        """Once, shared among one thread for each frame."""
        tally = np.zeros(self._tally_size, np.int64)
        words = np.array([tally.ctypes.data, *self._words], np.int64)
        address = words.ctypes.data
        driver = _driver().address
        threads = len(frames)
        together([Call(driver, address, x.ctypes.data, k, threads) for k, x in enumerate(frames)])

    def run_for_each(self, frames: Sequence[np.ndarray]) -> None:
        """All of it for each frame, on a thread of its own."""
        tallies = np.zeros((len(frames), self._tally_size), np.int64)
        words = np.array([[tally.ctypes.data, *self._words] for tally in tallies], np.int64)
        pairs = zip(words, frames, strict=True)
        together(
            [Call(_driver().address, own.ctypes.data, x.ctypes.data, 0, 1) for own, x in pairs]
        )


def _changes(numbers: np.ndarray) -> np.ndarray:
    """Where each run of equal numbers starts, and the last one ends."""
    return np.append(np.flatnonzero(np.diff(numbers, prepend=-1)), len(numbers))


@functools.cache
def _driver() -> Kernel:
    return compile_kernels([_write_driver])[0]


def _write_driver(words: Lanes, frame: Lanes, thread: Lanes, threads: Lanes) -> None:
    to = words.to
    tally, calls, tasks, stages, stage_count, yielding = (words[word] for word in _Word)
    looks = variable(to)

    def wait_for(finished: Lanes) -> None:
        looks.store(constant(to, LONG, 0))

        def look_again() -> None:
            looks.store(looks[0] + 1)
            with to.if_then((looks[0] > _LOOKS).value):
                give_way(yielding)

        repeat_while(to, lambda: _read(tally) < finished, look_again)

    def make(call: Lanes) -> None:
        kernel, arguments, low, high = ((calls + call * 32)[k] for k in range(4))
        call_at(kernel, arguments, frame, low, high)

    def try_task(task: Lanes) -> None:
        mark = tally + (task + 1) * (8 * _LINE)
        with to.if_then((_read(mark) < 1).value), to.if_then((_add_one(mark) < 1).value):
            repeat(tasks[task], tasks[task + 1], make)
            _add_one(tally)

    def take_part(stage: Lanes) -> None:
        first = stages[stage]
        count = stages[stage + 1] - first
        own = first + Lanes(to, to.udiv((count * thread).value, threads.value))
        wait_for(first)
        repeat(own, first + count, try_task)
        repeat(first, own, try_task)

    repeat(0, stage_count, take_part)


def _read(counter: Lanes) -> Lanes:
    return Lanes(counter.to, counter.to.load_atomic(counter.pointer(LONG), "acquire", 8, typ=LONG))


def _add_one(counter: Lanes) -> Lanes:
    """Atomically. Returns the count before."""
    return Lanes(
        counter.to, counter.to.atomic_rmw("add", counter.pointer(LONG), LONG(1), "acq_rel")
    )
