"""A policy beside its environment's baselines and bound, on the same fresh episodes."""

from collections import defaultdict
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit

from marl_zoo.envs.base import Environment, Rule, steps
from marl_zoo.envs.noise import Noise, Stream
from marl_zoo.errors import require_count
from marl_zoo.learning.rollouts import Rollouts, follow
from marl_zoo.policies.base import Policy

_FLOATS_AT_ONCE = 2**28
_WORST = 5


@dataclass(frozen=True)
class Score:
    """A mean global return, the half-width of its 95% interval, and the environment's figures."""

    mean: float
    margin: float
    details: dict[str, float]


@dataclass(frozen=True)
class Comparison:
    """Print it for a table.

    Attributes:
        scores: by name: "policy", each baseline, then the bound if there is one.
        gap_closed: the share of the way from the best baseline to the bound, or None.
        worst_agents: the lowest mean returns under the policy, by name.
        notes: the verdict, in words.
    """

    episodes: int
    scores: dict[str, Score]
    gap_closed: float | None
    worst_agents: dict[str, float]
    notes: list[str]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        details = list(self.scores["policy"].details)
        table = [[f"{self.episodes} fresh episodes", "return", "95% interval", *details]]
        for name, score in self.scores.items():
            figures = [f"{score.details[key]:.4g}" if score.details else "" for key in details]
            table.append([name, f"{score.mean:.6g}", f"+-{score.margin:.3g}", *figures])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in table
        ]
        worst = ", ".join(f"{name} ({value:.4g})" for name, value in self.worst_agents.items())
        return "\n".join([*lines, f"Lowest returns: {worst}", *self.notes])


@torch.no_grad()
def compare(env: Environment, policy: Policy, episodes: int = 256, seed: int = 0) -> Comparison:
    """Score the policy, the baselines and the bound on episodes that training never saw."""
    require_count("episodes", episodes, 2, 10**7)
    require_count("seed", seed, 0, 2**63 - 1)
    batches = fresh_batches(env, policy, episodes, seed)
    returns, scores = {}, {}
    for name, rule in {"policy": follow(env, policy), **env.baselines()}.items():
        returns[name], by_agent, details = _play(env, rule, batches)
        scores[name] = Score(*_interval(returns[name]), details)
        if name == "policy":
            worst = {env.graph.names[i]: float(by_agent[i]) for i in np.argsort(by_agent)[:_WORST]}
    best = max(list(scores)[1:], key=lambda name: scores[name].mean, default=None)
    notes = [_verdict(best, returns["policy"] - returns[best])] if best else []
    gap_closed = None
    if bound := env.return_bound(batches):
        name, values = bound
        if isinstance(values, str):
            notes.append(f"The {name} is skipped: {values}")
        else:
            scores[name] = Score(*_interval(values), {})
            gap = scores[name].mean - scores[best].mean if best else 0
            if best and gap > 1e-6 * abs(scores[best].mean):
                gap_closed = (scores["policy"].mean - scores[best].mean) / gap
                notes.append(
                    f"The policy closes {gap_closed:.1%} of the gap from that rule to the {name}."
                )
    return Comparison(episodes, scores, gap_closed, worst, notes)


def fresh_batches(env: Environment, policy: Policy, episodes: int, seed: int) -> list[Noise]:
    size = max(1, _FLOATS_AT_ONCE // Rollouts(env, policy).floats_per_rollout())
    parts = (range(episodes)[first : first + size] for first in range(0, episodes, size))
    return [Noise(env.graph, seed, Stream.FRESH, 0, part, 1, policy.theta.device) for part in parts]


def _play(
    env: Environment, rule: Rule, batches: list[Noise]
) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """Global returns [episode], mean returns [agent], and the environment's figures."""
    episodes = sum(noise.batch for noise in batches)
    totals: dict[str, float] = defaultdict(float)
    by_episode, by_agent = [], np.zeros(env.graph.agents)
    for noise in batches:
        returns = np.zeros((env.graph.agents, noise.batch))
        for step in steps(env, rule, noise):
            returns += env.gamma**step.t * step.reward.cpu().numpy()
            for key, amount in env.step_metrics(step).items():
                totals[key] += float(amount.cpu().sum(dtype=torch.float64)) / episodes
        by_episode.append(returns.sum(0))
        by_agent += returns.sum(1) / episodes
    return np.concatenate(by_episode), by_agent, env.episode_metrics(dict(totals))


def _interval(samples: np.ndarray) -> tuple[float, float]:
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    return float(samples.mean()), float(stdtrit(len(samples) - 1, 0.975) * error)


def _verdict(rule: str, differences: np.ndarray) -> str:
    """From paired differences, which are far less noisy than the table's intervals."""
    lead, margin = _interval(differences)
    by = f"by {abs(lead):.4g} +-{margin:.2g}"
    if lead > margin:
        return f"The policy beats the best simple rule, '{rule}', {by}."
    if lead < -margin:
        return f"The simple rule '{rule}' beats the policy {by}."
    return f"The policy and the best simple rule, '{rule}', are level."
