"""The tables of docs/learning-results.md: python benchmarks/learning.py [TABLE ...] [OPTIONS]

Each figure is the share of the way from the untrained policy to the best rule or bound, on fresh
episodes. The table `own` trains the environments that --env names, within each budget.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import held_out
import networkx as nx
import numpy as np
import plants
import problems
import torch
from printing import row

import marl_zoo as mz
from marl_zoo.learning import survey, tuner
from marl_zoo.learning.stepwise import cells, fisher
from marl_zoo.locate import locate

SEEDS = (100, 101, 102)  # The defaults were chosen on seeds below 30.
AGENTS = 400


class Case(NamedTuple):
    make: Callable[[], mz.Environment]
    rollouts: int | None = None
    memory: bool = False


class Outcome(NamedTuple):
    share: float
    rollouts: int
    seconds: float


Cases = dict[str, Case]
AWKWARD: Cases = {
    "paid 3 hops away": Case(partial(problems.Relay, AGENTS, 3)),
    "paid 9 hops away": Case(partial(problems.Relay, AGENTS, 9)),
    "readings near 10,000, rewards in millions": Case(
        partial(problems.Heating, AGENTS, 1e4, price=1e6)
    ),
    "actions in thousands": Case(partial(problems.Heating, AGENTS, unit=3000)),
    "actions in thousandths": Case(partial(problems.Heating, AGENTS, unit=1e-3)),
    "agents of sizes 1 to 10,000": Case(partial(problems.Heating, AGENTS, spread=1e4)),
    "actuators wired either way": Case(partial(problems.Wiring, AGENTS)),
    "neighbours must pick other channels": Case(lambda: problems.Channels(mz.grid(AGENTS))),
    "one action in thousands, one in thousandths": Case(partial(problems.TwoUnits, AGENTS)),
    "an action with a cap": Case(partial(problems.Capacity, AGENTS)),
    "opposite signs from a symmetric start": Case(partial(problems.Opposites, AGENTS)),
    "harm that spreads": Case(partial(problems.Commons, AGENTS)),
    "voltages near 1, actions in hundreds": Case(partial(plants.Voltage, AGENTS)),
    "an epidemic among hubs": Case(partial(plants.Vaccination, AGENTS)),
    "whole crews": Case(partial(plants.Shifts, AGENTS)),
    "oscillators of unlike speeds": Case(partial(plants.Clocks, AGENTS)),
    "generators near 50 Hz": Case(partial(plants.Frequency, AGENTS)),
    "orders in thousands, two steps late": Case(partial(plants.Restock, AGENTS)),
}
HELD_OUT: Cases = {
    "a ridge between two wells, 32": Case(partial(held_out.Wells, 32), 4096),
    "a route by whether two signals agree, 36": Case(partial(held_out.Switches, 36), 4096),
    "cars too weak for a hill, 8": Case(partial(held_out.Valley, 8), 4096),
    "a level under heavy noise, with memory, 16": Case(partial(held_out.Fog, 16), 4096, True),
    "a tap four steps late, with memory, 16": Case(partial(held_out.Showers, 16), 4096, True),
    "a curved rule, paid next door ten steps on, 32": Case(partial(held_out.Harvest, 32), 4096),
}
FOR_PARTS: Cases = {
    "epidemic": Case(lambda: mz.Epidemic(mz.grid(100)), 512),
    "lqr": Case(lambda: mz.LQR(mz.grid(100)), 512),
    "pendulums": Case(partial(plants.Pendulums, 8), 1024),
    "hubs": Case(partial(plants.Vaccination, AGENTS), 1024),
    "9 hops": Case(partial(problems.Relay, 100, 9), 1024),
    "thousands": Case(partial(problems.Heating, 100, unit=3000), 1024),
    "far readings": Case(partial(problems.Heating, 100, 1e4), 1024),
    "late orders": Case(partial(plants.Restock, 16), 512),
    "generators": Case(partial(plants.Frequency, 16), 512),
}


def _fixed(value: Any) -> Callable[..., Any]:
    return lambda *arguments, **options: value


# For each part: the trainer's options, and what to replace.
WITHOUT: dict[str, tuple[dict[str, Any], list[tuple[Any, str, Any]]]] = {
    "nothing": ({}, []),
    "noise on actions": ({"oracle": mz.Antithetic}, []),
    "RBF features": ({"policy": mz.Linear}, []),
    "measured credit": (
        {},
        [(cells.Cells, "weights", lambda _, evidence: np.ones_like(evidence.found))],
    ),
    "the natural gradient": ({}, [(fisher, "_LARGEST", 1)]),
    "pooling": ({"pool": False}, []),
    "standardising": ({"standardize": False}, []),
    "the survey": ({}, [(survey.Survey, "_walk", _fixed(1.0))]),
    "the adaptive step": ({}, [(tuner.Tuner, "_adapt_pace", _fixed(None))]),
    "the adaptive noise": ({}, [(tuner.Tuner, "explore", _fixed(None))]),
}


def train(case: Case, seed: int, **options: Any) -> Outcome:
    """With the policy and the value that the train command gives this environment."""
    env = case.make()
    usual = mz.Linear if isinstance(env, mz.LQR | mz.Wireless) else mz.LinearRBF
    if isinstance(env, mz.Warehouse):
        usual, options["value"] = mz.RBF, mz.Local(env)
    if "oracle" in options:
        options["oracle"] = options["oracle"]()
    policy = options.pop("policy", usual)(env, memory=case.memory)
    episodes = max(2**18 // (env.graph.agents * env.horizon), 16)
    scores = mz.compare(env, policy, episodes, seed).scores
    untrained = scores.pop("policy").mean
    best = max(score.mean for score in scores.values())
    started = time.process_time()
    trainer = mz.Trainer(env, policy, seed=seed, rollouts=case.rollouts, **options)
    try:
        trainer.train()
    except mz.DivergedError:
        return Outcome(-math.inf, trainer.rollouts_used, 0)
    seconds = time.process_time() - started
    played = mz.play(env, policy, episodes, seed)
    trained = sum(float(step.reward.double().sum()) for step in played) / episodes
    return Outcome((trained - untrained) / (best - untrained), trainer.rollouts_used, seconds)


def worst_of_seeds(cases: Cases, seeds: tuple[int, ...] = SEEDS) -> None:
    row("problem", "worst seed", "best seed", "most rollouts", "least CPU seconds")
    for name, case in cases.items():
        shares, rollouts, seconds = zip(*(train(case, seed) for seed in seeds), strict=True)
        worst, best = f"{min(shares):.1%}", f"{max(shares):.1%}"
        row(name, worst, best, f"{max(rollouts):,}", f"{min(seconds):.1f}")


def parts() -> None:
    """The mean of the seeds, with each part switched off in turn."""
    row("without", *FOR_PARTS)
    for name, (options, patches) in WITHOUT.items():
        with ExitStack() as stack:
            for patch in patches:
                stack.enter_context(mock.patch.object(*patch))
            means = [
                np.mean([train(case, seed, **options).share for seed in SEEDS])
                for case in FOR_PARTS.values()
            ]
        row(name, *(f"{100 * mean:.0f}" if mean > 0 else "0 or less" for mean in means))


def on_grids(kinds: list[type], *sizes: int) -> Cases:
    return {
        f"{kind.__name__}, {size:,}": Case(lambda kind=kind, size=size: kind(mz.grid(size)))
        for kind in kinds
        for size in sizes
    }


def wireless(agents: int) -> mz.Wireless:
    """With a better rule than ALOHA."""
    env = mz.Wireless(mz.grid(agents))
    env.baselines = lambda: {"one user a point": problems.one_user_a_point(env)}
    return env


def on_hubs(graph: nx.DiGraph) -> Cases:
    return {
        "LQR, observe=self, on the file": Case(partial(mz.LQR, graph, observe="self")),
        "LQR on the file": Case(partial(mz.LQR, graph)),
        "Warehouse on the file": Case(partial(mz.Warehouse, graph)),
    }


def named(specifications: list[str], budgets: list[int]) -> Cases:
    """Each is MODULE.CLASS:GRAPH:AGENTS, and may end in :memory."""
    cases = {}
    for specification in specifications:
        kind, family, agents, *memory = specification.split(":")
        make = partial(locate(kind, "--env"), getattr(mz, family)(int(agents)))
        for budget in budgets:
            cases[f"{specification}, {budget or 'default'}"] = Case(
                make, budget or None, bool(memory)
            )
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["known", "awkward", "held_out", "parts"])
    parser.add_argument("--graph", help="a network with hubs, for the table `known`")
    parser.add_argument(
        "--env", nargs="+", default=[], metavar="MODULE.CLASS:GRAPH:AGENTS[:memory]"
    )
    parser.add_argument("--rollouts", nargs="+", type=int, default=[0], help="0 is the default")
    parser.add_argument("--seeds", type=int, default=len(SEEDS), choices=(1, 2, 3))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    known = on_grids([mz.Epidemic, mz.Traffic], 25, 1024) | on_grids([mz.LQR], 484)
    known |= {f"Wireless, {size}": Case(partial(wireless, size), 4096) for size in (25, 100)}
    if given.graph:
        known |= on_hubs(mz.read_graph(given.graph))
    own = named(given.env, given.rollouts)
    tables = {"known": known, "awkward": AWKWARD, "held_out": HELD_OUT, "own": own}
    for table in given.tables:
        print(f"\n{table}", flush=True)
        if table == "parts":
            parts()
        else:
            worst_of_seeds(tables[table], SEEDS[: given.seeds])


if __name__ == "__main__":
    main()
