from pathlib import Path

import pytest
import yaml

import marl_zoo as mz


def route(lead_time):
    Path("edges.csv").write_text(f"source,target,lead_time,cost\nfactory,shop,{lead_time},0.1\n")
    Path("nodes.csv").write_text("node,stock,supply,demand\nfactory,10,10,\nshop,200,,10\n")
    return mz.read_graph("edges.csv", "nodes.csv")


def test_the_default_follows_the_longest_route_and_a_short_one_warns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [mz.Supply(route(steps)).horizon for steps in (2, 20)] == [16, 40]
    with pytest.warns(UserWarning, match="up to 20 steps .* at least 40"):
        assert mz.Supply(route(20), horizon=16).horizon == 16


def test_a_saved_run_keeps_its_horizon(cli):
    route(20)
    files = "graph.path=edges.csv", "graph.nodes_path=nodes.csv"
    few = "scale.epochs=0", "evaluation.episodes=2", "evaluation.fresh_episodes=2", "backend=torch"
    command = "train", "env=supply", *files, *few, "hydra.run.dir=run"
    assert cli(*command).code == 0
    assert yaml.safe_load(Path("run/config.yaml").read_text())["env"]["horizon"] == 40
    assert mz.load_run("run").env.horizon == 40
    assert "already finished" in cli(*command).out
