import os
import shutil
import signal

import pytest
import torch
from support import SHORT, contents, read_until, saved_theta, start
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import marl_zoo as mz

# The residual oracle and Adam both carry state between epochs.
LONG = ["oracle=residual", "scale.epochs=600", "checkpoint.seconds=0.05"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_run_stopped_in_every_way_ends_as_an_unbroken_one(cli, tmp_path):
    cli("train", *LONG, "hydra.run.dir=unbroken")
    train = ["marl_zoo.train", *LONG, "hydra.run.dir=run"]
    stops = [
        (train, signal.SIGINT, 130),
        (["marl_zoo.resume", "run"], signal.SIGTERM, 143),
        (train, signal.SIGKILL, -9),
    ]
    for command, number, code in stops:
        with start(*command, cwd=tmp_path) as process:
            read_until(process, "/600  return")
            process.send_signal(number)
            assert ("Stopped and saved" in process.stdout.read()) == (code > 0)
        assert process.returncode == code
    shutil.move("run", "moved")
    assert "Resuming at epoch" in cli("resume", "moved").out
    assert torch.equal(saved_theta("moved"), saved_theta("unbroken"))
    assert contents("moved")["history.csv"] == contents("unbroken")["history.csv"]
    curves = [
        EventAccumulator(run).Reload().Scalars("return/global") for run in ("moved", "unbroken")
    ]
    assert [(p.step, p.value) for p in curves[0]] == [(p.step, p.value) for p in curves[1]]


@pytest.mark.parametrize(
    "launcher",
    [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]],
    ids=["basic", "joblib", "submitit"],
)
def test_a_sweep_outlives_a_failed_job_and_lists_it(cli, tmp_path, launcher):
    result = cli(
        "train", "-m", *launcher, *SHORT, "oracle.delta=-1,0.2", f"hydra.sweep.dir={tmp_path}/sweep"
    )
    assert result.code == 1
    assert "oracle.delta=-1): oracle.delta must be" in result.err.splitlines()[-1]
    runs = [mz.load_run(path.parent) for path in tmp_path.glob("sweep/*/summary.json")]
    assert [run.config["oracle"]["delta"] for run in runs] == [0.2]
