"""Today's table of stocks and deliveries, on a network's agents."""

from typing import NamedTuple

import numpy as np

from marl_zoo.errors import InputError, suggest
from marl_zoo.files.stock import Stock
from marl_zoo.inventory.model import Inventory
from marl_zoo.inventory.network import Network

# A delivery that is overdue by more than twice the lead time, and than this, is not counted on.
_PATIENCE = 4


class Goods(NamedTuple):
    """Deliveries as a `State` holds them: arrived[agent], and the rows of the pipeline."""

    arrived: np.ndarray
    pipeline: np.ndarray


class Shelves:
    """All are [agent], but for the `Goods`.

    Attributes:
        rows: how many give it a stock. net: its free stock, less its backlog.
        held: what it can ship today.
        in_time: the deliveries that come no later than a new order would.
        sooner: those of them that come before it.
        late: the goods that come after it. lateness: the periods by which the first of them does.
        overdue: whether a delivery is. undated: how many deliveries have no date.
    """

    def __init__(self, env: Inventory, table: Stock) -> None:
        self._env = env
        self.agent = _agents(env.network, table)
        self.rows = self._total(self.agent, ~np.isnan(table.on_hand))
        free = self._total(self.agent, table.on_hand) - self._total(self.agent, table.reserved)
        self.net = free - self._total(self.agent, table.backlog)

        known = self.agent[table.deliveries.row] >= 0
        agent = self.agent[table.deliveries.row][known]
        goods = table.deliveries.quantity[known]
        due = table.deliveries.due[known]
        lead = env.network.max_in(env.network.lead_time)[agent]
        self.held = (free + self._total(agent, goods * (due == 0))).clip(0)
        self.overdue = self._total(agent, due < 0) > 0
        self.undated = int((np.isnan(due) & (lead > 1)).sum())

        goods = np.where(due < -np.maximum(2 * lead, _PATIENCE), 0, goods)
        due = np.where(due < 0, np.minimum(lead, 1), due)
        # The released model counts all deliveries, which does little harm for one period more.
        late = due > (lead + 1 if env.levels == "legacy" else lead)
        self.in_time = self._placed(agent, goods * ~late, due)
        self.sooner = self._placed(agent, goods * ~(late | (due >= np.maximum(lead, 1))), due)
        self.late = self._total(agent, goods * late)
        self.lateness = np.full(env.graph.agents, np.finfo(np.float32).max)
        np.minimum.at(self.lateness, agent[late], (due - lead)[late])

    def _total(self, agent: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.bincount(agent + 1, np.nan_to_num(x), self._env.graph.agents + 1)[1:]

    def _placed(self, agent: np.ndarray, goods: np.ndarray, due: np.ndarray) -> Goods:
        """A site's goods all go on its slowest link, since only the time of arrival matters."""
        network = self._env.network
        delay = self._env.ordering.delay
        edge = delay.edge.numpy()
        steps = np.maximum(network.lead_time - 1, 0)
        order = np.argsort(steps, kind="stable")
        slowest = np.zeros(network.graph.agents, int)
        slowest[network.graph.edges[1][order]] = order
        link = slowest[agent]
        undated = np.isnan(due) & (steps[link] > 0)
        due = np.minimum(np.nan_to_num(due), steps[link]).astype(int)
        dated = due > 0
        evenly = np.bincount(link[undated], goods[undated], len(steps))[edge] / steps[edge]
        row = np.searchsorted(edge, link[dated]) + due[dated] - 1
        pipeline = evenly + np.bincount(row, goods[dated], delay.size)
        return Goods(self._total(agent, goods * (~dated & ~undated)), pipeline)


def row_series(network: Network, table: Stock) -> list[tuple[str, str]]:
    """[row]: its site and product."""
    products = table.product or network.products[:1] * len(table.site)
    if not any(network.products) and len(set(products)) == 1:
        products = [""] * len(products)
    return list(zip(table.site, products, strict=True))


def _agents(network: Network, table: Stock) -> np.ndarray:
    """[row]: its agent, or -1 if it is left out."""
    series = row_series(network, table)
    known = set(network.sites)
    named = any(network.products)
    for place, (site, product) in zip(table.places, series, strict=True):
        if site not in known:
            hint = suggest(site, network.sites[:10_000])
            raise InputError(f"{place}: the network has no site {site!r}.{hint}")
        if bool(product) != named:
            problem = "this run has only one product" if product else "the product is blank"
            raise InputError(f"{place}: {problem}.")
    agent = network.find(series)
    return np.where((agent >= 0) & network.stocks[agent], agent, -1)
