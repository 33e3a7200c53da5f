"""One epoch's gradient estimate: the body of the paper's Algorithm 1."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from marl_zoo.envs.noise import Noise, Stream
from marl_zoo.errors import DivergedError
from marl_zoo.learning.oracles import Antithetic, Oracle, TwoPoint
from marl_zoo.learning.rollouts import Rollouts
from marl_zoo.learning.values import LinearValue, Value


class Estimator:
    """`at_once` is the number of directions that fit in memory together."""

    def __init__(
        self, rollouts: Rollouts, oracle: Oracle, value: Value, seed: int, at_once: int
    ) -> None:
        self.rollouts, self.oracle, self.value = rollouts, oracle, value
        self.seed, self.at_once = seed, at_once
        self._refuse_float64: set[str] = set()

    @torch.no_grad()
    def gradient(self, epoch: int, directions: int) -> Tensor:
        oracle, rollouts = self.oracle, self.rollouts
        offsets = [sign * oracle.delta for sign in oracle.signs]
        total, squares = torch.zeros_like(rollouts.theta), 0.0
        for some in self._batches(directions):
            u = rollouts.draw(self._noise(Stream.DIRECTIONS, epoch, some))
            noise = self._noise(Stream.ENVIRONMENT, epoch, some, len(offsets))
            rewards = rollouts.run(u, offsets, noise, self.value.timed)
            self.require_finite("rewards", rewards.transpose(0, 1))
            difference = self._difference(rewards, slice(some.start, some.stop))
            total += rollouts.project(difference.to(total), u)
            if oracle.normalize:
                squares += (
                    torch.linalg.vector_norm(difference.cpu(), dim=1, dtype=torch.float64) ** 2
                )
        if isinstance(squares, Tensor):
            size = (squares / directions).sqrt().to(total.dtype).to(total.device)
            total /= torch.where(size > 0, size, 1).index_select(0, rollouts.layout.owner)
        return total.div_(oracle.delta * directions)

    def _difference(self, rewards: Tensor, some: slice) -> Tensor:
        """[agent, direction]. A sum of many rewards is too large to subtract in float32."""
        oracle, value, signs = self.oracle, self.value, len(self.oracle.signs)
        if is_built_in(value) and type(oracle).difference in _SUBTRACTIONS:
            by_sign = rewards.unflatten(2, (signs, -1)).movedim(2, 0)
            return value(oracle.difference(by_sign, some))  # Both are linear, so they commute.
        values = self._precisely("value", value, rewards.cpu() if is_built_in(value) else rewards)
        by_sign = values.unflatten(1, (signs, -1)).transpose(0, 1)
        if rewards.device.type != "mps":  # Which has no float64.
            by_sign = by_sign.to(rewards.device)
        return self._precisely("oracle", lambda x: oracle.difference(x, some), by_sign)

    def _precisely(self, name: str, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """In float64, unless it is a user's code that takes float32 alone."""
        if name not in self._refuse_float64:
            try:
                return function(x.double())
            except (RuntimeError, TypeError):
                self._refuse_float64.add(name)
        return function(x.float())

    @torch.no_grad()
    def returns(self, episodes: int) -> Iterator[Tensor]:
        """The unperturbed returns [agent, episode] on the CPU, a batch at a time."""
        for some in self._batches(episodes):
            returns = self.rollouts.returns(self._noise(Stream.EVALUATION, 0, some))
            self.require_finite("rewards", returns)
            yield returns.cpu()

    def require_finite(self, what: str, x: Tensor, owner: Tensor | None = None) -> None:
        """x is [agent, ...], or [row] with owner[row]."""
        if math.isfinite(x.sum()) or (finite := x.isfinite().reshape(len(x), -1).all(1)).all():
            return
        row = int(finite.logical_not().nonzero()[0])
        agent = self.rollouts.team.agents[row if owner is None else int(owner[row])]
        raise DivergedError(f"Agent {self.rollouts.env.graph.names[agent]!r} has non-finite {what}")

    def _batches(self, count: int) -> Iterator[range]:
        for first in range(0, count, self.at_once):
            yield range(first, min(first + self.at_once, count))

    def _noise(self, stream: Stream, epoch: int, samples: range, copies: int = 1) -> Noise:
        graph, device = self.rollouts.env.graph, self.rollouts.theta.device
        return Noise(graph, self.seed, stream, epoch, samples, copies, device)


_SUBTRACTIONS: tuple[Any, ...] = (TwoPoint.difference, Antithetic.difference)


def is_built_in(value: Value) -> bool:
    return isinstance(value, LinearValue) and type(value).__module__.startswith("marl_zoo.")
