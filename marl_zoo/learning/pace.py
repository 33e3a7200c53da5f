"""Each epoch's delta and learning rate, from what the user gave or the scale that was found."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from marl_zoo.errors import InputError, Note, require_choice
from marl_zoo.learning.oracles import Oracle

SCHEDULES: dict[str, Callable[[float], float]] = {
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "linear": lambda done: 1 - done,
    "constant": lambda done: 1.0,
}
Schedule = str | Callable[[float], float] | LRScheduler
_STEP = 1 / 3  # Of the scale.
_LEAST_DELTA = 0.1  # Likewise.


class Pace:
    """A scheduler of torch's, or a rate that the user sets on the way, takes the rate over.

    Attributes:
        scale: None if delta and the rate are the user's.
    """

    def __init__(self, oracle: Oracle, optimizer: Optimizer, schedule: Schedule) -> None:
        self.oracle = oracle
        self._scheduler = schedule if isinstance(schedule, LRScheduler) else None
        self._shape: Any = SCHEDULES["cosine"] if self._scheduler else schedule
        if not callable(self._shape):
            self._shape = SCHEDULES[require_choice("schedule", str(self._shape), SCHEDULES)]
        self.drive(optimizer)

    def drive(self, optimizer: Optimizer) -> None:
        """Start from this optimiser's own rate."""
        if self._scheduler and self._scheduler.optimizer is not optimizer:
            raise InputError("The scheduler must be built on the trainer's optimizer.")
        group = optimizer.param_groups[0]
        if group["lr"] == group.get("scheduled_lr"):  # An earlier trainer has wound it down.
            group["lr"] = group["full_lr"]
        self._optimizer, self._taken_over = optimizer, False
        self._rate = self._written = group["lr"]
        self.scale: float | None = None

    def rate_is_ours(self) -> bool:
        group = self._optimizer.param_groups[0]
        self._taken_over |= "initial_lr" in group or bool(group["lr"] != self._written)
        return not self._taken_over

    def set(self, epoch: int, epochs: int, trial: tuple[float, float] | None = None) -> None:
        """For this epoch of a run; a trial brings its own scales, of delta and of the step."""
        scale, step = trial or (self.scale, self.scale)
        factor = self._shape(min(epoch / max(epochs, 1), 1))
        if epoch >= epochs and not factor and self.rate_is_ours():
            warnings.warn(
                f"All {epochs:,} epochs are done, so the schedule has brought the learning rate to "
                "zero and this step changes nothing. Raise trainer.epochs to go on.",
                Note,
                stacklevel=4,
            )
        if scale and not self.oracle.is_given:
            self.oracle.propose(scale * max(max(factor, 0) ** 0.5, _LEAST_DELTA))
        if self.rate_is_ours():
            rate = step * _STEP if step else self._rate
            self._written = rate * factor
            self._optimizer.param_groups[0].update(
                lr=self._written, scheduled_lr=self._written, full_lr=rate
            )

    def after_step(self) -> None:
        if self._scheduler:
            self._scheduler.step()

    def state_dict(self) -> dict[str, Any]:
        state = {"scale": self.scale, "taken_over": not self.rate_is_ours()}
        return state | ({"scheduler": self._scheduler.state_dict()} if self._scheduler else {})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """After the optimiser's own."""
        self.scale, self._taken_over = state.get("scale"), state.get("taken_over", False)
        self._written = self._optimizer.param_groups[0]["lr"]
        if self._scheduler and "scheduler" in state:
            self._scheduler.load_state_dict(state["scheduler"])
