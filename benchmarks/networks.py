"""Generated distribution networks, each awkward in its own way."""

import networkx as nx
import numpy as np


def tiers(
    seed: int,
    sizes: tuple[int, ...] = (2, 6, 30),
    *,
    lead: int = 1,
    capacity: float | None = None,
    lateral: bool = False,
    supply: float = 1.05,
    costs: bool = False,
    noise: float = 0.3,
) -> nx.DiGraph:
    """Plants, depots and shops, with up to two suppliers a site. Lead times are 1 to `lead`.

    `capacity` and `supply` are multiples of the flow that an equal sharing needs. `lateral` joins
    each tier below the plants in a ring.
    """
    rng, graph = np.random.default_rng(seed), nx.DiGraph()
    levels = [[f"t{level}s{n}" for n in range(size)] for level, size in enumerate(sizes)]
    need = dict.fromkeys((site for level in levels for site in level), 0.0)
    for shop in levels[-1]:
        need[shop] = rng.lognormal(3, 0.8)
        shortage = int(rng.integers(1, 6))
        graph.add_node(
            shop, demand=need[shop], demand_std=noise * need[shop], shortage_cost=shortage
        )
    for depth in reversed(range(1, len(levels))):
        above = levels[depth - 1]
        for n, site in enumerate(levels[depth]):
            suppliers = sorted({above[n % len(above)], above[rng.integers(len(above))]})
            times = rng.integers(1, lead + 1, len(suppliers))
            for supplier, time in zip(suppliers, times, strict=True):
                flow = need[site] / len(suppliers)
                need[supplier] += flow
                graph.add_edge(
                    supplier, site, lead_time=int(time), cost=costs * rng.uniform(0, 0.3)
                )
                if capacity:
                    graph.edges[supplier, site]["capacity"] = flow * rng.uniform(1, capacity)
            graph.nodes[site].update(
                stock=need[site] * times.max(), holding_cost=0.1 * (depth if costs else 1)
            )
        if lateral:
            nx.add_cycle(graph, levels[depth], cost=0.05)
    for plant in levels[0]:
        graph.nodes[plant].update(
            stock=need[plant], supply=supply * need[plant], holding_cost=0.02 if costs else 0.1
        )
    return graph


def mesh(seed: int, side: int = 6) -> nx.DiGraph:
    """Towns on a two-way grid, all with demand, fed from two corners."""
    rng, graph = np.random.default_rng(seed), nx.grid_2d_graph(side, side).to_directed()
    demands = rng.lognormal(0, 0.5, len(graph))
    for town, demand in zip(graph, demands, strict=True):
        graph.nodes[town].update(
            demand=demand, demand_std=0.3 * demand, stock=3 * demand, shortage_cost=3
        )
    for corner in ((0, 0), (side - 1, side - 1)):
        graph.nodes[corner].update(supply=0.53 * demands.sum(), stock=0.53 * demands.sum())
    nx.set_edge_attributes(graph, 0.02, "cost")
    return graph


def suite(seed: int) -> dict[str, nx.DiGraph]:
    return {
        "lead times": tiers(seed, lead=4),
        "capacities": tiers(seed + 1, capacity=2),
        "cycles": tiers(seed + 2, lateral=True),
        "short supply": tiers(seed + 3, supply=0.8),
        "surplus, costs": tiers(seed + 4, supply=1.6, costs=True),
        "five tiers, all of it": tiers(
            seed + 5, (2, 4, 8, 16, 40), lead=3, capacity=3, lateral=True, costs=True
        ),
        "two-way mesh": mesh(seed + 6),
    }
