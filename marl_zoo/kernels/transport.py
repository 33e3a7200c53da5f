"""Moving goods along edges: the steps of `warehouse` and `supply`.

Edges are sorted by sender, so agent i sends on edges out_start[i]:out_start[i + 1] and receives on
in_edge[in_start[i]:in_start[i + 1]]. The batch is [copy * sample]; copies share their noise.
Thread k works on agents[spans[k, 0]:spans[k, 1]], and `ids` keys their noise. A step adds its
reward to `rewards` if `add` is set, and otherwise overwrites them.
"""

import numpy as np
from numba import prange

from marl_zoo.kernels.functions import exp, maximum, minimum, sin, tanh
from marl_zoo.kernels.lanes import LANES, Lanes, fill, fma, load, store
from marl_zoo.kernels.launch import inline, parallel
from marl_zoo.kernels.random import derive, normal, uniform


@inline
def ship(
    logits: np.ndarray,
    edges: tuple[int, int],
    stock: Lanes,
    capacity: np.ndarray,
    flow: np.ndarray,
    column: int,
) -> None:
    """One agent's flows, min(softmax share * stock, capacity), from logits[1 + edges, LANES].

    The first logit is for keeping. The policy kernels end in this, so logits never leave the cache.
    """
    first, count = edges[0], edges[1] - edges[0] + 1
    top = load(logits, 0, 0)
    for k in range(1, count):
        top = maximum(top, load(logits, k, 0))
    weights = fill(0.0)
    for k in range(count):
        weight = exp(load(logits, k, 0) - top)
        store(logits, k, 0, weight)
        weights = weights + weight
    unit = stock / weights
    for e in range(first, edges[1]):
        store(flow, e, column, minimum(load(logits, e - first + 1, 0) * unit, capacity[e]))


@inline
def _agent_key(key: int, agent: int) -> int:
    """As `random.draw` keys an agent's first row."""
    return derive(derive(key, agent), 0)


@inline
def _pay(rewards: np.ndarray, i: int, column: int, cost: Lanes, discount: float, add: bool) -> None:
    store(rewards, i, column, fma(cost, -discount, load(rewards, i, column) if add else fill(0.0)))


@inline
def _demand(z: Lanes, terms: tuple[float, float, float]) -> Lanes:
    level, phase, spread = terms
    return fma(z, spread, (1.0 - sin(z * phase)) * level)


@parallel
def warehouse_reset(
    parts: int,
    ids: np.ndarray,
    keys: tuple[int, int],
    samples: tuple[int, int],
    demand: tuple[float, float, float],
    jitter: float,
    signals: np.ndarray,
    agents: np.ndarray,
    spans: np.ndarray,
) -> None:
    """Signal i is agent i's stock, signal agents + i its demand. `samples` is (first, width)."""
    count = len(ids)
    first, width = samples
    for part in prange(parts):
        for turn in range(spans[part, 0], spans[part, 1]):
            i = agents[turn]
            for b in range(0, width, LANES):
                coming = _demand(normal(_agent_key(keys[0], ids[i]), first + b), demand)
                stock = fma(
                    uniform(_agent_key(keys[1], ids[i]), first + b) * 2.0 - 1.0, jitter, 1.0
                )
                for column in range(b, signals.shape[1], width):
                    store(signals, i, column, stock)
                    store(signals, count + i, column, coming)


@parallel
def warehouse_step(
    parts: int,
    out_start: np.ndarray,
    in_start: np.ndarray,
    in_edge: np.ndarray,
    ids: np.ndarray,
    key: int,
    samples: tuple[int, int],
    demand: tuple[float, float, float],
    discount: float,
    add: bool,
    flow: np.ndarray,
    signals: np.ndarray,
    rewards: np.ndarray,
    agents: np.ndarray,
    spans: np.ndarray,
) -> None:
    """Add the reward, update the stock and draw the next step's demand."""
    count = len(ids)
    first, width = samples
    for part in prange(parts):
        for turn in range(spans[part, 0], spans[part, 1]):
            i = agents[turn]
            agent_key = _agent_key(key, ids[i])
            for b in range(0, width, LANES):
                coming = _demand(normal(agent_key, first + b), demand)
                for column in range(b, signals.shape[1], width):
                    stock = load(signals, i, column)
                    short = minimum(stock, 0.0)
                    _pay(rewards, i, column, short * short, discount, add)
                    net = fill(0.0)
                    for e in range(out_start[i], out_start[i + 1]):
                        net = net - load(flow, e, column)
                    for n in range(in_start[i], in_start[i + 1]):
                        net = net + load(flow, in_edge[n], column)
                    store(signals, i, column, stock + net - load(signals, count + i, column))
                    store(signals, count + i, column, coming)


