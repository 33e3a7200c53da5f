"""Values: whose rewards count for each agent."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from marl_zoo.envs.base import Environment
from marl_zoo.errors import require_count
from marl_zoo.graphs.clusters import Clusters, ReachSum
from marl_zoo.graphs.cones import light_cones, neighbourhoods
from marl_zoo.graphs.sparse import RowSums, relation


class Value(ABC):
    """Credits each agent with a sum of rewards.

    Attributes:
        timed: whether it needs each step's rewards. If not, the t axis has length 1: the returns.
        exact: whether an agent's expected gradient is that of the global return.
    """

    timed = False
    exact = True

    def __init__(self, env: Environment) -> None:
        self.env = env

    @abstractmethod
    def __call__(self, rewards: Tensor) -> Tensor:
        """Discounted rewards[t, agent, batch] -> values[agent, batch]"""

    @cached_property
    def _influence_edges(self) -> np.ndarray:
        return self.env.influence().every_pair(self.env.graph._whole.agents)


class Global(Value):
    """Everyone's return: the paper's centralised baseline."""

    def __init__(self, env: Environment) -> None:
        super().__init__(env)
        self._pool = env.graph._pool(np.zeros(env.graph._whole.agents, int), np.zeros(1, int))

    def __call__(self, rewards: Tensor) -> Tensor:
        total = self._pool(rewards[0].cpu().numpy())
        return torch.tensor(total).to(rewards).expand_as(rewards[0])


class _Reach(Value):
    """The returns of a reach set. Agents in one cluster share it, so clusters do the summing."""

    def _follow(self, clusters: Clusters) -> None:
        graph = self.env.graph
        self._clusters = clusters
        self._reach = ReachSum(clusters, clusters.reached_from(graph._ids[graph._owned]))
        self._pool = graph._pool(clusters.of_agent, self._reach.order)
        rows = self._reach.row[clusters.of_agent[graph._ids]]
        self._spread = RowSums(np.arange(graph.agents + 1), rows)

    def __call__(self, rewards: Tensor) -> Tensor:
        returns = rewards[0].cpu().numpy()
        values = self._spread(
            self._reach(self._pool(returns)), np.empty(returns.shape, returns.dtype)
        )
        return torch.from_numpy(values).to(rewards.device)


class Local(_Reach):
    """The returns of every agent that this one can influence: the paper's local value."""

    def __init__(self, env: Environment) -> None:
        super().__init__(env)
        self._follow(Clusters(env.graph._whole.agents, self._influence_edges))


class Downstream(_Reach):
    """The returns of the agents reachable along coordination edges alone."""

    def __init__(self, env: Environment) -> None:
        super().__init__(env)
        whole = env.graph._whole
        self._follow(whole.condensation)
        with_influence = Clusters(whole.agents, np.hstack([whole.edges, self._influence_edges]))
        self.exact = np.array_equal(with_influence.reach_sizes(), whole.condensation.reach_sizes())


class _Listed(Value):
    """Each agent lists the agents that count for it, and the step from which each one does."""

    def _use(self, first_step: sp.csr_array, steps: int) -> None:
        """first_step[i, j] is one more than the first step at which j's reward counts for i."""
        graph = self.env.graph
        wanted = np.union1d(first_step.indices, graph._ids)
        self._fetch = graph._fetch(wanted)
        rows = np.searchsorted(wanted, first_step.indices) * steps + first_step.data - 1
        self._sums = RowSums(first_step.indptr, rows)

    def __call__(self, rewards: Tensor) -> Tensor:
        to_go = rewards.cpu().transpose(0, 1).clone(memory_format=torch.contiguous_format)
        for t in reversed(range(len(rewards) - 1)):
            to_go[:, t] += to_go[:, t + 1]
        rows = self._fetch(to_go.flatten(1).numpy()).reshape(-1, rewards.shape[-1])
        return torch.from_numpy(self._sums(rows)).to(rewards, copy=True)


class LightCone(_Listed):
    """Agent j's reward at step t, wherever this agent can have influenced it by then."""

    timed = True

    def __init__(self, env: Environment) -> None:
        super().__init__(env)
        graph = env.graph
        cones = light_cones(env.influence(), graph._whole.agents, graph._ids, env.horizon)
        self._use(cones, env.horizon)


class Truncated(_Listed):
    """The returns of the agents within `hops` steps of influence."""

    exact = False

    def __init__(self, env: Environment, hops: int = 2) -> None:
        super().__init__(env)
        graph, hops = env.graph, require_count("hops", hops, 0)
        self._use(neighbourhoods(self._influence_edges, graph._whole.agents, graph._ids, hops), 1)


class Consensus(Value):
    """An estimate of the global return, after `rounds` of Metropolis averaging with neighbours.

    Links run both ways along the coordination edges. Separate pieces of the graph each estimate
    their own total.
    """

    exact = False

    def __init__(self, env: Environment, rounds: int = 10) -> None:
        super().__init__(env)
        self._rounds = require_count("rounds", rounds, 0)
        whole, ids = env.graph._whole, env.graph._ids
        links = relation(whole.agents, whole.both_ways)
        degree, (i, j) = np.diff(links.indptr), links.nonzero()
        weights = sp.csr_array((1 / (1 + np.maximum(degree[i], degree[j])), (i, j)), links.shape)
        self._mix = (weights + sp.diags_array(1 - weights.sum(1))).tocsr()[ids][:, ids]
        piece = connected_components(links, directed=False)[1]
        self._piece_size = np.bincount(piece)[piece[ids], None]

    def __call__(self, rewards: Tensor) -> Tensor:
        mean = rewards[0].cpu().numpy().astype(np.float64)
        for _ in range(self._rounds):
            self.env.graph._share_agents(mean)
            mean = self._mix @ mean
        return torch.from_numpy(mean * self._piece_size).to(rewards)
