"""Rollouts on the kernel twins, and the rule for when they may stand in for torch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.envs.base import Environment
from marl_zoo.envs.noise import Noise
from marl_zoo.kernels import random, sums
from marl_zoo.kernels.lanes import LANES, buffer, padded
from marl_zoo.kernels.launch import kernel_threads, lent_threads
from marl_zoo.learning.fused import envs, policies
from marl_zoo.learning.fused.tiles import Phase, Tiles
from marl_zoo.learning.rollouts import Rollouts
from marl_zoo.policies.base import Policy

# Agents and parameters, times rollouts, that make a thread worth waking.
_WORK_PER_THREAD = 100_000


def obstacle(env: Environment, policy: Policy) -> str | None:
    """Why the kernels cannot run this pair, or None if they can."""
    for module, twins in ((env, envs.TWINS), (policy, policies.TWINS)):
        if type(module) not in twins:  # Not isinstance: a subclass may behave differently.
            return f"{type(module).__name__} has no kernel"
        if any(_altered(part) for part in module.modules()):
            return f"this {type(module).__name__} has a hook or a replaced part"
    if policy.theta.device.type != "cpu" or policy.theta.dtype != torch.float32:
        return "the kernels work in float32 on the CPU"
    return None


def _altered(module: nn.Module) -> bool:
    kind = type(module)
    foreign = not kind.__module__.startswith("marl_zoo.") and kind is not nn.ModuleList
    patched = any(callable(getattr(kind, name, None)) for name in vars(module))
    return foreign or patched or bool(module._forward_hooks or module._forward_pre_hooks)


class FusedRollouts(Rollouts):
    """Buffers are kept from call to call, so a result holds only until the next call."""

    backend = "fused"
    granule = LANES

    def __init__(self, env: Environment, policy: Policy) -> None:
        super().__init__(env, policy)
        self._buffers: dict[str, np.ndarray] = {}
        self._workspaces: dict[int, tuple[tuple[int, ...], tuple[Any, Any, Tiles]]] = {}

    def draw(self, noise: Noise) -> np.ndarray:
        u = self._buffer("directions", self.policy.layout.size, padded(noise.batch))
        start = self.policy.layout.start
        random.draw(noise._key(-1), self.env.graph._ids, start, noise._samples.start, True, u)
        return u

    def run(self, u: np.ndarray, offsets: Sequence[float], noise: Noise, timed: bool) -> Tensor:
        copies, width, agents = len(offsets), u.shape[1], self.env.graph.agents
        env, policy, tiles = self._workspace(copies, width)
        steps = self.env.horizon if timed else 1
        rewards = self._buffer("rewards", steps * agents, copies * width).reshape(steps, agents, -1)
        weights = self.policy.theta.detach().numpy(), u, np.array(offsets, np.float32)
        prepare, act = policy.bind(weights, env)
        phases = [Phase(policies.in_turn(env.reset(noise), *prepare), env.share_signals)]
        for t in range(self.env.horizon):
            step = env.step(t, noise, rewards[t if timed else 0], add=t > 0 and not timed)
            phases += [Phase(act, env.share_flows), Phase(step, env.share_signals)]
        tiles.run(phases)
        used = rewards.reshape(steps, agents, copies, width)[..., : len(noise._samples)]
        return torch.from_numpy(used.reshape(steps, agents, -1))

    def project(self, weights: Tensor, u: np.ndarray) -> Tensor:
        if weights.shape[1] < u.shape[1]:
            weights = nn.functional.pad(weights, (0, u.shape[1] - weights.shape[1]))
        out = torch.empty(len(u))
        sums.project(self.policy.layout.start, weights.contiguous().numpy(), u, out.numpy())
        return out

    def returns(self, noise: Noise) -> Tensor:
        u = self._buffer("directions", self.policy.layout.size, padded(noise.batch))
        return self.run(u, [0.0], noise, timed=False)[0]

    def floats_per_rollout(self) -> int:
        env = self.env
        return (
            self.policy.layout.size + 4 * env.actions.size + 6 * env.graph.agents + env.extra_rows
        )

    @contextmanager
    def threads(self, batch: int) -> Iterator[None]:
        available = torch.get_num_threads()
        work = (self.env.graph.agents + self.policy.layout.size) * padded(batch)
        torch.set_num_threads(1)
        try:
            with kernel_threads(max(1, min(available, work // _WORK_PER_THREAD))):
                yield
        finally:
            torch.set_num_threads(available)

    def _buffer(self, name: str, rows: int, width: int) -> np.ndarray:
        if name not in self._buffers or self._buffers[name].size < rows * width:
            self._buffers[name] = buffer(rows, width).reshape(-1)
        return self._buffers[name][: rows * width].reshape(rows, width)

    def _workspace(self, copies: int, width: int) -> tuple[Any, Any, Tiles]:
        """One is kept for each number of copies: training's, and evaluation's."""
        shape = width, self.env.horizon, lent_threads()
        if copies not in self._workspaces or self._workspaces[copies][0] != shape:
            self._workspaces.pop(copies, None)
            env = envs.TWINS[type(self.env)](self.env, copies, width)
            seen = self.env.get_buffer("_seen").numpy()
            policy = policies.TWINS[type(self.policy)](self.policy, seen, copies, width)
            state = env.signals.nbytes + env.flow.nbytes + 4 * width * self.policy.layout.size
            tiles = Tiles(self.env.graph, 2 * self.env.horizon + 1, state, lent_threads())
            self._workspaces[copies] = shape, (env, policy, tiles)
        return self._workspaces[copies][1]
