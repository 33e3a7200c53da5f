"""The kernel twins of the built-in policies."""

from functools import partial

import numpy as np
import torch

from marl_zoo.kernels import layers
from marl_zoo.kernels.lanes import buffer
from marl_zoo.kernels.launch import Kernel, indices
from marl_zoo.learning.fused.envs import FusedShipping
from marl_zoo.policies.layered import MLP, Edge, Layered, Linear
from marl_zoo.policies.rbf import RBF, GaussianRBF, line, spread

Weights = tuple[np.ndarray, np.ndarray, np.ndarray]  # theta, directions, offsets


def in_turn(*kernels: Kernel) -> Kernel:
    """One phase out of several kernels, which see only each agent's own results."""

    def run(agents: np.ndarray, spans: np.ndarray) -> None:
        for kernel in kernels:
            kernel(agents, spans)

    return kernels[0] if len(kernels) == 1 else run


class FusedRBF:
    """The buffers for `copies` * `width` rollouts.

    `bind` returns the kernels to run once a rollout, and the one to run at each step.
    """

    def __init__(self, policy: RBF, seen: np.ndarray, copies: int, width: int) -> None:
        slots, centres, decay = policy.observations, policy.features.centres, policy.features.decay
        self.rows = indices(slots.start, policy.actions.start, seen)
        self.gain = policy.gain.numpy()
        self.folds = decay is None and torch.equal(centres, spread(slots, centres.shape[1]))
        if self.folds:
            *self.line, self.positions = line(slots, centres.shape[1])
            moments = 3 * policy.actions.size
            self.folded = np.zeros(moments, np.float32), buffer(moments, width)
        else:
            decay = torch.zeros(len(slots.sizes)) if decay is None else decay
            self.features = centres.contiguous().numpy(), decay.numpy()

    def bind(self, weights: Weights, env: FusedShipping) -> tuple[list[Kernel], Kernel]:
        (theta, u, offsets), ends = weights, (env.signals, env.outlet)
        if not self.folds:
            return [], partial(layers.rbf, *self.rows, *self.features, self.gain, *weights, *ends)
        fold = partial(layers.fold, self.rows[1], self.positions, theta, u, *self.folded)
        shape = *self.line, self.gain
        return [fold], partial(layers.folded_rbf, *self.rows, *shape, *self.folded, offsets, *ends)


class FusedLayers:
    def __init__(self, policy: Layered, seen: np.ndarray, copies: int, width: int) -> None:
        self.layers = []
        for layer in policy.layers:
            source = seen[layer.source.numpy()] if layer is policy.layers[0] else layer.source
            hidden = buffer(0 if layer is policy.layers[-1] else layer.outputs.size, copies * width)
            rows = indices(layer.outputs.start, layer.start, layer.bias, source)
            self.layers.append((rows, hidden))

    def bind(self, weights: Weights, env: FusedShipping) -> tuple[list[Kernel], Kernel]:
        kernels, x = [], env.signals
        for rows, hidden in self.layers:
            kernels.append(partial(layers.linear, *rows, *weights, x, hidden, env.outlet))
            x = hidden
        return [], in_turn(*kernels)


TWINS: dict[type, type] = {
    RBF: FusedRBF,
    GaussianRBF: FusedRBF,
    Linear: FusedLayers,
    Edge: FusedLayers,
    MLP: FusedLayers,
}
