"""Keeping the best policy seen, so that a run never silently hands back a worse one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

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
            self.state.update(epoch=epoch, score=score, **self._learner.snapshot())

    def settle(self, epoch: int, returns: Callable[[], np.ndarray]) -> tuple[float, float] | None:
        """If the present parameters are clearly worse, puts the best back; gives both returns."""
        if self.state.get("epoch", epoch) == epoch:
            return None
        present, last = self._learner.snapshot(), returns()
        self._learner.restore(self.state)
        try:
            best = returns()
        except DivergedError:
            best = last
        lead, gained = best - last, self.state["score"] - self.state["first"]
        doubt = _ERRORS * lead.std(ddof=1) / len(lead) ** 0.5
        if lead.mean() > max(doubt, _SHARE * gained, 1e-6 * abs(best.mean())):
            return float(last.mean()), float(best.mean())
        self._learner.restore(present)
        return None
