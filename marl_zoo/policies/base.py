"""What a policy is: every agent's own parameters, in one flat vector."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.envs.base import Environment
from marl_zoo.envs.slots import as_slots
from marl_zoo.errors import InputError
from marl_zoo.memory import require_memory

_BYTES_PER_PARAMETER = 64  # With its indices, gradient and optimiser state.


class Policy(nn.Module, ABC):
    """Maps all agents' observations to their actions, for a batch of parameter vectors at once.

    Args:
        sizes: [agent], the number of parameters that each agent has.

    Attributes:
        theta: [parameter], agent after agent, starting at zero. layout: its `Slots`.
        observations, actions: the environment's `Slots`.
    """

    def __init__(self, env: Environment, sizes: Any) -> None:
        super().__init__()
        self._require_room(int(np.sum(sizes)))
        self.graph = env.graph
        self.observations, self.actions = env.observations, env.actions
        self.layout = as_slots("The policy", sizes, env.graph)
        self.theta = nn.Parameter(torch.zeros(self.layout.size))

    @abstractmethod
    def forward(self, observation: Tensor, theta: Tensor) -> Tensor:
        """observation[observation, batch], theta[parameter, batch or 1] -> [action, batch]

        An agent's action may depend on its own rows of each, and on nothing else.
        """

    def act(self, observation: Tensor) -> Tensor:
        """`forward` at the policy's own parameters."""
        return self(observation, self.theta[:, None])

    def agent(self, name: Hashable) -> nn.Module:
        """A copy of one agent's policy: its observation [..., row] -> its action [..., row]."""
        i = self.graph.index(name)
        if not self.actions.sizes[i]:
            raise InputError(f"Agent {str(name)!r} has no decision to make, and so no policy.")
        return self._agent(i, self.theta.detach()[self.layout.rows(i)].cpu().clone()).eval()

    def _agent(self, i: int, theta: Tensor) -> nn.Module:
        raise InputError(f"{type(self).__name__} cannot hand out one agent's policy.")

    def load_theta(self, theta: Tensor) -> None:
        if theta.shape != self.theta.shape:
            raise InputError(
                f"The saved policy has {len(theta):,} parameters, and this one has "
                f"{len(self.theta):,}. The policy or the environment has changed."
            )
        self.theta.data.copy_(theta)

    def _require_room(self, parameters: int) -> None:
        require_memory(
            f"{type(self).__name__} with {parameters:,} parameters",
            parameters * _BYTES_PER_PARAMETER,
            "Use a smaller policy; rbf and edge grow only with the number of edges.",
        )


def dense(weight: Tensor, bias: Tensor | None = None) -> nn.Linear:
    """An ordinary linear layer with these values."""
    with torch.random.fork_rng(devices=[]):
        layer = nn.Linear(weight.shape[1], weight.shape[0], bias=bias is not None)
    layer.weight = nn.Parameter(weight.contiguous())
    if bias is not None:
        layer.bias = nn.Parameter(bias.contiguous())
    return layer
