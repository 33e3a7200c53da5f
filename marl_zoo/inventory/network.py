"""A network's columns, spread over one copy of the network for each product."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from marl_zoo.errors import InputError
from marl_zoo.graphs import Graph
from marl_zoo.graphs.columns import Arrays
from marl_zoo.graphs.sparse import ranges, starts
from marl_zoo.inventory.columns import COLUMNS
from marl_zoo.ram import require_memory

MAX_TIERS = 32
MAX_ROUTE = 1000  # Periods of lead time.
_BYTES_PER_CELL = 300


class Pairs(NamedTuple):
    """Site-products, each [pair], as positions among the products and among a graph's sites."""

    product: np.ndarray
    site: np.ndarray


@dataclass(frozen=True)
class Network:
    """Agents are site-products, product after product. Numbers are float64.

    Attributes:
        graph: of site-products. sites, products: names; the one unnamed product is "".
        site, product: [agent], positions among those names.
        tier: [agent], the links on the longest route from there down.
        pack: 0 for none. `min_order` and `capacity` are whole packs.
    """

    graph: Graph
    sites: list[str]
    products: list[str]
    site: np.ndarray
    product: np.ndarray
    tier: np.ndarray
    demand: np.ndarray
    demand_std: np.ndarray
    distribution: np.ndarray
    holding_cost: np.ndarray
    shortage_cost: np.ndarray
    lost: np.ndarray
    stock: np.ndarray
    lead_time: np.ndarray
    cost: np.ndarray
    order_cost: np.ndarray
    min_order: np.ndarray
    pack: np.ndarray
    capacity: np.ndarray

    @property
    def stocks(self) -> np.ndarray:
        """[agent]: False for an outside supplier."""
        return self.sum_in(1) > 0

    def sum_in(self, x: np.ndarray | float) -> np.ndarray:
        """x[edge] -> [agent]"""
        return np.bincount(self.graph.edges[1], x + 0 * self.cost, self.graph.agents)

    def sum_out(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self.graph.edges[0], x, self.graph.agents)

    def max_in(self, x: np.ndarray, least: float = 0) -> np.ndarray:
        greatest = np.full(self.graph.agents, float(least))
        np.maximum.at(greatest, self.graph.edges[1], x)
        return greatest

    def from_above(self, x: np.ndarray, least: float = 0) -> np.ndarray:
        """[agent]: the greatest sum of x[edge] along a route from an outside supplier."""
        total = np.zeros(self.graph.agents)
        for _ in range(self.tier.max(initial=0)):
            total = np.where(self.stocks, self.max_in(total[self.graph.edges[0]] + x, least), 0)
        return total

    def series(self) -> list[tuple[str, str]]:
        """[agent]: the names of its site and its product."""
        pairs = zip(self.site.tolist(), self.product.tolist(), strict=True)
        return [(self.sites[i], self.products[k]) for i, k in pairs]

    def labels(self, agents: np.ndarray) -> dict[str, list[str]]:
        """The columns that name these agents in a table."""
        columns = {"site": [self.sites[i] for i in self.site[agents]]}
        if any(self.products):
            columns["product"] = [self.products[i] for i in self.product[agents]]
        return columns

    def find(self, pairs: Sequence[tuple[str, str | None]]) -> np.ndarray:
        """[pair]: the agent of each (site, product), or -1."""
        index = {pair: agent for agent, pair in enumerate(self.series())}
        return np.array([index.get((site, product or ""), -1) for site, product in pairs], int)

    def note(self, agents: Any, words: str) -> None:
        """Tell the user about the agents of this mask, if there are any."""
        if count := int(agents.sum()):
            others = f" and {count - 1:,} more" if count > 1 else ""
            self.graph.notes.append(f"note: {self.graph.names[agents.argmax()]!r}{others}: {words}")


