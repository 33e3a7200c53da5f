"""Handing work to other threads.

Waking a thread can take longer than a kernel runs, and the system may then put it on the caller's
own core. So a *helper* that has done a call lingers for the next one, in machine code and without
the interpreter's lock. It gives way to any other work meanwhile, so that runs can share cores.
"""

import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from marl_zoo.kernels.lanes import LONG, WORD, Lanes, constant, repeat, repeat_while, variable
from marl_zoo.kernels.native import SIGNATURE, Kernel, compile_kernels

_LINGER_NANOSECONDS = 5_000_000  # Longer than most pauses between the kernels of an epoch.
_TIME_UTC = 1  # As C has it.
_local = threading.local()


class Call(NamedTuple):
    """A kernel's address, and what to call it with."""

    kernel: int
    arguments: int
    frame: int
    low: int
    high: int


class _Word(IntEnum):
    """Of a helper's desk. The clock's reading takes two."""

    STATE = 0
    CALL = auto()
    GIVE_WAY = auto()
    READ_CLOCK = auto()
    CLOCK = auto()


class _State(IntEnum):
    FREE = 0
    POSTED = auto()
    TAKEN = auto()


class _Helper:
    def __init__(self) -> None:
        self._desk = np.zeros(16, np.int64)  # Long enough not to share a cache line with another.
        self._desk[_Word.GIVE_WAY] = give_way_address()
        self._desk[_Word.READ_CLOCK] = _clock_address()
        self.address = self._desk.ctypes.data
        self._attending: Future[None] | None = None

    def wake(self) -> None:
        if not self._attending or self._attending.done():
            self._attending = _pool(os.getpid()).submit(self._attend, _kernels().attend)

    def _attend(self, kernel: Kernel) -> None:
        kernel.call(self.address, 0, 0, _LINGER_NANOSECONDS)


def together(calls: Sequence[Call]) -> None:
    """Make them at once. One that no helper has taken by the time we are free is ours."""
    helpers = _helpers(len(calls) - 1)
    for helper in helpers:
        helper.wake()
    words = np.array(calls, np.int64)
    desks = np.array([0, *(helper.address for helper in helpers)], np.int64)
    _kernels().lead.call(words.ctypes.data, desks.ctypes.data, 0, len(calls))


def overlap(jobs: Sequence[Callable[[], Any]]) -> None:
    """`together` for Python functions, which have to wait until a thread wakes."""
    started = [(_pool(os.getpid()).submit(job), job) for job in jobs[1:]]
    try:
        jobs[0]()
    finally:
        for future, job in started:
            if future.cancel():
                job()
            else:
                future.result()


@functools.cache
def give_way_address() -> int:
    if sys.platform == "win32":
        return _address(ctypes.windll.kernel32.SwitchToThread)
    return _address(ctypes.CDLL(None).sched_yield)


def call_at(address: Lanes, *arguments: Lanes, kind: ir.FunctionType = SIGNATURE) -> None:
    """In the code being written, call the function at that address."""
    address.to.call(address.pointer(kind), [x.value for x in arguments])


def give_way(address: Lanes) -> None:
    call_at(address, kind=ir.FunctionType(WORD, []))


def _helpers(count: int) -> list[_Helper]:
    """Each calling thread has its own. A forked child has none of its parent's threads."""
    helpers = vars(_local).setdefault(f"in process {os.getpid()}", [])
    helpers += [_Helper() for _ in range(count - len(helpers))]
    return helpers[:count]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1024, "marl_zoo")


def _clock_address() -> int:
    if sys.platform == "win32":
        return _address(ctypes.cdll.ucrtbase["_timespec64_get"])
    return _address(ctypes.CDLL(None).timespec_get)


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class _Kernels(NamedTuple):
    lead: Kernel
    attend: Kernel


@functools.cache
def _kernels() -> _Kernels:
    return _Kernels(*compile_kernels([_write_lead, _write_attend]))


def _write_lead(calls: Lanes, desks: Lanes, _: Lanes, count: Lanes) -> None:
    """Call k > 0 is posted on desk k."""

    def post(k: Lanes) -> None:
        desk = desks[k]
        (desk + 8 * _Word.CALL).store(calls + k * (8 * len(Call._fields)))
        _change(desk, _State.FREE, _State.POSTED)

    def collect(k: Lanes) -> None:
        desk = desks[k]
        _do_if_posted(desk)
        repeat_while(
            desk.to,
            lambda: ~_change(desk, _State.FREE, _State.FREE),
            lambda: give_way(desk[_Word.GIVE_WAY]),
        )

    repeat(1, count, post)
    _make(calls)
    repeat(1, count, collect)


def _write_attend(desk: Lanes, _frame: Lanes, _low: Lanes, patience: Lanes) -> None:
    """It ends after `patience` nanoseconds without a call, or if the clock is set back."""
    last_busy = variable(desk.to)
    last_busy.store(_now(desk))

    def is_patient() -> Lanes:
        waited = _now(desk) - last_busy[0]
        return (waited < patience) & (waited > -1)

    def look() -> None:
        give_way(desk[_Word.GIVE_WAY])
        with desk.to.if_then(_do_if_posted(desk).value):
            last_busy.store(_now(desk))

    repeat_while(desk.to, is_patient, look)


def _do_if_posted(desk: Lanes) -> Lanes:
    """Whether this thread got the call."""
    is_ours = _change(desk, _State.POSTED, _State.TAKEN)
    with desk.to.if_then(is_ours.value):
        _make(desk[_Word.CALL])
        _change(desk, _State.TAKEN, _State.FREE)
    return is_ours


def _make(call: Lanes) -> None:
    call_at(*(call[k] for k in range(len(Call._fields))))


def _change(desk: Lanes, old: _State, new: _State) -> Lanes:
    """Atomically, if its state is `old`. Returns whether it was."""
    to = desk.to
    state = desk.pointer(LONG)
    outcome = to.cmpxchg(state, LONG(int(old)), LONG(int(new)), "acq_rel", "acquire")
    return Lanes(to, to.extract_value(outcome, 1))


def _now(desk: Lanes) -> Lanes:
    """In nanoseconds."""
    reading = desk + 8 * _Word.CLOCK
    base = constant(desk.to, WORD, _TIME_UTC)
    call_at(desk[_Word.READ_CLOCK], reading, base, kind=ir.FunctionType(WORD, [LONG, WORD]))
    return reading[0] * 10**9 + (reading + 8).load(WORD).cast("zext", LONG)
