"""Finding the scale of delta and of the step by racing short trial runs against each other.

The first race starts from the probe's guess, and also tries each agent at a scale of its own and a
wider credit. Two more, later in the run, ask whether another scale has become better:
a much larger one can free logits that have saturated in the wrong place.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.errors import DivergedError
from marl_zoo.learning.learner import Learner
from marl_zoo.learning.probe import agent_sizes, next_rung

_MOST_ENTRANTS = 8  # So a default run stays within 20,000 rollouts.
_AGAIN_AT = (0.15, 0.4)  # Shares of the run.
_LEVEL = 0.015  # Of the gain so far. Entrants that are closer than this are level.
_NEARLY, _FAR_BETTER = 0.1, 0.25  # Likewise.
_ERRORS = 3  # Standard errors of a paired difference.
_BOLDER = 0.3  # Of a rung. A long run has time to lose the noise of a larger step.
_DRAWS = 2**40  # No epoch of training uses these directions.
# A simulator may refuse actions that are far too large.
_REFUSALS = (ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError)


class Calibration:
    """`step` does a small piece of the work, so that a run can be saved in between."""

    def __init__(self, learner: Learner, episodes: int) -> None:
        self._learner, self._episodes = learner, episodes
        # The probe's gains are [agent], and the scores are global returns [episode], both by rung.
        self.state: dict[str, Any] = {"by_agent": {}, "scores": {}, "rung": None}
        self.state |= {"races": 0, "entrants": 0, "tried_sizes": False}

    @property
    def scale(self) -> float | None:
        """The best guess so far, once the probe has made one."""
        return None if self.state["rung"] is None else 3.0 ** self.state["rung"]

    def is_due(self, epoch: int, epochs: int) -> bool:
        marks = [
            0,
            *(share * epochs if epochs >= 100 else math.inf for share in _AGAIN_AT),
            math.inf,
        ]
        return epoch >= marks[self.state["races"]]

    def step(self, epochs: int) -> int:
        """Returns the number of rollouts that it made."""
        self._length, self._spent = int(np.clip(epochs // 25, 3, 12)), 0
        if self.scale is None:
            self._probe()
        elif self.state["races"]:
            self._race_again()
        else:
            self._race()
        return self._spent

    def step_down(self) -> None:
        self.state["rung"] -= 1
        self._learner.pace.scale = self.scale

    def _probe(self) -> None:
        gains, estimator = self.state["by_agent"], self._learner.estimator
        team, count = estimator.rollouts.team, int(np.clip(self._learner.directions, 8, 16))
        rung, done = next_rung(gains, team)
        if done:
            self.state.update(rung=rung, by_agent={})
            return
        hopeless = torch.full((len(team.agents),), -1e300, dtype=torch.float64)
        gains[rung] = self._unless_refused(
            lambda: estimator.gains(3.0**rung, _DRAWS, count), hopeless
        )
        self._spent += 3 * count

    def _race(self) -> None:
        state, scores, guess, learner = (
            self.state,
            self.state["scores"],
            self.state["rung"],
            self._learner,
        )
        if "start" not in state:
            state["start"] = self._score()
            return
        best = self._leader() if scores else guess
        # Short races favour large scales, which can saturate continuous actions for good. So those
        # start near the probe's guess, and the later races may go higher.
        most = math.inf if learner.estimator.rollouts.env.discrete else guess + 0.5
        beside = [k for k in (best, best - 1, best + 1) if k not in scores and k < most + 1]
        if beside and state["entrants"] < _MOST_ENTRANTS:
            scores[beside[0]] = self._trial(beside[0])
        elif not state["tried_sizes"]:
            state["tried_sizes"], rollouts = True, learner.estimator.rollouts
            if (sizes := agent_sizes(rollouts.policy)) is not None:
                learner.stretch = torch.from_numpy(sizes[rollouts.team.agents])
                if self._beats(score := self._trial(guess), scores[best], 2 * _LEVEL):
                    state["scores"] = {guess: score}
                else:
                    learner.stretch = None
        else:
            self._try_width(best, scores[best])
            self._settle(min(best + self._between(best), most))

    def _race_again(self) -> None:
        """A short race favours a small step whatever the run needs, so only delta goes down."""
        scores, rung = self.state["scores"], self.state["rung"]
        if waiting := [k for k in (rung, rung - 1, rung + 1, rung + 2) if k not in scores]:
            scores[waiting[0]] = self._trial(waiting[0], max(waiting[0], rung))
            return
        best = max(scores, key=lambda k: scores[k].mean())
        self._try_width(rung, scores[rung])
        self._settle(best if self._beats(scores[best], scores[rung]) else rung)

    def _leader(self) -> int:
        """The smallest that gains nearly the most is safest. If none gains, the probe decides."""
        scores, start = self.state["scores"], self.state["start"]
        top = max(scores.values(), key=Tensor.mean)
        if self._beats(top, start, 0):
            least = top.mean() - _NEARLY * (top - start).mean()
            return min(rung for rung, score in scores.items() if score.mean() >= least)
        harmless = [rung for rung, score in scores.items() if not self._beats(start, score, 0)]
        return min(max(harmless), self.state["rung"] + 1) if harmless else min(scores)

    def _between(self, best: int) -> float:
        """How far from the best rung to go: to the top of a parabola, and a little on."""
        means = {rung: float(score.mean()) for rung, score in self.state["scores"].items()}
        low, top, high = (means.get(best + k, math.nan) for k in (-1, 0, 1))
        if top >= max(low, high) and 0 < (curve := 2 * top - low - high) < math.inf:
            return min((high - low) / (2 * curve) + _BOLDER, 0.5)
        return 0.5 * (high > top)

    def _try_width(self, rung: float, score: Tensor) -> None:
        """Too narrow a credit can do lasting harm, so at first only a clear lead decides for it."""
        if (credit := self._learner.credit) and credit.can_widen():
            was = credit.state["wide"]
            credit.state["wide"] = not was
            other = self._trial(rung)
            changes = (
                self._beats(other, score)
                if self.state["races"]
                else not self._beats(score, other, _FAR_BETTER)
            )
            credit.state["wide"] = was != changes

    def _beats(self, score: Tensor, other: Tensor, share: float = _LEVEL) -> bool:
        """Beyond chance, and by a share of what it has gained since the start."""
        if not (lead := score - other).isfinite().all():
            return bool(score.isfinite().all())
        gain = (score - self.state["start"]).mean().abs()
        return bool(lead.mean() > max(_ERRORS * lead.std() / len(lead) ** 0.5, share * gain))

    def _settle(self, rung: float) -> None:
        self.state.update(rung=rung, scores={}, races=self.state["races"] + 1)
        self._learner.pace.scale = self.scale

    def _trial(self, rung: float, step_rung: float | None = None) -> Tensor:
        """Returns [episode] after a short run of its own at this scale, which is then undone."""
        learner, before, races = self._learner, self._learner.state_dict(), self.state["races"]
        scales = 3.0**rung, 3.0 ** (rung if step_rung is None else step_rung)
        self.state["entrants"] += 1

        def run() -> Tensor:
            for epoch in range(self._length):
                learner.pace.set(epoch, self._length, scales)
                self._spent += learner.directions * len(learner.estimator.oracle.signs)
                learner.update(_DRAWS + 100 * races + 1 + epoch, not races and epoch < 8, True)
            return self._score()

        try:
            return self._unless_refused(run, torch.full_like(self.state["start"], -math.inf))
        finally:
            learner.load_state_dict(before)

    def _score(self) -> Tensor:
        self._spent += self._episodes
        return torch.from_numpy(self._learner.global_returns(self._episodes, series=1))

    def _unless_refused(self, attempt: Callable[[], Tensor], otherwise: Tensor) -> Tensor:
        # Only divergence is raised on all ranks at once.
        refusals = _REFUSALS if self._learner.estimator.rollouts.is_alone else (DivergedError,)
        try:
            return attempt()
        except refusals:
            return otherwise
