"""What an environment is: three methods, and a declaration of who affects whom."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.envs.noise import Noise
from marl_zoo.envs.slots import Slots
from marl_zoo.errors import InputError, require_count, require_number
from marl_zoo.graphs import Graph, Influence
from marl_zoo.graphs.graph import as_graph

State = Any  # Whatever the environment likes: a tensor, a tuple, a dict.
Rule = Callable[[State], Tensor]  # state -> action[action, batch]


class Environment(nn.Module, ABC):
    """Dynamics and rewards for all agents and a whole batch of episodes at once.

    Tensors are [row, batch]. Rows run over agents, or over the slots of `observations` or
    `actions`. Keep constant tensors as buffers, so that they follow the environment's device.

    Args:
        observations, actions: rows for each agent: one number, one for each agent, or `Slots`.
        horizon: steps in an episode. gamma: the discount.
        discrete: True if actions are logits from which `step` samples by `actions.choose`.
    """

    _extra_rows = 0  # State beyond a few rows for each agent and edge, for the memory estimate.

    def __init__(
        self,
        graph: nx.Graph | Graph,
        *,
        observations: Any,
        actions: Any,
        horizon: int,
        gamma: float = 1.0,
        discrete: bool = False,
    ) -> None:
        super().__init__()
        self.graph = as_graph(graph)
        self.observations = self._slots("observations", observations)
        self.actions = self._slots("actions", actions)
        self.horizon = require_count("horizon", horizon)
        self.gamma = require_number("gamma", gamma, 0, 1, above=True)
        self.discrete = discrete

    @abstractmethod
    def influence(self) -> Influence:
        """Who affects whom. Declaring too much costs variance; too little biases learning."""

    @abstractmethod
    def reset(self, noise: Noise) -> State:
        """The state at step 0."""

    @abstractmethod
    def observe(self, state: State) -> Tensor:
        """[observation, batch]"""

    @abstractmethod
    def step(self, state: State, action: Tensor, t: int, noise: Noise) -> tuple[State, Tensor]:
        """The next state and reward[agent, batch], given action[action, batch] at step t."""

    def baselines(self) -> dict[str, Rule]:
        """Simple rules to show beside a learned policy, by name. A rule may read all the state."""
        return {}

    def _bound(self, batches: list[Noise]) -> tuple[str, np.ndarray | str] | None:
        """The name of an upper bound, with its global returns [episode] or why it is skipped."""
        return None

    def _controller(self, agent: int, module: nn.Module) -> nn.Module:
        """One agent's policy, wrapped to work in the user's units where those differ."""
        return module

    def _tally(self, state: State, discount: float) -> dict[str, float]:
        """Amounts from the step that led to `state`, summed over agents and the batch."""
        return {}

    def _details(self, tallies: dict[str, float]) -> dict[str, float]:
        """The figures to show, given the tallies of a mean episode."""
        return {}

    def _slots(self, name: str, given: Any) -> Slots:
        if not isinstance(given, Slots):
            given = Slots(np.full(self.graph.agents, given) if np.ndim(given) == 0 else given)
        if len(given.sizes) != self.graph.agents:
            raise InputError(
                f"{name} has sizes for {len(given.sizes)} agents, not {self.graph.agents}."
            )
        return given

    def _constants(self, **arrays: np.ndarray) -> None:
        """Keep arrays as buffers: indices as they are, other numbers as float32."""
        for name, array in arrays.items():
            kept = np.ascontiguousarray(array, np.float32 if array.dtype.kind == "f" else None)
            self.register_buffer(name, torch.from_numpy(kept), persistent=False)
