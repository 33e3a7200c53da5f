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
from torch import Tensor

from marl_zoo.errors import DivergedError
from marl_zoo.learning.learner import Learner

_FIRST_RUNGS, _MOST_RUNGS, _MOST_ENTRANTS = (-3, -2, -1), 22, 10
_AGAIN_AT = (0.15, 0.4)  # Shares of the run.
_LEVEL = 0.03  # Of the gain so far. Scales that are closer than this count as level.
_BOLDER = 0.3  # Of a rung. A long run has time to lose the noise of a larger step.
_ERRORS = 3  # Standard errors of a paired difference.
_DRAWS = 2**40  # No epoch of training uses these directions.
# A simulator may refuse actions that are far too large.
_REFUSALS = (ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError)


class Calibration:
    """`step` does a small piece of the work, so that a run can be saved in between."""

    def __init__(self, learner: Learner, episodes: int) -> None:
        self._learner, self._episodes = learner, episodes
        # The gains are [agent] and the scores are global returns [episode], both by rung.
        self.state: dict[str, Any] = {
            "races": 0,
            "by_agent": {},
            "scores": {},
            "rung": None,
            "entrants": 0,
        }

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
            return
        best = self._leader() if scores else middle
        beside = [k for k in (best, best - 1, best + 1) if k not in scores]
        if beside and state["entrants"] < _MOST_ENTRANTS:
            scores[beside[0]] = self._trial(beside[0])
        elif (stretch := state["by_agent"].pop("stretch", None)) is not None:
            # Agents seemed to want very different scales. That has to prove itself.
            self._learner.stretch = stretch
            if self._beats(score := self._trial(middle), scores[best], 3 * _LEVEL):
                state["scores"] = {middle: score}
            else:
                self._learner.stretch = None
        else:
            self._try_width(best, scores[best])
            self._settle(best + self._between(best))

    def _between(self, best: int) -> float:
        """How far from the best rung to go: to the top of a parabola, and a little on."""
        low, top, high = (
            float(self.state["scores"].get(best + k, torch.tensor(math.nan)).mean())
            for k in (-1, 0, 1)
        )
        if (
            not top >= max(low, high)
            or not math.isfinite(curve := 2 * top - low - high)
            or not curve
        ):
            return 0
        return min((high - low) / (2 * curve) + _BOLDER, 0.5)

    def _try_width(self, rung: float, score: Tensor) -> None:
        """Too narrow a credit does more harm than too wide a one, so wide wins a tie."""
        if (credit := self._learner.credit) and credit.can_widen():
            credit.state["wide"] = was_narrow = not credit.state["wide"]
            other, credit = self._trial(rung), self._learner.credit
            wide, narrow = (other, score) if was_narrow else (score, other)
            wins = not self._beats(narrow, wide, _LEVEL / 2)
            credit.state["wide"] = wins and (
                not self.state["races"] or not was_narrow or self._beats(wide, narrow, _LEVEL / 2)
            )

    def _leader(self) -> int:
        """Among level entrants the smallest is safest. If none gains, the probe has the say."""
        scores, start = self.state["scores"], self.state["start"]
        top = max(scores.values(), key=Tensor.mean)
        if self._beats(top, start, 0):
            return min(
                k
                for k, x in scores.items()
                if x.mean() >= top.mean() - _LEVEL / 3 * (top - start).mean()
            )
        harmless = [k for k, x in scores.items() if not self._beats(start, x, 0)]
        return min(max(harmless), self.state["rung"] + 1) if harmless else min(scores)

    def _race_again(self) -> None:
        """A short race favours a small step whatever the long run wants, so only delta is lowered."""
        scores, rung = self.state["scores"], self.state["rung"]
        if waiting := [k for k in (rung, rung - 1, rung + 1) if k not in scores]:
            scores[waiting[0]] = self._trial(waiting[0], max(waiting[0], rung))
            return
        best = max(scores, key=lambda k: scores[k].mean())
        self._try_width(rung, scores[rung])
        self._settle(best if self._beats(scores[best], scores[rung], _LEVEL / 2) else rung)

    def _beats(self, score: Tensor, other: Tensor, share: float) -> bool:
        """Beyond chance, and by this share of what it has gained since the start."""
        if not (score - other).isfinite().all():
            return bool(score.isfinite().all())
        lead, gain = score - other, (score - self.state["start"]).mean().abs()
        return bool(lead.mean() > max(_ERRORS * lead.std() / len(lead) ** 0.5, share * gain))

    def _settle(self, rung: float) -> None:
        self.state.update(rung=rung, scores={}, races=self.state["races"] + 1)
        self._learner.pace.scale = 3.0**rung

    def step_down(self) -> None:
        self.state["rung"] -= 1
        self._learner.pace.scale = 3.0 ** self.state["rung"]

    def _trial(self, rung: float, step_rung: float | None = None) -> Tensor:
        """Returns [episode] after a short run of its own at this scale, which is then undone."""
        learner, before = self._learner, self._learner.state_dict()
        self.state["entrants"] += 1
        first = _DRAWS + 100 * self.state["races"] + 1

        def run() -> Tensor:
            for epoch in range(self._length):
                learner.pace.set(
                    epoch,
                    self._length,
                    (3.0**rung, 3.0 ** (rung if step_rung is None else step_rung)),
                )
                self._spent += learner.directions * len(learner.estimator.oracle.signs)
                learner.update(first + epoch, not self.state["races"] and epoch < 8, True)
            return self._score()

        try:
            return self._unless_refused(run, torch.full_like(self.state["start"], -math.inf))
        finally:
            learner.load_state_dict(before)

    def _score(self) -> Tensor:
        self._spent += self._episodes
        return torch.from_numpy(self._learner.global_returns(self._episodes, series=1))

    def _unless_refused(self, attempt: Callable[[], Any], otherwise: Any) -> Any:
        # Only divergence is raised on all ranks at once.
        refusals = _REFUSALS if self._learner.estimator.rollouts.is_alone else (DivergedError,)
        try:
            return attempt()
        except refusals:
            return otherwise
