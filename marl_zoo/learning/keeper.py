"""Keeping the best policy seen, so that a run never silently hands back a worse one."""

import math
from typing import Any

from marl_zoo.errors import DivergedError
from marl_zoo.learning.learner import Learner

_ERRORS = 2.5  # Standard errors of the paired difference.
_SHARE = 0.01  # Of what training had gained.


class Keeper:
    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self.state: dict[str, Any] = {}

    def offer(self, epoch: int, score: float) -> None:
        """The present parameters, with their return on the evaluation episodes."""
        self.state.setdefault("first", score)
        if score > self.state.get("score", -math.inf):
            theta = self._learner.estimator.rollouts.theta.detach().clone()
            self.state.update(epoch=epoch, score=score, theta=theta)

    def follow(self) -> None:
        """The best parameters are the present ones, which have just been put in other units."""
        if "theta" in self.state:
            self.state["theta"] = self._learner.estimator.rollouts.theta.detach().clone()

    def restore(self) -> None:
        self._learner.estimator.rollouts.theta.data.copy_(self.state["theta"])

    def settle(self, epoch: int, episodes: int) -> tuple[float, float] | None:
        """If the present parameters are clearly worse, puts the best back; gives both returns."""
        if self.state.get("epoch", epoch) == epoch:
            return None
        theta = self._learner.estimator.rollouts.theta
        present = theta.detach().clone()
        last = self._learner.global_returns(max(episodes, 2))
        self.restore()
        try:
            best = self._learner.global_returns(max(episodes, 2))
        except DivergedError:
            best = last
        lead, gained = best - last, self.state["score"] - self.state["first"]
        doubt = _ERRORS * lead.std(ddof=1) / len(lead) ** 0.5
        if lead.mean() > max(doubt, _SHARE * gained, 1e-6 * abs(best.mean())):
            return float(last.mean()), float(best.mean())
        theta.data.copy_(present)
        return None
