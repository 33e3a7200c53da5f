"""The agents on which an epoch measures the cells and the Fisher matrix."""

import numpy as np
import torch
from torch import Tensor

from marl_zoo.graphs.sparse import ranges, starts
from marl_zoo.learning.pooling import Likeness
from marl_zoo.learning.rollouts import Rollouts

_SHARE = 1 / 16  # Of the agents, in a sample.
_LEAST = 32
_MOST = 256
_WATCHED = 16  # Parameters of each, at most, that the cells are tested on.
_GOLDEN = (5**0.5 - 1) / 2


class Sample:
    """Every group has its share. Agents take turns, in a way that does not depend on the ranks.

    Attributes:
        groups: how many there are. width: the parameters that are watched of each agent.
        most_parameters: in any sample.
    """

    def __init__(self, rollouts: Rollouts, likeness: Likeness) -> None:
        layout = rollouts.policy.layout
        team = rollouts.team
        learners = np.flatnonzero(layout.sizes)
        group = np.unique(likeness.group[learners], return_inverse=True)[1]
        members = np.bincount(group)
        wanted = np.clip(_SHARE * len(learners), _LEAST, _MOST)
        taken = np.minimum(np.ceil(members * wanted / len(learners)), members).astype(int)
        # In this order, any stretch of a group is spread over the whole graph.
        order = np.lexsort((learners * _GOLDEN % 1, group))
        turn = np.empty_like(order)
        turn[order] = np.arange(len(order)) - starts(members)[group[order]]
        ours = np.isin(learners, team.agents)
        self._place = np.searchsorted(team.agents, learners[ours])
        self._turn = turn[ours]
        self._members = members[group[ours]]
        self._taken = taken[group[ours]]
        self._group = np.zeros(len(team.agents), int)
        self._group[self._place] = group[ours]
        self.groups = len(members)
        largest = np.zeros(self.groups, int)
        np.maximum.at(largest, group, layout.sizes[learners])
        self.most_parameters = int(largest @ taken)
        plain = ~rollouts.policy.curved_parameters()
        self.width = int(np.clip(np.bincount(layout.agent_of, plain).max(), 1, _WATCHED))
        self._is_plain = plain[np.isin(layout.agent_of, team.agents)]
        self._layout = rollouts.layout

    def places(self, epoch: int) -> np.ndarray:
        """Of the team's agents that are in this epoch's sample."""
        first = (epoch * _GOLDEN % 1 * self._members).astype(int)
        return self._place[(self._turn - first) % self._members < self._taken]

    def group_of(self, places: np.ndarray) -> np.ndarray:
        return self._group[places]

    def watched(self, places: np.ndarray) -> tuple[Tensor, Tensor]:
        """[agent, width]: rows among these agents' parameters, and whether each is a real one."""
        sizes = self._layout.sizes[places]
        is_plain = self._is_plain[ranges(self._layout.start[places], sizes)]
        # Of an agent's plain parameters, an even spread is watched.
        plain_before = starts(is_plain)[starts(sizes), None]
        plain = np.diff(plain_before, axis=0)
        count = np.minimum(plain, self.width)
        column = np.arange(self.width)
        exists = column < count
        chosen = plain_before[:-1] + column * plain // np.maximum(count, 1)
        rows = np.zeros(exists.shape, int)
        rows[exists] = np.flatnonzero(is_plain)[chosen[exists]]
        return torch.from_numpy(rows), torch.from_numpy(exists)
