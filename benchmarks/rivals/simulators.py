"""marl_zoo beside IPPO and MAPPO on other people's simulators: mpe2 and VMAS.

Every method is scored by its likeliest action, on the same fresh episodes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np
from rivals.common import SEARCH_SEED, SEEDS, Choice, Results, climb, clocked, markdown, score
from rivals.ppo import PPO, Settings

import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.envs.base import Rule
from marl_zoo.learning.controllers import follow
from marl_zoo.runs.build import build_graph, build_trainer
from marl_zoo.tensors.noise import Noise, Stream

EPISODES = 2048
TRIAL_EPISODES = 1024
SCORED = 128
PROBLEMS = ("simple_spread", "balance", "navigation", "transport")
PEERS = {"IPPO": False, "MAPPO": True}  # Whether the critic is central.

_USUAL = Settings(
    rate=0.003,
    passes=8,
    parts=4,
    reward="team",
    discount=0.95,
    gae=0.9,
    hidden=(64, 64),
    greedy=True,
)
START = {name: replace(_USUAL, episodes=16 if name == "simple_spread" else 64) for name in PROBLEMS}
AXES = {"rate": (0.001, 0.003, 0.01), "discount": (0.8, 0.9, 0.95, 0.99), "passes": (4, 8, 16)}


@cache
def problem(name: str) -> mz.Simulator:
    if name == "simple_spread":
        return mz.PettingZoo(make="mpe2.simple_spread_v4.parallel_env")
    return mz.VMAS(scenario=name)


def scored(name: str, rule: Rule, seed: int = 1) -> float:
    """The mean return of an agent. The search has other episodes than the table."""
    env = problem(name)
    return (
        score(env, rule, Noise(env.graph, seed, Stream.FRESH, 0, range(SCORED))) / env.graph.agents
    )


def after_episodes(name: str, settings: Settings, central: bool, seed: int) -> float:
    ppo = PPO(problem(name), settings, seed, central=central, shared=True)
    ppo.train_episodes(EPISODES)
    return scored(name, ppo.rule)


def after_seconds(name: str, settings: Settings, central: bool, seed: int, most: float) -> float:
    ppo = PPO(problem(name), settings, seed, central=central, shared=True)
    ppo.train_seconds(most)
    return scored(name, ppo.rule)


def peer_trial(name: str, settings: Settings) -> float:
    ppo = PPO(problem(name), settings, SEARCH_SEED, central=False, shared=True)
    ppo.train_episodes(TRIAL_EPISODES)
    return scored(name, ppo.rule, SEARCH_SEED)


def tuned(results: Results, name: str) -> Settings:
    """IPPO's best settings, which MAPPO takes over."""

    def merit(choice: Choice) -> float:
        key = f"{name}, trial, " + ", ".join(f"{axis} {x}" for axis, x in choice.items())
        return results.get(key, peer_trial, name, replace(START[name], **choice))

    first = {axis: getattr(START[name], axis) for axis in AXES}
    return replace(START[name], **climb(merit, first, AXES))


def search(results: Results) -> None:
    for name in PROBLEMS:
        print(name, tuned(results, name), flush=True)


def run_ours(name: str, seed: int) -> list[float]:
    """The return and the CPU seconds, with the command's defaults and a budget of episodes."""
    env = ["env=pettingzoo"] if name == "simple_spread" else ["env=vmas", f"env.scenario={name}"]
    config = compose([*env, f"scale.rollouts={EPISODES}", f"seed={seed}"])
    trainer = build_trainer(config, build_graph(config))
    _, seconds = clocked(trainer.train)
    return [scored(name, follow(problem(name), trainer.policy, greedy=True)), seconds]


def to_landmarks(observations: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """simple_spread by script: share the landmarks out by least distance, and brake in time."""
    seen = np.stack(list(observations.values()), 1)  # [episode, agent, row]
    agents = np.arange(len(observations))
    velocity = seen[..., :2]
    offsets = seen[..., 4 : 4 + 2 * len(agents)].reshape(*seen.shape[:2], -1, 2)
    orders = np.array(list(permutations(agents)))
    distances = np.linalg.norm(offsets, axis=-1)[:, agents, orders].sum(-1)
    target = offsets[np.arange(len(seen))[:, None], agents, orders[distances.argmin(1)]]
    x, y = np.moveaxis(target - 0.35 * velocity, -1, 0)
    moves = np.stack([np.full_like(x, 0.08), -x, x, -y, y], -1).argmax(-1)
    return dict(zip(observations, moves.T, strict=True))


def rules(name: str) -> dict[str, float]:
    env = problem(name)
    known = env.baselines()
    if name == "simple_spread":
        known["heuristic"] = env.as_rule(to_landmarks)
    return {key: scored(name, rule) for key, rule in known.items()}


def one_seed(results: Results, name: str, seed: int) -> dict[str, float]:
    """Returns by method and budget. The peers get the time that our run has just taken."""

    def kept(label: str, run: Callable[..., Any], *arguments: Any) -> Any:
        return results.get(f"{name}, {label}, seed {seed}", run, name, *arguments)

    ours, seconds = kept("marl_zoo", run_ours, seed)
    found = {"seconds": seconds, "marl_zoo": ours}
    for method, central in PEERS.items():
        peer = tuned(results, name), central, seed
        found[method] = kept(method, after_episodes, *peer)
        timely = kept(f"{method} in the time of marl_zoo", after_seconds, *peer, seconds)
        found[f"{method}, equal time"] = timely
    return found


def table(results: Results) -> str:
    rows = [["problem", "random", "heuristic", "budget", "marl_zoo", *PEERS]]
    for name in PROBLEMS:
        simple = results.get(f"{name}, rules", rules, name)
        seeds = [one_seed(results, name, seed) for seed in SEEDS]
        by_key = {key: [seed[key] for seed in seeds] for key in seeds[0]}
        cells = {key: f"{min(x):.2f} to {max(x):.2f}" for key, x in by_key.items()}
        first = [f"`{name}`", f"{simple['random']:.2f}", f"{simple['heuristic']:.2f}"]
        rows.append([*first, f"{EPISODES:,} episodes", cells["marl_zoo"], *map(cells.get, PEERS)])
        timely = [cells[f"{method}, equal time"] for method in PEERS]
        rows.append(["", "", "", f"{np.mean(by_key['seconds']):.0f} s", "the same", *timely])
    return markdown(rows)
