"""The tables of docs/performance.md: python benchmarks/speed.py [TABLE ...]

Timings that are compared take turns within one run, and medians are reported.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import count, product
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
import peers
import torch
from printing import row

import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.analysis.figures import figure, save
from marl_zoo.errors import require_extra
from marl_zoo.learning.rollouts import rollout
from marl_zoo.runs.build import build_graph, build_trainer
from marl_zoo.tensors.noise import Stream

ROOT = Path(__file__).parents[1]


def trainer(graph: nx.DiGraph | mz.Graph, **options: object) -> mz.Trainer:
    env = mz.Warehouse(graph)
    return mz.Trainer(
        env,
        mz.RBF(env),
        **{"epochs": 100, "oracle": mz.Antithetic(0.1), "value": mz.Local(env)} | options,
    )


def medians(
    steps: dict[str, Callable[[], object]], rounds: int = 7, each: int = 4
) -> dict[str, float]:
    """Seconds for one call of each. The first call of each turn warms the caches."""
    seconds = defaultdict(list)
    for _, (name, step) in product(range(rounds), steps.items()):
        step()
        for _ in range(each):
            started = time.perf_counter()
            step()
            seconds[name].append(time.perf_counter() - started)
    return {name: float(np.median(values)) for name, values in seconds.items()}


def gap_closed(env: mz.Warehouse, theta: np.ndarray | torch.Tensor | mz.RBF) -> float:
    """The share of the way from the even split to "keep"."""
    policy, noise = mz.RBF(env), mz.Noise(env.graph, 0, Stream.FRESH, 0, range(32))
    if isinstance(theta, mz.RBF):
        policy = theta
    else:
        policy.theta.data = torch.as_tensor(theta).flatten().clone()
    learned = float(mz.Trainer(env, policy).rollouts.returns(noise).sum())
    keep, even = (float(rollout(env, rule, noise).sum()) for rule in env.baselines().values())
    return (learned - even) / (keep - even)


def epochs() -> None:
    """One epoch at 10,000 agents, against the peers."""
    require_extra("jax", "bench")
    graph = mz.Graph(mz.alternating_ring(10_000))

    def ours(backend: str) -> Callable[[mz.Warehouse, int], peers.Epoch]:
        def make(env: mz.Warehouse, epochs: int) -> peers.Epoch:
            run = trainer(env.graph, backend=backend, epochs=epochs)
            return lambda k: (run.step(), run.policy.theta.detach().numpy())[1]

        return make

    makers = {
        "fused": ours("fused"),
        "torch path": ours("torch"),
        "eager torch": peers.eager,
        "JAX": peers.jitted,
    }
    steps = {name: map(make(mz.Warehouse(graph), 100), count()) for name, make in makers.items()}
    seconds = medians({name: partial(next, step) for name, step in steps.items()}, 12)
    row("", "ms an epoch", "million agent-steps a second", "over fused", "gap closed at 1,000")
    for name, make in makers.items():
        small, took = mz.Warehouse(mz.alternating_ring(1000)), seconds[name]
        closed = gap_closed(small, list(map(make(small, 100), range(100)))[-1])
        rate, ratio = graph.agents * 32 * 8 / took / 1e6, took / seconds["fused"]
        row(name, f"{took * 1e3:.1f}", f"{rate:.0f}", f"{ratio:.1f}", f"{closed:.1%}")


def traced() -> None:
    """Environments that are written once, on a grid of 10,000."""
    sys.path.append(str(ROOT / "examples"))
    from own_environment import Rooms

    graph = mz.Graph(mz.grid(10_000))
    row(
        "", "first start, s", "ms, antithetic", "torch over that", "ms, stepwise", "torch over that"
    )
    for kind in (mz.Epidemic, mz.Traffic, Rooms):

        def make(env: mz.Environment, backend: str, stepwise: bool) -> Callable[[], object]:
            fixed = {} if stepwise else {"oracle": mz.Antithetic(0.1), "value": mz.Local(env)}
            run = mz.Trainer(env, mz.Linear(env), epochs=10**6, backend=backend, **fixed)
            run.step()
            return run.step

        with (
            tempfile.TemporaryDirectory() as empty,
            mock.patch.dict(os.environ, MARL_ZOO_CACHE=empty),
        ):
            started = time.perf_counter()
            make(kind(graph), "fused", stepwise=False)
            cells = [f"{time.perf_counter() - started:.1f}"]
        for stepwise, each in ((False, 4), (True, 1)):
            steps = {name: make(kind(graph), name, stepwise) for name in ("fused", "torch")}
            took = medians(steps, 7 if each > 1 else 3, each)
            cells += [f"{took['fused'] * 1e3:.1f}", f"{took['torch'] / took['fused']:.1f}"]
        row(kind.__name__, *cells)


def sizes() -> None:
    """`auto` against the torch path at each size, and time per agent as graphs grow."""
    print("| agents | directions | ms, auto | torch path over auto |")
    for agents, directions in [
        (2, 1),
        (10, 16),
        (100, 1),
        (100, 16),
        (1000, 16),
        (10_000, 1),
        (100_000, 1),
        (100_000, 16),
    ]:
        graph = mz.Graph(mz.alternating_ring(agents))
        runs = {
            name: trainer(graph, backend=name, directions=directions) for name in ("auto", "torch")
        }
        took = medians(
            {name: run.step for name, run in runs.items()}, 3, 2 if agents > 1000 else 30
        )
        auto, plain = took.values()
        row(f"{agents:,}", directions, f"{auto * 1e3:.2f}", f"{plain / auto:.1f}")
    print("| graph | microseconds an agent at 10,000 | at 100,000 | ratio |")
    for family in (mz.alternating_ring, mz.chain, mz.scale_free):
        took = medians({n: trainer(family(n)).step for n in (10_000, 100_000)})
        small, large = (1e6 * seconds / n for n, seconds in took.items())
        print(f"| {family.__name__} | {small:.2f} | {large:.2f} | {large / small:.2f} |")


def learning() -> None:
    """The result after 3,200 rollouts, against network size. Draws docs/images/scaling.png."""
    require_extra("evotorch", "bench")
    agents, lines = [100, 1000, 10_000, 100_000], defaultdict(list)
    settings = list(product(("clipup", "adam"), (0.01, 0.03, 0.1), (0.03, 0.1, 0.3)))
    print("| agents | local value | global value | PGPE | PGPE's best optimiser, step, spread |")
    for size in agents:
        env = mz.Warehouse(mz.alternating_ring(size))
        for name, value in {
            "marl_zoo, local value": mz.Local,
            "marl_zoo, global value": mz.Global,
        }.items():
            run = mz.Trainer(
                env, mz.RBF(env), oracle=mz.Antithetic(0.1), value=value(env), epochs=100
            )
            run.train()
            lines[name].append(gap_closed(env, run.policy.theta.detach()))
        tried = (
            {it: gap_closed(env, peers.pgpe(env, 100, *it)) for it in settings}
            if size <= 10_000
            else {}
        )
        best = max(tried, key=tried.get, default=None)
        if best:
            lines[f"EvoTorch PGPE, best of {len(settings)} settings"].append(tried[best])
        cells = [f"{line[-1]:.1%}" for line in list(lines.values())[: 2 + bool(best)]]
        print(f"| {size:,} | {' | '.join(cells)} | {best or ''} |", flush=True)
    drawn = figure(6.5, 3.8)
    panel = drawn.add_subplot(xscale="log", xlabel="agents (alternating ring)", ylim=(-55, 105))
    for name, line in lines.items():
        panel.plot(agents[: len(line)], 100 * np.array(line), "o-", label=name)
    panel.set(ylabel='gap closed from even split to "keep" (%)', title="After 3,200 rollouts")
    panel.autoscale(axis="y")
    panel.grid(alpha=0.3)
    panel.legend()
    save(drawn, ROOT / "docs/images/scaling.png")


def ring() -> None:
    """The train command's defaults and a fixed delta, for 100 epochs on the alternating ring."""
    row("agents", "defaults", "their rollouts", "delta and step 0.1")
    for size in (100, 1000, 10_000, 100_000):
        config = compose(["graph=alternating_ring", f"scale.agents={size}", "scale.epochs=100"])
        graph = build_graph(config)
        runs = build_trainer(config, graph), trainer(graph)
        for run in runs:
            run.train()
        found, fixed = (f"{gap_closed(run.env, run.policy):.1%}" for run in runs)
        row(f"{size:,}", found, f"{runs[0].rollouts_used:,}", fixed)