@parallel
def supply_reset(
    parts: int,
    in_start: np.ndarray,
    in_edge: np.ndarray,
    sites: np.ndarray,
    pipeline_start: np.ndarray,
    pipeline: np.ndarray,
    stock: np.ndarray,
    signals: np.ndarray,
    agents: np.ndarray,
    spans: np.ndarray,
) -> None:
    """A row of `sites`: supply, demand, its deviation, two costs, two scales, stock."""
    for part in prange(parts):
        for turn in range(spans[part, 0], spans[part, 1]):
            i = agents[turn]
            held = fill(sites[i, 7])
            for column in range(0, stock.shape[1], LANES):
                store(stock, i, column, held)
                store(signals, 2 * i, column, tanh(held / sites[i, 5]))
                store(signals, 2 * i + 1, column, tanh(held / sites[i, 6]))
                for n in range(in_start[i], in_start[i + 1]):
                    for row in range(pipeline_start[in_edge[n]], pipeline_start[in_edge[n] + 1]):
                        store(pipeline, row, column, fill(0.0))


@parallel
def supply_step(
    parts: int,
    out_start: np.ndarray,
    in_start: np.ndarray,
    in_edge: np.ndarray,
    ids: np.ndarray,
    key: int,
    samples: tuple[int, int],
    t: int,
    discount: float,
    add: bool,
    sites: np.ndarray,
    cost: np.ndarray,
    flow: np.ndarray,
    pipeline_start: np.ndarray,
    pipeline: np.ndarray,
    stock: np.ndarray,
    signals: np.ndarray,
    rewards: np.ndarray,
    agents: np.ndarray,
    spans: np.ndarray,
) -> None:
    """Deliver, serve demand, add the reward, and write each site's two signals."""
    first, width = samples
    for part in prange(parts):
        for turn in range(spans[part, 0], spans[part, 1]):
            i = agents[turn]
            agent_key = _agent_key(key, ids[i])
            for b in range(0, width, LANES):
                demand = fill(sites[i, 1])
                if sites[i, 2]:
                    demand = maximum(fma(normal(agent_key, first + b), sites[i, 2], demand), 0.0)
                for column in range(b, stock.shape[1], width):
                    net, inbound, paid = fill(0.0), fill(0.0), fill(0.0)
                    for e in range(out_start[i], out_start[i + 1]):
                        net = net - load(flow, e, column)
                        paid = fma(load(flow, e, column), cost[e], paid)
                    for n in range(in_start[i], in_start[i + 1]):
                        arriving = load(flow, in_edge[n], column)
                        begin, end = pipeline_start[in_edge[n]], pipeline_start[in_edge[n] + 1]
                        if begin < end:
                            oldest = begin + t % np.int64(end - begin)
                            due = load(pipeline, oldest, column)
                            store(pipeline, oldest, column, arriving)
                            arriving = due
                            for row in range(begin, end):
                                inbound = inbound + load(pipeline, row, column)
                        net = net + arriving
                    held = load(stock, i, column) + net + sites[i, 0] - demand
                    store(stock, i, column, held)
                    paid = fma(maximum(held, 0.0) + inbound, sites[i, 3], paid)
                    paid = fma(minimum(held, 0.0), -sites[i, 4], paid)
                    _pay(rewards, i, column, paid, discount, add)
                    store(signals, 2 * i, column, tanh(held / sites[i, 5]))
                    store(signals, 2 * i + 1, column, tanh((held + inbound) / sites[i, 6]))
