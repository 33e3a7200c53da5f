import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.colors import to_hex

import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.analysis import curves, reporting
from marl_zoo.analysis.grouping import organise
from marl_zoo.analysis.results import collect
from marl_zoo.runs.files import write_csv
from marl_zoo.runs.folder import RunFolder


@pytest.fixture(scope="module")
def defaults():
    return compose([])


@pytest.fixture
def run(tmp_path, defaults):
    """Write a finished run whose curve is given: a point an epoch, at ten rollouts each."""

    def write(name, curve=(-5, -3, -1), seed=0, network=None, **changes):
        folder = RunFolder(tmp_path / "runs" / name)
        folder.path.mkdir(parents=True)
        graph = mz.Graph(network or mz.nine())
        changed = {group: defaults[group] | keys for group, keys in changes.items()}
        folder.claim(defaults | changed | {"seed": seed}, graph)
        rows = [[epoch, 10 * epoch, y, y / 2] for epoch, y in enumerate(curve)]
        header = ["epoch", "rollouts", "return/global", "return/cluster/0"]
        write_csv(folder.path / "history.csv", header, rows)
        summary = {"agents": graph.agents, "epochs": len(curve) - 1, "final_return": curve[-1]}
        folder.save_summary(summary)
        return folder.path

    return write


@pytest.fixture
def report(cli, monkeypatch):
    """The command without its figures, which take most of its time. Returns results.csv."""
    monkeypatch.setattr(reporting, "_draw", lambda *arguments: None)

    def write(*arguments):
        result = cli("report", *(arguments or ["runs"]), "--out", "out")
        assert result.code == 0, result.err
        return table()

    return write


def table():
    return list(csv.DictReader(Path("out/results.csv").read_text("utf-8").splitlines()))


def left_out():
    page = Path("out/index.html").read_text("utf-8")
    return re.findall(r'"status">(\w+)</td><td>(.*?)</td><td>(.*?)</td>', page)


GLOBAL = {"value": {"_target_": "marl_zoo.Global"}}


def test_a_sweep_becomes_one_self_contained_page(cli):
    sweep = ["experiment=paper_nine", "scale.epochs=20", "value=local,global", "seed=0,1"]
    assert cli("train", "-m", *sweep, "evaluation.episodes=16").code == 0
    result = cli("report", "outputs", "--out", "out")
    assert result.code == 0, result.err
    assert [row["method"] for row in table()] == ["one_point, global", "one_point, local"]
    summaries = Path("outputs").glob("*/*local*/summary.json")
    finals = [json.loads(path.read_text())["final_return"] for path in summaries]
    assert float(table()[1]["final_return"]) == pytest.approx(sum(finals) / 2)
    assert f"{sum(finals) / 2:.4g}" in result.out
    page = Path("out/index.html").read_text("utf-8")
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 3
    assert Path("out/overview.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_by_hand(run, report):
    for seed, curve in enumerate([(-9, -2, -1), (-9, -5, -2), (-9, -8, -6)]):
        run(f"{seed}", curve, seed)
    (row,) = report("runs", "--target", "-2e0")
    assert (row["seeds"], row["final_return"], row["rollouts"]) == ("3", "-3", "20")
    assert (row["final_return_low"], row["final_return_high"]) == ("-6", "-1")
    assert float(row["spread"]) == pytest.approx(7**0.5)
    assert (row["seeds_at_target"], row["rollouts_to_target"]) == ("2", "20")
    (row,) = report("runs", "--target", "-1")
    assert (row["seeds_at_target"], row["rollouts_to_target"]) == ("1", "")
    assert float(report()[0]["target"]) == pytest.approx(-9 + 0.9 * 6)


def test_one_run_has_no_intervals_and_a_falling_curve_no_target(run, report):
    (row,) = report(run("one", (-1, -2)))
    assert row["final_return"] == "-2"
    assert row["final_return_low"] == row["spread"] == row["target"] == ""


def test_a_run_counts_once_however_it_is_reached(run, report):
    original = run("a")
    shutil.copytree(original, "runs/copy")
    Path("runs/loop").symlink_to(original.parent)
    assert [row["seeds"] for row in report("runs", original, "runs/a/../a")] == ["1"]
    assert [entry[:2] for entry in left_out()] == [("repeated", "runs/copy")]


def test_methods_are_the_settings_that_differ_other_than_seeds(run, report):
    for seed in (0, 1):
        for lr in (10, 2):
            incidental = {"policy": {"seed": seed}, "checkpoint": {"seconds": seed}}
            run(f"{seed}-{lr}", seed=seed, optimizer={"lr": lr}, **incidental)
    assert [(row["method"], row["seeds"], row["optimizer.lr"]) for row in report()] == [
        ("antithetic, local, optimizer.lr=2", "2", "2"),
        ("antithetic, local, optimizer.lr=10", "2", "10"),
    ]


def test_another_graph_or_environment_is_another_problem(run, report):
    run("a")
    run("b", seed=1, env={"horizon": 4})
    run("c", seed=2, network=mz.chain(9))  # As when a network file is edited between runs.
    assert [row["problem"] for row in report()] == [
        "warehouse on nine, env.horizon=8 (1)",
        "warehouse on nine, env.horizon=4",
        "warehouse on nine, env.horizon=8 (2)",
    ]
    assert not left_out()


def test_runs_without_a_result_are_listed_and_not_averaged(run, report):
    run("good")
    run("other", **GLOBAL)
    (run("stopped", seed=1) / "summary.json").unlink()
    (run("diverged", seed=2) / "summary.json").rename("runs/diverged/failure.txt")
    Path("runs/diverged/failure.txt").write_text("non-finite rewards\n")
    Path("runs/failed").mkdir()
    Path("runs/failed/job-00007.txt").write_text("job 7 (seed=7): refused\n")
    Path("runs/config.yaml").write_text("of: another program\n")
    assert [row["seeds"] for row in report()] == ["1", "1"]
    assert [(status, what, why[:22]) for status, what, why in left_out()] == [
        ("failed", "runs/diverged", "non-finite rewards"),
        ("failed", "runs/failed/job-00007.txt", "job 7 (seed=7): refuse"),
        ("missing", "warehouse on nine: antithetic, global", "No run with seed 1, 2,"),
        ("unfinished", "runs/stopped", "It is still training, "),
    ]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("config.yaml", None),
        ("config.yaml", "format_version: 1\nscale: 1\nenv: 1\npolicy: 1\nseed: 1"),
        ("network.json", None),
        ("summary.json", '{"format_version": 1'),
        ("summary.json", '{"format_version": 99}'),
        ("summary.json", '{"format_version": 1, "agents": 9, "epochs": 2, "final_return": NaN}'),
        ("history.csv", None),
        ("history.csv", ""),
        ("history.csv", "epoch,rollouts,return/global\n"),
        ("history.csv", "epoch,rollouts,return/global\n0,0,-5\n"),
        ("history.csv", "epoch,rollouts,return/global\n0,0,-5\n2,2"),
    ],
)
def test_a_damaged_run_is_listed_by_its_file(run, report, name, content):
    file = run("bad") / name
    file.unlink() if content is None else file.write_text(content)
    assert report() == []
    ((status, what, why),) = left_out()
    assert (status, what) == ("damaged", "runs/bad")
    assert name in why


