"""Where time goes, and how near the limits are: python benchmarks/kernels.py [TABLE ...]"""

import io
import os
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, redirect_stdout
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from printing import row
from speed import medians

import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.kernels import helpers
from marl_zoo.kernels.lanes import FLOAT, LANES, Lanes, buffer, fma, repeat
from marl_zoo.kernels.native import compile_kernels
from marl_zoo.learning import fused
from marl_zoo.learning.learner import Learner
from marl_zoo.locate import locate
from marl_zoo.runs import record, training
from marl_zoo.runs.build import build_graph, build_trainer
from marl_zoo.tensors.noise import Stream
from marl_zoo.tracing import compiler, watch
from marl_zoo.tracing.nodes import REDUCTIONS

RUNS = {"warehouse": ["graph=alternating_ring"], "epidemic": ["env=epidemic", "graph=grid"]}
TIMED = [
    (compiler, "verify", "against torch"),
    (fused, "verify", "against torch"),
    (watch.Watch, "__init__", "watching"),
    (watch.Watch, "change", "watching"),
]
PARTS = [
    (training, "build_graph", "the graph"),
    (training, "build_trainer", "tracing, testing and loading kernels"),
    (fused.FusedRollouts, "run", "epochs: rollouts"),
    (fused.FusedRollouts, "explore", "epochs: rollouts"),
    (Learner, "survey", "epochs: credit and the update"),
    (Learner, "update", "epochs: credit and the update"),
    (record.Record, "point", "the curve"),
    (training._Job, "_finish", "the closing test and table"),
]
MOVES = ("gather", "copy", "state", "theta", "column", "number", "timetable", "setting")
CHAINS, TURNS = 12, 4_000_000  # Independent sums, enough to keep every unit busy; and their length.


def checking() -> None:
    """The share of a default run's time that goes on checks, at 10,000 agents."""
    row("", "whole, s", "against torch", "watching", "both")
    for name, overrides in RUNS.items():
        config = compose([*overrides, "scale.agents=10000"])
        graph = build_graph(config)
        spent: Counter[str] = Counter()
        with ExitStack() as patches:
            for owner, attribute, kind in TIMED:
                timed = _timed(getattr(owner, attribute), spent, kind)
                patches.enter_context(mock.patch.object(owner, attribute, timed))
            started = time.perf_counter()
            trainer = build_trainer(config, graph)
            trainer.train()
            trainer.evaluate(16)
            whole = time.perf_counter() - started
        assert trainer.backend == "fused"
        parts = spent["against torch"], spent["watching"], spent.total()
        row(name, f"{whole:.1f}", *(f"{part / whole:.1%}" for part in parts))


def _timed(function: object, spent: Counter[str], kind: str) -> object:
    def call(*arguments: object, **options: object) -> object:
        started = time.perf_counter()
        try:
            return function(*arguments, **options)
        finally:
            spent[kind] += time.perf_counter() - started

    return call


def shares() -> None:
    """Where the seconds of a default command go, after its imports, at 10,000 agents."""
    columns = {}
    for name, overrides in RUNS.items():
        spent: Counter[str] = Counter()
        with ExitStack() as stack:
            for owner, attribute, kind in PARTS:
                timed = _timed(getattr(owner, attribute), spent, kind)
                stack.enter_context(mock.patch.object(owner, attribute, timed))
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            stack.enter_context(redirect_stdout(io.StringIO()))
            config = compose([*overrides, "scale.agents=10000"])
            started = time.perf_counter()
            training.train_run(config, Path(folder))
            whole = time.perf_counter() - started
        spent["epochs: credit and the update"] -= spent["epochs: rollouts"]
        spent["all else"] = whole - spent.total()
        columns[name] = {kind: f"{x / whole:.0%}" for kind, x in spent.items()}
        columns[name]["seconds"] = f"{whole:.1f}"
    row("", *columns)
    for kind in [*dict.fromkeys(kind for *_, kind in PARTS), "all else", "seconds"]:
        row(kind, *(column[kind] for column in columns.values()))


