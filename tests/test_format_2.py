"""Runs saved in format version 2 must open in every later version. Never regenerate them.

All but one were stopped on the way. expected.json holds what that version computed from there.
"""

import json
import shutil

import pytest
from support import ROOT

import marl_zoo as mz

SAVED = ROOT / "tests/data/format_2"
EXPECTED = json.loads((SAVED / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_run_evaluates_resumes_and_reports(cli, name):
    shutil.copytree(SAVED / name, "run")
    expected = EXPECTED[name]
    assert mz.load_run("run").epoch == expected["epoch"]
    saved = json.loads(cli("evaluate", "run", "--json").out)["scores"]["policy"]["mean"]
    assert saved == pytest.approx(expected["saved"], rel=1e-4)
    assert cli("resume", "run").code == 0
    run = mz.load_run("run")
    assert run.policy.theta.tolist() == pytest.approx(expected["theta"], abs=1e-3)
    assert run.summary["final_return"] == pytest.approx(expected["final_return"], rel=1e-3)
    assert run.summary["rollouts"] == expected["rollouts"]
    assert cli("report", "run", "--out", "report").code == 0