def test_users_text_stays_text(run, report):
    odd = "<b>x<b> $\\nosuch$ ${x} {{7*7}}"
    run("a", graph={"path": odd}, policy={"note": "=SUM(A1)"})
    run("b", graph={"path": odd}, policy={"note": odd})
    (run(f"c{odd}", seed=1) / "summary.json").unlink()
    assert {row["policy.note"] for row in report()} == {"'=SUM(A1)", odd}
    page = Path("out/index.html").read_text("utf-8")
    assert "<b>" not in page
    assert "warehouse on &lt;b&gt;x&lt;b&gt; $\\nosuch$ ${x} {{7*7}}" in page
    problems, _ = organise(collect([Path("runs")])[0])
    drawn = curves.overview(problems, curves.styles(problems))
    drawn.draw_without_rendering()  # As mathematics, \nosuch would raise.
    assert r"\$\nosuch\$" in drawn.axes[0].get_title()


def test_a_method_keeps_its_colour_across_problems_and_figures(run, tmp_path):
    run("a", (-5, -4), **GLOBAL)
    run("b", (-5, -3))
    run("c", (-50, -40, -30), network=mz.hundred())
    problems, _ = organise(collect([tmp_path])[0])
    style = curves.styles(problems)

    def colours(axes):
        return [to_hex(line.get_color()) for line in axes.lines]

    (central, local), alone = map(colours, curves.overview(problems, style).axes)
    assert [central] != [local] == alone
    for draw in (curves.seeds, curves.clusters):
        assert colours(draw(problems[1], style).axes[0]) == [local]


def test_only_a_reports_own_files_are_replaced_or_removed(run, report, cli, monkeypatch):
    run("a")
    with monkeypatch.context() as patch:
        patch.setattr(reporting, "_draw", lambda folder, *rest: (folder / "old.png").touch())
        report()
    Path("out/notes.txt").write_text("mine")
    run("b", seed=1)
    assert report()[0]["seeds"] == "2"
    assert {path.name for path in Path("out").glob("[!.]*")} == {
        "index.html",
        "results.csv",
        "notes.txt",
    }
    Path("out/index.html").write_text("edited")
    Path("site").mkdir()
    Path("site/results.csv").write_text("mine")
    for file, text in {Path("out/index.html"): "edited", Path("site/results.csv"): "mine"}.items():
        result = cli("report", "runs", "--out", file.parent)
        assert result.code == 1
        assert f"{file} was not written by a report" in result.err
        assert file.read_text() == text
    assert len(list(Path("site").iterdir())) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere --out out", "nowhere is not a folder"),
        ("empty --out out", "no runs in empty"),
        ("runs --out out --target nan", "--target must be a finite"),
        ("runs --out runs/a/config.yaml", "is a file"),
    ],
)
@pytest.mark.usefixtures("report")
def test_a_mistake_is_named(run, cli, arguments, message):
    run("a")
    Path("empty").mkdir()
    result = cli("report", *arguments.split())
    assert result.code == 1
    assert message in result.err
    assert not Path("out").exists()


def test_help_does_not_load_torch():
    command = [sys.executable, "-X", "importtime", "-m", "marl_zoo.report", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--target" in done.stdout
    assert "torch" not in done.stderr
