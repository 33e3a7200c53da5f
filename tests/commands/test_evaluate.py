import csv
import json
import shutil
from pathlib import Path

import pytest
import torch

import marl_zoo as mz

ODD = ["=SUM(A1)", "<b>x</b>", "$a$", "${x}", "007"]
FILES = ["graph.path=network/edges.csv", "graph.nodes_path=network/nodes.csv"]


@pytest.fixture
def run(cli):
    """A supply run whose network files are gone."""
    Path("network").mkdir()
    edges = [
        "from,to,lead_time,capacity",
        "=SUM(A1),<b>x</b>,2,",
        "<b>x</b>,$a$,1,",
        "<b>x</b>,${x},3,5",
        "=SUM(A1),007,1,",
    ]
    nodes = [
        "site,stock,supply,demand,demand_std",
        "=SUM(A1),9,9,,",
        "<b>x</b>,14,,,",
        "$a$,4,,4,1",
        "${x},9,,3,1",
        "007,2,,2,0.5",
    ]
    Path("network/edges.csv").write_text("\n".join(edges))
    Path("network/nodes.csv").write_text("\n".join(nodes))
    trained = cli(
        "train",
        "env=supply",
        *FILES,
        "scale.epochs=200",
        "evaluation.fresh_episodes=8",
        "hydra.run.dir=run",
    )
    assert "clairvoyant bound" in trained.out
    shutil.rmtree("network")
    return mz.load_run("run")


def scores(cli, *options):
    return json.loads(cli("evaluate", "run", "--json", *options).out)["scores"]


def test_evaluate_repeats_trainings_table_and_follows_its_options(cli, run):
    usual = scores(cli)
    assert usual == run.summary["comparison"]["scores"]
    assert (
        usual["even split"]["mean"] < usual["policy"]["mean"] < usual["clairvoyant bound"]["mean"]
    )
    assert scores(cli, "--demand-scale", 1) == usual != scores(cli, "--seed", 1)
    assert scores(cli, "--horizon", 32)["policy"]["mean"] < 1.5 * usual["policy"]["mean"]
    doubled = scores(cli, "--demand-scale", 2)
    assert doubled["policy"]["details"]["fill rate"] < usual["policy"]["details"]["fill rate"] - 0.3
    Path("more.csv").write_text("Site;Demand;Demand Std\n$a$;8;2\n${x};6;2\n007;4,0;1\n")
    assert scores(cli, "--nodes", "more.csv") == doubled


def test_the_trace_and_the_python_calls_agree_under_the_users_names(cli, run):
    cli("evaluate", "run", "--trace", "trace.csv", "--plot", "stock.svg")
    rows = list(csv.DictReader(Path("trace.csv").read_text().splitlines()))
    assert len(rows) == 16 * 4
    assert {row[end] for row in rows for end in ("source", "target")} == {"'=SUM(A1)", *ODD[1:]}
    drawing = Path("stock.svg").read_text()
    assert "<!-- $a$: stock -->" in drawing
    assert "Oblique" not in drawing  # The font of a name that is taken for mathematics.
    first = {(row["source"].lstrip("'"), row["target"]): float(row["shipped"]) for row in rows[:4]}
    assert run.shipments(dict(zip(ODD, [9, 14, 4, 9, 2], strict=True))) == pytest.approx(
        first, rel=1e-5
    )


def test_one_sites_module_needs_only_its_own_observation(run):
    stocks, moving = dict(zip(ODD, [5, 30, -2, 1, 0], strict=True)), {"${x}": 4}
    depot = run.agent("<b>x</b>")
    assert (depot.observes, depot.ships_to) == (ODD[:4], ODD[2:4])
    seen = (
        torch.tensor([float(by.get(site, 0)) for site in depot.observes]) for by in (stocks, moving)
    )
    expected = [run.shipments(stocks, moving)["<b>x</b>", site] for site in depot.ships_to]
    assert depot(*seen).tolist() == pytest.approx(expected, rel=1e-5)
    assert run.shipments(stocks, moving) != run.shipments(stocks)


def test_mistakes_are_named(cli, run):
    stocks = dict.fromkeys(ODD, 1)
    for given, words in [
        ({"$a$": 1}, "lacks 4 site"),
        (stocks | {"07": 1}, "Did you mean '007'"),
        (stocks | {"007": float("nan")}, "finite number"),
    ]:
        with pytest.raises(mz.InputError, match=words):
            run.shipments(given)
    for options, words in [
        (["--horizon", 0], "--horizon must be"),
        (["--episodes", 1], "episodes must be"),
        (["--demand-scale", -1], "--demand-scale must be"),
        (["--trace", "run/history.csv"], "part of the run"),
        (["--trace", "nowhere/trace.csv"], "folder that exists"),
        (["--plot", "stock.doc"], ".png"),
    ]:
        assert words in cli("evaluate", "run", *options).err
    assert "It holds runs, such as run" in cli("evaluate", ".").err


def test_other_environments_change_horizon_but_not_demand(cli):
    cli("train", "scale.epochs=2", "hydra.run.dir=run")
    assert scores(cli, "--horizon", 3)["keep"]["mean"] == 0
    assert "is for env=supply" in cli("evaluate", "run", "--demand-scale", 2).err
