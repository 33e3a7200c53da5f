"""Testing that a policy gives each agent an action from its own rows alone."""

import numpy as np
import torch
from torch import Tensor

from marl_zoo.checks.ownership import Rows, differing, require_rows
from marl_zoo.errors import InputError
from marl_zoo.policies.base import Policy
from marl_zoo.tensors.noise import Noise

_SPREAD = 0.3  # Parameters are randomised, because at zero most policies read nothing.


def check_policy(policy: Policy, observation: Tensor, noise: Noise) -> None:
    """Raises `InputError`. observation[observation, batch] has the batch of `noise`."""
    names = policy.graph.names
    label = f"The policy {type(policy).__name__}"
    if policy.memory is not None:
        observation, _ = policy.memory(observation, policy.memory.start(observation))
    theta = policy.agent_parameters()[:, None] + _SPREAD * noise.normal(policy.layout)
    other_observation = observation + noise.normal(policy.observations)
    other_theta = theta + _SPREAD * noise.normal(policy.layout)

    def act(observation: Tensor, theta: Tensor) -> Rows:
        action = policy(observation.clone(), theta.clone())
        rows = Rows(action, policy.actions.agent_of, names, "policy's action")
        return require_rows(rows, observation.shape[1])

    base = act(observation, theta)

    def require_same(a: Tensor, b: Tensor, problem: str, tolerance: float) -> None:
        if len(moved := differing(base, a, b, tolerance)):
            raise InputError(f"{label} {problem}: the action of agent {names[moved[0]]!r} changed.")

    require_same(base.values, act(observation, theta).values, "is not repeatable", 1e-5)
    for x in (observation[:, -1:], observation):  # One entry alone; then one theta for a batch.
        last = act(x, theta[:, -1:]).values[:, -1:]
        require_same(base.values[:, -1:], last, "mixes batch entries", 1e-3)

    def moved_by(sources: np.ndarray) -> np.ndarray:
        """The other agents whose actions move with the rows of `sources`."""
        chosen = torch.zeros(len(names), 1, dtype=torch.bool, device=theta.device)
        chosen[sources] = True
        action = act(
            torch.where(chosen[policy.observations.owner], other_observation, observation),
            torch.where(chosen[policy.layout.owner], other_theta, theta),
        )
        return np.setdiff1d(differing(base, base.values, action.values), sources)

    # Any two agents differ in some bit, so these few halves cover every ordered pair.
    agents = np.arange(len(names))
    for bit in range((len(names) - 1).bit_length()):
        for sources in (agents[agents >> bit & 1 == side] for side in (0, 1)):
            if len(readers := moved_by(sources)):
                while len(sources) > 1:
                    half, rest = np.array_split(sources, 2)
                    sources = half if readers[0] in moved_by(half) else rest
                raise InputError(
                    f"{label} is not local: the action of agent {names[readers[0]]!r} depends on "
                    f"the observation or parameters of agent {names[sources[0]]!r}. An agent may "
                    "read its own rows only; to show it more, widen its observation."
                )
