"""Algorithm 1 of the paper, for any oracle, value and optimiser."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from marl_zoo.envs.base import Environment
from marl_zoo.envs.noise import Noise, Stream
from marl_zoo.errors import DivergedError, InputError, require_choice, require_count
from marl_zoo.learning.oracles import Antithetic, Oracle
from marl_zoo.learning.plan import choose_rollouts, directions_at_once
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
        self._rollouts = choose_rollouts(env, policy, self.oracle, backend)
        self._at_once = directions_at_once(
            self._rollouts, self.oracle, self.value, directions, memory_gb
        )
        self.backend = self._rollouts.backend
        self.oracle.start(env.graph.agents, directions)
        self.epoch = 0

    def train(self) -> None:
        """Run the epochs that remain."""
        while self.epoch < self.epochs:
            self.step()

    def step(self) -> Tensor:
        """One epoch. Returns the gradient estimate [parameter] that it followed."""
        theta = self.policy.theta
        with self._threads():
            gradient = self._gradient(self.epoch)
            factor = self._schedule(min(self.epoch / max(self.epochs, 1), 1))
            for group, rate in zip(self.optimizer.param_groups, self._rates, strict=True):
                group["lr"] = rate * factor
            theta.grad = gradient if self.optimizer.param_groups[0].get("maximize") else -gradient
            self.optimizer.step()
            self._require_finite("parameters", theta.detach(), self.policy.layout.owner)
        self.epoch += 1
        return gradient

    def gradient(self, epoch: int) -> Tensor:
        """The oracle's estimate [parameter] from that epoch's directions. theta stays as it is.

        An oracle with a memory, such as `Residual`, counts the call as its last epoch.
        """
        with self._threads():
            return self._gradient(epoch)

    @torch.no_grad()
    def _gradient(self, epoch: int) -> Tensor:
        oracle, rollouts, owner = self.oracle, self._rollouts, self.policy.layout.owner
        offsets = [sign * oracle.delta for sign in oracle.signs]
        total, squares = torch.zeros_like(self.policy.theta), 0.0
        for some in self._batches(self.directions):
            u = rollouts.draw(self._noise(Stream.DIRECTIONS, epoch, some))
            noise = self._noise(Stream.ENVIRONMENT, epoch, some, len(offsets))
            rewards = rollouts.run(u, offsets, noise, self.value.timed)
            self._require_finite("rewards", rewards.transpose(0, 1))
            values = self.value(rewards).unflatten(1, (len(offsets), -1)).transpose(0, 1)
            difference = oracle.difference(values, slice(some.start, some.stop))
            total += rollouts.project(difference, u)
            if oracle.normalize:
                squares += torch.linalg.vector_norm(difference, dim=1, dtype=torch.float64) ** 2
        if isinstance(squares, Tensor):
            size = (squares / self.directions).sqrt().to(total)
            total /= torch.where(size > 0, size, 1).index_select(0, owner)
        return total.div_(oracle.delta * self.directions)

    def evaluate(self, episodes: int = 256) -> float:
        """The unperturbed policy's mean global return, on the same episodes at every call."""
        return float(self._agent_returns(episodes).sum())

    @torch.no_grad()
    def _agent_returns(self, episodes: int) -> Tensor:
        """[agent] in float64, each the mean over the episodes."""
        total = torch.zeros(self.env.graph.agents, dtype=torch.float64)
        with self._threads():
            for some in self._batches(require_count("episodes", episodes)):
                returns = self._rollouts.returns(self._noise(Stream.EVALUATION, 0, some))
                self._require_finite("rewards", returns)
                total += returns.sum(1, dtype=torch.float64).cpu()
        return total / episodes

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that changes in training. Random numbers have no state to keep."""
        state = {
            "epoch": self.epoch,
            "theta": self.policy.theta.detach(),
            "optimizer": self.optimizer.state_dict(),
            "oracle": self.oracle.state,
        }
        return copy.deepcopy(state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.policy.load_theta(state["theta"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.oracle.state, self.epoch = state["oracle"], state["epoch"]

    def _batches(self, count: int) -> Iterator[range]:
        for first in range(0, count, self._at_once):
            yield range(first, min(first + self._at_once, count))

    def _noise(self, stream: Stream, epoch: int, samples: range, copies: int = 1) -> Noise:
        device = self.policy.theta.device
        return Noise(self.env.graph, self.seed, stream, epoch, samples, copies, device)

    def _threads(self) -> Any:
        return self._rollouts.threads(min(self.directions, self._at_once) * len(self.oracle.signs))

    def _require_finite(self, what: str, x: Tensor, owner: Tensor | None = None) -> None:
        """x is [agent, ...], or [row] with owner[row]."""
        if math.isfinite(x.sum()) or (finite := x.isfinite().reshape(len(x), -1).all(1)).all():
            return
        row = int(finite.logical_not().nonzero()[0])
        name = self.env.graph.names[row if owner is None else int(owner[row])]
        raise DivergedError(
            f"Agent {name!r} has non-finite {what} at epoch {self.epoch}. Try a lower learning "
            "rate or delta, or test the environment with `marl-zoo check`."
        )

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
