"""Runs saved in format version 1 must open in every later version. Never regenerate them.

Each was stopped halfway. expected.json holds what that version computed from there.
"""

import io
import json
import shutil
from pathlib import Path

import pytest
import torch
from support import ROOT, saved_theta

import marl_zoo as mz

SAVED = ROOT / "tests/data/format_1"
EXPECTED = json.loads((SAVED / "expected.json").read_text())


@pytest.fixture
def run(cli):
    return Path(shutil.copytree(SAVED / "warehouse", "run"))


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_run_evaluates_resumes_and_reports(cli, name):
    shutil.copytree(SAVED / name, "run")
    halfway = json.loads(cli("evaluate", "run", "--json").out)["scores"]["policy"]["mean"]
    assert halfway == pytest.approx(EXPECTED[name]["halfway"], rel=1e-4)
    assert "Resuming at epoch 5" in cli("resume", "run").out
    assert saved_theta("run").tolist() == pytest.approx(EXPECTED[name]["theta"], abs=1e-3)
    assert mz.load_run("run").summary["final_return"] == pytest.approx(
        EXPECTED[name]["final_return"], rel=1e-3
    )
    assert cli("report", "run", "--out", "report").code == 0


def test_a_finished_run_opens_whole(cli):
    assert mz.load_run(SAVED / "finished").summary["epochs"] == 10
    assert cli("report", SAVED / "finished", "--out", "report").code == 0
    assert len(Path("report/results.csv").read_text().splitlines()) == 2


def resaved(data, **changes):
    out = io.BytesIO()
    torch.save(torch.load(io.BytesIO(data)) | changes, out)
    return out.getvalue()


def flipped(data):
    place = data.index(torch.load(io.BytesIO(data))["trainer"]["theta"].numpy().tobytes())
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize("command", ["resume", "evaluate"])
@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("checkpoint.pt", lambda data: data[:-200], "checkpoint.pt is truncated"),
        ("checkpoint.pt", lambda data: b"", "checkpoint.pt is truncated"),
        ("checkpoint.pt", flipped, "damaged"),
        ("checkpoint.pt", lambda data: resaved(data, record=Path("an object")), "not written by"),
        ("checkpoint.pt", lambda data: resaved(data, format_version=2), "format version 2"),
        ("network.json", lambda data: data[:50], "network.json is truncated"),
        ("config.yaml", lambda data: data[:-90], "config.yaml is truncated"),
        ("config.yaml", lambda data: data.replace(b"version: 1", b"version: 2"), "Upgrade"),
    ],
)
def test_damage_and_newer_formats_get_a_clear_message(cli, run, command, name, damage, words):
    content = damage((run / name).read_bytes())
    (run / name).write_bytes(content)
    result = cli(command, run)
    assert (result.code, words in result.err) == (1, True)
    assert (run / name).read_bytes() == content
