"""Runs saved in formats 2 and 3 must open in every later version. Never regenerate them.

All but one of each were stopped on the way. expected.json has what its version got from there.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
from support import ROOT, contents, saved_theta

import marl_zoo as mz

SAVED = ROOT / "tests/data"
EXPECTED = {
    f"{folder}/{name}": figures
    for folder in ("format_2", "format_3")
    for name, figures in json.loads((SAVED / folder / "expected.json").read_text()).items()
}
FINISHED = [name for name in EXPECTED if name.endswith("/finished")]
UNFINISHED = [name for name in EXPECTED if name not in FINISHED]


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_run_evaluates_and_reports(cli, name):
    shutil.copytree(SAVED / name, "run")
    assert mz.load_run("run").epoch == EXPECTED[name]["epoch"]
    saved = json.loads(cli("evaluate", "run", "--json").out)["scores"]["policy"]["mean"]
    assert saved == pytest.approx(EXPECTED[name]["saved"], rel=1e-4)
    assert cli("report", "run", "--out", "report").code == 0


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_stays_as_it_is(cli, name):
    shutil.copytree(SAVED / name, "run")
    result = cli("resume", "run")
    assert "already finished" in result.out and "earlier release" not in result.err
    assert contents("run").items() >= contents(SAVED / name).items()
    theta = mz.load_run("run").policy.theta.tolist()
    expected = EXPECTED[name].get("theta") or saved_theta(SAVED / name).tolist()
    assert theta == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", UNFINISHED)
def test_an_unfinished_run_goes_on_from_its_policy_with_its_oracle(cli, name, monkeypatch):
    shutil.copytree(SAVED / name, "run")
    saved, step, seen = mz.load_run("run"), mz.Trainer.step, []

    def watched(trainer):
        seen.append((trainer.epoch, trainer.policy.raw_parameters().clone()))
        return step(trainer)

    monkeypatch.setattr(mz.Trainer, "step", watched)
    result = cli("resume", "run")
    assert result.code == 0
    assert result.err.count("begun by an earlier release") == int(name.startswith("format_2"))
    assert [epoch for epoch, _ in seen] == list(
        range(saved.epoch, EXPECTED[name].get("epochs", 10))
    )
    torch.testing.assert_close(seen[0][1], saved.policy.raw_parameters(), atol=1e-5, rtol=1e-4)
    run = mz.load_run("run")
    assert run.summary["oracle"] == EXPECTED[name].get("oracle", "Antithetic")
    # What was automatic follows today's rules, and must do about as well as it would have.
    assert run.summary["final_return"] > 1.05 * EXPECTED[name]["final_return"]
    assert (Path("run/config.yaml").read_bytes()) == (SAVED / name / "config.yaml").read_bytes()
