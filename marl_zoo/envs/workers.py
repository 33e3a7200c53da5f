"""Spreading the copies of a `ParallelEnv` over processes, once that has been seen to pay.

An episode depends on its seed and its actions alone, so it does not matter where it is played.
"""

import gc
import itertools
import os
import pickle
import signal
import sys
import time
import traceback
import warnings
import weakref
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, NoReturn

import numpy as np
import psutil
import torch

from marl_zoo.envs.copies import Copies, Outcome
from marl_zoo.errors import InputError

# In seconds.
WARM_UP = 1.0  # Of stepping in this process, which tells how slow a copy is.
LEAST_STEP = 1e-4  # A quicker copy takes less time than its messages.
LEAST_SHARE = 1e-3  # Of a process's step for all its copies, to be worth waking it.


class _Request(NamedTuple):
    method: str  # Of `Copies`.
    ticket: int
    arguments: list[Any]  # One for each copy.
    released: list[int]  # Tickets that have ended since the last request.


class _Worker:
    """A fork of this process with `Copies` of its own. It ends when its pipe is closed."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.released: list[int] = []
        self._pipe, far_end = Pipe()
        sys.stdout.flush()
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pid = os.fork()  # The warning is about other threads, whose locks it does not use.
        if not pid:
            self._pipe.close()
            _serve(far_end, Copies(make))
        far_end.close()
        self.stop = weakref.finalize(self, _stop, self._pipe, pid)

    def ask(self, method: str, ticket: int, arguments: list[Any]) -> None:
        released = self.released
        self.released = []
        with suppress(BrokenPipeError):  # `answer` reports it.
            self._pipe.send(_Request(method, ticket, arguments, released))

    def answer(self) -> list[Outcome]:
        try:
            reply = self._pipe.recv()
        except (EOFError, OSError):
            raise InputError(
                "A process that steps the simulator has died. With threads=1 there are none."
            ) from None
        if isinstance(reply, Exception):
            raise reply
        return reply


class Pool:
    """This process and its workers: as many in all as the most threads that torch has had.

    Args:
        made: copies that exist already.
    """

    def __init__(self, make: Callable[[], Any], *made: Any) -> None:
        self.workers: list[_Worker] = []
        self._make = make
        self.local = Copies(make, *made)
        self._processes = torch.get_num_threads()
        self._may_fork = sys.platform == "linux"  # Elsewhere it is missing, or not safe.
        self._fingerprint = _fingerprint(make)
        self._tickets = itertools.count()
        self._shares: dict[int, list[_Worker]] = {}  # By ticket.
        self._seconds = 0.0
        self._steps = 0
        weakref.finalize(self, self.local.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, (self._make,)

    def reset(self, seeds: list[int]) -> tuple[int, list[Outcome]]:
        """Start a batch of episodes. Returns its ticket too."""
        ticket = next(self._tickets)
        wanted = self._workers_for(len(seeds))
        self.workers += [_Worker(self._make) for _ in range(wanted - len(self.workers))]
        self._shares[ticket] = self.workers[:wanted]
        return ticket, self._spread("reset", ticket, seeds)

    def step(self, ticket: int, actions: list[dict[Any, Any]]) -> list[Outcome]:
        return self._spread("step", ticket, actions)

    def release(self, ticket: int) -> None:
        self.local.release(ticket)
        for worker in self._shares.pop(ticket, ()):
            worker.released.append(ticket)

    def _workers_for(self, copies: int) -> int:
        # Not the threads of the moment, which a run lowers on seeing our own workers busy.
        self._processes = max(self._processes, torch.get_num_threads())
        if not self._may_fork or self._processes == 1 or self._seconds <= WARM_UP:
            return 0
        if _fingerprint(self._make) != self._fingerprint:
            self._may_fork = False  # Its variables change, and a fork would not share them.
            return 0
        each = self._seconds / self._steps
        if each < LEAST_STEP:
            return 0
        return int(np.clip(copies * each / LEAST_SHARE, 1, min(self._processes, copies))) - 1

    def _spread(self, method: str, ticket: int, arguments: list[Any]) -> list[Outcome]:
        workers = self._shares[ticket]
        cuts = np.linspace(0, len(arguments), len(workers) + 2).astype(int)
        own, *shares = (arguments[first:last] for first, last in itertools.pairwise(cuts))
        try:
            for worker, share in zip(workers, shares, strict=True):
                worker.ask(method, ticket, share)
            start = time.perf_counter()
            outcomes = getattr(self.local, method)(ticket, own)
            if method == "step":
                self._seconds += time.perf_counter() - start
                self._steps += len(own)
            for worker in workers:
                outcomes += worker.answer()
        except BaseException:
            while self.workers:  # Their unread answers would be taken for later ones.
                self.workers.pop().stop()
            raise
        return outcomes


class Batch:
    """One batch of episodes in a pool. Closing it frees its copies for others."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._ticket = -1
        self.first_copy: Any = None

    def reset(self, seeds: list[int]) -> list[Outcome]:
        self._ticket, outcomes = self._pool.reset(seeds)
        self.first_copy = self._pool.local.first_copy(self._ticket)
        return outcomes

    def step(self, actions: list[dict[Any, Any]]) -> list[Outcome]:
        return self._pool.step(self._ticket, actions)

    def close(self) -> None:
        self._pool.release(self._ticket)


def _fingerprint(make: Callable[[], Any]) -> bytes | None:
    """Changes with the variables that `make` uses, if it is a closure or lives in a script."""
    import cloudpickle  # Gymnasium brings it.

    with suppress(Exception):
        return cloudpickle.dumps(make)
    return None


def _serve(pipe: Connection, copies: Copies) -> NoReturn:
    try:
        gc.freeze()  # The parent's garbage is for the parent to close.
        torch.set_num_threads(1)
        for number in (signal.SIGINT, signal.SIGTERM):  # The parent saves its work, then ends this.
            signal.signal(number, signal.SIG_IGN)
        while (request := pipe.recv()) is not None:
            pipe.send_bytes(_reply(copies, request))
    finally:
        with suppress(Exception):
            copies.close()
            sys.stdout.flush()
        os._exit(0)


def _reply(copies: Copies, request: _Request) -> bytes:
    try:
        for ticket in request.released:
            copies.release(ticket)
        return pickle.dumps(getattr(copies, request.method)(request.ticket, request.arguments))
    except Exception as error:
        told = f"In a process that steps the simulator:\n{traceback.format_exc()}"
        error.add_note(told)
        with suppress(Exception):  # Not every error survives pickling.
            return pickle.dumps(pickle.loads(pickle.dumps(error)))
        return pickle.dumps(RuntimeError(told))


def _stop(pipe: Connection, pid: int) -> None:
    """Give it a moment to close its copies."""
    with suppress(OSError):
        pipe.send(None)  # Later forks hold the pipe open too.
    pipe.close()
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        if psutil.wait_procs([process], timeout=2)[1]:
            process.kill()
            process.wait()
