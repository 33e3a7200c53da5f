"""One epoch's gradient estimate from perturbed parameters: the body of the paper's Algorithm 1."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.learning.credit import Auto
from marl_zoo.learning.estimator import Estimate, Estimator
from marl_zoo.learning.observing import Moments, moments_in_torch
from marl_zoo.learning.oracles import Antithetic, TwoPoint
from marl_zoo.learning.shell_weights import row_squares
from marl_zoo.learning.values import LinearValue, Value
from marl_zoo.tensors.noise import Stream

_MEASURES_EVERY = 6  # Epochs, after the first 8, between measurements of how far credit reaches.


class ParameterEstimator(Estimator):
    """g_i = mean over directions u of difference_i(values at theta + sign * delta * u) * u_i."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self._refuse_float64: set[str] = set()

    @property
    def credit(self) -> Auto | None:
        return self.value if isinstance(self.value, Auto) and self.value.measures else None

    @torch.no_grad()
    def estimate(self, epoch: int, directions: int, radius: np.ndarray) -> Estimate:
        oracle = self.oracle
        rollouts = self.rollouts
        offsets = [sign * oracle.delta for sign in oracle.signs]
        stretch = self.stretch(radius)
        credit = self.credit if epoch < 8 or epoch % _MEASURES_EVERY == 0 else None
        total = rollouts.theta.new_zeros(rollouts.layout.size)
        squares = np.zeros(len(rollouts.team.agents))
        earned = []
        for some in self.batches(directions):
            u = rollouts.draw(self.noise(Stream.DIRECTIONS, epoch, some), stretch)
            noise = self.noise(Stream.ENVIRONMENT, epoch, some, len(offsets))
            self.spent += noise.batch
            rewards = rollouts.run(u, offsets, noise, self.value.timed)
            earned.append(self.global_returns(rewards).reshape(len(offsets), -1).mean(0))
            if credit and not some.start:
                self._measure(credit, rewards[0].unflatten(1, (len(offsets), -1)), u, stretch)
            difference = self._difference(rewards, slice(some.start, some.stop))
            total += rollouts.project(difference.to(total), u)
            squares += row_squares(difference.cpu().numpy())
        size = np.sqrt(squares / directions)  # The root mean square of each agent's differences.
        divisor = directions * np.where(oracle.normalize & (size > 0), size, 1)
        by_agent = torch.from_numpy(divisor).to(total.dtype).to(total.device)
        total /= by_agent.index_select(0, rollouts.layout.owner)
        gradient = _unstretched(total, stretch)
        variance = squares / divisor**2
        return Estimate(gradient, gradient, variance, np.concatenate(earned))

    def stretch(self, radius: np.ndarray) -> Tensor | None:
        """[parameter] on the CPU: each one's radius over delta. None if all are delta."""
        if not len(radius) or not radius.strides[0] or radius.min() == radius.max():
            return None
        return self.by_parameter(radius / self.oracle.delta)

    def trial(self, radius: np.ndarray, episodes: int) -> Tensor:
        returns = []
        for some in self.batches(episodes):
            u = self.rollouts.draw(
                self.setup_noise(some, 1, Stream.DIRECTIONS), self.by_parameter(radius)
            )
            rewards = self.rollouts.run(u, (1, -1), self.setup_noise(some, 2), False)
            returns.append(rewards[0].cpu().double().unflatten(1, (2, -1)))
        return torch.cat(returns, 2)

    @torch.no_grad()
    def observe(self, radius: np.ndarray | None, episodes: int) -> Moments:
        """Every rank plays the whole graph in torch, since no kernel records these rollouts."""
        self.rollouts.publish()
        env = self.rollouts.env
        policy = self.rollouts.policy
        noise = self.setup_noise(range(episodes), 1, Stream.SETUP)
        theta = policy.agent_parameters()[:, None]
        if radius is not None:
            spread = torch.from_numpy(radius[self.action_moved, None]).to(theta)
            theta = theta + spread * noise.at(env.horizon).normal(policy.layout)
        self.spent += episodes
        return moments_in_torch(env, policy, theta, noise)

    def scalars(self) -> dict[str, float]:
        return {"search/range": self.credit.hops()[0]} if self.credit else {}

    def reach(self) -> str | None:
        return self.value.range() if isinstance(self.value, Auto) else None

    def state_dict(self) -> dict[str, Any]:
        return {"credit": self.credit.weights.state_dict()} if self.credit else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.credit:
            self.credit.weights.load_state_dict(state.get("credit", {}))

    def _measure(self, credit: Auto, returns: Tensor, u: Any, stretch: Tensor | None) -> None:
        """returns[agent, sign, direction]"""
        signs = self.oracle.signs
        rollouts = self.rollouts
        high = returns[:, np.argmax(signs)]
        low = returns[:, np.argmin(signs)]
        changes = (high - (low if len(signs) > 1 else low.mean(1, True))).cpu().numpy()

        def project(differences: Tensor) -> Tensor:
            return _unstretched(rollouts.project(differences.to(returns.device), u), stretch)

        credit.measure(changes, project, rollouts.layout)

    def _difference(self, rewards: Tensor, some: slice) -> Tensor:
        """[agent, direction]. A sum of many rewards is too large to subtract in float32."""
        oracle = self.oracle
        value = self.value
        signs = len(oracle.signs)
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


_SUBTRACTIONS: tuple[Any, ...] = (TwoPoint.difference, Antithetic.difference)


def _unstretched(estimate: Tensor, stretch: Tensor | None) -> Tensor:
    return estimate if stretch is None else estimate.div_(stretch.to(estimate))


def is_built_in(value: Value) -> bool:
    return isinstance(value, LinearValue) and type(value).__module__.startswith("marl_zoo.")