def together() -> None:
    """Whole commands, two at once and one alone, beside `threads=1`. Medians of five turns."""
    row("", "s, two at once", "over threads=1", "s, alone", "over threads=1")
    for name, keys in {
        "warehouse, 10,000": ["graph=alternating_ring", "scale.agents=10000", "scale.epochs=100"],
        "lqr on torch, 900": ["env=lqr", "graph=grid", "scale.agents=900", "scale.epochs=40"],
    }.items():
        command = [sys.executable, "-m", "marl_zoo.train", *keys]
        command += ["backend=torch"] * ("torch" in name)

        def seconds(runs: int, *more: str, command: list[str] = command) -> float:
            with tempfile.TemporaryDirectory() as folder:
                options, started = {"cwd": folder, "stdout": subprocess.DEVNULL}, time.monotonic()
                jobs = [
                    subprocess.Popen([*command, *more, f"seed={k}"], **options) for k in range(runs)
                ]
                if {job.wait() for job in jobs} != {0}:
                    sys.exit("A run failed.")
                return time.monotonic() - started

        seconds(1, "scale.epochs=1")  # Fills the cache of kernels.
        cells = []
        for runs in (2, 1):
            turns = [(seconds(runs), seconds(runs, "threads=1")) for _ in range(5)]
            default, single = np.transpose(turns)
            cells += [f"{np.median(default):.1f}", f"{np.median(default / single):.2f}"]
        row(name, *cells)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (epochs, traced, sizes, together, ring, learning)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    chosen = parser.parse_args().tables or tables
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for name in chosen:
        print(f"\n{tables[name].__doc__}", flush=True)
        tables[name]()
