"""A run is its settings, its data and the user's own code."""

import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT

import marl_zoo as mz
from marl_zoo._commands.arguments import complete
from marl_zoo._commands.naming import run_name
from marl_zoo.runs.folder import RunFolder
from marl_zoo.runs.sources import fingerprints

TINY = [
    "oracle.delta=0.1",
    "scale.epochs=1",
    "evaluation.episodes=2",
    "evaluation.fresh_episodes=2",
]
OWN = [*TINY, "env._target_=own_env.Env", "backend=torch"]
FILES = {
    "own_env.py": (
        "import json, numpy, marl_zoo as mz\n"
        "from own_parts import rates\n"
        "class Env(mz.Warehouse):\n"
        "    def unused(self):\n"
        "        import own_late\n"
    ),
    "own_parts/__init__.py": "",
    "own_parts/rates.py": "from .deep.base import RATE\n",
    "own_parts/deep/base.py": "RATE = 1\n",
    "own_parts/unrelated.py": "",
    "own_late.py": "import own_env\n",
}


def forget():
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


def edit(name):
    """As between two commands, each in a process of its own."""
    Path(name).write_text(Path(name).read_text() + "EDITED = True\n")
    forget()


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")
    for name, text in FILES.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    forget()
    yield
    forget()


def name_of(**config):
    return run_name(config, dict.fromkeys(["env", "graph", "oracle", "value"], "x"))


def test_own_modules_count_whether_imported_yet_or_not_and_libraries_never():
    config = {"env": {"_target_": "own_env.Env"}, "optimizer": {"_target_": "torch.optim.Adam"}}
    before = fingerprints(config)
    modules = ["own_env", "own_late", "own_parts", "own_parts.deep.base", "own_parts.rates"]
    assert {group: list(found) for group, found in before.items()} == {"env": modules}
    __import__("own_env")
    assert fingerprints(config) == before


@pytest.mark.parametrize(
    "config",
    [
        {"graph": {"_target_": "own_env.make"}},
        {"env": {"_target_": "marl_zoo.PettingZoo", "make": "own_env.make"}},
        {"policy": {"_target_": "marl_zoo.MLP", "parts": [{"_target_": "own_env.Part"}]}},
    ],
)
def test_an_edit_changes_the_name_only_where_the_code_is_used(config):
    first = name_of(**config)
    edit("own_parts/unrelated.py")
    Path("own_env.py").write_bytes(FILES["own_env.py"].replace("\n", "\r\n").encode())
    assert name_of(**config) == first
    edit("own_parts/deep/base.py")
    assert name_of(**config) != first


def test_an_edit_during_a_sweep_is_not_credited_to_the_code_that_is_running():
    __import__("own_env")
    first = name_of(env={"_target_": "own_env.Env"})
    Path("own_env.py").write_text("")
    assert name_of(env={"_target_": "own_env.Env"}) == first


def test_a_history_counts_by_its_content():
    names = set()
    for text in ("1,2", "1,3", "1,2"):
        Path("sales.csv").write_text(text)
        names.add(name_of(env={"history": "sales.csv"}))
    assert len(names) == 2


def test_paths_are_quoted_but_another_meaning_of_history_is_not():
    typed = ["env.history=sales (1).csv", "init=a run, é", "+env.history=4"]
    assert complete(typed) == ["env.history='sales (1).csv'", "init='a run, é'", "+env.history=4"]


def test_edited_code_trains_again_in_a_new_folder(cli):
    cli("train", *OWN)
    assert "already finished" in cli("train", *OWN).out
    edit("own_parts/deep/base.py")
    again = cli("train", *OWN)
    assert (again.code, "already finished" in again.out) == (0, False)
    assert len(list(Path("outputs").glob("*/summary.json"))) == 2


def test_a_run_of_other_code_is_not_trained_over_but_opens_with_a_note(cli, tmp_path, monkeypatch):
    cli("train", *OWN, "hydra.run.dir=run")
    assert str(tmp_path) not in Path("run/config.yaml").read_text()
    monkeypatch.chdir(shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-moved")))
    forget()
    assert cli("evaluate", "run").err == ""
    edit("own_parts/rates.py")
    refused = cli("train", *OWN, "hydra.run.dir=run")
    assert (refused.code, "other code: own_parts.rates changed" in refused.err) == (1, True)
    for command in ("resume", "evaluate"):
        result = cli(command, "run")
        assert (result.code, result.err.count("note: The code in own_parts.rates has")) == (0, 1)
    with pytest.warns(UserWarning, match="own_parts.rates has changed"):
        assert mz.load_run("run").epoch == 1


def test_a_format_1_run_says_that_it_cannot_vouch_for_its_code():
    config = Path(shutil.copytree(ROOT / "tests/data/format_1/warehouse", "run"), "config.yaml")
    config.write_text(config.read_text().replace("marl_zoo.Warehouse", "own_env.Env"))
    folder = RunFolder(Path("run"))
    with pytest.warns(UserWarning, match="no record of your code"):
        folder.claim(folder.config(), folder.graph())
