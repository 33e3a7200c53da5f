"""The `ParallelEnv` behind `to_pettingzoo`. Importing this needs the pettingzoo extra."""

import secrets
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete, Space
from pettingzoo import ParallelEnv

from marl_zoo.envs.base import Environment
from marl_zoo.envs.spaces import MASK_KEY
from marl_zoo.errors import InputError, require_count
from marl_zoo.tensors.noise import Noise, Stream

_NEVER = -1e4  # A logit whose softmax is exactly zero.


class Parallel(ParallelEnv):
    """After `reset(seed=s)`, episodes come in the order in which `compare(seed=s)` plays them.

    An agent with no decision to make has the action space `Discrete(1)`. Where actions are
    masked, each agent's info holds its "action_mask".
    """

    def __init__(self, env: Environment) -> None:
        self._env = env
        self._seed = secrets.randbits(63)
        self._episode = 0
        self.metadata = {"name": f"marl_zoo_{type(env).__name__.lower()}", "render_modes": []}
        self.render_mode = None
        self.possible_agents = list(env.graph.names)
        self.agents: list[str] = []
        self.observation_spaces = {
            name: _box(size) for name, size in self._named(env.observations.sizes).items()
        }
        self.action_spaces = {
            name: Discrete(max(size, 1)) if env.discrete or not size else _box(size)
            for name, size in self._named(env.actions.sizes).items()
        }

    def observation_space(self, agent: str) -> Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space:
        return self.action_spaces[agent]

    @torch.no_grad()
    def reset(self, seed: int | None = None, options: dict | None = None) -> tuple[dict, dict]:
        if seed is not None:
            self._seed = require_count("seed", seed, 0, 2**63 - 1)
            self._episode = 0
        env = self._env
        sample = range(self._episode, self._episode + 1)
        self._noise = Noise(
            env.graph, self._seed, Stream.FRESH, 0, sample, 1, env.actions.owner.device
        )
        self._state = env.reset(self._noise.at(-1))
        self._t = 0
        self._episode += 1
        self.agents = list(self.possible_agents)
        return self._observations(), self._infos()

    @torch.no_grad()
    def step(self, actions: dict[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise InputError("No episode is under way. Call reset() first.")
        env = self._env
        names = self.agents
        rows = np.concatenate([self._rows(i, name, actions) for i, name in enumerate(names)])
        action = torch.as_tensor(rows[:, None], dtype=torch.float32, device=self._noise.device)
        self._state, reward = env.step(self._state, action, self._t, self._noise.at(self._t))
        self._t += 1
        over = self._t == env.horizon
        self.agents = [] if over else names
        return (
            self._observations(),
            self._named(reward[:, 0].tolist()),
            dict.fromkeys(names, False),
            dict.fromkeys(names, over),
            self._infos(),
        )

    def _rows(self, i: int, name: str, actions: dict[str, Any]) -> np.ndarray:
        size = self._env.actions.sizes[i]
        space = self.action_spaces[name]
        if not size:
            return np.zeros(0)
        given: Any = actions.get(name)
        if np.shape(given) != space.shape or (self._env.discrete and given not in space):
            raise InputError(f"Agent {name!r} needs an action from {space}, not {given!r}.")
        if self._env.discrete:
            return np.where(np.arange(size) == given, 0, _NEVER)
        return np.asarray(given)

    def _observations(self) -> dict[str, np.ndarray]:
        rows = self._env.observe(self._state)[:, 0].cpu().numpy().astype(np.float32)
        return self._named(np.split(rows, self._env.observations.start[1:-1]))

    def _infos(self) -> dict[str, dict[str, np.ndarray]]:
        env = self._env
        if not env.discrete or (mask := env.action_mask(self._state)) is None:
            return {name: {} for name in self.possible_agents}
        masks = np.split(mask[:, 0].cpu().numpy().astype(np.int8), env.actions.start[1:-1])
        only_option = np.ones(1, np.int8)
        return self._named([{MASK_KEY: rows if len(rows) else only_option} for rows in masks])

    def _named(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))


def _box(size: int) -> Box:
    return Box(-np.inf, np.inf, (int(size),), np.float32)
