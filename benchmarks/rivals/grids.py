"""marl_zoo beside IPPO and MAPPO on epidemic, traffic, wireless and pendulums."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import plants
import problems
import torch
from rivals.common import SEARCH_SEED, SEEDS, Choice, Results, climb, clocked, markdown, score
from rivals.ppo import PPO, Settings

import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.envs.base import Rule
from marl_zoo.learning.controllers import follow
from marl_zoo.runs.build import build_env, build_graph
from marl_zoo.tensors.noise import Noise, Stream

ENVIRONMENTS, SIZES = ("epidemic", "traffic", "wireless"), (25, 100)
PENDULUMS = "pendulums", 8
OURS = {"marl_zoo": False, "marl_zoo, shared": True}
PEERS = ("IPPO", "IPPO, shared", "MAPPO", "MAPPO, shared")
EPISODES, TRIAL_EPISODES = 1024, 512
TRIAL_SECONDS, GOOD = 2.0, 0.95  # A winner below GOOD tries every axis once more.
SCORED = 6400  # Agents times episodes.
AXES = {
    "reward": ("own", "one hop", "two hops", "team"),
    "rate": (0.001, 0.003, 0.01, 0.03, 0.1, 0.3),
    "episodes": (1, 2, 4, 8, 16, 32, 64),
    "identity": (False, True),
    "discount": (0.0, 0.3, 0.6, 0.9, 1.0),
    "gae": (0.0, 0.4, 0.8, 0.95),
    "passes": (1, 2, 4, 8),
    "parts": (1, 2, 4, 8),
    "hidden": ((), (16,), (32,), (64, 64)),
    "entropy": (0.0, 0.01, 0.03, 0.1),
}
# The winners of the search for speed, as the fields of Settings.
CHOSEN = {
    ("epidemic", 25): {
        "IPPO": (0.01, 32, 1, 4, "one hop", 0.9, 0.8, 0.0, (16,), False, True),
        "MAPPO": (0.01, 32, 1, 4, "one hop", 0.9, 0.0, 0.0, (16,), False, True),
        "IPPO, shared": (0.01, 8, 2, 2, "two hops", 0.9, 0.8, 0.0, (32,), False, True),
        "MAPPO, shared": (0.03, 8, 2, 2, "one hop", 0.9, 0.8, 0.0, (32,), False, True),
    },
    ("epidemic", 100): {
        "IPPO": (0.01, 32, 1, 4, "one hop", 0.9, 0.8, 0.0, (16,), False, True),
        "MAPPO": (0.01, 4, 1, 4, "one hop", 0.9, 0.4, 0.01, (16,), False, True),
        "IPPO, shared": (0.01, 4, 2, 2, "two hops", 0.9, 0.8, 0.0, (32,), False, True),
        "MAPPO, shared": (0.01, 4, 2, 2, "one hop", 0.9, 0.8, 0.0, (32,), False, True),
    },
    ("traffic", 25): {
        "IPPO": (0.03, 8, 2, 2, "own", 0.9, 0.8, 0.0, (16,), False, True),
        "MAPPO": (0.01, 8, 2, 2, "own", 0.9, 0.95, 0.0, (16,), False, True),
        "IPPO, shared": (0.01, 8, 2, 2, "one hop", 0.9, 0.95, 0.0, (16,), False, True),
        "MAPPO, shared": (0.003, 8, 2, 2, "one hop", 0.9, 0.95, 0.0, (16,), False, True),
    },
    ("traffic", 100): {
        "IPPO": (0.03, 32, 2, 2, "own", 0.9, 0.8, 0.0, (16,), False, True),
        "MAPPO": (0.03, 8, 2, 2, "own", 0.9, 0.95, 0.0, (16,), False, True),
        "IPPO, shared": (0.03, 16, 2, 2, "one hop", 0.9, 0.95, 0.0, (16,), False, True),
        "MAPPO, shared": (0.01, 8, 2, 2, "one hop", 0.9, 0.95, 0.0, (16,), False, True),
    },
    ("wireless", 25): {
        "IPPO": (0.03, 8, 2, 2, "team", 0.0, 0.95, 0.0, (16,), False, True),
        "MAPPO": (0.1, 8, 2, 2, "team", 0.0, 0.8, 0.0, (), False, True),
        "IPPO, shared": (0.03, 2, 2, 2, "team", 0.9, 0.8, 0.0, (32,), False, True),
        "MAPPO, shared": (0.01, 2, 2, 2, "one hop", 0.9, 0.4, 0.01, (16,), False, True),
    },
    ("wireless", 100): {
        "IPPO": (0.1, 8, 2, 2, "two hops", 0.0, 0.8, 0.0, (16,), False, True),
        "MAPPO": (0.3, 8, 1, 2, "one hop", 0.0, 0.8, 0.03, (), False, True),
        "IPPO, shared": (0.03, 2, 2, 1, "two hops", 0.9, 0.4, 0.0, (32,), False, True),
        "MAPPO, shared": (0.01, 8, 2, 2, "one hop", 0.9, 0.4, 0.01, (16,), False, True),
    },
}
_SWINGING = (0.01, 16, 4, 4, "own", 0.95, 0.95, 0.0, (64, 64), False, True)
CHOSEN[PENDULUMS] = dict.fromkeys(PEERS, _SWINGING)  # The search for few episodes starts here.
FOR_EPISODES = {
    "passes": (1, 2, 4, 8, 16),
    "rate": AXES["rate"],
    "episodes": AXES["episodes"],
}


class Problem:
    """Scores a rule from 0, which is untrained, to 1, the best simple rule."""

    def __init__(self, name: str, agents: int, stream: Stream) -> None:
        self.key = name, agents
        if self.key == PENDULUMS:
            env = plants.Pendulums(agents)
        else:
            config = compose([f"env={name}", f"scale.agents={agents}"])
            env = build_env(config, build_graph(config))[0]
        self.env = env
        self.noise = Noise(env.graph, SEARCH_SEED, stream, 0, range(SCORED // agents))
        rules = list(env.baselines().values())
        if name == "wireless":
            rules.append(problems.one_user_a_point(env))
        self.best = max(score(env, rule, self.noise) for rule in rules)
        self.untrained = score(
            env, lambda state: torch.zeros(env.actions.size, self.noise.batch), self.noise
        )

    def share(self, rule: Rule) -> float:
        return (score(self.env, rule, self.noise) - self.untrained) / (self.best - self.untrained)

    def ppo(self, peer: str, settings: Settings, seed: int) -> PPO:
        return PPO(self.env, settings, seed, central="MAPPO" in peer, shared="shared" in peer)


def trial(problem: Problem, peer: str, choice: Choice) -> list[float]:
    """The share when sampling, and when greedy."""
    ppo = problem.ppo(peer, Settings(**choice), SEARCH_SEED)
    ppo.train_seconds(TRIAL_SECONDS)
    return [problem.share(partial(ppo.rule, greedy=greedy)) for greedy in (False, True)]


def tune(results: Results, problem: Problem, peer: str, start: Choice, names: list[str]) -> Choice:
    def shares(choice: Choice) -> list[float]:
        return results.get(f"{problem.key} {peer} {choice}", trial, problem, peer, choice)

    every = {name: axis for name, axis in AXES.items() if name != "identity" or "shared" in peer}
    axes = {name: every[name] for name in names if name in every}
    best = climb(lambda choice: max(shares(choice)), start, axes)
    if max(shares(best)) < GOOD:
        best = climb(lambda choice: max(shares(choice)), best, every)
    sampled, greedy = shares(best)
    settings = tuple((best | {"greedy": greedy > sampled}).values())
    print(f"{problem.key} {peer}: {settings}, share {max(sampled, greedy):.0%}", flush=True)
    return best


def search(results: Results) -> None:
    """IPPO at the small size tries every axis. The others start from their nearest relative."""
    for name in ENVIRONMENTS:
        small, large = (Problem(name, agents, Stream.EVALUATION) for agents in SIZES)
        for kind in ("", ", shared"):
            best, axes = asdict(Settings()), list(AXES)
            for peer in (f"IPPO{kind}", f"MAPPO{kind}"):
                best, axes = tune(results, small, peer, best, axes), ["reward", "rate", "gae"]
                tune(results, large, peer, best, ["episodes", "rate"])


def after_episodes(problem: Problem, peer: str, settings: Settings, seed: int, most: int) -> float:
    ppo = problem.ppo(peer, settings, seed)
    ppo.train_episodes(most)
    return problem.share(ppo.rule)


def after_seconds(problem: Problem, peer: str, settings: Settings, seed: int, most: float) -> float:
    ppo = problem.ppo(peer, settings, seed)
    ppo.train_seconds(most)
    return problem.share(ppo.rule)


def frugal(results: Results, problem: Problem, peer: str) -> Settings:
    """The settings for speed, tuned again for few episodes. MAPPO takes over IPPO's."""
    peer = peer.replace("MAPPO", "IPPO")
    start = Settings(*CHOSEN[problem.key][peer])

    def merit(choice: Choice) -> float:
        given = problem, peer, replace(start, **choice), SEARCH_SEED, TRIAL_EPISODES
        return results.get(f"{problem.key} {peer} {choice}", after_episodes, *given)

    first = {name: getattr(start, name) for name in FOR_EPISODES}
    return replace(start, **climb(merit, first, FOR_EPISODES))


