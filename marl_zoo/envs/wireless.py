"""Multiple access on a grid, after Qu, Wierman and Li."""

from functools import cached_property

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.base import Environment, Rule
from marl_zoo.envs.neighbours import views
from marl_zoo.errors import require_count, require_number
from marl_zoo.graphs import Graph
from marl_zoo.graphs.families import require_grid
from marl_zoo.graphs.graph import as_graph
from marl_zoo.tensors.noise import Noise
from marl_zoo.tensors.slots import Slots

_TUNING_STEPS = 2**19  # Agent-steps behind each sending probability that ALOHA tries.


class Wireless(Environment):
    """Users in the cells of a grid share the access points at the grid's inner corners.

    Action 0 idles; the others send the user's oldest packet to one of its corners, in reading
    order. A sole sender succeeds with that point's probability and earns 1. The state is
    queue[agent, deadline, batch]: 1 where a packet has that many further steps to live.

    Args:
        arrival: the probability that a user gets a packet in a step.
        deadline: the number of steps in which a packet can be sent.
        observe: whose queues: "self", or "upstream" for the grid neighbours' too.
        seed: picks each point's probability of success, uniformly from (0, 1).
    """

    _point: Tensor  # [action], the access point; idling goes to an extra one that never succeeds
    _success: Tensor  # [point + 1]
    _first: Tensor  # [agent, 1], the row of idling
    _sends: Tensor  # The other rows
    _seen: Tensor

    def __init__(
        self,
        graph: nx.Graph | Graph,
        *,
        horizon: int = 16,
        gamma: float = 1.0,
        arrival: float = 0.5,
        deadline: int = 2,
        observe: str = "self",
        seed: int = 0,
    ) -> None:
        graph = as_graph(graph)
        corners = _corners(graph)
        choices = np.column_stack([np.full(graph.agents, -1), corners])
        offered = np.column_stack([np.ones(graph.agents, bool), corners >= 0])
        self._deadline = require_count("deadline", deadline, 1, 1000)
        sizes, seen = views(graph, observe)
        super().__init__(
            graph,
            observations=Slots(sizes * deadline, np.repeat(seen, deadline), low=0, high=1),
            actions=offered.sum(1),
            horizon=horizon,
            gamma=gamma,
            discrete=True,
        )
        self._arrival = require_number("arrival", arrival, 0, 1)
        self._seed = seed
        success = Noise.for_setup(graph, seed).uniform()[:, 0].numpy()
        self.register_constants(
            _point=choices[offered] % (len(success) + 1),
            _success=np.append(success, 0),
            _first=self.actions.start[:-1, None],
            _sends=np.flatnonzero(choices[offered] >= 0),
            _seen=seen,
        )

    def reset(self, noise: Noise) -> Tensor:
        return self._arrivals(noise, self._deadline)

    def observe(self, state: Tensor) -> Tensor:
        return state[self._seen].flatten(0, 1)

    def step(self, state: Tensor, action: Tensor, t: int, noise: Noise) -> tuple[Tensor, Tensor]:
        choice = self.actions.choose(action, noise.uniform(self.actions))
        user = self.actions.owner[self._sends]
        point = self._point[self._sends]
        sent = state.amax(1)[user] * (choice[user] == self._sends[:, None] - self._first[user])
        senders = sent.new_zeros(len(self._success), noise.batch).index_add_(0, point, sent)
        through = sent * (senders[point] == 1) * self._success[point, None]
        chance = torch.zeros_like(state[:, 0]).index_add_(0, user, through)
        reward = (noise.uniform() < chance).float()
        oldest = state * (state.cumsum(1) == 1)
        kept = state - oldest * reward[:, None]
        return torch.cat([kept[:, 1:], self._arrivals(noise, 1)], 1), reward

    def baselines(self) -> dict[str, Rule]:
        action = self._aloha(self._best_sending)
        return {"ALOHA": lambda state: action.to(state).expand(-1, state.shape[-1])}

    def _aloha(self, sending: float) -> Tensor:
        """Logits [action, 1]. A point's weight is its probability of success over its users."""
        weight = (self._success / self._point.bincount())[self._point]
        share = sending * weight / self.actions.sum(weight)[self.actions.owner]
        share[self._first[:, 0]] = 1 - sending
        return share.clamp(min=1e-30).log()[:, None]

    @cached_property
    def _best_sending(self) -> float:
        """The best of 0.05, 0.1, ..., 1, all on the same episodes, which nothing else uses."""
        episodes = int(np.clip(_TUNING_STEPS // (self.graph.agents * self.horizon), 1, 1024))
        noise = Noise.for_setup(self.graph, self._seed, episodes, 1, self._point.device)

        def score(sending: float) -> float:
            state = self.reset(noise.at(-1))
            total = 0.0
            action = self._aloha(sending).expand(-1, noise.batch)
            for t in range(self.horizon):
                state, reward = self.step(state, action, t, noise.at(t))
                total += self.gamma**t * float(reward.sum())
            return total

        return max((k / 20 for k in range(1, 21)), key=score)

    def _arrivals(self, noise: Noise, steps: int) -> Tensor:
        return (noise.uniform(steps) < self._arrival).float().unflatten(0, (-1, steps))


def _corners(graph: Graph) -> np.ndarray:
    """[agent, 4]: each corner's point, numbered like the user above and left of it; -1 if none."""
    columns = require_grid("wireless", graph)
    row, column = np.divmod(np.arange(graph.agents)[:, None], columns)
    above = row - [1, 1, 0, 0]
    left = column - [1, 0, 1, 0]
    inner = (above >= 0) & (above < row.max()) & (left >= 0) & (left < columns - 1)
    return np.where(inner, above * columns + left, -1)
