"""The tables of docs/learning.md: python benchmarks/learning.py [TABLE ...] [--graph FILE]

Each figure is the share of the way from the untrained policy to the best rule or bound, on fresh
episodes. --graph adds problems on a network with hubs, from a file. --env MODULE.CLASS adds an
environment of your own on grids.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from unittest import mock

import later_problems
import networkx as nx
import problems

import marl_zoo as mz
from marl_zoo.learning import calibration, stretch
from marl_zoo.locate import locate

Problems = dict[str, Callable[[], mz.Environment]]
SEEDS = (100, 101, 102)  # The defaults were chosen on seeds below 30.
AGENTS = 400

AWKWARD: Problems = {
    "paid 3 hops away": partial(problems.Relay, AGENTS, 3),
    "paid 9 hops away": partial(problems.Relay, AGENTS, 9),
    "readings near 10,000, rewards in millions": partial(problems.Heating, AGENTS, 1e4, price=1e6),
    "actions in thousands": partial(problems.Heating, AGENTS, unit=3000),
    "actions in thousandths": partial(problems.Heating, AGENTS, unit=1e-3),
    "agents of sizes 1 to 10,000": partial(problems.Heating, AGENTS, spread=1e4),
    "actuators wired either way": partial(problems.Wiring, AGENTS),
    "neighbours must pick other channels": lambda: problems.Channels(mz.grid(AGENTS)),
    "one action in thousands, one in thousandths": partial(problems.TwoUnits, AGENTS),
    "an action with a cap": partial(problems.Capacity, AGENTS),
    "opposite signs from a symmetric start": partial(problems.Opposites, AGENTS),
    "harm that spreads": partial(problems.Commons, AGENTS),
}
LATER: Problems = {
    "voltages near 1, actions in hundreds": partial(later_problems.Voltage, AGENTS),
    "an epidemic among hubs": partial(later_problems.Vaccination, AGENTS),
    "whole crews": partial(later_problems.Shifts, AGENTS),
    "oscillators of unlike speeds": partial(later_problems.Clocks, AGENTS),
    "generators near 50 Hz": partial(later_problems.Frequency, AGENTS),
    "orders in thousands, two steps late": partial(later_problems.Restock, AGENTS),
}


def share(make: Callable[[], mz.Environment], seed: int, **options: object) -> tuple[float, int]:
    """With the policy and the value that the train command gives this environment."""
    env = make()
    is_warehouse = isinstance(env, mz.Warehouse)
    policy = mz.RBF(env) if is_warehouse else mz.Linear(env)
    value = options.pop("value", mz.Local if is_warehouse else mz.Auto)(env)
    episodes = max(16, 2**14 // env.graph.agents)
    scores = mz.compare(env, policy, episodes, seed).scores
    untrained, best = scores.pop("policy").mean, max(score.mean for score in scores.values())
    trainer = mz.Trainer(env, policy, value=value, seed=seed, **options)
    try:
        trainer.train()
    except mz.DivergedError:
        return float("-inf"), trainer.rollouts_used
    played = mz.play(env, policy, episodes, seed)
    trained = sum(float(step.reward.double().sum()) for step in played) / episodes
    return (trained - untrained) / (best - untrained), trainer.rollouts_used


def worst_of_seeds(cases: Problems, seeds: tuple[int, ...] = SEEDS) -> None:
    for name, make in cases.items():
        shares, rollouts = zip(*(share(make, seed) for seed in seeds), strict=True)
        print(f"| {name} | {min(shares):.1%} | {max(shares):.1%} | {max(rollouts):,} |", flush=True)


def parts(cases: Problems) -> None:
    """One seed, with each part switched off in turn."""
    variants = {
        "all": ({}, []),
        "value=local": ({"value": mz.Local}, []),
        "one hop": ({"value": partial(mz.Truncated, hops=1)}, []),
        "standardize=false": ({"standardize": False}, []),
        "pool=false": ({"pool": False}, []),
        "delta and step 0.1": ({"calibrate": False, "standardize": True, "pool": True}, []),
        "one race": ({}, [(calibration, "_AGAIN_AT", ())]),
        "one scale for all": ({}, [(stretch, "_UNLIKE", math.inf), (stretch, "_FARTHEST", 0)]),
    }
    print(f"| | {' | '.join(variants)} |")
    for name, make in cases.items():
        cells = []
        for options, patches in variants.values():
            with ExitStack() as stack:
                for patch in patches:
                    stack.enter_context(mock.patch.object(*patch))
                found = share(make, SEEDS[0], **options)[0]
            cells.append(f"{found:.0%}" if found > -1 else "below -100%")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def on_grids(kinds: list[type], sizes: tuple[int, ...]) -> Problems:
    return {
        f"{kind.__name__}, {size:,}": lambda kind=kind, size=size: kind(mz.grid(size))
        for kind in kinds
        for size in sizes
    }


def on_hubs(graph: nx.DiGraph) -> Problems:
    return {
        "LQR, observe=self, on the file": partial(mz.LQR, graph, observe="self"),
        "LQR on the file": partial(mz.LQR, graph),
        "Warehouse on the file": partial(mz.Warehouse, graph),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "tables", nargs="*", default=["known", "awkward", "later", "large", "parts"]
    )
    parser.add_argument("--graph")
    parser.add_argument("--env", action="append", default=[])
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    kinds = [locate(name, "--env") for name in given.env] or [mz.Epidemic, mz.Traffic]
    known = on_grids(kinds, (25, 1024)) | on_grids([mz.LQR], (484,))
    known |= on_hubs(mz.read_graph(given.graph)) if given.graph else {}
    some = ["paid 9 hops away", "readings near 10,000, rewards in millions", "actions in thousands"]
    some += ["agents of sizes 1 to 10,000", "actuators wired either way"]
    some += ["one action in thousands, one in thousandths", "an action with a cap"]
    tables = {
        "known": partial(worst_of_seeds, known),
        "awkward": partial(worst_of_seeds, AWKWARD),
        "later": partial(worst_of_seeds, LATER),
        "large": partial(worst_of_seeds, on_grids(kinds, (10_000,)), SEEDS[:1]),
        "parts": partial(
            parts, on_grids(kinds, (AGENTS,)) | {name: AWKWARD[name] for name in some}
        ),
    }
    for table in given.tables:
        print(f"\n{table}", flush=True)
        tables[table]()
