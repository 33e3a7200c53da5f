"""One epoch of the stepwise oracle."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.base import Environment
from marl_zoo.graphs.sparse import ranges
from marl_zoo.kernels.lags import scale_by_owner
from marl_zoo.kernels.lanes import LANES
from marl_zoo.learning.controllers import logit_rows
from marl_zoo.learning.credit import Auto
from marl_zoo.learning.estimator import Estimate, Estimator, Exploration
from marl_zoo.learning.observing import Moments, Tally
from marl_zoo.learning.pooling import Likeness
from marl_zoo.learning.rollouts import Explored
from marl_zoo.learning.shell_weights import row_squares
from marl_zoo.learning.stepwise.advantages import Advantages
from marl_zoo.learning.stepwise.cells import EPISODES, EXPLORATIONS, Cells, Evidence
from marl_zoo.learning.stepwise.fisher import Fisher, Products
from marl_zoo.learning.stepwise.jacobian import FusedJacobian, Jacobian, fastest_jacobian
from marl_zoo.learning.stepwise.sample import Sample
from marl_zoo.tensors.noise import Stream
from marl_zoo.tensors.slots import Slots

_OFFSETS = tuple(range(1, EXPLORATIONS + 1))
_TERMS_AT_ONCE = 2**22  # Floats. So memory does not grow with the horizon times the parameters.
_FISHER_STEPS = 64
_MEASURED_BLOCKS = 8  # In an epoch. More episodes would add little.


@dataclass
class Measured:
    """All that this oracle carries from one epoch to the next."""

    evidence: Evidence
    products: Products


class StepEstimator(Estimator):
    """The likelihood-ratio gradient, g_i = mean over rollouts of sum_t A[t, i] J(o_t)^T score_t.

    `Exploring` defines the scores, and `Advantages` A. Only the policy is differentiated.
    """

    def __init__(self, *parts: Any, likeness: Likeness, backend: str) -> None:
        super().__init__(*parts)
        rollouts = self.rollouts
        env = self.rollouts.env
        self._backend = backend
        self._actions = Slots(env.actions.sizes[rollouts.team.agents])
        self._is_masked = type(env).action_mask is not Environment.action_mask
        self.cells = Cells(self.value, rollouts.team)
        self._advantages = Advantages(self.value, len(rollouts.team.agents))
        self.fisher = Fisher(rollouts.policy, likeness, rollouts.team)
        self._sample = Sample(rollouts, likeness)
        self.measured = Measured(
            self.cells.no_evidence(self._sample.groups, self._sample.width),
            self.fisher.no_products(),
        )
        self._latest: Explored | None = None
        self._built: Jacobian | None = None
        self._is_tested = False

    @torch.no_grad()
    def estimate(self, epoch: int, directions: int, radius: np.ndarray) -> Estimate:
        """Measures the cells and the Fisher matrix too: at first always, and later less often."""
        episodes = directions // EXPLORATIONS
        measuring = epoch % min(1 + epoch // 16, 8) == 0 or not self.measured.products.counts.any()
        if measuring:
            self.measured.products.fade()
        by_episode: list[Tensor] = []
        earned: list[np.ndarray] = []
        exploration = None
        for count, block in self._blocks(epoch, episodes, radius):
            returns = self.global_returns(block.rewards)
            self._advantages.take(block.rewards)
            if measuring and len(by_episode) < _MEASURED_BLOCKS:
                self._measure_fisher(epoch, block)
                self._measure_cells(epoch, block)
            weights = self.cells.weights(self.measured.evidence)
            advantages = self._advantages.weighed(weights, self.cells.lags)
            samples = len(block.rewards) * count * EXPLORATIONS
            squares = torch.from_numpy(row_squares(advantages.flatten(1).numpy())).float()
            size = (squares / samples).sqrt()
            unit = torch.where(size > 0, 1 / size, 0)
            if measuring and not exploration:
                exploration = self._exploration(epoch, block.scores, advantages, unit, samples)
            credited = block.scores  # In their place, to spare a copy.
            scale_by_owner(credited.numpy(), self._actions.start, advantages.numpy())
            by_lane = self._jacobian().total(block.inputs, credited)
            by_episode.append(_BY_EPISODE[:count] @ by_lane.T)
            if self.oracle.normalize:
                by_episode[-1] *= unit[self.rollouts.layout.owner.cpu()]
            earned.append(returns.reshape(EXPLORATIONS, -1)[:, :count].mean(0))
        return self._averaged(by_episode, np.concatenate(earned), exploration)

    def _averaged(
        self, by_episode: list[Tensor], returns: np.ndarray, exploration: Exploration | None
    ) -> Estimate:
        """From each block's estimates [episode, parameter].

        They are whitened last, as a direction that the Fisher matrix has not met is blown up.
        """
        episodes = len(returns)
        gradient, whitened, squares = torch.zeros(3, self.rollouts.layout.size)
        for g in by_episode:
            z = self.fisher.whiten(g)
            gradient += g.sum(0)
            whitened += z.sum(0)
            squares += z.square_().sum(0)
        whitened /= episodes
        variance = (squares / episodes - whitened.square()).clamp_(min=0) / (episodes - 1)
        return Estimate(gradient / episodes, whitened, variance.numpy(), returns, exploration)

    def unwhiten(self, step: Tensor) -> Tensor:
        return self.fisher.unwhiten(step)

    def trial(self, radius: np.ndarray, episodes: int) -> Tensor:
        noise = self.setup_noise(range(episodes), copies=2)
        radius = np.where(logit_rows(self.rollouts.env), 1, radius)
        rewards = self.rollouts.explore(self._own(radius), (1, -1), noise).rewards
        return rewards.sum(0).cpu().double().unflatten(1, (2, -1))

    @torch.no_grad()
    def observe(self, radius: np.ndarray | None, episodes: int) -> Moments:
        """After an epoch they are that epoch's, and cost nothing."""
        rollouts = self.rollouts
        seen = self.rollouts.policy.observations
        if (played := self._latest) is None:
            offset = 0 if radius is None else 1
            radius = np.ones(rollouts.env.actions.size) if radius is None else radius
            played = rollouts.explore(
                self._own(radius), [offset], self.setup_noise(range(episodes))
            )
            self.spent += episodes
        own = np.isin(seen.agent_of, rollouts.team.agents)
        place = np.searchsorted(rollouts.team.agents, seen.agent_of[own])
        tally = Tally(len(place))
        at_once = max(_TERMS_AT_ONCE // (played.inputs[0].numel() + 1), 1)
        for inputs, scores in zip(*(x.split(at_once) for x in played[1:]), strict=True):
            counts = None
            if self._is_masked and played.scores.any():  # A finished agent sees nothing of note.
                counts = (self._actions.sum(_by_row(scores).abs()) > 0)[place]
            tally.add(_by_row(inputs), counts)
        moments = np.zeros((2, seen.size))
        moments[:, own] = tally.moments()
        return Moments(*rollouts.team.total(moments))

    def scalars(self) -> dict[str, float]:
        shell, lag = self.cells.furthest(self.measured.evidence)
        hops = {"search/range": self.value.hops_to(shell)} if isinstance(self.value, Auto) else {}
        return hops | {"search/lag": lag}

    def reach(self) -> str:
        shell, lag = self.cells.furthest(self.measured.evidence)
        later = f"{lag:,} step{'' if lag == 1 else 's'} ahead"
        return (
            f"{self.value.in_words(shell)} and {later}" if isinstance(self.value, Auto) else later
        )

    def state_dict(self) -> dict[str, Any]:
        return {name: dict(vars(part)) for name, part in vars(self.measured).items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """What was measured of another influence, or of other groups, is dropped."""
        if "evidence" not in state:
            return
        if state["evidence"]["common"].shape == self.measured.evidence.common.shape:
            self.measured.evidence = Evidence(**state["evidence"])
        if state["products"]["sums"].shape == self.measured.products.sums.shape:
            self.measured.products = Products(**state["products"])
            self.fisher.use(self.measured.products)

    def forget(self) -> None:
        self.measured.products = self.fisher.no_products()

    def _blocks(
        self, epoch: int, episodes: int, radius: np.ndarray
    ) -> Iterator[tuple[int, Explored]]:
        """Each block of lanes, on the CPU and filled up with zeros; and the episodes in it."""
        at_once = max(self.at_once // LANES, 1) * EPISODES
        for first in range(0, episodes, at_once):
            some = range(first, min(first + at_once, episodes))
            noise = self.noise(Stream.ENVIRONMENT, epoch, some, EXPLORATIONS)
            self.spent += noise.batch
            played = self._latest = self.rollouts.explore(self._own(radius), _OFFSETS, noise)
            for low in range(0, len(some), EPISODES):
                yield min(len(some) - low, EPISODES), Explored(*(_block(x, low) for x in played))

    def _measure_fisher(self, epoch: int, block: Explored) -> None:
        places = self._sample.places(epoch)
        inputs = block.inputs
        scores = block.scores
        jacobian = self._jacobian()
        if isinstance(jacobian, FusedJacobian) and not self._is_tested and epoch:
            self._is_tested = True  # Not at epoch 0, when most weights are zero.
            if not jacobian.agrees(inputs[-1:], scores[-1:]):
                jacobian = self._built = Jacobian(self.rollouts)
        parameters = jacobian.parameters_of(places)
        every = -(-len(inputs) // min(self._steps_at_once(), _FISHER_STEPS))
        some = slice(epoch % every, None, every)
        evened = torch.zeros_like(scores[some])
        actions = self._actions_of(places)
        evened[:, actions] = _evened(scores[some][:, actions])
        terms = jacobian.terms(inputs[some], evened, places)
        self.fisher.measure(self.measured.products, terms, parameters)

    def _measure_cells(self, epoch: int, block: Explored) -> None:
        places = self._sample.places(epoch)
        watched, exists = self._sample.watched(places)
        at_once = self._steps_at_once()
        slopes = [
            self._jacobian().terms(x, w, places)[:, watched] * exists[..., None]
            for x, w in zip(block.inputs.split(at_once), block.scores.split(at_once), strict=True)
        ]
        groups = self._sample.group_of(places)
        by_shell = self._advantages.by_shell(places, len(self.measured.evidence.found))
        self.cells.measure(self.measured.evidence, by_shell, groups, torch.cat(slopes))

    def _steps_at_once(self) -> int:
        return max(_TERMS_AT_ONCE // (LANES * self._sample.most_parameters), 1)

    def _exploration(
        self, epoch: int, scores: Tensor, advantages: Tensor, unit: Tensor, samples: int
    ) -> Exploration:
        """Of the sampled agents' actions. `unit[agent]` normalises the advantages."""
        actions = self._actions_of(self._sample.places(epoch))
        owner = self._actions.owner[actions]
        scores = scores[:, actions].transpose(0, 1)
        drawn = scores != 0
        bends = ((scores.square() - drawn.float()) * advantages[owner]).sum((1, 2))
        sums = np.zeros((3, self._actions.size))
        sums[0, actions] = -bends * unit[owner] / 2
        sums[1, actions] = scores.abs().sum((1, 2))
        sums[2, actions] = drawn.sum((1, 2)) if self._is_masked else samples
        return Exploration(*sums)

    def _actions_of(self, places: np.ndarray) -> np.ndarray:
        return ranges(self._actions.start[places], self._actions.sizes[places])

    def _own(self, radius: np.ndarray) -> Tensor:
        return torch.from_numpy(radius[self.own_actions]).float()

    def _jacobian(self) -> Jacobian:
        if not self._built or (isinstance(self._built, FusedJacobian) and self._built.is_stale()):
            self._built = fastest_jacobian(self.rollouts, self._backend)
            self._is_tested = False
        return self._built


# This @ x[lane]: each episode's estimate. Centring on a mean that holds the rollout itself shrinks
# it by (n - 1) / n, which the divisor undoes.
_BY_EPISODE = torch.eye(EPISODES).repeat(1, EXPLORATIONS) / (EXPLORATIONS - 1)


def _block(x: Tensor, first: int) -> Tensor:
    """x[t, row, exploration * episode] -> [t, row, lane], for the episodes from `first` on."""
    x = x.cpu().float()
    if x.shape[2] == LANES:
        return x.contiguous()
    some = x.unflatten(2, (EXPLORATIONS, -1))[..., first : first + EPISODES]
    return torch.nn.functional.pad(some, (0, EPISODES - some.shape[3])).flatten(2).contiguous()


def _by_row(x: Tensor) -> Tensor:
    """x[t, row, batch] -> [row, t * batch]"""
    return x.cpu().transpose(0, 1).flatten(1)


def _evened(scores: Tensor) -> Tensor:
    """Weights with a mean square of one, halfway between the scores and their signs.

    The scores alone give the true Fisher matrix, under which a settled choice seems free to move.
    """
    squares = scores.square()
    mean = squares.mean((0, 2), True) + 1e-30
    return ((squares / mean + 1) / 2).sqrt_().mul_(scores.sign())
