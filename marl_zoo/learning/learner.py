"""One epoch: estimate the gradient, pool it, and take a step."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.errors import DivergedError
from marl_zoo.learning.controllers import logit_rows
from marl_zoo.learning.estimator import Estimate, Estimator
from marl_zoo.learning.observing import Moments, among_alike
from marl_zoo.learning.oracles import Antithetic, Stepwise
from marl_zoo.learning.pooling import Likeness, Pooling, Signals
from marl_zoo.learning.rate import Rate
from marl_zoo.learning.rollouts import Snapshot
from marl_zoo.learning.survey import Survey, action_kinds
from marl_zoo.learning.tuner import Tuner, Tuning
from marl_zoo.tensors.noise import Stream

_TRUST = 2.0  # No agent's actions move more than this many steps at once.
_ANTITHETIC_RADIUS = 1.5  # Over the survey's. The noise's own cost cancels between +u and -u.
_PUSH = 0.3  # Of the radius.
_MOST_DIVERGENCES = 4  # In a row. The next one ends the run.


class Learner:
    """
    Args:
        alike: None if agents are not pooled.
        steps_itself: whether tuned steps bypass the optimiser, as natural gradients need to.

    Attributes:
        tuner: None until the survey, and if delta and the rate are the user's.
        explored: the last epoch's mean global return, with the noise of exploring.
        was_idle: whether that noise changed no reward of the team's.
    """

    def __init__(
        self,
        estimator: Estimator,
        directions: int,
        rate: Rate,
        alike: Likeness | None,
        pooling: Pooling | None,
        steps_itself: bool,
    ) -> None:
        self.estimator = estimator
        self.rollouts = estimator.rollouts
        self.directions = directions
        self.rate = rate
        self.pooling = pooling
        self.tuner: Tuner | None = None
        self.explored = float("nan")
        self.was_idle = False
        self._alike = alike
        self._steps_itself = steps_itself
        self._is_stepwise = isinstance(estimator.oracle, Stepwise)
        self._safe: Snapshot | None = None

    def survey(self, episodes: int, allowed: float) -> None:
        """Find the first radii, and tune from now on."""
        estimator = self.estimator
        policy = self.rollouts.policy
        kind = action_kinds(logit_rows(self.rollouts.env), policy)
        survey = Survey(estimator, episodes, allowed)
        radii = survey.radii(kind, on_actions=self._is_stepwise)
        if isinstance(estimator.oracle, Antithetic):
            radii *= _ANTITHETIC_RADIUS
        estimator.spent += survey.spent
        tuning = Tuning.starting(kind, survey.unit, radii, self.rollouts.layout.size)
        self.tuner = Tuner(estimator, tuning, self._is_stepwise)

    def standardize(self, episodes: int, exploring: bool) -> None:
        policy = self.rollouts.policy
        moments = Moments(np.zeros(0), np.zeros(0))
        if policy.needs_moments():
            moments = self.estimator.observe(self.radius(1) if exploring else None, episodes)
            if self._alike:
                moments = among_alike(moments, policy, self._alike)
        self.rollouts.publish()
        if policy.standardize(*moments):
            self.rollouts.take(policy.theta)
            self.estimator.forget()

    def radius(self, schedule: float) -> np.ndarray:
        """[action]. The oracle's delta becomes the commonest one, unless the user has set it."""
        oracle = self.estimator.oracle
        if self.tuner and not oracle.is_given:
            radii = self.tuner.radii(schedule)
            oracle.propose(self.tuner.typical(radii))
            if (by_action := self.tuner.by_action(radii)) is not None:
                return by_action
        return np.broadcast_to(oracle.delta, self.rollouts.env.actions.size)

    @torch.no_grad()
    def update(self, epoch: int, schedule: float) -> Tensor:
        """Returns the gradient that it followed, which is zero after a divergence."""
        try:
            estimate = self.estimator.estimate(epoch, self.directions, self.radius(schedule))
            self.was_idle = not estimate.variance.any()
            self._note_returns(estimate.returns)
            if self.tuner and estimate.exploration:
                self.tuner.explore(estimate.exploration, schedule)
            gradient = self._step(estimate, schedule)
            if not epoch and self.tuner and not self._is_stepwise:
                self._leave_symmetry(gradient)
            owner = self.rollouts.layout.owner
            self.estimator.require_finite("parameters", self.rollouts.agent_parameters(), owner)
        except DivergedError:
            if not self._can_back_off():
                raise
            return self._back_off()
        return gradient

    def _step(self, estimate: Estimate, schedule: float) -> Tensor:
        direction = self._direction(estimate)
        rollouts = self.rollouts
        tuner = self.tuner
        if not tuner:
            self.rate.set(schedule, None)
            if not self._is_stepwise:
                direction /= self.estimator.oracle.delta
            return self._optimize(self.estimator.unwhiten(direction), None)
        velocity = tuner.follow(direction.cpu().float())
        steps = tuner.steps()
        usual = tuner.typical(steps)
        self.rate.set(schedule, usual)
        stretch = None
        if (by_action := tuner.by_action(steps / usual)) is not None:
            stretch = self.estimator.by_parameter(by_action)
        if not (self._steps_itself and self.rate.is_ours()):
            return self._optimize(self.estimator.unwhiten(direction), stretch)
        move = self.estimator.unwhiten(self._within_trust(velocity))
        move = rollouts.mean_over_sharers(move if stretch is None else move * stretch)
        rollouts.theta.add_(move.to(rollouts.theta), alpha=usual * schedule)
        return move.to(rollouts.theta)

    def _direction(self, estimate: Estimate) -> Tensor:
        """A natural gradient is scaled so that its signal would move each action by one."""
        if not self.pooling:
            return estimate.whitened
        direction, signal = self.pooling(estimate.whitened, estimate.variance)
        if self._is_stepwise and signal:
            direction *= (self.rollouts.env.actions.size / signal) ** 0.5
        return direction

    def _within_trust(self, z: Tensor) -> Tensor:
        rollouts = self.rollouts
        lengths = np.sqrt(np.add.reduceat(np.append(z.square(), 0), rollouts.layout.start[:-1]))
        most = _TRUST * np.sqrt(rollouts.env.actions.sizes[rollouts.team.agents])
        factor = np.minimum(most / (lengths + 1e-30), 1).astype(np.float32)
        return z * torch.from_numpy(factor.repeat(rollouts.layout.sizes))

    def _optimize(self, gradient: Tensor, stretch: Tensor | None) -> Tensor:
        """The optimiser's step, times stretch[parameter]."""
        rollouts = self.rollouts
        optimizer = self.rate.optimizer
        theta = self.rollouts.theta
        gradient = rollouts.collect(gradient.to(theta))
        theta.grad = gradient if optimizer.param_groups[0].get("maximize") else -gradient
        if stretch is None:
            optimizer.step()
        else:
            before = theta.clone()
            optimizer.step()
            theta.copy_(before.lerp(theta, rollouts.mean_over_sharers(stretch).to(theta)))
        return gradient

    def _leave_symmetry(self, gradient: Tensor) -> None:
        """Where +u and -u earn exactly the same, only a random push gets training going."""
        rollouts = self.rollouts
        policy = self.rollouts.policy
        if rollouts.team.total(np.array([int(gradient.any())]))[0]:
            return
        push = self.estimator.setup_noise(range(1), 1, Stream.SETUP).normal(policy.layout)[:, 0]
        radius = torch.from_numpy(self.radius(1)[self.estimator.action_moved])
        rollouts.publish()
        theta = policy.agent_parameters().cpu()
        policy.set_agent_parameters(theta + _PUSH * radius * push.cpu())
        rollouts.take(policy.theta)

    def _note_returns(self, returns: np.ndarray) -> None:
        """Keeps the policy that a divergence would go back to."""
        if self.tuner:
            returns = self.rollouts.team.total(returns)
        self.explored = float(returns.mean())
        if self.tuner and self.tuner.is_best(self.explored):
            self._safe = self.rollouts.snapshot()

    def _can_back_off(self) -> bool:
        """Only a pace of our own choosing is ours to change."""
        if not (self.tuner and self._safe and self.rate.is_ours()):
            return False
        return self.tuner.tuning.divergences < _MOST_DIVERGENCES

    def _back_off(self) -> Tensor:
        assert self.tuner and self._safe
        self.tuner.back_off()
        self.rollouts.restore(self._safe)
        self.rate.optimizer.state.clear()
        self.estimator.forget()
        if self.pooling:
            self.pooling.forget()
        return torch.zeros_like(self.rollouts.theta)

    def state_dict(self) -> dict[str, Any]:
        """It shares its tensors with the learner."""
        return {
            "estimator": self.estimator.state_dict(),
            "pooling": dict(vars(self.pooling.signals)) if self.pooling else {},
            "tuning": dict(vars(self.tuner.tuning)) if self.tuner else {},
            "safe": self._safe,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.estimator.load_state_dict(state.get("estimator", {}))
        if self.pooling and state.get("pooling"):
            self.pooling.signals = Signals(**state["pooling"])
        if state.get("tuning"):
            self.tuner = Tuner(self.estimator, Tuning(**state["tuning"]), self._is_stepwise)
        self._safe = state.get("safe")
