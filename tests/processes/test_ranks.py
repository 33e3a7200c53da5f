"""Real ranks under torchrun, on loopback."""

import json
import os
import sys

import psutil
import pytest
import torch
from support import ROOT, read_until, saved_theta, start

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")

DEPOTS = [
    f"graph.{key}={ROOT}/examples/depots/{name}.csv"
    for key, name in [("path", "edges"), ("nodes_path", "nodes")]
]
CASES = {
    "nine": ["graph=nine", "oracle=residual"],
    "hundred": ["graph=hundred", "policy=mlp", "value=global"],
    "ring": ["graph=ring", "value=light_cone", "backend=torch"],
    "scale_free": ["graph=scale_free", "value=consensus", "env.observe=both"],
    "dag": ["graph=random_dag", "oracle=action", "policy=linear"],
    "split batch": ["graph=tree", "backend=torch", "memory_gb=0.0002"],
    "tiled": ["graph=ring", "scale.agents=900"],
    "traffic": ["env=traffic", "scale.agents=30", "value=truncated"],
    "opaque": ["env._target_=networks.Opaque", "+env.horizon=4", "policy=linear"],
    "depots": ["env=supply", *DEPOTS],
    "inventory": [  # Its config turns on two automatic parts, which need sums over all ranks.
        "env=inventory",
        "graph._target_=networks.shops",
        "pool=false",
        "standardize=false",
    ],
    "slow edges": [
        "env=supply",
        "graph._target_=networks.slow",
        "value=truncated",
        "backend=torch",
    ],
    "slow edges fused": ["env=supply", "graph._target_=networks.slow", "value=local"],
}
# With neither delta nor a rate, the ranks tune, standardise and pool together.
AUTOMATIC = {
    "automatic": ["env=lqr", "graph=ring", "scale.agents=40", "value=auto"],
    "automatic shared": ["env=lqr", "graph=ring", "scale.agents=40", "policy.shared=true"],
    "stepwise": ["env=lqr", "graph=ring", "scale.agents=40", "policy.memory=true"],
    "stepwise choices": ["env=epidemic", "scale.agents=36"],
    "automatic opaque": CASES["opaque"],
    "two units": ["env._target_=problems.TwoUnits", "graph=ring", "scale.agents=9"],
    "symmetric": ["env._target_=problems.Opposed", "graph=ring", "scale.agents=6"],
}
SHORT = [
    "scale.epochs=20",
    "scale.directions=16",
    "evaluation.episodes=16",
    "evaluation.fresh_episodes=2",
    "evaluation.every=20",
]
NETWORKS = """
import numpy as np, torch
import marl_zoo as mz
from support import supply_network

def slow():
    return supply_network(mz.scale_free(30))

def shops():
    graph = mz.tree(15)
    for site in list(graph)[7:]:
        graph.nodes[site].update(demand=10, demand_std=3)
    return graph

class Opaque(mz.Environment):
    def __init__(self, graph, horizon):
        super().__init__(graph, observations=1, actions=1, horizon=horizon)

    def influence(self):
        return mz.Influence(state=self.graph.edges)

    def reset(self, noise):
        return noise.normal()

    def observe(self, state):
        return state

    def step(self, state, action, t, noise):
        after, (sender, receiver) = (state + action).numpy(), self.graph.edges
        np.add.at(after, receiver, 0.2 * state.numpy()[sender])
        return torch.from_numpy(after), -state.square()
"""
# One launch for all cases, because starting ranks takes longer than training does.
EVERY_CASE = """
import json, sys
from pathlib import Path
from unittest import mock
import torch.distributed as dist
import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.tracing import tiles
from marl_zoo.distributed import world
from marl_zoo.runs import training

COLLECTIVES = ["all_reduce", "all_gather", "all_gather_object", "broadcast",
               "broadcast_object_list", "gather_object", "barrier", "all_to_all"]
step = mz.Trainer.step

def step_without_collectives(trainer):
    team = trainer.rollouts.team
    if team.size == 1 or not trainer.oracle.is_given:
        return step(trainer)
    assert len(trainer.rollouts.theta) < len(trainer.policy.theta)
    with mock.patch.multiple(dist, **dict.fromkeys(COLLECTIVES if trainer.epoch else ["barrier"])):
        gradient = step(trainer)
    if trainer.env.graph.agents == 900:
        assert any(machine._tiles[1].coast for machine in trainer.rollouts._machines.values())
    return gradient

mz.Trainer.step = step_without_collectives
tiles.TILE_BYTES = 40_000
with world.join(None) as ranks, mock.patch.object(training, "join") as join:
    join.return_value.__enter__.return_value = ranks
    join.return_value.__exit__.return_value = False
    for name, overrides in json.loads(sys.argv[1]).items():
        training.train_run(compose(overrides), Path(f"{ranks.size}/{name}"))
"""


