"""Ranks that die, freeze or never come, all on loopback."""

import os
import socket
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest
import torch
from support import ROOT, read_until, saved_theta, start

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(ROOT)}
RUN = ["oracle.delta=0.1", "backend=torch", "evaluation.episodes=16", "checkpoint.seconds=0"]


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def kill(process):
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        for member in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


@contextmanager
def running(*arguments, cwd, **variables):
    with start(*arguments, cwd=cwd, env=os.environ | LOOPBACK | variables) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill(process)


def rank(number, port, cwd, seconds):
    """One of two ranks, with the variables that torchrun would give it."""
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "RANK": str(number)}
    settings = "scale.epochs=100000", f"distributed.timeout_seconds={seconds}", "hydra.run.dir=run"
    return running(
        "marl_zoo.train",
        *RUN,
        *settings,
        cwd=cwd,
        TORCHELASTIC_RUN_ID="test",
        WORLD_SIZE="2",
        **place,
    )


def test_a_rank_that_never_comes_ends_the_wait(tmp_path, port):
    with rank(0, port, tmp_path, 2) as alone:
        output = alone.communicate(timeout=120)[0]
    assert alone.returncode != 0
    assert "Lost contact with another rank" in output and "Traceback" not in output


def test_a_frozen_rank_ends_the_wait_and_leaves_a_checkpoint(tmp_path, port):
    with rank(0, port, tmp_path, 10) as main, rank(1, port, tmp_path, 10) as other:
        read_until(main, "on 2 ranks")
        while not (tmp_path / "run" / "checkpoint.pt").exists():
            with pytest.raises(psutil.TimeoutExpired):
                psutil.Process(main.pid).wait(0.1)
        psutil.Process(other.pid).suspend()
        output = main.communicate(timeout=120)[0]
    assert main.returncode != 0
    assert "Lost contact with another rank" in output and "Traceback" not in output
    assert saved_theta(tmp_path / "run").isfinite().all()


def test_a_launcher_that_is_killed_and_started_again_rejoins(cli, tmp_path, port):
    settings = *RUN, "scale.epochs=100"

    def launcher(hosts):
        return running(
            *("torch.distributed.run", "--nnodes=2", "--nproc-per-node=1", "--max-restarts=3"),
            *("--master-addr=127.0.0.1", f"--master-port={port}", f"--node-rank={int(not hosts)}"),
            *("--local-addr=127.0.0.1", "-m", "marl_zoo.train", *settings, "hydra.run.dir=run"),
            cwd=tmp_path,
        )

    with launcher(True) as first:
        with launcher(False):
            read_until(first, "epoch 20/100")
        with launcher(False) as second:
            output = first.communicate(timeout=240)[0]
            second.communicate(timeout=60)
    assert (first.returncode, second.returncode) == (0, 0), output
    assert "Resuming at epoch" in output
    cli("train", *settings, "hydra.run.dir=unbroken")
    # Two ranks sum the directions in another order. One lost update would move theta by far more.
    torch.testing.assert_close(saved_theta("run"), saved_theta("unbroken"), atol=1e-3, rtol=1e-3)
