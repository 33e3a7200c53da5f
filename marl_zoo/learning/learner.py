"""One update of the parameters, and all the state that updates change."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.learning.credit import Auto
from marl_zoo.learning.estimator import Estimator
from marl_zoo.learning.pace import Pace
from marl_zoo.learning.pooling import Pooling


class Learner:
    """
    Attributes:
        stretch: [parameter] on the CPU, each one's scale over the common one; None if all are 1.
    """

    estimator: Estimator
    pooling: Pooling | None = None
    stretch: Tensor | None = None

    def __init__(self, optimizer: torch.optim.Optimizer, pace: Pace, directions: int) -> None:
        self.optimizer, self.pace, self.directions = optimizer, pace, directions

    @property
    def credit(self) -> Auto | None:
        value = self.estimator.value
        return value if isinstance(value, Auto) and value.measures else None

    @torch.no_grad()
    def update(self, draws: int, measuring: bool, found_scale: bool) -> Tensor:
        """With the directions and episodes numbered `draws`. Returns the gradient followed."""
        estimator, rollouts = self.estimator, self.estimator.rollouts
        credit = self.credit if measuring else None
        gradient, floor = estimator.estimate(draws, self.directions, self.stretch, credit)
        if self.pooling:
            gradient = self.pooling(gradient, floor)
        if not found_scale:  # That one's delta shrinks, which must not make later epochs louder.
            gradient /= estimator.oracle.delta
        theta, gradient = rollouts.theta, rollouts.collect(gradient)
        theta.grad = gradient if self.optimizer.param_groups[0].get("maximize") else -gradient
        before = None if self.stretch is None else theta.clone()
        self.optimizer.step()
        if before is not None and self.stretch is not None:
            theta.copy_(before + (theta - before) * self._for_theta(self.stretch).to(theta))
        estimator.require_finite("parameters", rollouts.agent_parameters(), rollouts.layout.owner)
        return gradient

    def _for_theta(self, stretch: Tensor) -> Tensor:
        """Where parameters are shared, the mean over those who share each."""
        rollouts = self.estimator.rollouts
        if rollouts.source is None:
            return stretch
        return rollouts.collect(stretch) / rollouts.collect(torch.ones_like(stretch))

    def snapshot(self) -> dict[str, Any]:
        """The present policy."""
        rollouts = self.estimator.rollouts
        scaling = dict(rollouts.policy.input_scaling.state_dict())
        return {"theta": rollouts.theta.detach().clone(), "scaling": scaling}

    def restore(self, snapshot: dict[str, Any]) -> None:
        rollouts = self.estimator.rollouts
        rollouts.theta.data.copy_(snapshot["theta"])
        rollouts.policy.input_scaling.load_state_dict(snapshot["scaling"])

    def forget(self) -> None:
        """Drop what has been measured of the gradients, which a divergence may have spoilt."""
        self.optimizer.state.clear()
        for part in (self.credit, self.pooling):
            if part:
                part.forget()

    def global_returns(self, episodes: int, series: int = 0) -> np.ndarray:
        """[episode], unperturbed."""
        batches = self.estimator.returns(episodes, series)
        own = torch.cat([returns.sum(0, dtype=torch.float64) for returns in batches])
        return self.estimator.rollouts.team.total(own.numpy())

    def state_dict(self) -> dict[str, Any]:
        state = {
            "theta": self.estimator.rollouts.theta.detach(),
            "optimizer": self.optimizer.state_dict(),
            "oracle": self.estimator.oracle.state,
            "pace": self.pace.state_dict(),
            "credit": self.credit.state if self.credit else {},
            "pooling": self.pooling.state if self.pooling else {},
            "by_parameter": {"stretch": self.stretch},
        }
        return copy.deepcopy(state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The first release's states have only theta, the optimiser and the oracle."""
        state = copy.deepcopy(state)
        self.estimator.rollouts.theta.data.copy_(state["theta"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.estimator.oracle.state = state["oracle"]
        self.pace.load_state_dict(state.get("pace", {}))
        self.stretch = state.get("by_parameter", {}).get("stretch")
        for key, part in (("credit", self.credit), ("pooling", self.pooling)):
            if part:
                part.forget()
                part.state = state.get(key) or part.state
