"""The measurements behind calibration. They leave the learner as it was."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from marl_zoo.errors import DivergedError
from marl_zoo.learning.learner import Learner

DRAWS = 2**40  # No epoch of training uses these directions.
# A simulator may refuse actions that are far too large.
_REFUSALS = (ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError)


class Trials:
    """Scales are powers of three, and a *rung* is the exponent.

    Attributes:
        spent: the rollouts that it has made.
    """

    def __init__(self, learner: Learner, episodes: int) -> None:
        self._learner, self._episodes, self.spent = learner, episodes, 0

    def score(self) -> Tensor:
        """The present policy's global returns [episode]."""
        self.spent += self._episodes
        return torch.from_numpy(self._learner.global_returns(self._episodes, series=1))

    def run(self, race: int, epochs: int, rung: float, step_rung: float) -> Tensor:
        """The score after a short run of its own. All in one race get the same directions."""
        learner, before = self._learner, self._learner.state_dict()

        def attempt() -> Tensor:
            for epoch in range(epochs):
                learner.pace.set(epoch, epochs, (3.0**rung, 3.0**step_rung))
                self.spent += learner.directions * len(learner.estimator.oracle.signs)
                learner.update(DRAWS + 100 * race + 1 + epoch, not race and epoch < 8, True)
            return self.score()

        try:
            return self._unless_refused(attempt, self._episodes, -math.inf)
        finally:
            learner.load_state_dict(before)

    def gains(self, rung: float, stretch: Tensor | None = None) -> Tensor:
        """[agent]: what single perturbations of this size would earn."""
        estimator, count = self._learner.estimator, int(np.clip(self._learner.directions, 8, 16))
        self.spent += 3 * count
        attempt = partial(estimator.gains, 3.0**rung, DRAWS, count, stretch)
        return self._unless_refused(attempt, len(estimator.rollouts.team.agents), -1e300)

    def _unless_refused(self, attempt: Callable[[], Tensor], size: int, worst: float) -> Tensor:
        # Only divergence is raised on all ranks at once.
        refusals = _REFUSALS if self._learner.estimator.rollouts.is_alone else (DivergedError,)
        try:
            return attempt()
        except refusals:
            return torch.full((size,), worst, dtype=torch.float64)
