"""Planning for `supply` without learning: downstream demand, and the clairvoyant bound."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve_triangular

from marl_zoo.envs.supply.columns import COLUMNS
from marl_zoo.graphs import Graph
from marl_zoo.graphs.clusters import ReachSum
from marl_zoo.graphs.sparse import relation


@dataclass(frozen=True)
class Tables:
    """A network's columns in float64: six of [agent], then three of [edge]."""

    stock: np.ndarray
    supply: np.ndarray
    demand: np.ndarray
    demand_std: np.ndarray
    holding_cost: np.ndarray
    shortage_cost: np.ndarray
    lead_time: np.ndarray
    capacity: np.ndarray
    cost: np.ndarray

    @staticmethod
    def of(graph: Graph) -> "Tables":
        arrays = COLUMNS.read(graph)
        return Tables(**arrays.nodes, **arrays.edges)


def downstream_demand(
    graph: Graph, tables: Tables, demand: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What must pass through each site [agent] and edge [edge] if suppliers share equally.

    Inside a cycle, only edges that lead further from the sites with a surplus carry any.
    """
    sender, receiver = graph.edges
    usable = tables.capacity > 0
    hops = np.full(graph.agents, float(graph.agents))
    for surplus in (tables.stock - demand, tables.supply - demand):  # Supply, where it gets to.
        if (surplus > 0).any():
            links = relation(graph.agents, graph.edges[:, usable])
            found = dijkstra(
                links, indices=np.flatnonzero(surplus > 0), unweighted=True, min_only=True
            )
            hops = np.where(np.isfinite(found), found, hops)
    cluster = graph.clusters
    forward = usable & ((cluster[sender] != cluster[receiver]) | (hops[sender] < hops[receiver]))
    share = forward / np.maximum(np.bincount(receiver, forward, graph.agents), 1)[receiver]
    sinks_first = ReachSum(graph.condensation, np.arange(graph.condensation.count)).row[cluster]
    order = np.lexsort((-hops, sinks_first))
    place = np.argsort(order)[graph.edges[:, forward]].astype(np.int32)  # As SuperLU needs.
    passes = sp.csr_array((share[forward], tuple(place)), shape=(graph.agents,) * 2)
    need = np.empty(graph.agents)
    need[order] = spsolve_triangular((sp.eye_array(graph.agents) - passes).tocsr(), demand[order])
    return need, share * need[receiver]


def longest_route(graph: Graph, tables: Tables) -> float:
    """The most steps that goods take from supply to demand, along the edges that carry any."""
    carried = downstream_demand(graph, tables, tables.demand + tables.demand_std)[1] > 0
    sender, receiver = graph.edges[:, carried]
    lead_time = tables.lead_time[carried]
    # Those edges form no cycle, so each site is done once all its suppliers are.
    arrival = np.where((tables.supply > 0) | (tables.stock > 0), 0, -np.inf).tolist()
    suppliers = np.bincount(receiver, minlength=graph.agents).tolist()
    first = np.searchsorted(sender, np.arange(graph.agents + 1)).tolist()
    ready = [site for site, count in enumerate(suppliers) if not count]
    receivers = receiver.tolist()
    times = lead_time.tolist()
    for site in ready:
        for e in range(first[site], first[site + 1]):
            to = receivers[e]
            arrival[to] = max(arrival[to], arrival[site] + times[e])
            suppliers[to] = suppliers[to] - 1
            ready += [] if suppliers[to] else [to]
    return max(0.0, *arrival)


def variables(graph: Graph, horizon: int) -> int:
    return horizon * (graph.edges.shape[1] + 3 * graph.agents)


def clairvoyant(graph: Graph, tables: Tables, demands: np.ndarray, gamma: float) -> np.ndarray:
    """The best return [episode] of a planner who knows demands[t, agent, episode] in advance.

    A linear programme in flows f, goods kept k, backlogs b and deliveries s, for each step:

        k' + shipped' = k + supply + arrivals - s      b' = b + demand - s

    Every episode of every policy is a feasible point, with k + shipped = max(m, 0) and
    b = max(-m, 0). The planner may also hold goods while customers wait, so this is a bound and
    not always attained.
    """
    steps = len(demands)
    agents = graph.agents
    edges = graph.edges.shape[1]
    sender, receiver = graph.edges
    # As episodes round them: else a supply that equals its demand would fall a hair short.
    stock, supply, capacity = (
        np.float32(x).astype(float) for x in (tables.stock, tables.supply, tables.capacity)
    )
    t, edge = np.divmod(np.arange(steps * edges), max(edges, 1))
    due = np.minimum(t + tables.lead_time[edge] - 1, steps).astype(int)

    def at(times: np.ndarray, sites: np.ndarray) -> sp.sparray:
        """[(step, site), flow]. Goods are counted before each step, and after the last."""
        place = times * agents + sites, np.arange(len(t))
        table = sp.csr_array((np.ones(len(t)), place), ((steps + 2) * agents, len(t)))
        return table[: (steps + 1) * agents]

    def change(times: int) -> sp.sparray:
        return sp.eye_array(times * agents) - sp.eye_array(times * agents, k=-agents)

    moved = at(t, sender[edge]) - at(due + 1, receiver[edge])
    delivered = sp.eye_array((steps + 1) * agents, steps * agents, k=-agents)
    balance = sp.block_array(
        [
            [moved, change(steps + 1), None, delivered],
            [None, None, change(steps), sp.eye_array(steps * agents)],
        ],
        format="csr",
    )

    discount = gamma ** np.arange(steps)
    earlier = np.concatenate([[0], discount])  # What is kept or shipped was held a step before.
    elapsed = earlier.cumsum()
    moving = (
        earlier[t] * tables.holding_cost[sender[edge]]
        + discount[t] * tables.cost[edge]
        + (elapsed[due] - elapsed[t]) * tables.holding_cost[receiver[edge]]
    )
    waiting = np.kron(earlier, tables.holding_cost), np.kron(discount, tables.shortage_cost)
    prices = np.concatenate([moving, *waiting, np.zeros(steps * agents)])
    goods = np.concatenate([np.maximum(stock, 0), np.tile(supply, steps)])
    owed = (np.arange(steps)[:, None] == 0) * np.maximum(-stock, 0)
    carried = np.concatenate([capacity[edge], np.full(len(goods), np.inf)]).clip(0, 2 * goods.sum())

    from marl_zoo.envs.supply.duality import least_cost  # Here, as its solver is slow to load.

    def solve(demand: np.ndarray) -> float:
        asked = owed + demand
        most = np.concatenate([carried, *[2 * asked.cumsum(0).ravel()] * 2])
        return -least_cost(prices, balance, np.concatenate([goods, asked.ravel()]), most)

    return np.array([solve(demand) for demand in demands.transpose(2, 0, 1)])
