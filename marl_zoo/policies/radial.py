"""The default policy for a new environment: linear, plus Gaussian radial basis functions."""

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.envs.base import Environment
from marl_zoo.errors import require_count
from marl_zoo.graphs.sparse import starts
from marl_zoo.policies.base import dense
from marl_zoo.policies.layered import Layered, SparseLinear, every_input
from marl_zoo.policies.memory import COPIES, memory_for

_VIEWED = 3  # Observations for each feature. Bumps in many dimensions would never be visited.
_USUAL_CENTRES = (8, 16, 32)  # For one, two, and three or more observations.
_EXTENT = 2.0  # Centres lie within this many deviations of the mean.
_AT_ONCE = 16  # Features. A kernel unrolls an axis of this length.
_PRIMES = (2, 3, 5, 7, 11, 13)


class LinearRBF(Layered):
    """Each action is `b + w . x + sum_m v_m exp(-|x_m - c_m|^2 / k)`.

    Here x is the standardised observation, x_m is a fixed choice of k <= 3 of its entries, and the
    centres c_m are spread evenly over two deviations around the mean. Far from all of them the
    policy is linear.

    Args:
        centres: how many; by default 8, 16 or 32 for one, two or more observations an agent.
        memory: let each agent see its own past as well.
    """

    weights: Tensor  # [action, centre], places in theta
    views: Tensor  # [agent, centre, k], rows of the observation
    centres: Tensor  # [centre, k, 1]
    usual_shift: Tensor  # [observation, 1], like usual_gain
    usual_gain: Tensor

    def __init__(
        self,
        env: Environment,
        centres: int | None = None,
        *,
        memory: bool = False,
        shared: bool = False,
    ) -> None:
        past = memory_for(env, memory)
        seen = past.widened if past else env.observations
        actions = env.actions
        choices = _viewable(env.observations.sizes, memory)
        count = _count(centres, choices[actions.sizes > 0])
        fan_in = seen.sizes[actions.agent_of]
        each = 1 + fan_in + count
        super().__init__(env, np.bincount(actions.agent_of, each, env.graph.agents), past)
        first = starts(each)[:-1]
        self._keep([SparseLinear(seen, actions, first, fan_in, every_input(seen, actions))])
        viewed = int(np.clip(choices.max(), 1, _VIEWED))
        points = _halton(count)
        places = _views(points[:, _VIEWED : _VIEWED + viewed], choices)
        if memory:  # Each observation and its latest change, which come first among its copies.
            places = places // 2 * COPIES + places % 2
        half_range = np.where(seen.high > seen.low, (seen.high - seen.low) / 2, 1)
        constants = {
            "weights": (first + 1 + fan_in)[:, None] + np.arange(count),
            # An agent that sees nothing gets the row after the last, which is always zero.
            "views": np.where(places < 0, seen.size, seen.start[:-1, None, None] + places),
            "centres": (_EXTENT * (2 * points[:, :viewed, None] - 1)).astype(np.float32),
            "usual_shift": ((seen.high + seen.low) / 2)[:, None],
            "usual_gain": (_EXTENT / half_range).astype(np.float32)[:, None],
        }
        for name, array in constants.items():
            self.register_buffer(name, torch.from_numpy(array), persistent=False)
        if shared:
            self.share_parameters()

    def forward(self, observation: Tensor, theta: Tensor) -> Tensor:
        seen = self.observations
        actions = self.actions
        action = self.layers[0](self.standardized(observation), theta)
        shift, gain = self._frame()
        x = ((seen.blocks(observation) - seen.blocks(shift)) * seen.blocks(gain)).flatten(0, -2)
        if not seen.sizes.all():
            x = torch.cat([x, x.new_zeros(1, x.shape[1])])
        for first in range(0, len(self.centres), _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            features = _bumps(x[self.views[:, some]] - self.centres[some], axis=2)
            weights = theta[self.weights[:, some]]
            if 0 < actions.each <= 4:
                sums = (actions.blocks(weights) * features[:, None]).sum(2)
                action = (actions.blocks(action) + sums).flatten(0, 1)
            else:
                action = action + (weights * features[actions.owner]).sum(1)
        return action

    def can_standardize(self) -> bool:
        return type(self).forward is LinearRBF.forward

    def expect_scaling(self) -> None:
        super().expect_scaling()
        self._set_frame(*self._frame())

    def standardize(self, mean: np.ndarray, deviation: np.ndarray) -> bool:
        """The centres move with the measurements only for as long as they have no weight."""
        shift, gain = self._frame()
        changed = super().standardize(mean, deviation)
        if changed and not self.agent_parameters()[self.weights].any():
            shift, deviations = (self.input_scaling.get(key) for key in ("shift", "deviation"))
            gain = 1 / torch.where(deviations > 0, deviations, shift.abs().clamp(min=1))
        self._set_frame(shift, gain)
        return changed

    def fixed_scaling(self) -> dict[str, Tensor]:
        return dict(zip(("centre_shift", "centre_gain"), self._frame(), strict=True))

    def curved_parameters(self) -> np.ndarray:
        curved = np.zeros(self.layout.size, bool)
        curved[self.weights.cpu().numpy()] = True
        return curved

    def parameter_meaning(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        observation, action, tag = super().parameter_meaning()
        weights = self.weights.cpu().numpy()
        viewed = self.centres.shape[1]
        action[weights] = np.arange(self.actions.size)[:, None]
        # A feature is the same only for an agent with as many observations.
        sizes = self.observations.sizes[self.actions.agent_of, None]
        tag[weights] = (viewed << 56) + (sizes << 24) + np.arange(len(self.centres))
        return observation, action, tag

    def _frame(self) -> tuple[Tensor, Tensor]:
        """The shift and the gain that the features see."""
        if (shift := self.input_scaling.get("centre_shift")) is None:
            return self.usual_shift, self.usual_gain
        return shift, self.input_scaling.get("centre_gain")

    def _set_frame(self, shift: Tensor, gain: Tensor) -> None:
        frame = {"centre_shift": shift, "centre_gain": gain}
        self.input_scaling.load_state_dict(dict(self.input_scaling.state_dict()) | frame)

    def _agent(self, i: int, theta: Tensor) -> nn.Module:
        rows = self.observations.rows(i)
        offset = self.layout.rows(i).start
        shift, gain = (x[rows, 0].cpu().clone() for x in self._frame())
        views = (self.views[i].cpu() - rows.start).clamp(max=len(shift))
        weights = theta[self.weights[self.actions.rows(i)].cpu() - offset]
        features = _Features(shift, gain, views, self.centres[..., 0].cpu().clone())
        return _Sum(self.layers[0].agent(i, theta, offset), nn.Sequential(features, dense(weights)))


class _Features(nn.Module):
    """One agent's: observation[..., row] -> [..., centre]"""

    shift: Tensor
    gain: Tensor
    views: Tensor
    centres: Tensor

    def __init__(self, shift: Tensor, gain: Tensor, views: Tensor, centres: Tensor) -> None:
        super().__init__()
        self.register_buffer("shift", shift)
        self.register_buffer("gain", gain)
        self.register_buffer("views", views)
        self.register_buffer("centres", centres)

    def forward(self, observation: Tensor) -> Tensor:
        x = nn.functional.pad((observation - self.shift) * self.gain, (0, 1))
        return _bumps(x[..., self.views] - self.centres, axis=-1)


class _Sum(nn.Module):
    def __init__(self, linear: nn.Module, curved: nn.Module) -> None:
        super().__init__()
        self.linear = linear
        self.curved = curved

    def forward(self, observation: Tensor) -> Tensor:
        return self.linear(observation) + self.curved(observation)


def _bumps(gaps: Tensor, axis: int) -> Tensor:
    return (gaps.square().sum(axis) * (-1 / gaps.shape[axis])).exp()


def _viewable(sizes: np.ndarray, memory: bool) -> np.ndarray:
    """[agent]: the entries among which its features choose."""
    return 2 * sizes if memory else sizes


def _count(given: int | None, choices: np.ndarray) -> int:
    if given is not None:
        return require_count("centres", given, 1, 4096)
    usual = np.median(choices) if len(choices) else 1
    return _USUAL_CENTRES[int(np.clip(usual, 1, len(_USUAL_CENTRES))) - 1]


def _halton(count: int) -> np.ndarray:
    """[count, 6]: the Halton sequence, whose every beginning covers the unit cube evenly."""
    points = np.zeros((count, len(_PRIMES)))
    for axis, base in enumerate(_PRIMES):
        left = np.arange(1, count + 1)
        unit = 1.0
        while left.any():
            unit /= base
            left, digit = np.divmod(left, base)
            points[:, axis] += digit * unit
    return points


def _views(picks: np.ndarray, choices: np.ndarray) -> np.ndarray:
    """[agent, centre, k]: distinct places below choices[agent], by picks[centre, k] in [0, 1).

    An agent with fewer than k repeats its own, and one with none gets -1.
    """
    sizes, kind = np.unique(choices, return_inverse=True)
    views = np.full((len(sizes), *picks.shape), -1)
    for size, view in zip(sizes.tolist(), views, strict=True):
        for centre, shares in enumerate(picks if size else ()):
            left = list(range(size))
            chosen = [left.pop(int(share * len(left))) for share in shares[:size]]
            view[centre] = np.resize(sorted(chosen), len(shares))
    return views[kind]
