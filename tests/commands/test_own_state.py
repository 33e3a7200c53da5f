"""Optimisers as users write and configure them."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import saved_theta

import marl_zoo as mz
from marl_zoo.runs import checkpoints
from marl_zoo.runs.floats import with_floats

TINY = ["backend=torch", "scale.epochs=4", "evaluation.episodes=2", "evaluation.fresh_episodes=2"]
OWN = [*TINY, "optimizer._target_=counting.Optimizer", "checkpoint.seconds=0"]
OPTIMIZER = """
import fractions, numpy as np, torch
class Optimizer(torch.optim.SGD):
    stop_at = None
    def step(self):
        (theta,) = self.param_groups[0]["params"]
        state = self.state[theta]
        state["count"] = state.get("count", {}) + 1
        if np.all(state["count"] == self.stop_at):
            raise KeyboardInterrupt
        theta.data -= theta.grad * float(np.sum(1 / (2 + state["count"])))
"""


@pytest.fixture
def optimizer(cli):
    yield lambda zero: Path("counting.py").write_text(OPTIMIZER.format(zero))
    sys.modules.pop("counting", None)


def test_numpy_numbers_are_saved_as_plain_ones_unless_that_would_change_them():
    state = {"a": np.float64(0.1), "b": [np.int64(2), np.bool_(1)], "c": np.float32(0.1)}
    loaded = checkpoints.decode(bytes(checkpoints.encode(state)))
    assert repr(loaded) == repr({"a": 0.1, "b": [2, True], "c": np.float32(0.1)})


def test_a_numpy_number_in_the_state_resumes_exactly(cli, optimizer):
    optimizer("np.float64(0)")
    assert cli("train", *OWN, "hydra.run.dir=unbroken").code == 0
    sys.modules["counting"].Optimizer.stop_at = 3
    assert cli("train", *OWN, "hydra.run.dir=run").code == 130
    sys.modules["counting"].Optimizer.stop_at = None
    assert "Resuming at epoch 2" in cli("resume", "run").out
    assert torch.equal(mz.load_run("run").policy.theta, mz.load_run("unbroken").policy.theta)


@pytest.mark.parametrize(
    ("zero", "kind"), [("fractions.Fraction(0)", "Fraction"), ("np.zeros(2)", "ndarray")]
)
def test_state_that_cannot_be_loaded_is_refused_after_one_epoch(cli, optimizer, zero, kind):
    optimizer(zero)
    result = cli("train", *OWN, "checkpoint.seconds=999", "hydra.run.dir=run")
    assert f"error: optimizer.state.0.count is of type {kind}" in result.err
    assert "epoch 2/4" not in result.out
    assert mz.load_run("run").epoch == 0


def test_a_checkpoint_saved_without_that_care_is_not_called_damaged(cli):
    cli("train", *TINY, "hydra.run.dir=run")
    saved, theta = torch.load("run/checkpoint.pt"), saved_theta("run")
    saved["trainer"]["optimizer"]["state"][0] |= {"norm": np.float64(2), "seen": np.arange(3)}
    torch.save(saved, "run/checkpoint.pt")
    assert torch.equal(mz.load_run("run").policy.theta, theta)
    saved["trainer"]["optimizer"]["state"][0]["log"] = Path("mine")
    torch.save(saved, "run/checkpoint.pt")
    message = cli("resume", "run").err
    assert "is whole, but holds pathlib" in message
    assert "delete" not in message
    assert "damaged" not in message


def test_an_array_of_objects_is_never_loaded(tmp_path):
    torch.save(np.array([1, "a"], object), tmp_path / "file")
    with pytest.raises(checkpoints.ForeignObjectError):
        checkpoints.decode((tmp_path / "file").read_bytes())


def test_whole_numbers_do_for_adams_betas(cli):
    cli("train", *TINY, "optimizer.betas=[0,0.999]", "hydra.run.dir=run")
    (group,) = torch.load("run/checkpoint.pt")["trainer"]["optimizer"]["param_groups"]
    assert repr(list(group["betas"])) == "[0.0, 0.999]"


def test_whole_numbers_become_floats_only_where_floats_are_wanted():
    class Base:
        def __init__(self, a: float | None, b: list[float], c: tuple[int, float], d=(0.5, 0.5)): ...

    class Own(Base):
        def __init__(self, e: int | float, f: float, g=1, h=0.5, **more): ...

    keys = {
        "a": 1,
        "b": [1, 2],
        "c": [1, 2],
        "d": [0, 1],
        "e": 1,
        "f": True,
        "g": 2,
        "h": 2,
        "i": 1,
    }
    wanted = keys | {"a": 1.0, "b": [1.0, 2.0], "c": [1, 2.0], "d": [0.0, 1.0], "h": 2.0}
    assert repr(with_floats(Own, keys)) == repr(wanted)


@pytest.mark.parametrize(
    ("command", "key"), [("train", "env.horizon"), ("check", "policy.centres")]
)
def test_a_key_for_an_own_class_is_shown_with_its_plus(cli, command, key):
    result = cli(command, f"{key.partition('.')[0]}._target_=mine.Own", f"{key}=8")
    assert result.err.endswith(f"write +{key}=8")
