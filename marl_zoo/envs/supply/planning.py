"""Planning for `supply` without learning: downstream demand, and the clairvoyant bound."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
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
    place = np.argsort(order)[graph.edges[:, forward]]
    passes = sp.csr_array((share[forward], tuple(place)), shape=(graph.agents,) * 2)
    need = np.empty(graph.agents)
    need[order] = spsolve_triangular((sp.eye_array(graph.agents) - passes).tocsr(), demand[order])
    return need, share * need[receiver]


def variables(graph: Graph, horizon: int) -> int:
    return horizon * (graph.edges.shape[1] + 3 * graph.agents)


def clairvoyant(graph: Graph, tables: Tables, demands: np.ndarray, gamma: float) -> np.ndarray:
    """The best return [episode] of a planner who knows demands[t, agent, episode] in advance.

    A linear programme in flows f, goods on hand h, backlogs b and deliveries s, for each step:

        h' = h + supply + arrivals - shipped - s      b' = b + demand - s      shipped <= h

    Every episode of every policy is a feasible point, with h = max(m, 0) and b = max(-m, 0). The
    planner may also hold goods while customers wait, so this is a bound and not always attained.
    """
    steps, agents, edges = len(demands), graph.agents, graph.edges.shape[1]
    sender, receiver = graph.edges
    # HiGHS's tolerances are absolute, so quantities and prices are brought near 1.
    unit = (tables.demand + tables.demand_std).max()
    now, before = sp.eye_array(steps), sp.eye_array(steps, k=-1)
    sites = sp.eye_array(agents)
    shipped = sp.kron(
        now, sp.csr_array((np.ones(edges), (sender, np.arange(edges))), (agents, edges))
    )
    t, edge = np.divmod(np.arange(steps * edges), max(edges, 1))
    due = np.minimum(t + tables.lead_time[edge] - 1, steps).astype(int)
    lands = due < steps
    place = (due * agents + receiver[edge])[lands], np.flatnonzero(lands)
    arrivals = sp.csr_array((np.ones(lands.sum()), place), shipped.shape)
    change, each = sp.kron(now - before, sites), sp.eye_array(steps * agents)
    balance = sp.block_array([[shipped - arrivals, change, None, each], [None, None, change, each]])
    on_hand = sp.hstack(
        [shipped, -sp.kron(before, sites), sp.csr_array((steps * agents, 2 * steps * agents))]
    )

    discount = gamma ** np.arange(steps)
    elapsed = np.concatenate([[0], discount.cumsum()])
    moving = discount[t] * tables.cost[edge] + tables.holding_cost[receiver[edge]] * (
        elapsed[due] - elapsed[t]
    )
    waiting = [np.kron(discount, price) for price in (tables.holding_cost, tables.shortage_cost)]
    prices = np.concatenate([moving, *waiting, np.zeros(steps * agents)])
    price = prices.max() or 1.0
    most = np.concatenate([tables.capacity[edge] / unit, np.full(3 * steps * agents, np.inf)])
    first = np.arange(steps)[:, None] == 0
    held, owed = first * np.maximum(tables.stock, 0), first * np.maximum(-tables.stock, 0)

    def solve(demand: np.ndarray) -> float:
        totals = np.concatenate([held + tables.supply, owed + demand]).ravel() / unit
        bounds = np.stack([np.zeros_like(most), most], 1)
        plan = linprog(prices / price, on_hand, held.ravel() / unit, balance, totals, bounds)
        return -plan.fun * unit * price if plan.success else np.nan

    return np.array([solve(demand) for demand in demands.transpose(2, 0, 1)])
