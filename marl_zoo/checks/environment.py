"""Testing an environment against what it declares, by playing it."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from marl_zoo.checks.ownership import differing
from marl_zoo.checks.player import Moment, Player
from marl_zoo.checks.policy import check_policy
from marl_zoo.envs.base import Environment, Rule, State, steps
from marl_zoo.envs.simulator import Simulator
from marl_zoo.errors import InputError, require_count
from marl_zoo.graphs import Influence
from marl_zoo.graphs.influence import Assumed
from marl_zoo.learning.controllers import follow
from marl_zoo.learning.fused import FusedRollouts
from marl_zoo.policies.base import Policy
from marl_zoo.tensors.noise import Stream
from marl_zoo.tracing.nodes import UntraceableError

# In rows times steps times episodes: one rollout, and all the perturbed ones together.
_ROLLOUT_WORK = 2**22
_TOTAL_WORK = 2**28
_LISTED = 10
_FIELDS = {"observation": "state, observation", "reward": "state, reward_state, reward_action"}
_ALL = slice(None)


@torch.no_grad()
def check_environment(
    env: Environment, policy: Policy | None = None, *, agents: int | None = None, seed: int = 0
) -> str:
    """Test shapes, finite values, repeatability, independence of batch entries, and locality.

    Returns a report, or raises `InputError` with the agent and the step of the first test that
    fails. An influence that the sampled episodes never exercise cannot be seen.

    Args:
        policy: is tested in the same ways, if given; and so is the kernel that the two get.
        agents: how many to perturb, one at a time. By default up to 128; fewer on large graphs.
    """
    deciding = np.flatnonzero(env.actions.sizes)
    if not len(deciding):
        raise InputError("No agent has an action, so there is nothing to check or to learn.")
    rows = env.graph.agents + env.observations.size + env.actions.size
    episodes = int(np.clip(_ROLLOUT_WORK // (rows * env.horizon), 2, 16))
    if agents is None:
        agents = int(np.clip(_TOTAL_WORK // (rows * env.horizon * episodes), 4, 128))
    player = Player(env, episodes, require_count("seed", seed, 0, 2**63 - 1))
    shuffled = np.random.default_rng(seed).permutation(deciding)
    sources = np.sort(shuffled[: require_count("agents", agents)])

    base = list(player.play())
    size = f"{env.graph.agents:,} agents, {env.horizon} steps, {episodes} episodes"
    heading = f"{type(env).__name__}: {size}"
    lines = []
    if _repeats(player, base):
        sample = "all" if len(sources) == len(deciding) else f"a sample of {len(sources):,} of the"
        heading += f"; perturbed {sample} {len(deciding):,} agents that act"
        lines += _check_batch(player, base)
        lines += _check_locality(player, base, sources)
    else:
        lines.append("ok    shapes, finite values")
        lines.append("note  the simulator has random numbers of its own, so no more can be tested")
    for name, rule in env.baselines().items():
        _check_rule(player, rule, f"The baseline {name!r}")
    if policy is not None:
        observation = base[-1].observation.values
        check_policy(policy, observation, player.noise(Stream.DIRECTIONS, epoch=1))
        _check_rule(player, follow(env, policy), "The policy")
        lines.append(f"ok    policy: the same for {type(policy).__name__}, between all agents")
        lines.append(_check_kernel(env, policy))
    return "\n".join([heading, *lines])


def _first_difference(
    base: list[Moment],
    other: Iterable[Moment],
    base_entries: slice = _ALL,
    other_entries: slice = _ALL,
    tolerance: float = 1e-5,
) -> str | None:
    """Words for the first observation or reward that differs between these batch entries."""
    for old, new in zip(base, list(other), strict=True):
        for a, b in ((old.observation, new.observation), (old.reward, new.reward)):
            moved = differing(a, a.values[:, base_entries], b.values[:, other_entries], tolerance)
            if len(moved):
                return a.describe(moved[0])
    return None


def _repeats(player: Player, base: list[Moment]) -> bool:
    """Only a `Simulator` may fail to."""
    changed = _first_difference(base, player.play())
    if changed and not isinstance(player.env, Simulator):
        raise InputError(
            f"Not repeatable: with the same noise and actions, {changed} changed. Draw every "
            "random number from the `noise` argument, and keep nothing on the environment between "
            "episodes."
        )
    return not changed


def _check_batch(player: Player, base: list[Moment]) -> list[str]:
    actions = [moment.action for moment in base]
    last = slice(player.episodes - 1, None)
    odd = slice(1, None, 2)
    among_others = player.play(push=np.s_[:, ::2], replay=actions)
    if changed := _first_difference(base, among_others, odd, odd):
        cause = "other entries took other actions"
    else:
        alone = player.play(None, [x[:, last] for x in actions], range(player.episodes)[last])
        # Another batch size may round differently.
        changed = _first_difference(base, alone, last, tolerance=1e-3)
        cause = "an entry was played alone"
    if not changed:
        return ["ok    shapes, finite values, repeatability, independence of batch entries"]
    if isinstance(player.env, Simulator):
        return [
            "ok    shapes, finite values, repeatability",
            f"note  the simulator's episodes share random numbers: one changed when {cause}",
        ]
    raise InputError(
        f"Batch entries are not independent: {changed} changed when {cause}. Do not reduce over "
        "the last axis, and draw random numbers from `noise` alone."
    )


class _Locality:
    """
    Attributes:
        leaks: words for the first few; leak_count counts all.
        rewarded: the rewards that moved. outside: the rewards and observations that might not.
    """

    def __init__(self, player: Player, base: list[Moment], influence: Influence) -> None:
        self._player = player
        self._base = base
        self._influence = influence
        self.leaks: list[str] = []
        self.leak_count = 0
        self.rewarded = 0
        self.outside = 0

    def perturb(self, source: int) -> None:
        env = self._player.env
        agents = env.graph.agents
        name = env.graph.names[source]
        cones = self._influence.cones(agents, np.array([source]))
        played = zip(self._base, self._player.play(env.actions.rows(source)), cones, strict=False)
        is_named = np.zeros(agents, bool)
        for t, (old, new, (shown, paid)) in enumerate(played):
            for a, b, allowed in (
                (old.observation, new.observation, shown),
                (old.reward, new.reward, paid),
            ):
                moved = differing(a, a.values, b.values)
                wrong = np.setdiff1d(moved[~is_named[moved]], allowed.indices)
                is_named[wrong] = True
                self.leak_count += len(wrong)
                self.leaks += [
                    f"  perturbing agent {name!r} moved {a.describe(agent)} "
                    f"(see Influence: {_FIELDS[a.kind]})"
                    for agent in wrong[: _LISTED - len(self.leaks)]
                ]
                if a.kind == "reward":
                    self.rewarded += len(moved)
                if t or a.kind == "reward":  # Nothing can move the first observation.
                    self.outside += agents - allowed.nnz


def _check_locality(player: Player, base: list[Moment], sources: np.ndarray) -> list[str]:
    influence = player.env.influence()
    if not isinstance(influence, Influence):
        raise InputError(f"influence() must return an Influence, not {type(influence).__name__}.")
    found = _Locality(player, base, influence)
    for source in sources:
        found.perturb(source)
    if found.leaks:
        lines = ["Locality fails. These moved although influence() says that they cannot:"]
        lines += found.leaks
        if unlisted := found.leak_count - len(found.leaks):
            lines.append(f"  and {unlisted:,} more")
        lines.append(
            "Declare the missing pairs, or remove the dependence. Until then learning is biased."
        )
        raise InputError("\n".join(lines))
    if not found.rewarded:
        raise InputError(
            f"Perturbing the actions of {len(sources):,} agent(s) moved no reward, so locality "
            "cannot be tested and there is no gradient. Does step use its action, and is the "
            "horizon long enough?"
        )
    if not found.outside:
        return ["note  locality: nothing to test, as everyone may affect everyone at once"]
    lines = [
        f"ok    locality: {found.rewarded:,} rewards moved, all as declared; {found.outside:,} "
        "rewards and observations had to stay still, and did"
    ]
    if isinstance(influence, Assumed):
        lines.append("note  that influence is assumed, since the code has no trace; declare it")
    return lines


def _check_rule(player: Player, rule: Rule, name: str) -> None:
    noise = player.noise(Stream.ENVIRONMENT)
    times = iter(range(player.env.horizon))

    def checked(state: State) -> Tensor:
        return player.rows("action", rule(state), next(times), noise.batch).values

    try:
        for t, step in enumerate(steps(player.env, checked, noise)):
            player.rows("reward", step.reward, t, noise.batch)
    except InputError as error:
        raise InputError(f"{name} fails. {error}") from error


def _check_kernel(env: Environment, policy: Policy) -> str:
    try:
        FusedRollouts(env, policy)
    except UntraceableError as error:
        return f"note  no kernel, so it trains in torch: {error}"
    return "ok    kernel: it matches torch at every step of two episodes"
