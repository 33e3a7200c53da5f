"""Standardised observations, for policies that begin with a linear layer."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_zoo.policies.base import Policy
from marl_zoo.tensors.slots import Slots

_MOVED = 2  # By this factor a range must widen, or by its square narrow, to be measured anew.
_STILL = 1e-6  # A deviation below this share of the mean is rounding.


class Terms(NamedTuple):
    """For each weight of the first layer: its parameter, its observation, and its output's bias."""

    weight: np.ndarray
    observation: np.ndarray
    bias: np.ndarray


def least_deviation(seen: Slots) -> np.ndarray:
    """[observation]. One with a narrow declared range is of size one already, wherever it sits."""
    width = seen.high - seen.low
    return np.where(seen.has_range & (width <= 4), width / 4, 0)


class Standardizing(Policy):
    """The first layer sees (observation - shift) * gain, once `standardize` has set those.

    The gain is one over the deviation times the square root of the fan-in, so that a perturbation
    of any agent moves its actions by about as much.
    """

    @abstractmethod
    def _terms(self) -> Terms: ...

    @abstractmethod
    def _is_fresh(self) -> bool:
        """Whether theta is a random start, which is meant for inputs of size one."""

    def standardized(self, observation: Tensor) -> Tensor:
        if (shift := self.input_scaling.get("shift")) is None:
            return observation
        x, shift, gain = map(
            self.observations.blocks, (observation, shift, self.input_scaling.get("gain"))
        )
        return ((x - shift) * gain).flatten(0, -2)

    def expect_scaling(self) -> None:
        if self.input_scaling.get("shift") is None:
            zeros = torch.zeros(self.observations.size, 1)
            # A negative deviation has yet to be measured.
            idle = {"shift": zeros, "gain": zeros + 1, "deviation": zeros - 1}
            self.input_scaling.load_state_dict(idle | self.fixed_scaling())

    def standardize(self, mean: np.ndarray, deviation: np.ndarray) -> bool:
        """Later calls change only the observations that have left their old range."""
        usable = np.isfinite(mean + deviation)
        mean, deviation = self.among_sharers(*(np.where(usable, x, 0) for x in (mean, deviation)))
        deviation = np.where(deviation > _STILL * np.abs(mean), deviation, 0)
        deviation = np.maximum(deviation, least_deviation(self.observations))
        was = {key: x[:, 0].cpu().numpy() for key, x in self.input_scaling.state_dict().items()}
        if "deviation" in was and (was["deviation"] >= 0).all():
            mean = np.where(usable, mean, was["shift"])
            old = was["deviation"]
            away = np.hypot(deviation, mean - was["shift"]) > _MOVED * old + _STILL * np.abs(mean)
            if not (moved := away | ((deviation > 0) & (_MOVED**2 * deviation < old))).any():
                return False
            # Episodes will pass through the old range on their way to the new one.
            both = np.maximum(np.hypot(deviation, (mean - was["shift"]) / 2), old / _MOVED**3)
            deviation = np.where(moved, both, old)
            mean = np.where(moved, mean, was["shift"])
        terms = self._terms()
        fan_in = np.bincount(terms.bias)[terms.bias]
        uses = np.maximum(np.bincount(terms.observation, None, len(mean)), 1)
        fan_in = np.maximum(np.bincount(terms.observation, fan_in, len(mean)) / uses, 1)
        gain = 1 / (np.where(deviation > 0, deviation, np.maximum(np.abs(mean), 1)) * fan_in**0.5)
        new = {"shift": mean, "gain": gain, "deviation": deviation}
        fresh = self._is_fresh()
        raw = self.raw_parameters().double().numpy()
        self.input_scaling.load_state_dict(
            {key: torch.from_numpy(x[:, None]).float() for key, x in new.items()}
        )
        if not fresh:  # The policy goes on doing what it did.
            shift, gain = self._by_term(terms)
            raw += np.bincount(terms.bias, raw[terms.weight] * shift, len(raw))
            raw[terms.weight] /= gain
            self.set_agent_parameters(torch.from_numpy(raw))
        return True

    def raw_parameters(self) -> Tensor:
        theta = super().raw_parameters()
        if self.input_scaling.get("shift") is None:
            return theta
        terms = self._terms()
        raw = theta.double().numpy()
        shift, gain = self._by_term(terms)
        raw[terms.weight] *= gain
        raw -= np.bincount(terms.bias, raw[terms.weight] * shift, len(raw))
        return torch.from_numpy(raw).to(theta)

    def _by_term(self, terms: Terms) -> list[np.ndarray]:
        saved = self.input_scaling.state_dict()
        return [
            saved[key][:, 0].cpu().double().numpy()[terms.observation] for key in ("shift", "gain")
        ]
