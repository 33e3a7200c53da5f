"""Policies on radial basis functions: the paper's, and the usual Gaussian kind."""

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.envs.base import Environment
from marl_zoo.errors import InputError, require_count, require_number
from marl_zoo.policies.base import Policy, dense
from marl_zoo.policies.memory import memory_for
from marl_zoo.tensors.slots import Slots

_FEW = 5


class RBFLayer(nn.Module):
    """Each agent's squared distances to its centres [observation, centre].

    With decay[agent], the Gaussians exp(-decay * squared distance).
    """

    centres: Tensor
    decay: Tensor | None

    def __init__(self, slots: Slots, centres: Tensor, decay: Tensor | None = None) -> None:
        super().__init__()
        self.slots = slots
        self.register_buffer("centres", centres, persistent=False)
        self.register_buffer("decay", decay, persistent=False)

    def forward(self, observation: Tensor) -> Tensor:
        """[observation, batch] -> [agent, centre, batch]"""
        squares = self.slots.sum((observation[:, None] - self.centres[..., None]).square())
        return squares if self.decay is None else (-self.decay[:, None, None] * squares).exp()


class _OneAgent(RBFLayer):
    def forward(self, observation: Tensor) -> Tensor:
        """[..., observation] -> [..., centre]"""
        features = super().forward(observation.reshape(-1, observation.shape[-1]).T)
        return features[0].T.reshape(*observation.shape[:-1], -1)


class RBF(Policy):
    """The paper's policy: action k of agent i is -z, `z = sum_l |o_i - c_il|^2 theta_ikl`.

    Args:
        centres: how many to spread evenly from the low end of the observation range to the high
            end, or the centres themselves as a tensor [observation, centre].
        damp_hubs: multiply z by (5 / n)^3 for an agent with n > 5 observations. Squared distances
            grow with n, so a hub's softmax would otherwise saturate at the first step. No agent
            of the paper's graphs has more than 5.
        memory: let each agent see its own past as well.
    """

    gain: Tensor

    def __init__(
        self,
        env: Environment,
        centres: int | Tensor = 5,
        damp_hubs: bool = True,
        *,
        memory: bool = False,
        shared: bool = False,
    ) -> None:
        past = memory_for(env, memory)
        seen = past.widened if past else env.observations
        if isinstance(centres, Tensor):
            if centres.ndim != 2 or len(centres) != seen.size:
                raise InputError(f"centres must have the shape [{seen.size}, centres].")
            count = centres.shape[1]
        else:
            count = require_count("centres", centres)
        super().__init__(env, env.actions.sizes * count, past)
        points = centres.float() if isinstance(centres, Tensor) else spread(seen, count)
        self.features = RBFLayer(seen, points)
        gain = (_FEW / np.maximum(seen.sizes, _FEW)) ** (3 if damp_hubs else 0)
        self.register_buffer("gain", torch.from_numpy(gain).float(), persistent=False)
        self._damps = damp_hubs
        if shared:
            self.share_parameters()

    def forward(self, observation: Tensor, theta: Tensor) -> Tensor:
        features = (self.features(observation) * -self._gain()[:, None, None])[self.actions.owner]
        return (features * theta.unflatten(0, features.shape[:2])).sum(1)

    def can_standardize(self) -> bool:
        return self._damps and type(self).forward is RBF.forward

    def has_gradient(self) -> bool:
        return type(self).forward is RBF.forward or super().has_gradient()

    def needs_moments(self) -> bool:
        return False

    def expect_scaling(self) -> None:
        self.input_scaling.load_state_dict({"gain": self._gain().clone()})

    def standardize(self, mean: np.ndarray, deviation: np.ndarray) -> bool:
        """Hubs get 5 / n in place of its cube, so that all agents' features are of one size."""
        raw = self.raw_parameters()
        gain = self.gain.cpu() ** (1 / 3)
        if torch.equal(gain, self._gain().cpu()):
            return False
        self.input_scaling.load_state_dict({"gain": gain})
        self.set_agent_parameters(raw * (self.gain.cpu() / gain)[self.layout.agent_of])
        return True

    def raw_parameters(self) -> Tensor:
        return super().raw_parameters() * (self._gain() / self.gain).cpu()[self.layout.agent_of]

    def parameter_roles(self) -> tuple[np.ndarray, np.ndarray]:
        return self._roles_by_row(*self.parameter_meaning()[1:])

    def parameter_meaning(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = self.features.centres.shape[1]
        row, centre = np.divmod(np.arange(self.layout.size), count)
        return np.full(len(row), -1), row, centre * count + count**2

    def _gain(self) -> Tensor:
        measured = self.input_scaling.get("gain")
        return self.gain if measured is None else measured

    def _agent(self, i: int, theta: Tensor) -> nn.Module:
        centres = self.features.centres[self.observations.rows(i)].cpu().clone()
        decay = self.features.decay
        layer = _OneAgent(
            Slots([len(centres)]), centres, None if decay is None else decay[[i]].cpu()
        )
        return nn.Sequential(layer, dense(-float(self.gain[i]) * theta.view(-1, centres.shape[1])))


class GaussianRBF(RBF):
    """`RBF` with the features `exp(-|o - c|^2 / (2 s^2))`.

    Args:
        width: s, as a share of the diagonal of the agent's observation range.
    """

    def __init__(
        self,
        env: Environment,
        centres: int | Tensor = 5,
        width: float = 0.25,
        *,
        memory: bool = False,
        shared: bool = False,
    ) -> None:
        super().__init__(env, centres, damp_hubs=False, memory=memory, shared=shared)
        slots = self.observations
        diagonal = slots.sum(torch.as_tensor(slots.high - slots.low).to(slots.owner.device) ** 2)
        variance = require_number("width", width, above=True) ** 2 * diagonal
        self.features.decay = 0.5 / torch.where(variance > 0, variance, 1)


def spread(slots: Slots, count: int) -> Tensor:
    """[observation, centre], evenly from the low end of each range to the high end."""
    positions = (np.linspace(-1, 1, count) if count > 1 else np.zeros(1)).astype(np.float32)
    middle = (slots.high + slots.low) / 2
    half = (slots.high - slots.low) / 2
    return torch.from_numpy(middle[:, None] + half[:, None] * positions)
