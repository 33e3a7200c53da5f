from itertools import count
from types import SimpleNamespace

import pytest
import torch
from support import SHORT

from marl_zoo.runs import cores
from marl_zoo.runs.record import Record


def test_threads_follow_the_cores_that_others_leave(monkeypatch):
    now, chosen = SimpleNamespace(clock=0.0, own=0.0, idle=0.0), []
    clocks = SimpleNamespace(monotonic=lambda: now.clock, process_time=lambda: now.own)
    monkeypatch.setattr(cores, "time", clocks)
    monkeypatch.setattr(cores.psutil, "cpu_times", lambda: now)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    free = cores.FreeCores()
    for own, idle in [(3.9, 0.1), (2.1, 0), (0.3, 0), (1, 2), (3, 12)]:
        now.clock, now.own, now.idle = now.clock + 1, now.own + own, now.idle + idle
        free.follow()
        free.follow()  # Too soon to tell anything new.
    assert chosen == [4, 2, 1, 3, 4]


@pytest.mark.parametrize(("keys", "expected"), [([], 1), (["threads=2"], 2)])
def test_a_busy_machine_is_noticed_before_the_first_episode(cli, monkeypatch, keys, expected):
    clock, seen, begin, before = count(), [], Record.begin, torch.get_num_threads()
    monkeypatch.setattr(cores, "_times", lambda: (now := next(clock) - 1e6, now))  # One core.
    monkeypatch.setattr(Record, "begin", lambda r: (seen.append(torch.get_num_threads()), begin(r)))
    torch.set_num_threads(2)
    try:
        cli("train", *SHORT, "oracle.delta=0.1", "backend=torch", *keys)
    finally:
        torch.set_num_threads(before)
    assert seen == [expected]
