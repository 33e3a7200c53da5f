"""Standardised observations, for policies that begin with a linear layer."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_zoo.policies.base import Policy

_STILL = 1e-6  # A deviation below this share of the mean is rounding.


class Terms(NamedTuple):
    """For each weight of the first layer: its parameter, its observation, and its output's bias."""

    weight: np.ndarray
    observation: np.ndarray
    bias: np.ndarray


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

    def standardize(
        self, mean: np.ndarray, deviation: np.ndarray, only_still: bool = False
    ) -> bool:
        mean, deviation = self.among_sharers(
            np.nan_to_num(mean, posinf=0, neginf=0), np.nan_to_num(deviation, posinf=0)
        )
        terms, still = self._terms(), deviation <= _STILL * np.abs(mean)
        fan_in = np.bincount(terms.bias)[terms.bias]
        uses = np.maximum(np.bincount(terms.observation, None, len(mean)), 1)
        fan_in = np.maximum(np.bincount(terms.observation, fan_in, len(mean)) / uses, 1)
        gain = 1 / (np.where(still, np.maximum(np.abs(mean), 1), deviation) * np.sqrt(fan_in))
        new = {"shift": mean, "gain": gain, "still": still}
        if only_still:
            was = {key: x[:, 0].cpu().numpy() for key, x in self.input_scaling.state_dict().items()}
            new = {key: np.where(was["still"], x, was[key]) for key, x in new.items()}
        fresh, raw = self._is_fresh(), self.raw_parameters().double().numpy()
        self.input_scaling.load_state_dict(
            {key: torch.from_numpy(x[:, None]).float() for key, x in new.items()}
        )
        if not fresh:  # The policy goes on doing what it did.
            shift, gain = self._by_term(terms)
            raw += np.bincount(terms.bias, raw[terms.weight] * shift, len(raw))
            raw[terms.weight] /= gain
            self.set_agent_parameters(torch.from_numpy(raw))
        return bool(still.any())

    def raw_parameters(self) -> Tensor:
        theta = super().raw_parameters()
        if self.input_scaling.get("shift") is None:
            return theta
        terms, raw = self._terms(), theta.double().numpy()
        shift, gain = self._by_term(terms)
        raw[terms.weight] *= gain
        raw -= np.bincount(terms.bias, raw[terms.weight] * shift, len(raw))
        return torch.from_numpy(raw).to(theta)

    def _by_term(self, terms: Terms) -> list[np.ndarray]:
        saved = self.input_scaling.state_dict()
        return [
            saved[key][:, 0].double().cpu().numpy()[terms.observation] for key in ("shift", "gain")
        ]
