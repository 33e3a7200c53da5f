"""Finding the scale of delta and of the step from the problem itself, as a power of three.

A *probe* tries one batch of perturbations at each scale, and finds where they help most. A *race*
then trains briefly at the scales around that. Short races favour large scales, so they are run
again later on, to see whether a smaller one has become better.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from marl_zoo.errors import DivergedError
from marl_zoo.learning.learner import Learner

_FIRST_RUNGS, _MOST_RUNGS, _MOST_ENTRANTS = (-3, -2, -1), 22, 8
_AGAIN_AT = (0.15, 0.4)  # Shares of the run.
_LEVEL = 0.03  # Of the gain so far. Scales that are closer than this count as level.
_DRAWS = 2**40  # No epoch of training uses these directions.
# A simulator may refuse actions that are far too large.
_REFUSALS = (ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError)


class Calibration:
    """`step` does a small piece of the work, so that a run can be saved in between."""

    def __init__(self, learner: Learner, episodes: int) -> None:
        self._learner, self._episodes = learner, episodes
        # The gains are [agent] and the scores are global returns, both by rung.
        self.state: dict[str, Any] = {"races": 0, "by_agent": {}, "scores": {}, "rung": None}

    def is_due(self, epoch: int, epochs: int) -> bool:
        races = self.state["races"]
        return not races or (
            races <= len(_AGAIN_AT) and epoch >= _AGAIN_AT[races - 1] * epochs >= 15
        )

    @property
    def has_probed(self) -> bool:
        return self.state["rung"] is not None

    def step(self, epochs: int) -> int:
        """Returns the number of rollouts that it made."""
        self._length, self._spent = int(np.clip(epochs // 25, 3, 12)), 0
        if not self.has_probed:
            self._probe()
        elif self.state["races"]:
            self._race_again()
        else:
            self._race()
        return self._spent

    def _probe(self) -> None:
        gains, team = self.state["by_agent"], self._learner.estimator.rollouts.team
        rung = next((k for k in _FIRST_RUNGS if k not in gains), None)
        if rung is None:
            rungs = np.array(sorted(gains))
            table = np.stack([gains[k].numpy() for k in rungs])
            best, moved = table.max(0), table.any(0)
            place, helped = (table >= 0.7 * best).argmax(0), best > 0
            at_ends = moved & ((place == 0) | ~helped), helped & (place >= len(rungs) - 2)
            tallies = [
                *at_ends,
                moved,
                table[0] != 0,
                *(helped & (place == k) for k in range(len(rungs))),
            ]
            low, high, moving, at_lowest, *votes = team.total(np.sum(tallies, 1))
            if len(rungs) < _MOST_RUNGS and low > moving / 10 and at_lowest and rungs[0] > -14:
                rung = int(rungs[0]) - 1
            elif len(rungs) < _MOST_RUNGS and (high > moving / 10 or not moving) and rungs[-1] < 14:
                rung = int(rungs[-1]) + 1
            else:
                tenth, middle, ninth = rungs[
                    np.searchsorted(np.cumsum(votes), np.multiply([0.1, 0.5, 0.9], sum(votes)))
                ]
                middle = int(middle) if sum(votes) else _FIRST_RUNGS[1]
                own = torch.from_numpy(3.0 ** np.where(helped, rungs[place] - middle, 0))
                differ = ninth - tenth >= 3 and self._learner.estimator.rollouts.source is None
                self.state.update(rung=middle, by_agent={"stretch": own} if differ else {})
                return
        estimator = self._learner.estimator
        count = min(max(self._learner.directions, 8), 16)
        hopeless = torch.full((len(team.agents),), -1e300, dtype=torch.float64)
        gains[rung] = self._unless_refused(
            lambda: estimator.gains(3.0**rung, _DRAWS, count), hopeless
        )
        self._spent += 3 * count

    def _race(self) -> None:
        state, scores, middle = self.state, self.state["scores"], self.state["rung"]
        if "start" not in state:
            state["start"] = self._score()
        elif middle not in scores:
            scores[middle] = self._trial(middle)
        elif (stretch := state["by_agent"].pop("stretch", None)) is not None:
            # Agents seemed to want very different scales. That has to prove itself.
            self._learner.stretch = stretch
            score = self._trial(middle)
            if (
                score > scores[middle] + _LEVEL * abs(scores[middle] - state["start"])
                or scores[middle] == -math.inf < score
            ):
                scores[middle] = score
            else:
                self._learner.stretch = None
        else:
            top = max(scores.values())
            gain = top - state["start"]
            # Among level ones the smallest is safest. If none gains, it may not move at all.
            level = [k for k in scores if scores[k] >= top - _LEVEL * max(gain, 0)]
            best = min(level) if gain > 0 or top == -math.inf else max(level)
            beside = [k for k in (best - 1, best + 1) if k not in scores]
            if beside and len(scores) < _MOST_ENTRANTS:
                scores[beside[0]] = self._trial(beside[0])
            else:
                self._settle(best)

    def _race_again(self) -> None:
        scores, rung = self.state["scores"], self.state["rung"]
        if rung not in scores or rung - 1 not in scores:
            entrant = rung - (rung in scores)
            scores[entrant] = self._trial(entrant)
            return
        gain = max(scores[rung - 1] - self.state["start"], 0)
        self._settle(rung - (scores[rung - 1] > scores[rung] + _LEVEL / 2 * gain))

    def _settle(self, rung: int) -> None:
        self.state.update(rung=rung, scores={}, races=self.state["races"] + 1)
        self._learner.pace.scale = 3.0**rung

    def step_down(self) -> None:
        self.state["rung"] -= 1
        self._learner.pace.scale = 3.0 ** self.state["rung"]

    def _trial(self, rung: int) -> float:
        """The return after a short run of its own at this scale, which is then undone."""
        learner, before = self._learner, self._learner.state_dict()
        first = _DRAWS + 100 * self.state["races"] + 1

        def run() -> float:
            for epoch in range(self._length):
                learner.pace.set(epoch, self._length, 3.0**rung)
                self._spent += learner.directions * len(learner.estimator.oracle.signs)
                learner.update(first + epoch, not self.state["races"] and epoch < 8, True)
            return self._score()

        try:
            return self._unless_refused(run, -math.inf)
        finally:
            learner.load_state_dict(before)

    def _score(self) -> float:
        self._spent += self._episodes
        return float(self._learner.global_returns(self._episodes, series=1).mean())

    def _unless_refused(self, attempt: Callable[[], Any], otherwise: Any) -> Any:
        # Only divergence is raised on all ranks at once.
        refusals = _REFUSALS if self._learner.estimator.rollouts.is_alone else (DivergedError,)
        try:
            return attempt()
        except refusals:
            return otherwise
