"""Traffic signals on a grid of store-and-forward queues, against Varaiya's max-pressure rule."""

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.base import Environment, Rule
from marl_zoo.errors import require_number
from marl_zoo.graphs import Graph
from marl_zoo.graphs.families import require_grid
from marl_zoo.tensors.noise import Noise

Junctions = tuple[Tensor, Tensor]  # queue[agent, heading, batch], and phase[agent, batch]


class Traffic(Environment):
    """A junction gives green to east and west (phase 0) or to south and north, and pays its queues.

    Args:
        saturation: the cars that a green queue passes in a step. lost: the share lost in a change.
        inflow, local: mean arrivals in a step at a queue on the boundary, and at any other.
    """

    road: Tensor  # [edge, heading, 1]: 1 for the heading of each edge
    demand: Tensor
    turn: Tensor  # [new heading, old heading]; a tenth of the cars park

    def __init__(
        self,
        graph: nx.Graph | Graph,
        *,
        horizon: int = 16,
        gamma: float = 1.0,
        saturation: float = 4.0,
        lost: float = 0.4,
        inflow: float = 1.2,
        local: float = 0.15,
    ) -> None:
        super().__init__(
            graph, observations=9, actions=2, horizon=horizon, gamma=gamma, discrete=True
        )
        self.saturation = require_number("saturation", saturation)
        self.lost = require_number("lost", lost, 0, 1)
        columns = require_grid("traffic", self.graph)
        sender, receiver = self.graph.edges
        road = ((receiver - sender)[:, None] == [1, -1, columns, -columns])[..., None] * 1.0
        fed = self.graph.sum_in(torch.from_numpy(road)).numpy() > 0
        demand = np.where(fed, require_number("local", local), require_number("inflow", inflow))
        turn = 0.7 * np.eye(4) + 0.1 * np.kron(1 - np.eye(2), np.ones((2, 2)))
        self.register_constants(road=road, demand=demand, turn=turn)

    def ahead(self, queue: Tensor) -> Tensor:
        """For each heading, the queue that it leads to."""
        return self.graph.sum_out(self.graph.at_receiver(queue) * self.road)

    def reset(self, noise: Noise) -> Junctions:
        return 4 * noise.uniform(4).unflatten(0, (-1, 4)), (noise.uniform() < 0.5).float()

    def observe(self, state: Junctions) -> Tensor:
        queue, phase = state
        return self.observations.join(queue, self.ahead(queue), phase)

    def step(
        self, state: Junctions, action: Tensor, t: int, noise: Noise
    ) -> tuple[Junctions, Tensor]:
        queue, before = state
        phase = self.actions.choose(action, noise.uniform(self.actions)).float()
        room = self.saturation * (1 - self.lost * (phase != before))
        served = queue.minimum(room[:, None] * torch.stack([1 - phase] * 2 + [phase] * 2, 1))
        passed = self.graph.sum_in(self.graph.at_sender(self.turn @ served) * self.road)
        new = 2 * self.demand * noise.uniform(4).unflatten(0, (-1, 4))
        return (queue - served + passed + new, phase), -queue.sum(1)

    def baselines(self) -> dict[str, Rule]:
        def heavier(weight: Tensor) -> Tensor:
            return self.actions.certain(weight[:, 2:].sum(1) > weight[:, :2].sum(1))

        return {
            "alternate": lambda state: self.actions.certain(1 - state[1]),
            "longest queue": lambda state: heavier(state[0]),
            "max-pressure": lambda state: heavier(state[0] - self.turn.T @ self.ahead(state[0])),
        }
