"""Algorithm 1 of the paper, for any oracle, value and optimiser."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from marl_zoo.envs.base import Environment
from marl_zoo.errors import DivergedError, InputError, require_choice, require_count
from marl_zoo.learning.estimator import Estimator
from marl_zoo.learning.oracles import Antithetic, Oracle
from marl_zoo.learning.plan import choose_rollouts, directions_at_once
from marl_zoo.learning.rollouts import Rollouts
from marl_zoo.learning.values import Local, Value
from marl_zoo.policies.base import Policy

SCHEDULES: dict[str, Callable[[float], float]] = {
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "linear": lambda done: 1 - done,
    "constant": lambda done: 1.0,
}


class Trainer:
    """Maximises the global return of `policy` in `env`.

    Args:
        oracle: `Antithetic()` by default. value: `Local(env)` by default.
        optimizer: any `torch.optim` optimiser on `policy.parameters()`; by default Adam at 0.1
            with no momentum.
        epochs, directions: the number of updates, and of directions behind each.
        schedule: "cosine", "linear", "constant", or a function from the share of the epochs
            done to a factor on the learning rate.
        backend: "auto", "torch" or "fused".
        memory_gb: the batch is split to stay within this; by default half of the machine.

    Attributes:
        epoch: the number of updates made. backend: the one in use.
    """

    def __init__(
        self,
        env: Environment,
        policy: Policy,
        *,
        oracle: Oracle | None = None,
        value: Value | None = None,
        optimizer: torch.optim.Optimizer | None = None,
        epochs: int = 300,
        directions: int = 16,
        schedule: str | Callable[[float], float] = "cosine",
        seed: int = 0,
        backend: str = "auto",
        memory_gb: float | None = None,
    ) -> None:
        self.env, self.policy = env, policy
        self.epochs = require_count("epochs", epochs, 0)
        self.directions = require_count("directions", directions, 1, 2**30)
        self.seed = require_count("seed", seed, 0, 2**63 - 1)
        self.oracle, self.value = oracle or Antithetic(), value or Local(env)
        self.optimizer = optimizer or torch.optim.Adam(
            policy.parameters(), lr=0.1, betas=(0.0, 0.999)
        )
        self._require_matching_parts()
        if not callable(schedule):
            schedule = SCHEDULES[require_choice("schedule", schedule, SCHEDULES)]
        self._schedule = schedule
        self._rates = [group["lr"] for group in self.optimizer.param_groups]
        self._wanted_backend, self._memory_gb = backend, memory_gb
        self._arrange: Callable[[Rollouts], Rollouts] = lambda rollouts: rollouts
        self._use(choose_rollouts(env, policy, self.oracle, backend))
        self.oracle.start(env.graph.agents, directions)
        self.epoch = 0

    def train(self) -> None:
        """Run the epochs that remain."""
        while self.epoch < self.epochs:
            self.step()

    def step(self) -> Tensor:
        """One epoch. Returns the gradient estimate [parameter] that it followed."""
        with self._working() as estimator:
            theta, gradient = self.rollouts.theta, estimator.gradient(self.epoch, self.directions)
            factor = self._schedule(min(self.epoch / max(self.epochs, 1), 1))
            for group, rate in zip(self.optimizer.param_groups, self._rates, strict=True):
                group["lr"] = rate * factor
            theta.grad = gradient if self.optimizer.param_groups[0].get("maximize") else -gradient
            self.optimizer.step()
            estimator.require_finite("parameters", theta.detach(), self.rollouts.layout.owner)
        self.epoch += 1
        return gradient

    def gradient(self, epoch: int) -> Tensor:
        """The oracle's estimate [parameter] from that epoch's directions. theta stays as it is.

        An oracle with a memory, such as `Residual`, counts the call as its last epoch.
        """
        with self._working() as estimator:
            return estimator.gradient(epoch, self.directions)

    def evaluate(self, episodes: int = 256) -> float:
        """The unperturbed policy's mean global return, on the same episodes at every call."""
        return float(self.agent_returns(episodes).sum())

    def agent_returns(self, episodes: int) -> Tensor:
        """[agent] in float64, each the mean over the episodes."""
        with self._working() as estimator:
            batches = estimator.returns(require_count("episodes", episodes))
            sums = [returns.sum(1, dtype=torch.float64) for returns in batches]
            return torch.stack(sums).sum(0) / episodes

    def rearrange(self, arrange: Callable[[Rollouts], Rollouts]) -> None:
        """Pass the rollouts, and any that replace them, through `arrange`: this makes a rank."""
        self._arrange = arrange
        self._use(self.rollouts)

    def _use(self, rollouts: Rollouts) -> None:
        self.rollouts, self.backend = self._arrange(rollouts), rollouts.backend
        parts = self.rollouts, self.oracle, self.value
        at_once = directions_at_once(*parts, self.directions, self._memory_gb)
        self.estimator = Estimator(*parts, self.seed, self.rollouts.least(at_once))

    @contextmanager
    def _working(self) -> Iterator[Estimator]:
        if self.rollouts.is_stale():
            self._use(choose_rollouts(self.env, self.policy, self.oracle, self._wanted_backend))
        self.estimator.oracle, self.estimator.value = self.oracle, self.value
        try:
            with self.rollouts.threads():
                yield self.estimator
        except DivergedError as error:
            raise DivergedError(
                f"{error} at epoch {self.epoch}. Try a lower learning rate or delta, or test the "
                "environment with `marl-zoo check`."
            ) from None

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that changes in training. Random numbers have no state to keep."""
        state = {
            "epoch": self.epoch,
            "theta": self.rollouts.theta.detach(),
            "optimizer": self.optimizer.state_dict(),
            "oracle": self.oracle.state,
        }
        return copy.deepcopy(state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        if self.rollouts.theta is self.policy.theta:
            self.policy.load_theta(state["theta"])
        self.rollouts.theta.data.copy_(state["theta"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.oracle.state, self.epoch = state["oracle"], state["epoch"]

    def _require_matching_parts(self) -> None:
        if self.policy.observations is not self.env.observations or self.value.env is not self.env:
            raise InputError("The policy and the value must be built on the trainer's environment.")
        if [name for name, _ in self.policy.named_parameters()] != ["theta"]:
            raise InputError(
                "A Policy keeps all its parameters in `theta`. To use an ordinary nn.Module, "
                "wrap it in marl_zoo.ModulePolicy."
            )
        held = [p for group in self.optimizer.param_groups for p in group["params"]]
        if len(held) != 1 or held[0] is not self.policy.theta:
            raise InputError("The optimizer must be built on policy.parameters().")
        if isinstance(self.optimizer, torch.optim.LBFGS | torch.optim.SparseAdam):
            raise InputError(
                f"{type(self.optimizer).__name__} cannot follow a dense, noisy gradient estimate. "
                "Use Adam or SGD."
            )
