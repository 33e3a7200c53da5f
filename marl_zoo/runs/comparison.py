"""A policy beside its environment's baselines and bound, on the same fresh episodes."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit

from marl_zoo.envs.base import Environment, Replay, Rule, Step, steps
from marl_zoo.errors import require_count
from marl_zoo.learning.controllers import Acting, follow
from marl_zoo.learning.rollouts import Rollouts
from marl_zoo.learning.tallies import Following, Tallier, repays_a_kernel
from marl_zoo.policies.base import Policy
from marl_zoo.tensors.noise import Noise, Stream
from marl_zoo.tracing.nodes import UntraceableError

_FLOATS_AT_ONCE = 2**28
_WORST = 5
_ROUNDING = 1e-5  # Of the rewards behind a return, which come from float32.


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
        replayed: such as "30 held-out periods", if those were played in place of fresh episodes.
    """

    episodes: int
    scores: dict[str, Score]
    gap_closed: float | None
    worst_agents: dict[str, float]
    notes: list[str]
    replayed: str | None = None

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        details = list(self.scores["policy"].details)
        played = self.replayed or f"{self.episodes} fresh episodes"
        table = [[played, "return", "95% interval", *details]]
        for name, score in self.scores.items():
            figures = [_short(score.details[key], 4) if score.details else "" for key in details]
            table.append([name, _short(score.mean, 6), f"+-{_short(score.margin, 3)}", *figures])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in table
        ]
        worst = ", ".join(f"{name} ({_short(x, 4)})" for name, x in self.worst_agents.items())
        return "\n".join([*lines, f"Lowest returns: {worst}", *self.notes])


class Played(NamedTuple):
    """What one rule earned.

    Attributes:
        samples: independent estimates of its return. sizes: their rewards' sums, without signs.
        by_agent: mean returns. totals: of `step_metrics` in a mean episode, each by its rows.
    """

    samples: np.ndarray
    sizes: np.ndarray
    by_agent: np.ndarray
    totals: dict[str, np.ndarray]


class Trial:
    """What `compare` plays: fresh episodes, or else the environment's replay, once.

    Attributes:
        first: the first step that is scored. rules: "policy", then the baselines.
    """

    @torch.no_grad()
    def __init__(
        self, env: Environment, policy: Policy, episodes: int, seed: int, greedy: bool = False
    ) -> None:
        require_count("seed", seed, 0, 2**63 - 1)
        self.replay = env.scoring_replay()
        env = self.replay.env if self.replay else env
        self.env: Environment = env
        self.policy = policy
        self.greedy = greedy and env.action_choices is not None
        self.first = env.horizon - len(self.replay.periods) if self.replay else 0
        self.episodes = 1 if self.replay else episodes
        self.batches = fresh_batches(env, policy, self.episodes, seed)
        self.rules = {"policy": follow(env, policy, greedy=greedy), **env.baselines()}

    @cached_property
    def played(self) -> dict[str, Played]:
        return {name: self.play(rule) for name, rule in self.rules.items()}

    @property
    def best_rule(self) -> str | None:
        baselines = list(self.rules)[1:]
        return max(baselines, key=lambda name: self.played[name].samples.mean(), default=None)

    def watch(self, rule: Rule, episodes: int = 1) -> Iterator[Step]:
        """The scored steps of the first episodes: at most that many, as one batch."""
        noise = self.batches[0]
        return self._scored(rule, noise.over(noise.samples[:episodes]))

    @torch.no_grad()
    def play(self, rule: Rule) -> Played:
        return self._on_kernel(rule) or self._in_torch(rule)

    def _on_kernel(self, rule: Rule) -> Played | None:
        """None where torch is quicker, or where no kernel gives torch's result."""
        is_policy = rule is self.rules["policy"]
        if not repays_a_kernel(self.env, self.episodes) or (is_policy and self.greedy):
            return None
        controller = Acting(self.env, self.policy) if is_policy else Following(rule)
        try:
            tallier = Tallier(self.env, controller)
        except UntraceableError:
            return None
        totals = defaultdict[str, Any](float)
        samples = []
        sizes = []
        by_agent = np.zeros(self.env.graph.agents)
        for noise in self.batches:
            if (tally := tallier.play(noise)) is None:
                return None
            samples.append(tally.returns.sum(0, dtype=float))
            sizes.append(tally.sizes.sum(0, dtype=float))
            by_agent += tally.returns.sum(1, dtype=float) / self.episodes
            for key, amount in tally.metrics.items():
                totals[key] += amount.sum(-1, dtype=float) / self.episodes
        return Played(np.concatenate(samples), np.concatenate(sizes), by_agent, dict(totals))

    def _in_torch(self, rule: Rule) -> Played:
        env = self.env
        totals = defaultdict[str, Any](float)
        rewards = []
        sizes = []
        by_agent = np.zeros(env.graph.agents)
        for noise in self.batches:
            by_step = np.zeros((env.horizon, noise.batch))
            size = np.zeros(noise.batch)
            for step in self._scored(rule, noise):
                reward = env.gamma**step.t * step.reward.cpu().numpy().astype(float)
                by_step[step.t] = reward.sum(0)
                size += np.abs(reward).sum(0)
                by_agent += reward.sum(1) / self.episodes
                for key, amount in env.step_metrics(step).items():
                    totals[key] += amount.cpu().sum(-1, dtype=torch.float64).numpy() / self.episodes
            rewards.append(by_step[self.first :, 0] if self.replay else by_step.sum(0))
            sizes.append(size)
        samples = _blocks(rewards[0]) if self.replay else np.concatenate(rewards)
        return Played(samples, np.concatenate(sizes), by_agent, dict(totals))

    def _scored(self, rule: Rule, noise: Noise) -> Iterator[Step]:
        return (step for step in steps(self.env, rule, noise) if step.t >= self.first)


