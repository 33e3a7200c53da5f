"""The radius of the noise and the length of the step, for every oracle.

The survey gives each kind of action a first radius r. With s the schedule's factor, from 1 to 0,

    radius = r * f * max(sqrt(s), 0.1),        step = pace * r * sqrt(f) * s.

Two measurements, which cost no rollouts, adjust that as training goes.

- *Agreement.* With c the cosine between this epoch's direction and the recent ones, and q the
  fading mean of c over its root mean square,

      log(pace / 0.4) <- 0.85 log(pace / 0.4) + (c + q |q| / 2) / 2.

  Steps grow while they go one way, and shrink when they overshoot. Among many noisy parameters c is
  always small, and q shows that it keeps its sign.
- *Exploration*, where the oracle can measure it. For continuous actions, f falls while their noise
  has a clear cost, and else returns to 1; it passes 1 only while the pace is at its limit. For
  choices the radius is a temperature, f >= 1, which keeps a share of them open; that share falls
  with the schedule.

If an epoch diverges, training goes on from the best policy with half the pace.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from marl_zoo.learning.controllers import logit_rows
from marl_zoo.learning.estimator import Estimator, Exploration

USUAL_PACE = 0.4
_FASTEST = 3.0
_REVERSION = 0.85  # Of log(pace), towards the usual.
_ADAPTATION = 0.5  # Of log(pace), to the agreement.
_STEADY_WEIGHT = 0.5  # Of q in the agreement.
_STEADY_RATE = 0.1  # Of c in its fading means.
_MOMENTUM = 0.5
_RECOVERY = 1.03  # Of the limit on the pace, in each epoch after a divergence.

_LEAST_RADIUS = 0.1  # Of the schedule's part in it.
_NARROWEST = 0.15  # The least f. At a kink the noise has a clear cost however small it is.
_CLEAR_COST = 0.02  # Of one action's noise, over the advantages' root mean square.
_NARROWING = 0.74  # A factor on f, like the next.
_WIDENING = 1.1
_OPEN_AT_FIRST = 0.6  # The mean over the choices of 2 (1 - sum p^2), like the next.
_OPEN_AT_LAST = 0.05
_HOTTEST = 1e6


@dataclass
class Tuning:
    """
    Attributes:
        kind, unit: [action], as the survey has them. surveyed, factor: [kind], r and f.
        velocity: [parameter], the fading mean of the directions, each of length about one.
        limit: on the pace. cosine, cosine_square: the fading means behind q.
        best: of the epochs' mean global returns, while exploring.
        divergences: in a row.
    """

    kind: np.ndarray
    unit: np.ndarray | None
    surveyed: np.ndarray
    factor: np.ndarray
    velocity: Tensor
    pace: float = USUAL_PACE
    limit: float = _FASTEST
    cosine: float = 0.0
    cosine_square: float = 0.0
    best: float = -math.inf
    divergences: int = 0

    @staticmethod
    def starting(
        kind: np.ndarray, unit: np.ndarray | None, surveyed: np.ndarray, parameters: int
    ) -> "Tuning":
        small = kind.astype(np.min_scalar_type(len(surveyed)))
        return Tuning(small, unit, surveyed, np.ones(len(surveyed)), torch.zeros(parameters))


class Tuner:
    """With `tempers`, the radius of logits is a temperature, which is never annealed."""

    def __init__(self, estimator: Estimator, tuning: Tuning, tempers: bool) -> None:
        self.tuning = tuning
        self._team = estimator.rollouts.team
        env = estimator.rollouts.env
        is_logit = logit_rows(env) & tempers
        self._is_temperature = np.bincount(tuning.kind, is_logit, len(tuning.surveyed)) > 0
        self._members = np.bincount(tuning.kind, None, len(tuning.surveyed))
        self._own_kind = tuning.kind[estimator.own_actions]
        choices = env.action_choices
        options = choices.sizes[choices.agent_of] if choices else np.ones(len(is_logit))
        self._own_options = options[estimator.own_actions]

    def radii(self, schedule: float) -> np.ndarray:
        """[kind]"""
        annealed = max(max(schedule, 0) ** 0.5, _LEAST_RADIUS)
        tuning = self.tuning
        return tuning.surveyed * tuning.factor * np.where(self._is_temperature, 1, annealed)

    def steps(self) -> np.ndarray:
        """[kind], before the schedule."""
        return self.tuning.pace * self.tuning.surveyed * np.sqrt(self.tuning.factor)

    def typical(self, by_kind: np.ndarray) -> float:
        """That of the commonest kind."""
        return float(by_kind[self._members.argmax()])

    def by_action(self, by_kind: np.ndarray) -> np.ndarray | None:
        """[action]; or None if all have the same."""
        tuning = self.tuning
        if tuning.unit is not None:
            return by_kind[tuning.kind] * tuning.unit
        return by_kind[tuning.kind] if len(by_kind) > 1 else None

    def follow(self, direction: Tensor) -> Tensor:
        """Adapt the pace to direction[parameter]. Returns the new velocity."""
        tuning = self.tuning
        old = self.tuning.velocity
        products = torch.stack([direction @ old, direction @ direction, old @ old])
        shared, new_square, old_square = self._team.total(products.double().numpy())
        if new_square and old_square:
            self._adapt_pace(shared / math.sqrt(new_square * old_square))
        tuning.velocity = direction.lerp(old, _MOMENTUM) if old_square else direction.clone()
        return tuning.velocity

    def _adapt_pace(self, cosine: float) -> None:
        tuning = self.tuning
        tuning.cosine += _STEADY_RATE * (cosine - tuning.cosine)
        tuning.cosine_square += _STEADY_RATE * (cosine**2 - tuning.cosine_square)
        steady = tuning.cosine / math.sqrt(tuning.cosine_square + 1e-30)
        agreement = cosine + _STEADY_WEIGHT * steady * abs(steady)
        ratio = (tuning.pace / USUAL_PACE) ** _REVERSION * math.exp(_ADAPTATION * agreement)
        tuning.limit = min(tuning.limit * _RECOVERY, _FASTEST)
        tuning.pace = min(USUAL_PACE * ratio, tuning.limit)

    def explore(self, measured: Exploration, schedule: float) -> None:
        """Adapt f."""
        tuning = self.tuning
        kinds = len(self.tuning.factor)
        rows = *measured, measured.terms / self._own_options
        sums = self._team.total(np.array([np.bincount(self._own_kind, x, kinds) for x in rows]))
        loss, openness, count, choices = sums
        cost = loss / np.maximum(count, 1)
        error = np.sqrt(0.5 / np.maximum(count, 1))  # The variance of (s^2 - 1) A / 2 is near 1/2.
        change = np.select(
            [cost > np.maximum(_CLEAR_COST, 3 * error), cost + error < _CLEAR_COST],
            [_NARROWING, _WIDENING],
            1,
        )
        widest = math.inf if tuning.pace == _FASTEST else np.maximum(tuning.factor, 1)
        narrowed = np.clip(tuning.factor * change, _NARROWEST, widest)
        wanted = _OPEN_AT_LAST + (_OPEN_AT_FIRST - _OPEN_AT_LAST) * np.clip(schedule, 0, 1)
        heat = np.clip((wanted * choices + 1e-30) / (openness + 1e-30), 0.7, 2)
        tempered = np.clip(tuning.factor * heat, 1, _HOTTEST)
        tuning.factor = np.where(self._is_temperature, tempered, narrowed)

    def is_best(self, explored: float) -> bool:
        """Note an epoch that went through, with this mean global return."""
        tuning = self.tuning
        tuning.divergences = 0
        if explored <= tuning.best:
            return False
        tuning.best = explored
        return True

    def back_off(self) -> None:
        """A second divergence in a row was not the step's doing, so it narrows the radius too."""
        tuning = self.tuning
        tuning.divergences += 1
        tuning.pace /= 2
        tuning.limit = 1.5 * tuning.pace
        tuning.velocity = torch.zeros_like(tuning.velocity)
        if tuning.divergences > 1:
            tuning.surveyed = np.where(self._is_temperature, tuning.surveyed, tuning.surveyed / 3)
