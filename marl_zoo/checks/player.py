"""The episodes that the checks play."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_zoo.checks.ownership import Rows, require_rows
from marl_zoo.envs.base import Environment, State
from marl_zoo.errors import InputError
from marl_zoo.learning.controllers import FORBIDDEN, logit_rows
from marl_zoo.tensors.noise import Noise, Stream
from marl_zoo.tensors.slots import require_shape


class Moment(NamedTuple):
    """One step. The action is as it was before any mask."""

    observation: Rows
    action: Tensor
    reward: Rows


class Player:
    """Plays episodes in which every agent reacts to all that it observes, and to nothing else.

    So a disturbance travels as fast as it could under any policy.
    """

    def __init__(self, env: Environment, episodes: int, seed: int) -> None:
        self.env = env
        self.episodes = episodes
        self._seed = seed

    def noise(self, stream: Stream, samples: range | None = None, epoch: int = 0) -> Noise:
        samples = samples or range(self.episodes)
        device = self.env.actions.owner.device
        return Noise(self.env.graph, self._seed, stream, epoch, samples, 1, device)

    def play(
        self, push: Any = None, replay: list[Tensor] | None = None, samples: range | None = None
    ) -> Iterator[Moment]:
        """`push` indexes the actions [action, batch] to disturb; `replay` fixes all the others."""
        env = self.env
        noise = self.noise(Stream.ENVIRONMENT, samples)
        state = env.reset(noise.at(-1))
        for t in range(env.horizon):
            seen = self.rows("observation", env.observe(state), t, noise.batch)
            if seen.values.dtype != torch.float32:
                raise InputError(f"The observation must be float32, not {seen.values.dtype}.")
            dice = self.noise(Stream.DIRECTIONS, samples).at(t)
            action = replay[t].clone() if replay else self._react(seen.values, dice)
            if push is not None:
                action[push] = 4 * dice.uniform(env.actions)[push] - 2
            result = env.step(state, self._masked(state, action, t), t, noise.at(t))
            if not isinstance(result, tuple) or len(result) != 2:
                raise InputError("step must return two things: the next state and the reward.")
            state, reward = result
            yield Moment(seen, action, self.rows("reward", reward, t, noise.batch))

    def rows(self, kind: str, x: Tensor, t: int, batch: int) -> Rows:
        env = self.env
        slots = {"observation": env.observations, "action": env.actions}.get(kind)
        owner = np.arange(env.graph.agents) if slots is None else slots.agent_of
        return require_rows(Rows(x, owner, env.graph.names, kind, f" at step {t}"), batch)

    def _react(self, observation: Tensor, dice: Noise) -> Tensor:
        env = self.env
        felt = env.observations.sum(observation * dice.normal(env.observations))
        return (3 * felt[env.actions.owner] + 7 * dice.uniform(env.actions)).sin()

    def _masked(self, state: State, action: Tensor, t: int) -> Tensor:
        """A copy that keeps to the environment's mask, as a policy's action does."""
        if (mask := self.env.action_mask(state)) is None:
            return action.clone()
        require_shape(f"The action mask at step {t}", mask, *action.shape)
        is_logit = torch.as_tensor(logit_rows(self.env)[:, None], device=action.device)
        return torch.where(is_logit & ~mask.bool(), FORBIDDEN, action)