def spread(
    graph: Graph, products: Sequence[str] | None = None, sold: Pairs | None = None
) -> Network:
    """For these products, or else for those that the graph names.

    Args:
        sold: if given, only these site-products and those that can supply them become agents.
    """
    _require_no_cycle(graph)
    named = COLUMNS.named(graph)
    names = list(products or named or [""])
    # The products that no row names all have the same columns, which are read once.
    versions = {name: k for k, name in enumerate(set(named) & set(names), 1)}
    version = np.array([versions.get(name, 0) for name in names])
    copies = len(names) if sold is None else len(versions)
    require_memory(
        f"A copy of the network for each of {copies:,} products",
        copies * (graph.agents + graph.edges.shape[1]) * _BYTES_PER_CELL,
        "Products are independent, so train them in several runs.",
    )
    read = COLUMNS.read_each(graph, [None, *versions])
    if sold is None:
        product, site = np.nonzero(read.has_node[version])
    else:
        product, site = _with_suppliers(graph, read, version, sold)
    of_product, link = _links_into(graph, read, version, Pairs(product, site))
    key = product * graph.agents + site
    tables = {
        "names": _agent_names(graph.names, names, site, product),
        "edges": np.searchsorted(key, of_product * graph.agents + graph.edges[:, link]),
        "node_columns": {},
        "edge_columns": {},
    }
    whole = Graph.from_tables(tables)
    whole.notes = list(graph.notes)
    cell = version[product], site
    nodes = {name: column[cell] for name, column in read.nodes.items()}
    edges = {name: column[version[of_product], link] for name, column in read.edges.items()}

    level = nodes.pop("service_level")
    ranks = read.node_levels
    by_level = (ranks["service_level"] >= ranks["shortage_cost"])[cell] & (level > 0)
    implied = nodes["holding_cost"] * level / (1 - level)
    nodes["shortage_cost"] = np.where(by_level, implied, nodes["shortage_cost"])
    nodes["lost"] = nodes.pop("unmet") == "lost"
    network = Network(whole, graph.names, names, site, product, _tiers(whole), **nodes, **edges)
    if (route := network.from_above(network.lead_time)).max(initial=0) > MAX_ROUTE:
        raise InputError(
            f"Goods take {route.max():,.0f} periods to reach {whole.names[route.argmax()]!r}, and "
            f"the limit is {MAX_ROUTE:,}. lead_time counts periods of demand, such as weeks."
        )
    supplied = np.bincount(graph.edges[1], minlength=graph.agents)[site] > 0
    network.note(
        supplied & ~network.stocks & (network.tier > 0),
        "no link into the site carries this product, so it is an outside supplier of it.",
    )
    network.note(
        by_level & (implied == 0) & network.stocks,
        "with a holding_cost of 0, service_level makes shortages free.",
    )
    return network


def settle_packs(network: Network, whole: np.ndarray) -> None:
    """Give the products that come in whole[product] numbers a pack of 1, and round the limits."""
    receiver = network.graph.edges[1]
    pack = network.pack
    pack[(pack == 0) & whole[network.product[receiver]]] = 1
    packed = pack > 0
    least = network.min_order
    most = network.capacity
    # 0.3 / 0.1 is not quite 3.
    least[packed] = np.ceil((least[packed] / pack[packed]).round(9)) * pack[packed]
    was_open = most > 0
    most[packed] = np.floor((most[packed] / pack[packed]).round(9)) * pack[packed]
    most[most < least] = 0
    network.note(
        network.sum_in(was_open & (most == 0)) > 0,
        "a link into it can carry nothing, as its capacity is below its min_order or pack.",
    )


def _links_into(
    graph: Graph, read: Arrays, version: np.ndarray, pairs: Pairs
) -> tuple[np.ndarray, np.ndarray]:
    """The product and the link of all that leads into the pairs, sorted by both."""
    by_receiver = np.argsort(graph.edges[1], kind="stable")
    count = np.bincount(graph.edges[1], minlength=graph.agents)
    link = by_receiver[ranges(starts(count)[pairs.site], count[pairs.site])]
    product = np.repeat(pairs.product, count[pairs.site])
    order = np.lexsort((link, product))
    order = order[read.has_edge[version[product], link][order]]
    return product[order], link[order]


def _with_suppliers(graph: Graph, read: Arrays, version: np.ndarray, sold: Pairs) -> Pairs:
    """The pairs that the network has, with all that lie upstream of them, sorted."""
    exists = read.has_node[version[sold.product], sold.site]
    found = newest = np.unique((sold.product * graph.agents + sold.site)[exists])
    while len(newest):
        product, link = _links_into(graph, read, version, Pairs(*np.divmod(newest, graph.agents)))
        newest = np.setdiff1d(product * graph.agents + graph.edges[0, link], found)
        found = np.union1d(found, newest)
    return Pairs(*np.divmod(found, graph.agents))


def _agent_names(
    sites: list[str], products: list[str], site: np.ndarray, product: np.ndarray
) -> list[str]:
    if not any(products):
        return [sites[i] for i in site]
    names = [f"{sites[i]}/{products[k]}" for i, k in zip(site, product, strict=True)]
    if len(set(names)) == len(names):
        return names
    return [f"{sites[i]!r}/{products[k]!r}" for i, k in zip(site, product, strict=True)]


def _require_no_cycle(graph: Graph) -> None:
    on_cycle = np.flatnonzero(graph.clusters[graph.edges[0]] == graph.clusters[graph.edges[1]])
    if len(on_cycle):
        sender, receiver = (graph.names[i] for i in graph.edges[:, on_cycle[0]])
        raise InputError(
            f"env=inventory takes no cycles, and the link {sender!r} -> {receiver!r} is on one. "
            "Give a network (graph.path=edges.csv) whose links all point the way that goods move."
        )


def _tiers(graph: Graph) -> np.ndarray:
    tier = np.zeros(graph.agents, int)
    for count in range(1, MAX_TIERS + 1):
        above = graph.edges[0, tier[graph.edges[1]] == count - 1]
        if not len(above):
            return tier
        tier[above] = count
    raise InputError(
        f"The network has more than {MAX_TIERS} tiers from {graph.names[above[0]]!r} down, which "
        "is the limit of env=inventory."
    )
