"""The kernel twins of the built-in policies."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from marl_zoo.kernels import layers
from marl_zoo.kernels.lanes import buffer
from marl_zoo.kernels.launch import indices
from marl_zoo.policies.layered import MLP, Edge, Layered, Linear
from marl_zoo.policies.rbf import RBF, GaussianRBF, line, spread

Act = Callable[[np.ndarray, layers.Outlet], None]  # Reads the signals, and ships.


class FusedRBF:
    """Holds the buffers for `copies` * `width` rollouts."""

    def __init__(self, policy: RBF, seen: np.ndarray, copies: int, width: int) -> None:
        slots, centres, decay = policy.observations, policy.features.centres, policy.features.decay
        self.rows = indices(slots._start, policy.actions._start, seen)
        self.gain = policy.gain.numpy()
        self.folds = decay is None and torch.equal(centres, spread(slots, centres.shape[1]))
        if self.folds:
            *self.line, self.positions = line(slots, centres.shape[1])
            moments = 3 * policy.actions.size
            self.folded = np.zeros(moments, np.float32), buffer(moments, width)
        else:
            decay = torch.zeros(len(slots.sizes)) if decay is None else decay
            self.features = centres.contiguous().numpy(), decay.numpy()

    def bind(self, theta: np.ndarray, u: np.ndarray, offsets: np.ndarray) -> Act:
        if not self.folds:
            return partial(layers.rbf, *self.rows, *self.features, self.gain, theta, u, offsets)
        layers.fold(self.positions, theta, u, *self.folded)
        return partial(layers.folded_rbf, *self.rows, *self.line, self.gain, *self.folded, offsets)


class FusedLayers:
    def __init__(self, policy: Layered, seen: np.ndarray, copies: int, width: int) -> None:
        self.layers = []
        for layer in policy.layers:
            source = seen[layer.source.numpy()] if layer is policy.layers[0] else layer.source
            hidden = buffer(0 if layer is policy.layers[-1] else layer.outputs.size, copies * width)
            rows = indices(layer.outputs._start, layer.start, layer.bias, source)
            self.layers.append((rows, hidden))

    def bind(self, theta: np.ndarray, u: np.ndarray, offsets: np.ndarray) -> Act:
        def act(x: np.ndarray, outlet: layers.Outlet) -> None:
            for rows, hidden in self.layers:
                layers.linear(*rows, theta, u, offsets, x, hidden, outlet)
                x = hidden

        return act


TWINS: dict[type, type] = {
    RBF: FusedRBF,
    GaussianRBF: FusedRBF,
    Linear: FusedLayers,
    Edge: FusedLayers,
    MLP: FusedLayers,
}