def compare(
    env: Environment, policy: Policy, episodes: int = 256, seed: int = 0, *, greedy: bool = False
) -> Comparison:
    """Score the policy, the baselines and the bound on episodes that training never saw.

    With `greedy`, the policy takes its likeliest option wherever it would draw one.
    """
    return judge(Trial(env, policy, require_episodes(episodes), seed, greedy))


def require_episodes(episodes: int) -> int:
    return require_count("episodes", episodes, 2, 10**7)


@torch.no_grad()
def judge(trial: Trial) -> Comparison:
    env = trial.env
    replay = trial.replay
    played = trial.played
    scores = {}
    for name, outcome in played.items():
        totals = {key: float(total.sum()) for key, total in outcome.totals.items()}
        scores[name] = Score(*interval(outcome.samples), env.episode_metrics(totals))
    by_agent = played["policy"].by_agent
    worst = {env.graph.names[i]: float(by_agent[i]) for i in np.argsort(by_agent)[:_WORST]}
    best = trial.best_rule
    notes = [_verdict(best, played)] if best else []
    gap_closed = None
    if replay:
        notes.append(_explain(replay, len(played["policy"].samples)))
    elif bound := env.return_bound(trial.batches):
        name = bound[0]
        values = _unbeaten(bound[1], played, env.bound_in_expectation)
        if isinstance(values, str):
            notes.append(f"The {name} is skipped: {values}")
        else:
            scores[name] = Score(*interval(values), {})
            gap = scores[name].mean - scores[best].mean if best else 0
            if best and gap > _ROUNDING * played[best].sizes.mean():
                gap_closed = (scores["policy"].mean - scores[best].mean) / gap
                notes.append(
                    f"The policy closes {gap_closed:.1%} of the gap from that rule to the {name}."
                )
    if trial.greedy:
        notes.append("The policy took its likeliest option in every choice.")
    replayed = f"{len(replay.periods):,} {replay.kind} periods" if replay else None
    return Comparison(trial.episodes, scores, gap_closed, worst, notes, replayed)


def fresh_batches(env: Environment, policy: Policy, episodes: int, seed: int) -> list[Noise]:
    size = max(1, _FLOATS_AT_ONCE // (Rollouts(env, policy).floats_per_rollout() + 2 * env.horizon))
    parts = (range(episodes)[first : first + size] for first in range(0, episodes, size))
    return [Noise(env.graph, seed, Stream.FRESH, 0, part, 1, policy.theta.device) for part in parts]


def interval(samples: np.ndarray) -> tuple[float, float]:
    """The mean, and the half-width of its 95% Student interval."""
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    return float(samples.mean()), float(stdtrit(len(samples) - 1, 0.975) * error)


def _blocks(rewards: np.ndarray) -> np.ndarray:
    """Estimates of the sum of rewards[step], from stretches that do not overlap.

    Neighbouring steps are alike, so stretches grow with the episode, as does their number.
    """
    parts = np.array_split(rewards, max(int(len(rewards) ** 0.5), 2))
    estimates = np.array([part.mean() * len(rewards) for part in parts])
    return estimates - estimates.mean() + rewards.sum()  # Some are a step longer than others.


def _explain(replay: Replay, blocks: int) -> str:
    return (
        f"These are the {replay.kind} periods, {replay.periods[0]} to {replay.periods[-1]}, played "
        f"once. The intervals come from {blocks} separate stretches of them."
    )


def _verdict(rule: str, played: dict[str, Played]) -> str:
    """From paired differences, which are far less noisy than the table's intervals."""
    lead, margin = interval(played["policy"].samples - played[rule].samples)
    sizes = {name: outcome.sizes.mean() for name, outcome in played.items()}
    # A rule that loses nothing at all has no size to go by, so the next smallest stands in.
    others = (size for name, size in sizes.items() if size and name != "policy")
    rounding = _ROUNDING * max(sizes["policy"], sizes[rule] or min(others, default=0))
    by = f"by {_short(abs(lead), 4)} +-{_short(margin, 2)}"
    level = f"The policy and the best simple rule, '{rule}', are level."
    if abs(lead) <= rounding:
        return level
    if abs(lead) <= margin:
        return f"{level} The policy is {'ahead' if lead > 0 else 'behind'} {by}."
    if lead > 0:
        return f"The policy beats the best simple rule, '{rule}', {by}."
    return f"The simple rule '{rule}' beats the policy {by}."


def _unbeaten(
    bound: np.ndarray | str, played: dict[str, Played], in_expectation: bool
) -> np.ndarray | str:
    """The bound [episode], or why it cannot be one."""
    if isinstance(bound, str) or in_expectation:
        return bound
    for name, outcome in played.items():
        if not (excess := outcome.samples - bound - _ROUNDING * outcome.sizes).max() <= 0:
            episode = excess.argmax()
            return (
                f"it is wrong. In one episode it is {bound[episode]:.6g}, and '{name}' earned "
                f"{outcome.samples[episode]:.6g}."
            )
    return np.max([bound, *(outcome.samples for outcome in played.values())], 0)


def _short(x: float, digits: int) -> str:
    """At least that many digits, with no exponent for ordinary amounts of money."""
    return f"{x:.0f}" if 10 ** (digits - 1) <= abs(x) < 1e10 else f"{x:.{digits}g}"
