"""The textbook rule with its safety factors tuned: one for each tier and role of link."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.base import steps
from marl_zoo.inventory.dynamics import Dynamics
from marl_zoo.inventory.textbook import MAIN
from marl_zoo.tensors.noise import Noise, Stream

_TIERS = 4  # Any above these share the factor of the last.
_STRIDES = (2, 1, 0.5, 0.25, 0.125)
_MOST_MOVES = 12  # At each stride.
_WORK = 2**20  # Agent-steps behind each trial.
_ROWS_AT_ONCE = 2**21  # Rows times batch.
_CHEAP = 2**13  # Rows times batch up to which torch takes about as long as for one episode.
_STRETCH = 8  # Periods.
_BEST_OVER_NEXT = 2

Point = tuple[float, ...]  # How far each group's safety factor is moved.


@torch.no_grad()
def tune(env: Dynamics) -> Tensor:
    """[action, 1]. A pattern search, with all trials on the same episodes."""
    trials = _Trials(env)
    # An echelon's level includes those below it, so factors also have to move together.
    axes = np.eye(trials.groups)
    together = np.unique(np.vstack([axes, axes.cumsum(1), np.ones(trials.groups)]), axis=0)
    moves = np.vstack([np.zeros(trials.groups), together, -together])
    best = np.zeros(trials.groups)
    strides = (*_STRIDES, _STRIDES[-1] / 2) if env.ordering.moving else _STRIDES
    for k, stride in enumerate(strides):
        for _ in range(_MOST_MOVES):
            near = _points(best + stride * moves)
            trials.play(near, _soon_needed(best, moves, strides[k:]))
            found = max(near, key=trials.earned.__getitem__)
            if found == near[0]:
                break
            best = np.array(found)
    return trials.actions(best[None])


def _points(factors: np.ndarray) -> list[Point]:
    return list(dict.fromkeys(map(tuple, factors.tolist())))


def _soon_needed(best: np.ndarray, moves: np.ndarray, strides: Sequence[float]) -> list[Point]:
    """Where the search may look next, the likeliest first."""
    near = best + strides[0] * moves
    parts = [best + stride * moves for stride in strides[1:]]
    parts += [(near[:, None] + stride * moves).reshape(-1, len(best)) for stride in strides]
    parts += [best + far * moves for far in np.arange(0, 2 * strides[0], strides[-1])]
    return _points(np.vstack(parts))


class _Trials:
    """`earned` has the return of each point that was played, but for a constant."""

    def __init__(self, env: Dynamics) -> None:
        self._env = env
        tier = np.minimum(env.network.tier[env.graph.edges[1]], _TIERS - 1)
        self._group = np.unique(2 * tier + (env.book.role != MAIN), return_inverse=True)[1]
        self.groups = int(self._group.max()) + 1
        rows = env.graph.agents + len(self._group) + env.ordering.delay.size
        self._episodes = 1
        if env.random_start:
            self._episodes = int(np.clip(_WORK // (rows * env.horizon), 1, 256))
        self._rows = rows * self._episodes
        self._textbook: np.ndarray | None = None  # Its rewards [period, 1].
        self.earned: dict[Point, float] = {}

    def actions(self, factors: np.ndarray) -> Tensor:
        """factors[trial, group] -> [action, trial]"""
        env = self._env
        book = self._env.book
        device = env.actions.owner.device
        by_link = factors.T[self._group]
        if env.ordering.moving:  # Its actions are in deviations already.
            action = torch.zeros(len(by_link), env.ordering.actions, len(factors), device=device)
            action[:, 0] = torch.from_numpy(by_link)
            return env.actions.from_edges(action)
        move = book.deviation[:, None] * by_link
        low, high = (torch.tensor(x[:, None] + move).float() for x in (book.low, book.high))
        return env.actions.from_edges(env.ordering.action_for(low.to(device), high.to(device)))

    def play(self, points: list[Point], spare: list[Point]) -> None:
        """The points that are not known yet, and with them as many spare ones as are cheap."""
        new = [point for point in points if point not in self.earned]
        if not new:
            return
        spare = [point for point in spare if point not in self.earned and point not in new]
        new += spare[: max(_CHEAP // self._rows - len(new), 0)]
        at_once = max(_ROWS_AT_ONCE // self._rows, 1)
        for first in range(0, len(new), at_once):
            some = new[first : first + at_once]
            self.earned.update(zip(some, self._returns(np.array(some)), strict=True))

    def _returns(self, factors: np.ndarray) -> list[float]:
        env = self._env
        episodes = self._episodes
        action = self.actions(factors).repeat_interleave(episodes, 1)
        noise = Noise(env.graph, 0, Stream.SETUP, 1, range(episodes), len(factors), action.device)
        rewards = [step.reward.sum(0).cpu() for step in steps(env, lambda _: action, noise)]
        by_period = torch.stack(rewards).double().unflatten(1, (-1, episodes)).sum(2).numpy()
        if not env.ordering.moving:
            return by_period.sum(0).tolist()
        if self._textbook is None:  # The search begins with it.
            self._textbook = by_period[:, :1]
        return _repeatable((by_period - self._textbook)[env.warm_up :]).tolist()


def _repeatable(gain: np.ndarray) -> np.ndarray:
    """[trial]: the sum of gain[period, trial], whose best stretch counts at most twice the next.

    One event, such as a jump in demand that no forecast saw coming, would otherwise be met with a
    safety stock for all time.
    """
    length = min(_STRETCH, max(len(gain) // 3, 1))
    sums = np.lib.stride_tricks.sliding_window_view(gain, length, 0).sum(2)
    apart = np.abs(np.arange(len(sums))[:, None] - sums.argmax(0)) >= length
    second = sums.max(0, where=apart, initial=0)
    return gain.sum(0) - (sums.max(0) - _BEST_OVER_NEXT * second).clip(0)
