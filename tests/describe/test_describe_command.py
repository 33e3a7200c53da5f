import json
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from marl_zoo import describe
from marl_zoo.graphs import clusters, messages

COUNTS = ("agents", "edges", "clusters", "learning_edges")


def facts(cli, *arguments):
    result = cli("describe", *arguments, "--json")
    assert (result.code, result.err) == (0, "")
    return json.loads(result.out)


def test_nine_has_the_papers_clusters(cli):
    nine = facts(cli, "nine")
    assert [nine[key] for key in COUNTS] == [9, 12, 4, 26]
    assert nine["reach_sizes"] == {"min": 2, "mean": 3.89, "max": 7}
    assert nine["messages"]["coordinators"] == {"links": 13, "rounds": 3, "numbers": 13}
    rows = [line.split() for line in cli("describe", "nine").out.splitlines()]
    assert ["coordinators", "13", "3", "13", "yes"] in rows
    assert ["consensus", "18", "10", "180", "no"] in rows


def test_every_built_in_graph_of_training_can_be_described(cli):
    not_graphs = {"file", "custom", "from_env"}
    names = {path.stem for path in (ROOT / "conf/graph").glob("*.yaml")} - not_graphs
    assert names == set(describe._BUILT_IN)
    assert {facts(cli, name)["agents"] for name in names - {"nine"}} == {100}


def test_a_file_is_read_with_its_options_and_notes(cli):
    Path("e.csv").write_text("source;target;cost\nя;b;1,500\nb;b;2\n", encoding="cp1251")
    Path("n.csv").write_text("node\nя\nb\nalone\n", encoding="cp1251")
    arguments = ("e.csv", "--nodes", "n.csv", "--encoding", "cp1251", "--decimal", "comma")
    read = facts(cli, *arguments, "--plot", "g.png")
    assert [read[key] for key in COUNTS] == [3, 1, 3, 1]
    assert any("loop" in note for note in read["notes"])
    assert Path("g.png").read_bytes().startswith(b"\x89PNG")
    assert f"note: {read['notes'][0]}" in cli("describe", *arguments).out


def test_a_long_chain_is_counted_without_building_its_learning_graph(cli):
    chain = facts(cli, "chain", "--agents", 10_000)
    assert chain["learning_edges"] == 10_000 * 9_999 // 2
    assert chain["messages"]["coordinators"] == {"links": 9_999, "rounds": 9_999, "numbers": 9_999}
    assert chain["messages"]["consensus"]["rounds_to_1_percent"] is None
    assert "at most 2,000 agents" in chain["notes"][0]


@pytest.mark.parametrize(
    ("module", "limit", "reach_known"),
    [(messages, "MAX_REDUCTION_STEPS", True), (clusters, "MAX_INTERVALS", False)],
)
def test_a_count_past_its_limit_is_left_out(cli, monkeypatch, module, limit, reach_known):
    monkeypatch.setattr(module, limit, 1)
    dag = facts(cli, "random_dag", "--agents", 300)
    assert dag["messages"]["coordinators"] is None
    assert (dag["learning_edges"] is not None) == reach_known
    out = cli("describe", "random_dag", "--agents", 300).out
    assert out.startswith("note: Left out")
    assert ["coordinators", "-", "-", "-", "yes"] in [line.split() for line in out.splitlines()]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("hundrd", "Did you mean 'hundred'?"),
        ("absent.csv", "absent.csv"),
        ("nine --agents 5", "--agents is for"),
        ("ring --nodes n.csv", "--nodes is for files"),
        ("ring --agents 0", "at least 1"),
        ("nine --plot g.jpg", ".png, .svg or .pdf"),
        ("chain --agents 2001 --plot g.png", "Leave out --plot"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, arguments, cause):
    result = cli("describe", *arguments.split(), "--json")
    assert (result.code, result.out) == (1, "")
    assert cause in result.err
    assert not list(Path().iterdir())


def test_help_loads_no_numba_and_describing_no_torch():
    script = """
import contextlib, sys
from marl_zoo.describe import main
for argument, heavy in (("--help", "numba"), ("nine", "torch")):
    sys.argv[1:] = [argument]
    with contextlib.suppress(SystemExit):
        main()
    assert not {heavy, "torch"} & set(sys.modules), argument
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "usage" in done.stdout
    assert "coordinators" in done.stdout
