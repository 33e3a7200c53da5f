"""The training loop: Algorithm 1 of the paper, and what it takes to run it without tuning."""

import copy
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.base import Environment
from marl_zoo.errors import DivergedError, Note, require_count
from marl_zoo.learning.adam import Adam
from marl_zoo.learning.budget import Budget
from marl_zoo.learning.course import LOOKS_AT, Course, upgraded
from marl_zoo.learning.credit import Auto
from marl_zoo.learning.keeper import Keeper
from marl_zoo.learning.learner import Learner
from marl_zoo.learning.monitor import Monitor, Point
from marl_zoo.learning.oracles import Antithetic, Oracle, Stepwise
from marl_zoo.learning.parts import Assembly, Parts, suits_stepwise
from marl_zoo.learning.rate import Rate, Schedule
from marl_zoo.learning.reviews import Reviews
from marl_zoo.learning.rollouts import Rollouts
from marl_zoo.learning.saving import packed, unpacked
from marl_zoo.learning.sizing import episodes_within, require_matching, usual_epochs
from marl_zoo.learning.validation import starting_parameters
from marl_zoo.learning.values import Value
from marl_zoo.policies.base import Policy
from marl_zoo.ram import give_back


class Trainer:
    """Maximises the global return of `policy` in `env`.

    Args:
        oracle: by default `Stepwise()`; or `Antithetic()` if a value, an optimiser or a delta is
            given, or the policy has no gradient. value: `Auto(env)` by default.
        optimizer: any `torch.optim` optimiser on `policy.parameters()`. By default `Stepwise`
            follows the natural gradient, and other oracles use Adam with no momentum.
        epochs: the number of updates. By default as many as `rollouts` allows; or else 300, and
            with `Stepwise` fewer above 300 agents, down to 60.
        directions: the perturbations behind each update.
        rollouts: a budget of episodes for all of training and tuning, which is never passed.
        schedule: "cosine", "linear", "constant", a function from the share of the epochs done to a
            factor on the learning rate, or one of torch's schedulers.
        backend: "auto", "torch" or "fused".
        memory_gb: the batch is split to stay within this; by default half of the machine.
        calibrate: find delta and the learning rate from the problem. By default it does so if
            neither a delta nor an optimiser is given; otherwise the missing one is 0.1.
        standardize, pool: standardise observations; pool gradients among alike agents. By default
            they follow `calibrate`.
        keep_best: let `train` go back to the best policy seen, if the last is clearly worse.

    Attributes:
        epoch: the number of updates made.
        curve: a `Point` for each epoch that `train` has run.
    """

    def __init__(
        self,
        env: Environment,
        policy: Policy,
        *,
        oracle: Oracle | None = None,
        value: Value | None = None,
        optimizer: torch.optim.Optimizer | None = None,
        epochs: int | None = None,
        directions: int = 16,
        rollouts: int | None = None,
        schedule: Schedule = "cosine",
        seed: int = 0,
        backend: str = "auto",
        memory_gb: float | None = None,
        calibrate: bool | None = None,
        standardize: bool | None = None,
        pool: bool | None = None,
        keep_best: bool = True,
    ) -> None:
        self.env = env
        self.policy = policy
        self.directions = require_count("directions", directions, 1, 2**30)
        self.seed = require_count("seed", seed, 0, 2**63 - 1)
        self.value = value or Auto(env)
        self._may_tune = optimizer is None if calibrate is None else calibrate
        self._own_optimizer = None
        if optimizer is None:
            optimizer = Adam(policy.parameters(), lr=0.1, betas=(0.0, 0.999))
            self._own_optimizer = optimizer
        require_matching(env, policy, self.value, optimizer)
        is_free = not (oracle or value) and self._own_optimizer is not None and self._may_tune
        suits = is_free and suits_stepwise(env, policy, directions, memory_gb)
        self.oracle = oracle or (Stepwise() if suits else Antithetic())
        self._own_oracle = None if oracle else self.oracle
        if calibrate:
            self.oracle.propose(self.oracle.delta)
        self._standardize = standardize
        self._pool = pool
        self._rate = Rate(optimizer, schedule)
        self._course: Course | None = None
        self.budget = Budget(env, rollouts)
        self.budget.require(self._epoch_cost())
        self._most_epochs = None if epochs is None else require_count("epochs", epochs, 0)
        self.epoch = 0
        self.epochs = self._planned_epochs()
        self.reviews = Reviews(self.budget, keep_best, self._returns)
        self.curve: list[Point] = []
        may_standardize = self._may_tune if standardize is None else standardize
        if may_standardize and policy.can_standardize():
            policy.expect_scaling()
        self._assembly = Assembly(env, policy, self._rate, backend, memory_gb, self._parts())
        self.oracle.start(env.graph.agents, directions)

    @property
    def optimizer(self) -> torch.optim.Optimizer:
        """One that is put in its place brings its own learning rate."""
        return self._rate.optimizer

    @optimizer.setter
    def optimizer(self, optimizer: torch.optim.Optimizer) -> None:
        require_matching(self.env, self.policy, self.value, optimizer)
        self._rate.drive(optimizer)
        self._may_tune = False
        if self._course:
            self._course.tunes = False

    @property
    def rollouts_used(self) -> int:
        """The episodes that updates and tuning have played."""
        return self.budget.spent

    @property
    def backend(self) -> str:
        """The one in use."""
        return self.rollouts.backend

    @property
    def rollouts(self) -> Rollouts:
        return self._assembly.rollouts

    @property
    def learner(self) -> Learner:
        return self._assembly.learner(self._parts())

    def train(
        self,
        *,
        callback: Callable[["Trainer"], bool | None] | None = None,
        progress: bool | None = None,
        logdir: str | os.PathLike[str] | None = None,
    ) -> None:
        """Run the epochs that remain.

        Args:
            callback: called with the trainer after each epoch. True from it ends the run there.
            progress: whether to show a bar; by default only on a terminal.
            logdir: a folder to write TensorBoard's events to.
        """
        if self.epoch >= self.epochs:
            return
        while self.prepare():
            pass
        self._review_if_due()
        with Monitor(self.epoch, self.epochs, progress, logdir) as monitor:
            while self.epoch < self.epochs:
                self.step()
                score = self._review_if_due()
                self.curve.append(
                    Point(self.epoch, self.rollouts_used, self.learner.explored, score)
                )
                monitor.show(self.curve[-1], self.scalars() if monitor.logs else {})
                if callback and callback(self):
                    break
        if note := self.settle(episodes_within(self.env, 2**20, 1024)):
            warnings.warn(note, Note, stacklevel=2)

    def step(self) -> Tensor:
        """One epoch, after any preparation that is due. Returns the gradient that it followed."""
        while self.prepare():
            pass
        self.budget.require(self._epoch_cost())
        schedule = self._rate.schedule(self.epoch, self.epochs)
        with self._working() as learner:
            gradient = learner.update(self.epoch, schedule)
            self._rate.after_step()
            self.epoch += 1
            self._after_epoch(learner)
        if self.budget.total:  # Otherwise whoever calls this can afford reviews of their own.
            self._review_if_due()
        return gradient

    def prepare(self) -> bool:
        """Do one piece of the work that is due before the next epoch; False if none is."""
        course = self._course or self._decide()
        if not course.to_prepare:
            return False
        piece = course.to_prepare[0]
        budget = self.budget
        if piece == "plan":
            self._plan(course)
        elif piece == "survey":
            with self._working() as learner:
                learner.survey(budget.for_trial, min(budget.for_survey, self._spare()))
        elif budget.for_look <= self._spare():
            with self._working() as learner:
                learner.standardize(budget.for_look, exploring=piece != "look")
        course.to_prepare.pop(0)
        give_back(self.policy.layout.size)
        return True

    def gradient(self, epoch: int) -> Tensor:
        """The oracle's estimate [parameter] from that epoch's directions. theta stays as it is.

        An oracle with a memory, such as `Residual`, counts the call as its last epoch.
        """
        with self._working(counts=False) as learner:
            radius = np.full(self.env.actions.size, self.oracle.delta)
            estimate = learner.estimator.estimate(epoch, self.directions, radius).gradient
            return self.rollouts.collect(estimate.div_(self.oracle.delta).to(self.rollouts.theta))

    def evaluate(self, episodes: int = 256) -> float:
        """The unperturbed policy's mean global return, on the same episodes at every call."""
        self.refresh(thorough=True)
        return float(self.agent_returns(episodes).sum())

    def agent_returns(self, episodes: int) -> Tensor:
        """[agent] in float64, each the mean over the episodes."""
        with self._working() as learner:
            batches = learner.estimator.returns(require_count("episodes", episodes))
            sums = [returns.sum(1, dtype=torch.float64) for returns in batches]
            return torch.stack(sums).sum(0) / episodes

    def refresh(self, thorough: bool = False) -> None:
        """Follow any change to the environment or the policy. See `Rollouts.is_stale`."""
        self._assembly.refresh(self._parts(), thorough)

    def review(self, score: float) -> None:
        """Note the present policy's return on the evaluation episodes."""
        self.reviews.offer(self.rollouts, self.epoch, score)

    def settle(self, episodes: int) -> str | None:
        """Go back to the best policy reviewed if the present one is clearly worse.

        Returns a note if it did, or if the run has learned nothing. Under a budget it plays only
        the episodes that were set aside.
        """
        idle = self._course.idle if self._course else 0
        return self.reviews.settle(self.learner, self.epoch, episodes, idle)

    def scalars(self) -> dict[str, float]:
        """The present settings, by their tags in TensorBoard."""
        learner = self.learner
        scalars = {"search/delta": self.oracle.delta}
        scalars["optimizer/lr"] = float(self.optimizer.param_groups[0]["lr"])
        if learner.tuner:
            scalars["search/scale"] = learner.tuner.typical(learner.tuner.tuning.surveyed)
        return scalars | learner.estimator.scalars()

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that changes in training. Random numbers have no state to keep."""
        state = {
            "epoch": self.epoch,
            "rollouts": self.rollouts_used,
            "theta": self.rollouts.theta.detach(),
            "scaling": self.policy.input_scaling.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "oracle": self.oracle.state,
            "rate": self._rate.state_dict(),
            "course": self._course and vars(self._course),
            "best": packed(vars(self.reviews.keeper)),
            "learner": packed(self.learner.state_dict()),
        }
        return copy.deepcopy(state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """It takes the states of earlier releases too, which go on with their own oracle."""
        state = upgraded(state, finished=state["epoch"] >= self.epochs)
        if self.rollouts.theta is self.policy.theta:
            self.policy.load_theta(state["theta"])
        self.rollouts.restore({"theta": state["theta"], "scaling": state.get("scaling", {})})
        self._course = state["course"] and Course(**copy.deepcopy(state["course"]))
        is_ours = self.budget.total or self._most_epochs is None
        if is_ours and self._course and self._course.epochs is not None:
            self.epochs = self._course.epochs
        if self._course and not self._course.stepwise:
            self._give_up_stepwise()
        self.epoch = state["epoch"]
        self.budget.spent = state.get("rollouts", self.epoch * self._epoch_cost())
        self.optimizer.load_state_dict(copy.deepcopy(state["optimizer"]))
        self.oracle.state = copy.deepcopy(state["oracle"])
        self._rate.load_state_dict(state["rate"])
        self.reviews.keeper = Keeper(**copy.deepcopy(unpacked(state["best"])))
        self._assembly.start_from(unpacked(state["learner"]))

    def rearrange(self, arrange: Callable[[Rollouts], Rollouts]) -> None:
        """Pass the rollouts, and any that replace them, through `arrange`: this makes a rank."""
        self._assembly.rearrange(arrange)

    def _decide(self) -> Course:
        """At the first step, so that a delta or a scheduler that came after the trainer counts."""
        policy = self.policy
        free = self._may_tune and not self.oracle.is_given and self._rate.is_ours()
        if not free:
            self._give_up_stepwise()
        learns = policy.theta.numel() > 0
        stepwise = isinstance(self.oracle, Stepwise)
        standardizes = free if self._standardize is None else self._standardize
        pools = free if self._pool is None else self._pool
        standardizes = learns and standardizes and policy.can_standardize()
        due = {
            "look": standardizes and not (stepwise and self.env.discrete),
            "survey": learns and free,
            "look while exploring": standardizes,
            "plan": True,
        }
        pieces = [piece for piece, is_due in due.items() if is_due]
        self._course = Course(stepwise, learns and free, learns and pools, standardizes, pieces)
        if not policy.theta.any() and (theta := starting_parameters(self.env, policy)) is not None:
            policy.set_agent_parameters(theta)
            self.rollouts.take(policy.theta)
        return self._course

    def _give_up_stepwise(self) -> None:
        """If it was our own choice. A delta that was set on it is meant for the parameters."""
        if isinstance(ours := self.oracle, Stepwise) and ours is self._own_oracle:
            is_usual = self.epochs == self._planned_epochs()
            self.oracle = Antithetic(ours.delta if ours.is_given else None, ours.normalize)
            if is_usual:
                self.epochs = self._planned_epochs()

    def _plan(self, course: Course) -> None:
        if self.budget.total:
            self.epochs = max(self._planned_epochs(), min(self.epochs, 1))
        course.epochs = self.epochs
        self.reviews.begin(self.epochs)
        if self.budget.total:
            self._review_if_due()

    def _planned_epochs(self) -> int:
        if not self.budget.total:
            stated = self._most_epochs
            return usual_epochs(self.env, self.oracle) if stated is None else stated
        looks = 0 if isinstance(self.oracle, Stepwise) else len(LOOKS_AT) * self.budget.for_look
        epochs = max(self.budget.epochs(looks, self._epoch_cost()), 1)
        return epochs if self._most_epochs is None else min(epochs, self._most_epochs)

    def _after_epoch(self, learner: Learner) -> None:
        course = self._course
        team = self.rollouts.team
        assert course
        if course.tunes or team.size == 1:  # Otherwise ranks share no sums.
            active_ranks = team.total(np.array([int(not learner.was_idle)]))[0]
            course.idle += 0 if active_ranks else 1
        passed = sum(self.epoch >= share * self.epochs for share in LOOKS_AT)
        if course.standardizes and passed > course.looks and 2 <= self.epoch < self.epochs:
            course.looks = passed
            if course.stepwise or self.budget.for_look <= self._spare():
                learner.standardize(self.budget.for_look, exploring=True)

    def _review_if_due(self) -> float | None:
        return self.reviews.review_if_due(self.rollouts, self.epoch, self.epochs)

    def _returns(self, episodes: int) -> np.ndarray:
        """The unperturbed global returns [episode], which count only under a budget."""
        with self._working() as learner:
            batches = learner.estimator.returns(episodes)
            own = torch.cat([returns.sum(0, dtype=torch.float64) for returns in batches])
        self.budget.spent += episodes if self.budget.total else 0
        return self.rollouts.team.total(own.numpy())

    def _epoch_cost(self) -> int:
        return self.directions * len(self.oracle.signs)

    def _spare(self) -> float:
        """The rollouts that can go to tuning, and still leave an epoch."""
        return self.budget.left() - self._epoch_cost()

    def _parts(self) -> Parts:
        course = self._course
        return Parts(
            self.oracle,
            self.value,
            self.directions,
            self.seed,
            tunes=bool(course and course.tunes),
            pools=bool(course and course.pools),
            steps_itself=self.optimizer is self._own_optimizer,
        )

    @contextmanager
    def _working(self, counts: bool = True) -> Iterator[Learner]:
        self.refresh()
        learner = self.learner
        before = learner.estimator.spent
        try:
            with self.rollouts.threads():
                yield learner
        except DivergedError as error:
            raise DivergedError(
                f"{error} at epoch {self.epoch}. Try a lower learning rate or delta, or test the "
                "environment with `marl-zoo check`."
            ) from None
        finally:
            self.budget.spent += learner.estimator.spent - before if counts else 0