def run_ours(problem: Problem, shared: bool, seed: int, rollouts: int | None) -> list[float]:
    """The share, and the CPU seconds. The policy is the one that the command would use."""
    env = problem.env
    policy = (mz.Linear if isinstance(env, mz.Wireless) else mz.LinearRBF)(env, shared=shared)
    _, seconds = clocked(lambda: mz.Trainer(env, policy, seed=seed, rollouts=rollouts).train())
    return [problem.share(follow(env, policy)), seconds]


def _cell(shares: list[float]) -> str:
    return f"{100 * np.mean(shares):.0f} ±{50 * np.ptp(shares):.0f}"


def table(results: Results) -> str:
    rows = [["problem", "budget", *OURS, *PEERS]]
    for name, agents in [*product(ENVIRONMENTS, SIZES), PENDULUMS]:
        problem = Problem(name, agents, Stream.FRESH)
        tuning = Problem(name, agents, Stream.EVALUATION)

        def each_seed(label: str, run: Callable[[int], Any], key: str = f"{name} {agents}") -> list:
            return [results.get(f"{key} {label} {seed}", run, seed) for seed in SEEDS]

        by_episodes, by_time, times = [], [], []
        for method, shared in OURS.items():
            ours = partial(run_ours, problem, shared)
            few = each_seed(f"{method} few", partial(ours, rollouts=EPISODES))
            usual = each_seed(f"{method} usual", partial(ours, rollouts=None))
            by_episodes.append([share for share, _ in few])
            by_time.append([share for share, _ in usual])
            times.append(float(np.median([seconds for _, seconds in usual])))
        for peer in PEERS:
            settings = frugal(results, tuning, peer)
            run = partial(after_episodes, problem, peer, settings, most=EPISODES)
            by_episodes.append(each_seed(f"{peer} few", run))
            if problem.key != PENDULUMS:
                settings = Settings(*CHOSEN[problem.key][peer])
            run = partial(after_seconds, problem, peer, settings, most=max(times))
            by_time.append(each_seed(f"{peer} in the time of marl_zoo", run))
        rows.append([f"`{name}`, {agents}", f"{EPISODES:,} episodes", *map(_cell, by_episodes)])
        rows.append(["", f"{max(times):.1f} s", *map(_cell, by_time)])
    return markdown(rows)