def torchrun(ranks, *arguments, cwd):
    launch = [
        "--nproc-per-node",
        ranks,
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": f"{ROOT}:{ROOT}/tests"}
    return start("torch.distributed.run", *launch, *arguments, cwd=cwd, env=environment)


def finish(process):
    with process:
        output = process.stdout.read()
    assert process.returncode == 0, output
    return output


def test_one_two_and_three_ranks_agree_and_update_without_collectives(cli, tmp_path):
    (tmp_path / "networks.py").write_text(NETWORKS)
    (tmp_path / "every_case.py").write_text(EVERY_CASE)
    # Episodes are short, so warehouses need uneven stocks to run out in time.
    cases = {
        name: SHORT
        + overrides
        + ["env.horizon=4"] * ("env._target_" not in overrides[0])
        + ["oracle.delta=0.1", "keep_best=false"] * (name in CASES)
        + ["env.stock_jitter=2"] * (not overrides[0].startswith("env"))
        for name, overrides in (CASES | AUTOMATIC).items()
    }
    for name, overrides in cases.items():
        assert cli("train", *overrides, f"hydra.run.dir=1/{name}").code == 0
    for ranks in (2, 3):
        output = finish(torchrun(ranks, "every_case.py", json.dumps(cases), cwd=tmp_path))
        assert output.count("which split the directions") == 6
        assert output.count("which split the agents") == len(cases) - 6
        assert output.count("Found a scale") == len(AUTOMATIC)
        for name in cases:
            one, many = tmp_path / "1" / name, tmp_path / str(ranks) / name
            assert saved_theta(one).abs().max() > (0.1 if name in CASES else 0.01)
            torch.testing.assert_close(
                saved_theta(many),
                saved_theta(one),
                atol=1e-4 * max(float(saved_theta(one).abs().max()) / 10, 1),
                rtol=1e-4,
                msg=lambda text, name=name: f"{name}: {text}",
            )
            returns = [
                json.loads((run / "summary.json").read_text())["final_return"]
                for run in (one, many)
            ]
            assert returns[0] == pytest.approx(returns[1], rel=1e-4)
            assert len(list(many.glob("events.*"))) == 1


def test_a_killed_rank_restarts_and_the_run_moves_between_numbers_of_ranks(cli, tmp_path):
    run = [
        "graph=hundred",
        "oracle=residual",
        "oracle.delta=0.1",
        "scale.epochs=200",
        "checkpoint.seconds=0",
    ]
    cli("train", *run, "hydra.run.dir=unbroken")
    with torchrun(
        2, "--max-restarts=1", "-m", "marl_zoo.train", *run, "hydra.run.dir=run", cwd=tmp_path
    ) as process:
        read_until(process, "epoch 20/200")
        psutil.Process(process.pid).children()[-1].kill()
        read_until(process, "Resuming at epoch")
        read_until(process, "/200  return")
        process.terminate()
        assert "Stopped and saved" in process.stdout.read()
    assert "Resuming at epoch" in cli("resume", "run").out
    torch.testing.assert_close(saved_theta("run"), saved_theta("unbroken"), atol=1e-4, rtol=1e-4)
