"""Policy layers, evaluated at theta + offset * direction without ever storing that sum.

Arrays are signals[signal, copy * direction], directions[parameter, direction] and
out[output, copy * direction], with one copy of the batch for each entry of `offsets`.
`seen[observation]` is the signal that an observation row shows.
"""

import numpy as np
from numba import prange

from marl_zoo.kernels.functions import exp, tanh
from marl_zoo.kernels.lanes import LANES, fill, fma, load, store
from marl_zoo.kernels.launch import parallel, share


@parallel
def linear(
    parts: int,
    start: np.ndarray,
    first_parameter: np.ndarray,
    source: np.ndarray,
    squash: bool,
    theta: np.ndarray,
    directions: np.ndarray,
    offsets: np.ndarray,
    signals: np.ndarray,
    out: np.ndarray,
) -> None:
    """Output k is a bias plus weights on the signals source[start[k]:start[k + 1]]."""
    width = directions.shape[1]
    for part in prange(parts):
        low, high = share(start, part, parts)
        for k in range(low, high):
            bias = first_parameter[k]
            for copy in range(len(offsets)):
                offset = offsets[copy]
                for b in range(0, width, LANES):
                    column = copy * width + b
                    z = fma(load(directions, bias, b), offset, theta[bias])
                    for n in range(start[k], start[k + 1]):
                        p = bias + 1 + n - start[k]
                        weight = fma(load(directions, p, b), offset, theta[p])
                        z = fma(weight, load(signals, source[n], column), z)
                    store(out, k, column, tanh(z) if squash else z)


@parallel
def rbf(
    parts: int,
    observation_start: np.ndarray,
    action_start: np.ndarray,
    seen: np.ndarray,
    centres: np.ndarray,
    decay: np.ndarray,
    theta: np.ndarray,
    directions: np.ndarray,
    offsets: np.ndarray,
    signals: np.ndarray,
    out: np.ndarray,
) -> None:
    """Weighted squared distances to centres[observation, centre]; Gaussians if decay[agent] > 0."""
    width, count = directions.shape[1], centres.shape[1]
    for part in prange(parts):
        features = np.empty((count, LANES), np.float32)
        low, high = share(action_start, part, parts)
        for i in range(low, high):
            if action_start[i] == action_start[i + 1]:
                continue
            for copy in range(len(offsets)):
                for b in range(0, width, LANES):
                    column = copy * width + b
                    for c in range(count):
                        square = fill(0.0)
                        for o in range(observation_start[i], observation_start[i + 1]):
                            gap = load(signals, seen[o], column) - centres[o, c]
                            square = fma(gap, gap, square)
                        store(features, c, 0, exp(square * -decay[i]) if decay[i] else square)
                    for k in range(action_start[i], action_start[i + 1]):
                        z = fill(0.0)
                        for c in range(count):
                            p = k * count + c
                            weight = fma(load(directions, p, b), offsets[copy], theta[p])
                            z = fma(weight, load(features, c, 0), z)
                        store(out, k, column, 0.0 - z)


@parallel
def fold(
    parts: int,
    positions: np.ndarray,
    theta: np.ndarray,
    directions: np.ndarray,
    folded_theta: np.ndarray,
    folded_directions: np.ndarray,
) -> None:
    """Three moments of each output's weights, which is all that `folded_rbf` needs of them."""
    count, outputs = len(positions), len(folded_theta) // 3
    for part in prange(parts):
        for k in range(outputs * np.int64(part) // parts, outputs * (np.int64(part) + 1) // parts):
            t0 = t1 = t2 = np.float32(0)
            for c in range(count):
                t0 += theta[k * count + c]
                t1 += theta[k * count + c] * positions[c]
                t2 += theta[k * count + c] * positions[c] * positions[c]
            folded_theta[3 * k], folded_theta[3 * k + 1], folded_theta[3 * k + 2] = t0, t1, t2
            for b in range(0, directions.shape[1], LANES):
                u0, u1, u2 = fill(0.0), fill(0.0), fill(0.0)
                for c in range(count):
                    u = load(directions, k * count + c, b)
                    u0 = u0 + u
                    u1 = fma(u, positions[c], u1)
                    u2 = fma(u, positions[c] * positions[c], u2)
                store(folded_directions, 3 * k, b, u0)
                store(folded_directions, 3 * k + 1, b, u1)
                store(folded_directions, 3 * k + 2, b, u2)


@parallel
def folded_rbf(
    parts: int,
    observation_start: np.ndarray,
    action_start: np.ndarray,
    seen: np.ndarray,
    middle: np.ndarray,
    half: np.ndarray,
    theta: np.ndarray,
    directions: np.ndarray,
    offsets: np.ndarray,
    signals: np.ndarray,
    out: np.ndarray,
) -> None:
    """`rbf` for centres middle + position * half, which lie on a line.

    With x = o - middle the squared distance is |x|^2 - 2 position x.half + position^2 |half|^2:
    three features, however many centres there are.
    """
    width = directions.shape[1]
    for part in prange(parts):
        low, high = share(action_start, part, parts)
        for i in range(low, high):
            if action_start[i] == action_start[i + 1]:
                continue
            for copy in range(len(offsets)):
                offset = offsets[copy]
                for b in range(0, width, LANES):
                    column = copy * width + b
                    square, along, length = fill(0.0), fill(0.0), np.float32(0)
                    for o in range(observation_start[i], observation_start[i + 1]):
                        x = load(signals, seen[o], column) - middle[o]
                        square, along = fma(x, x, square), fma(x, half[o], along)
                        length += half[o] * half[o]
                    along = along * -2.0
                    for k in range(action_start[i], action_start[i + 1]):
                        p = 3 * k
                        z = fma(load(directions, p, b), offset, theta[p]) * square
                        z = fma(fma(load(directions, p + 1, b), offset, theta[p + 1]), along, z)
                        z = fma(fma(load(directions, p + 2, b), offset, theta[p + 2]), length, z)
                        store(out, k, column, 0.0 - z)
