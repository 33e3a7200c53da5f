"""Policy layers, evaluated at theta + offset * direction without ever storing that sum.

Arrays are signals[signal, copy * direction] and directions[parameter, direction], with one copy
of the batch for each entry of `offsets`. `seen[observation]` is the signal that a row shows.

A last layer ships at once, through its `outlet`: (out_start, most actions of any agent, least
stock that counts, capacity[edge], stock[agent, batch], flow[edge, batch]).
Thread k works on agents[spans[k, 0]:spans[k, 1]].
"""

import numpy as np
from numba import prange

from marl_zoo.kernels.functions import exp, maximum, tanh
from marl_zoo.kernels.lanes import LANES, Lanes, fill, fma, load, store
from marl_zoo.kernels.launch import inline, parallel
from marl_zoo.kernels.transport import ship

Outlet = tuple[np.ndarray, int, float, np.ndarray, np.ndarray, np.ndarray]


@inline
def _weight(theta: np.ndarray, directions: np.ndarray, offset: float, p: int, b: int) -> Lanes:
    return fma(load(directions, p, b), offset, theta[p])


@parallel
def linear(
    parts: int,
    output_start: np.ndarray,
    start: np.ndarray,
    bias: np.ndarray,
    source: np.ndarray,
    theta: np.ndarray,
    directions: np.ndarray,
    offsets: np.ndarray,
    signals: np.ndarray,
    hidden: np.ndarray,
    outlet: Outlet,
    agents: np.ndarray,
    spans: np.ndarray,
) -> None:
    """Output k is theta[bias[k]] plus weights on the signals source[start[k]:start[k + 1]].

    A layer with rows in `hidden` writes its tanh there; one with none is the last.
    """
    out_start, most, floor, capacity, stock, flow = outlet
    width, last = directions.shape[1], len(hidden) == 0
    for part in prange(parts):
        logits = np.empty((most, LANES), np.float32)
        for turn in range(spans[part, 0], spans[part, 1]):
            i = agents[turn]
            if output_start[i] == output_start[i + 1]:
                continue
            for copy in range(len(offsets)):
                for b in range(0, width, LANES):
                    column = copy * width + b
                    for k in range(output_start[i], output_start[i + 1]):
                        p = np.int64(bias[k])
                        z = _weight(theta, directions, offsets[copy], p, b)
                        for n in range(start[k], start[k + 1]):
                            p += 1
                            weight = _weight(theta, directions, offsets[copy], p, b)
                            z = fma(weight, load(signals, source[n], column), z)
                        if last:
                            store(logits, k - output_start[i], 0, z)
                        else:
                            store(hidden, k, column, tanh(z))
                    if last:
                        held = maximum(load(stock, i, column), floor)
                        ship(logits, (out_start[i], out_start[i + 1]), held, capacity, flow, column)


@parallel
def rbf(
    parts: int,
    observation_start: np.ndarray,
    action_start: np.ndarray,
    seen: np.ndarray,
    centres: np.ndarray,
    decay: np.ndarray,
    gain: np.ndarray,
    theta: np.ndarray,
    directions: np.ndarray,
    offsets: np.ndarray,
    signals: np.ndarray,
    outlet: Outlet,
    agents: np.ndarray,
    spans: np.ndarray,
) -> None:
    """Weighted squared distances to centres[observation, centre]; Gaussians if decay[agent] > 0."""
    out_start, most, floor, capacity, stock, flow = outlet
    width, count = directions.shape[1], centres.shape[1]
    for part in prange(parts):
        features = np.empty((count, LANES), np.float32)
        logits = np.empty((most, LANES), np.float32)
        for turn in range(spans[part, 0], spans[part, 1]):
            i = agents[turn]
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
                            weight = _weight(theta, directions, offsets[copy], k * count + c, b)
                            z = fma(weight, load(features, c, 0), z)
                        store(logits, k - action_start[i], 0, z * -gain[i])
                    held = maximum(load(stock, i, column), floor)
                    ship(logits, (out_start[i], out_start[i + 1]), held, capacity, flow, column)


@parallel
def fold(
    parts: int,
    action_start: np.ndarray,
    positions: np.ndarray,
    theta: np.ndarray,
    directions: np.ndarray,
    folded_theta: np.ndarray,
    folded_directions: np.ndarray,
    agents: np.ndarray,
    spans: np.ndarray,
) -> None:
    """Three moments of each output's weights, which is all that `folded_rbf` needs of them."""
    count = len(positions)
    for part in prange(parts):
        for turn in range(spans[part, 0], spans[part, 1]):
            for k in range(action_start[agents[turn]], action_start[agents[turn] + 1]):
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
    gain: np.ndarray,
    theta: np.ndarray,
    directions: np.ndarray,
    offsets: np.ndarray,
    signals: np.ndarray,
    outlet: Outlet,
    agents: np.ndarray,
    spans: np.ndarray,
) -> None:
    """`rbf` for centres middle + position * half, which lie on a line.

    With x = o - middle the squared distance is |x|^2 - 2 position x.half + position^2 |half|^2:
    three features, however many centres there are.
    """
    out_start, most, floor, capacity, stock, flow = outlet
    width = directions.shape[1]
    for part in prange(parts):
        logits = np.empty((most, LANES), np.float32)
        for turn in range(spans[part, 0], spans[part, 1]):
            i = agents[turn]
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
                        z = _weight(theta, directions, offset, 3 * k, b) * square
                        z = fma(_weight(theta, directions, offset, 3 * k + 1, b), along, z)
                        z = fma(_weight(theta, directions, offset, 3 * k + 2, b), length, z)
                        store(logits, k - action_start[i], 0, z * -gain[i])
                    held = maximum(load(stock, i, column), floor)
                    ship(logits, (out_start[i], out_start[i + 1]), held, capacity, flow, column)
