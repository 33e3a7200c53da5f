"""The kernel twins of the built-in policies."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from marl_zoo.kernels import layers
from marl_zoo.kernels.lanes import buffer
from marl_zoo.policies.layered import MLP, Edge, Layered, Linear
from marl_zoo.policies.rbf import RBF, GaussianRBF, line, spread

Act = Callable[[np.ndarray], np.ndarray]  # signals[signal, batch] -> action[action, batch]


class FusedRBF:
    """Holds the buffers for `copies` * `width` rollouts."""

    def __init__(self, policy: RBF, seen: np.ndarray, copies: int, width: int) -> None:
        slots, centres = policy.observations, policy.features.centres
        self.policy, self.rows = policy, (slots._start, policy.actions._start, seen)
        self.action = buffer(policy.actions.size, copies * width)
        count = centres.shape[1]
        self.folds = policy.features.decay is None and torch.equal(centres, spread(slots, count))
        if self.folds:
            *self.line, self.positions = line(slots, count)
            moments = 3 * policy.actions.size
            self.folded = np.zeros(moments, np.float32), buffer(moments, width)

    def bind(self, theta: np.ndarray, u: np.ndarray, offsets: np.ndarray) -> Act:
        if self.folds:
            layers.fold(self.positions, theta, u, *self.folded)
            kernel = partial(layers.folded_rbf, *self.rows, *self.line, *self.folded, offsets)
        else:
            features = self.policy.features
            decay = torch.zeros(len(features.slots.sizes)) if features.decay is None else features.decay
            shape = features.centres.contiguous().numpy(), decay.numpy()
            kernel = partial(layers.rbf, *self.rows, *shape, theta, u, offsets)

        def act(signals: np.ndarray) -> np.ndarray:
            kernel(signals, self.action)
            return self.action

        return act


class FusedLayers:
    def __init__(self, policy: Layered, seen: np.ndarray, copies: int, width: int) -> None:
        self.layers = [
            (
                layer.start,
                layer.bias.numpy(),
                seen[layer.source.numpy()] if depth == 0 else layer.source.numpy(),
                depth < len(policy.layers) - 1,
            )
            for depth, layer in enumerate(policy.layers)
        ]
        self.outputs = [buffer(layer.outputs.size, copies * width) for layer in policy.layers]

    def bind(self, theta: np.ndarray, u: np.ndarray, offsets: np.ndarray) -> Act:
        def act(x: np.ndarray) -> np.ndarray:
            for layer, out in zip(self.layers, self.outputs, strict=True):
                layers.linear(*layer, theta, u, offsets, x, out)
                x = out
            return x

        return act


TWINS: dict[type, type] = {
    RBF: FusedRBF,
    GaussianRBF: FusedRBF,
    Linear: FusedLayers,
    Edge: FusedLayers,
    MLP: FusedLayers,
}
