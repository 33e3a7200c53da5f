"""The processes of one run: a single one, or the ranks that torchrun started.

The ranks confer here to set up, log and save. The update itself uses none of this.
"""

import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from marl_zoo.distributed import splitting
from marl_zoo.distributed.ranks import all_reduce, everyones, peers_alive
from marl_zoo.errors import InputError, require_number
from marl_zoo.graphs.partition import partition
from marl_zoo.learning.trainer import Trainer

T = TypeVar("T")
_DEFAULT_TIMEOUT = 120


class World:
    """One process, which holds everything."""

    size = 1
    is_main = True
    confers_every = 1  # Epochs between agreeing on whether to save or stop.

    def on_main(self, action: Callable[[], T]) -> T | None:
        """Run on the main rank, which alone gets the result. If it fails, all ranks do."""
        return action()

    def from_main(self, action: Callable[[], T]) -> T:
        """Like `on_main`, but all ranks get the result."""
        return action()

    def sum(self, x: np.ndarray) -> np.ndarray:
        return x

    def adopt(self, trainer: Trainer) -> str:
        """Give this process its share of the work. Returns words for how it is split."""
        return ""

    def gather(self, trainer: Trainer) -> Any:
        """The state that one process would have, on the main rank, whose policy it updates."""
        return trainer.state_dict()

    def scatter(self, trainer: Trainer, state: Any) -> Any:
        """This rank's share of the main rank's whole `state`."""
        return state


class Ranks(World):
    confers_every = 10

    def __init__(self) -> None:
        self.size = dist.get_world_size()
        self.is_main = dist.get_rank() == 0

    def on_main(self, action: Callable[[], T]) -> T | None:
        results: list[T] = []
        self.from_main(lambda: results.append(action()))
        return results[0] if results else None

    def from_main(self, action: Callable[[], T]) -> T:
        message: list[Any] = [None, None]
        if self.is_main:
            try:
                message[0] = action()
            except (InputError, OSError) as error:
                message[1] = error
        with peers_alive():
            dist.broadcast_object_list(message)
        if message[1]:
            raise message[1] if self.is_main else SystemExit(1)
        return message[0]

    def sum(self, x: np.ndarray) -> np.ndarray:
        return all_reduce(torch.from_numpy(x)).numpy()

    def adopt(self, trainer: Trainer) -> str:
        reasons = everyones(splitting.why_not_by_agents(trainer, self.size))
        if len(set(everyones(trainer.backend))) > 1:
            raise InputError("The ranks chose different backends. Set backend=torch.")
        if reason := next(filter(None, reasons), None):
            splitting.split_by_directions(trainer)
            return f" on {self.size} ranks, which split the directions ({reason})"
        rank_of = self.from_main(lambda: partition(trainer.env.graph, self.size))
        splitting.split_by_agents(trainer, rank_of)
        return f" on {self.size} ranks, which split the agents"

    def gather(self, trainer: Trainer) -> Any:
        team = trainer.rollouts.team
        state = trainer.state_dict()
        if team.size == 1:
            return state
        shares: Any = [None] * self.size if self.is_main else None
        with peers_alive():
            dist.gather_object((team.agents, state), shares)
        if not self.is_main:
            return None
        state = splitting.merged(shares, trainer)
        trainer.policy.load_theta(state["theta"])
        return state

    def scatter(self, trainer: Trainer, state: Any) -> Any:
        whole = self.from_main(lambda: state)
        return splitting.share_of(whole, trainer.rollouts.team.agents, trainer)


@contextmanager
def join(config: dict[str, Any] | None) -> Iterator[World]:
    seconds = (config or {}).get("distributed", {}).get("timeout_seconds", _DEFAULT_TIMEOUT)
    timeout = timedelta(seconds=require_number("distributed.timeout_seconds", seconds, 1, 10**6))
    if "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("WORLD_SIZE", "1") == "1":
        yield World()
        return
    with peers_alive(), _patient_threads():
        store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
        attempt = dist.PrefixStore(f"attempt{_meet(store, rank, size, seconds)}", store)
        dist.init_process_group("gloo", store=attempt, rank=rank, world_size=size, timeout=timeout)
    try:
        yield Ranks()
    finally:
        dist.destroy_process_group()


@contextmanager
def _patient_threads() -> Iterator[None]:
    """Threads that start within it do not push others off their cores as they wake.

    Gloo's would otherwise displace the holder of a lock, and then spin on that lock.
    """
    with ExitStack() as stack:
        with suppress(AttributeError, OSError):  # Only Linux has this policy.
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


def _meet(store: dist.Store, rank: int, size: int, seconds: float) -> int:
    """A number for this attempt, on which all living ranks agree.

    torchrun's store outlives a restart and still holds the dead ranks' addresses, and each launcher
    counts only its own restarts. So a rank asks with a new token, for a live rank 0 to answer.
    """
    if rank:
        store.set(f"asks/{rank}", token := secrets.token_hex())
        attempt = int(store.get(f"answers/{token}"))
        store.set(f"here/{attempt}/{rank}", "")
        return attempt
    attempt = store.add("attempts", 1)
    deadline = time.monotonic() + seconds
    while absent := [k for k in range(1, size) if not store.check([f"here/{attempt}/{k}"])]:
        if time.monotonic() > deadline:
            raise RuntimeError(f"Rank {absent[0]} did not come within {seconds:g} s.")
        for key in (f"asks/{k}" for k in absent if store.check([f"asks/{k}"])):
            store.set(f"answers/{store.get(key).decode()}", str(attempt))
        time.sleep(0.02)
    return attempt