def limits() -> None:
    """The rollouts of `warehouse` beside this machine's peak arithmetic and bandwidth."""
    env = mz.Warehouse(mz.alternating_ring(100_000))
    rollouts = fused.FusedRollouts(env, mz.RBF(env))
    noise = mz.Noise(env.graph, 0, Stream.ENVIRONMENT, 0, range(LANES), 2)
    u, plan = rollouts.draw(noise), rollouts._plans[True]
    source, target = np.ones((2, torch.get_num_threads(), 2**25), np.float32)
    (kernel,) = compile_kernels([_write_multiply_adds])
    scratch = [buffer(LANES) for _ in source]

    def on_all(jobs: list) -> object:
        return lambda: helpers.overlap(jobs)

    with rollouts.threads():
        seconds = medians(
            {
                "rollouts": lambda: rollouts.run(u, (0.1, -0.1), noise, False),
                "copy": on_all(
                    [partial(np.copyto, *it) for it in zip(target, source, strict=True)]
                ),
                "peak": on_all([partial(kernel.call, x.ctypes.data, 0, 0, TURNS) for x in scratch]),
            }
        )
    nodes = (node for node in plan.step.nodes if node.op not in MOVES)
    rows = sum(node.args[0].rows if node.op in REDUCTIONS else node.rows for node in nodes)
    work = rows * env.horizon * noise.batch / seconds["rollouts"]
    peak = 2 * CHAINS * LANES * TURNS * len(scratch) / seconds["peak"]
    state = 4 * noise.batch * (rollouts._machine(True, 2).rows + env.graph.agents)
    moved = (u.nbytes + 2 * state) / seconds["rollouts"]
    bandwidth = 2 * source.nbytes / seconds["copy"]
    row("", "rollouts", "machine", "share")
    row(
        "billion operations a second",
        f"{work / 1e9:.0f}",
        f"{peak / 1e9:.0f}",
        f"{work / peak:.0%}",
    )
    row("GB a second", f"{moved / 1e9:.1f}", f"{bandwidth / 1e9:.1f}", f"{moved / bandwidth:.0%}")


def _write_multiply_adds(address: Lanes, _: Lanes, low: Lanes, high: Lanes) -> None:
    x = address.load(FLOAT, LANES)
    starts = (x + float(k) for k in range(CHAINS))
    address.store(sum(repeat(low, high, lambda _, *sums: [fma(y, x, x) for y in sums], *starts)))


def small() -> None:
    """Million agent-steps a second of exploring `epidemic`, or the MODULE.CLASS in $SMALL_ENV."""
    kind = locate(os.environ.get("SMALL_ENV", "marl_zoo.Epidemic"), "SMALL_ENV")
    row("episodes", "8 agents, 600 steps", "10,000 agents, 16 steps", "ratio")
    for episodes in (16, 32):
        envs = {"small": kind(mz.ring(8)), "large": kind(mz.ring(10_000))}
        envs["small"].horizon = 600
        envs["large"].horizon = 16
        seconds = medians({name: _exploring(env, episodes) for name, env in envs.items()})
        few, many = (
            env.graph.agents * env.horizon * episodes / seconds[name] / 1e6
            for name, env in envs.items()
        )
        row(episodes, f"{few:.0f}", f"{many:.0f}", f"{few / many:.2f}")


def _exploring(env: mz.Environment, episodes: int) -> object:
    rollouts = fused.FusedRollouts(env, mz.Linear(env), explores=True)
    noise = mz.Noise(env.graph, 0, Stream.ENVIRONMENT, 0, range(episodes // 2), 2)

    def explore() -> None:
        with rollouts.threads():
            rollouts.explore(torch.ones(env.actions.size), [1.0, -1.0], noise)

    return explore


if __name__ == "__main__":
    tables = {table.__name__: table for table in (checking, shares, limits, small)}
    for name in sys.argv[1:] or tables:
        print(f"\n{tables[name].__doc__}", flush=True)
        tables[name]()
