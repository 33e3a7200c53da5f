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
from marl_zoo.graphs.influence import Assumed, Influence
from marl_zoo.graphs.sparse import RowSums, relation
from marl_zoo.tensors.team import Team
from marl_zoo.tracing.dependence import is_outdated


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


class LinearValue(Value):
    """The built-in values. They can serve a rank's share of the agents."""

    is_assumed = False

    def __init__(self, env: Environment) -> None:
        super().__init__(env)
        self.join(Team(env.graph.agents))

    @abstractmethod
    def join(self, team: Team) -> None:
        """From now on, take the rewards and give the values of this team's agents."""

    def renew(self, team: Team, may_have_changed: bool) -> bool:
        """Take a new influence if a derived one is outdated, or if a declared one may be.

        Returns whether that differs from the old one.
        """
        if (old := vars(self).get("_influence")) is None:
            return False
        outdated = is_outdated(old, self.env)
        if not (may_have_changed if outdated is None else outdated):
            return False
        del self._influence
        if self._influence.equals(old, self.env.graph.agents):
            return False
        for derived in ("_edges", "clusters", "exact"):
            vars(self).pop(derived, None)
        self.exact = self.exact and not self.is_assumed
        self.join(team)
        return True

    @cached_property
    def _influence(self) -> Influence:
        influence = self.env.influence()
        self.is_assumed = isinstance(influence, Assumed)
        self.exact = self.exact and not self.is_assumed
        return influence

    @property
    def _influence_edges(self) -> np.ndarray:
        return self._influence.every_pair(self.env.graph.agents)


class Global(LinearValue):
    """Everyone's return: the paper's centralised baseline."""

    def join(self, team: Team) -> None:
        self._pool = team.pool(np.zeros(self.env.graph.agents, int), np.zeros(1, int))

    def __call__(self, rewards: Tensor) -> Tensor:
        total = self._pool(rewards[0].cpu().numpy())
        return torch.tensor(total).to(rewards).expand_as(rewards[0])


class Reach(LinearValue):
    """The returns of a reach set."""

    clusters: Clusters

    def join(self, team: Team) -> None:
        listed = self.clusters.listed_reach
        self._over_reach = (
            _ByClusters(self.clusters, team) if listed is None else _ByLists(listed, team)
        )

    def __call__(self, rewards: Tensor) -> Tensor:
        values = self._over_reach(rewards[0].cpu().numpy())
        return torch.from_numpy(values).to(rewards.device)


class _ByClusters:
    """Agents in one cluster share their reach set, so clusters do the summing, in float64."""

    def __init__(self, clusters: Clusters, team: Team) -> None:
        self._reach = ReachSum(clusters, clusters.reached_from(team.agents))
        self._pool = team.pool(clusters.of_agent, self._reach.order)
        rows = self._reach.row[clusters.of_agent[team.agents]]
        self._spread = RowSums(np.arange(len(rows) + 1), rows)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._spread(self._reach(self._pool(x)), np.empty(x.shape, x.dtype))


class _ByLists:
    """Each agent adds up the few that listed[agent] names.

    On a rank, the agents that list another rank's do so again, from rows that are fetched.
    """

    def __init__(self, listed: sp.csr_array, team: Team) -> None:
        ours = listed[team.agents]
        at_home = ours[:, team.agents]
        self._sums = RowSums(at_home.indptr, at_home.indices)
        self._on_border = np.flatnonzero(np.diff(at_home.indptr) < np.diff(ours.indptr))
        border = ours[self._on_border]
        wanted, rows = np.unique(border.indices, return_inverse=True)
        self._fetch = team.fetch(wanted) if team.size > 1 else None
        self._border_sums = RowSums(border.indptr, rows)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = self._sums(x, np.empty(x.shape, x.dtype))
        if self._fetch:
            border = np.empty((len(self._on_border), x.shape[1]), x.dtype)
            values[self._on_border] = self._border_sums(self._fetch(x), border)
        return values


class Local(Reach):
    """The returns of every agent that this one can influence: the paper's local value."""

    @cached_property
    def clusters(self) -> Clusters:  # type: ignore[override]
        return Clusters(self.env.graph.agents, self._influence_edges)


class Downstream(Reach):
    """The returns of the agents reachable along coordination edges alone."""

    def join(self, team: Team) -> None:
        env = self.env
        self.clusters = env.graph.condensation
        super().join(team)
        widened = Clusters(env.graph.agents, np.hstack([env.graph.edges, self._influence_edges]))
        self.exact &= np.array_equal(widened.reach_sizes(), self.clusters.reach_sizes())


class _Listed(LinearValue):
    """Each agent lists the agents that count for it, and the step from which each one does."""

    def _use(self, team: Team, first_step: sp.csr_array, steps: int) -> None:
        """first_step[i, j] is one more than the first step at which j's reward counts for i."""
        wanted = np.union1d(first_step.indices, team.agents)
        self._fetch = team.fetch(wanted)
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

    def join(self, team: Team) -> None:
        agents = self.env.graph.agents
        steps = self.env.horizon
        self._use(team, light_cones(self._influence, agents, team.agents, steps), steps)


class Truncated(_Listed):
    """The returns of the agents within `hops` steps of influence."""

    exact = False

    def __init__(self, env: Environment, hops: int = 2) -> None:
        self._hops = require_count("hops", hops, 0)
        super().__init__(env)

    def join(self, team: Team) -> None:
        near = neighbourhoods(self._influence_edges, self.env.graph.agents, team.agents, self._hops)
        self._use(team, near, 1)


class Consensus(LinearValue):
    """An estimate of the global return, after `rounds` of Metropolis averaging with neighbours.

    Links run both ways along the coordination edges. Separate pieces of the graph each estimate
    their own total.
    """

    exact = False

    def __init__(self, env: Environment, rounds: int = 10) -> None:
        self._rounds = require_count("rounds", rounds, 0)
        super().__init__(env)

    def join(self, team: Team) -> None:
        links = relation(self.env.graph.agents, self.env.graph.both_ways)
        degree = np.diff(links.indptr)
        i, j = links.nonzero()
        weights = sp.csr_array((1 / (1 + np.maximum(degree[i], degree[j])), (i, j)), links.shape)
        mix = (weights + sp.diags_array(1 - weights.sum(1))).tocsr()[team.agents]
        wanted = np.union1d(mix.indices, team.agents)
        self._mix = mix[:, wanted]
        self._fetch = team.fetch(wanted)
        piece = connected_components(links, directed=False)[1]
        self._piece_size = np.bincount(piece)[piece[team.agents], None]

    def __call__(self, rewards: Tensor) -> Tensor:
        mean = rewards[0].cpu().numpy().astype(np.float64)
        for _ in range(self._rounds):
            mean = self._mix @ self._fetch(mean)
        return torch.from_numpy(mean * self._piece_size).to(rewards)
