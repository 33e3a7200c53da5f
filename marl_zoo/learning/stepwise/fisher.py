"""The natural gradient: steps are measured by how much they change the actions.

With F = E[J^T J] + damping = L L^T, where J = d action / d theta, the estimate g is *whitened* to
z = L^-1 g, and a step z changes the parameters by L^-T z and the actions by about |z|. That makes
correlated features as easy to learn as independent ones (Kakade, 2001).

F is kept in blocks, and alike blocks share theirs. Each action has one for its linear parameters
and one for its curved ones. In a joint block the slopes would be bent to cancel the bumps, and far
from the data, where only the slopes act, that can flip the action's sign.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_zoo.learning.pooling import Likeness
from marl_zoo.policies.base import Policy, labels
from marl_zoo.tensors.team import Team

_MEMORY = 0.7  # For each epoch that measures.
_LARGEST = 128  # Parameters in a block. A larger one gets only the diagonal.
_MOST_KINDS = 24  # So do the rarest kinds of block, beyond so many.
_DAMPING = 0.01
_HIDDEN_DAMPING = 0.3  # In a hidden layer, F holds for short steps only.
_UNSEEN = 1e-6  # So many samples of an identity matrix stand in until there are real ones.


@dataclass
class Products:
    """Fading sums of J^T J, and how many samples are in them.

    Both hold the diagonal by role, and then each kind's full matrix, row after row.
    """

    sums: np.ndarray
    counts: np.ndarray

    def fade(self) -> None:
        self.sums = _MEMORY * self.sums
        self.counts = _MEMORY * self.counts


class _Kind(NamedTuple):
    """Blocks that share a matrix."""

    rows: Tensor  # [block, entry], the team's parameters
    roles: np.ndarray  # [entry]
    span: slice  # in `Products`


class Fisher:
    def __init__(self, policy: Policy, likeness: Likeness, team: Team) -> None:
        self._team = team
        owner = policy.layout.agent_of
        role = likeness.role
        meaning = policy.parameter_meaning()
        action = np.full(len(owner), -1) if meaning is None else meaning[1]
        curved = policy.curved_parameters()
        first = np.flatnonzero(np.diff([owner, action, curved], prepend=-2).any(0))
        sizes = np.diff(first, append=len(owner))
        own = np.isin(owner, team.agents)
        self._role = role[own]
        self._roles = int(role.max()) + 1
        # damping = _DAMPING * max(F's diagonal, floor). A feature that stays small is not blown up.
        floor = np.where(curved, 1, 1 / sizes.repeat(sizes))
        self._floor = np.ones(self._roles)
        self._floor[role] = np.where(action < 0, _HIDDEN_DAMPING / _DAMPING, floor)
        kind = labels(role[first], sizes)
        held = np.bincount(kind, np.where((sizes > 1) & (sizes <= _LARGEST), sizes, 0))
        place = np.cumsum(own) - 1
        end = self._roles
        self._kinds: list[_Kind] = []
        for chosen in np.argsort(-held, kind="stable")[: min(np.count_nonzero(held), _MOST_KINDS)]:
            starts = first[kind == chosen]
            entries = np.arange(sizes[kind == chosen][0])
            rows = torch.from_numpy(place[starts[own[starts]], None] + entries)
            span = slice(end, end + len(entries) ** 2)
            self._kinds.append(_Kind(rows, role[starts[0] + entries], span))
            end = span.stop
        self._size = end
        in_matrix = np.zeros(len(self._role), bool)
        for some in self._kinds:
            in_matrix[some.rows.numpy()] = True
        self._others = torch.from_numpy(np.flatnonzero(~in_matrix))

    def no_products(self) -> Products:
        return Products(np.zeros(self._size), np.zeros(self._size))

    def measure(self, products: Products, terms: Tensor, parameters: np.ndarray) -> None:
        """Add terms[t, those parameters, lane]: rows of J, or sums of rows with random signs."""
        samples = terms.transpose(0, 1).flatten(1)
        sums, counts = np.zeros((2, self._size))
        role = self._role[parameters]
        sums[: self._roles] = np.bincount(role, samples.square().sum(1), self._roles)
        counts[: self._roles] = np.bincount(role, None, self._roles) * samples.shape[1]
        place = torch.full((len(self._role),), -1)
        place[parameters] = torch.arange(len(parameters))
        for kind in self._kinds:
            blocks = samples[place[kind.rows[place[kind.rows[:, 0]] >= 0]]]
            sums[kind.span] = (blocks @ blocks.mT).sum(0).flatten()
            counts[kind.span] = len(blocks) * samples.shape[1]
        sums, counts = self._team.total(np.array([sums, counts]))
        products.sums = products.sums + sums
        products.counts = products.counts + counts
        self.use(products)

    def use(self, products: Products) -> None:
        """Whiten by these from now on."""
        sums = products.sums
        counts = products.counts + _UNSEEN
        diagonal = (sums[: self._roles] + _UNSEEN) / counts[: self._roles]
        damping = _DAMPING * np.maximum(diagonal, self._floor)
        scales = (diagonal + damping) ** -0.5
        self._scales = torch.from_numpy(scales[self._role[self._others.numpy()]]).float()
        self._inverse_roots = []
        for kind in self._kinds:
            eye = np.eye(len(kind.roles))
            mean = (sums[kind.span] / counts[kind.span]).reshape(eye.shape)
            unseen = _UNSEEN / counts[kind.span.start]
            least = np.maximum(damping[kind.roles], _DAMPING * mean.diagonal()) + unseen
            root = np.linalg.cholesky(mean + least * eye)
            self._inverse_roots.append(torch.from_numpy(np.linalg.inv(root)).float())

    def whiten(self, g: Tensor) -> Tensor:
        """L^-1 g, for g[estimate, parameter]."""
        return self._times(g, [matrix.T for matrix in self._inverse_roots])

    def unwhiten(self, z: Tensor) -> Tensor:
        """L^-T z, for z[parameter]."""
        return self._times(z[None], self._inverse_roots)[0]

    def _times(self, x: Tensor, matrices: list[Tensor]) -> Tensor:
        out = torch.empty_like(x)
        out[:, self._others] = x[:, self._others] * self._scales
        for kind, matrix in zip(self._kinds, matrices, strict=True):
            rows = kind.rows.flatten()
            blocks = x.index_select(1, rows).unflatten(1, kind.rows.shape)
            out.index_copy_(1, rows, (blocks @ matrix).flatten(1))
        return out
