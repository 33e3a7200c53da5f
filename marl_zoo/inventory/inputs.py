"""A run's tables by period: sales, forecasts and in-stock flags, on the history's periods."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from marl_zoo.errors import InputError
from marl_zoo.files.sales.history import History, read_forecast, read_history, read_in_stock
from marl_zoo.graphs import Graph
from marl_zoo.inventory.columns import COLUMNS
from marl_zoo.inventory.network import Network, Pairs
from marl_zoo.tracing.watch import Unwatched

# A file, what `Inputs.saved` gave for it, or the table itself.
Source = str | os.PathLike[str] | Mapping[str, Any] | History


@dataclass(frozen=True)
class Inputs(Unwatched):
    history: History
    forecast: History | None = None
    in_stock: History | None = None

    @staticmethod
    def read(
        graph: Graph,
        history: Source,
        forecast: Source | None,
        in_stock: Source | None,
        reading: Mapping[str, Any],
    ) -> "Inputs":
        """`reading` holds the readers' options."""
        sites = supplied_sites(graph)
        named = COLUMNS.named(graph)
        options = {**reading, "products": named}
        sales = _table("history", history, lambda path: read_history(path, sites, **options))
        sales = _with_product(sales, named)

        def beside(name: str, given: Source | None, read: Callable[..., History]) -> History | None:
            if given is None:
                return None
            return _table(name, given, lambda path: read(path, sites, sales, **options))

        forecasts = beside("forecast", forecast, read_forecast)
        return Inputs(sales, forecasts, beside("in_stock", in_stock, read_in_stock))

    @property
    def tables(self) -> dict[str, History]:
        """Those that were given, by their argument of `Inventory`."""
        every = {"history": self.history, "forecast": self.forecast, "in_stock": self.in_stock}
        return {name: table for name, table in every.items() if table is not None}

    def saved(self) -> dict[str, dict[str, Any]]:
        """As tensors and plain data."""
        return {
            name: {
                key: torch.from_numpy(x) if isinstance(x, np.ndarray) else x
                for key, x in table.to_saved().items()
            }
            for name, table in self.tables.items()
        }

    def existing(self, graph: Graph, periods: int) -> tuple[list[str], Pairs]:
        """The products, and the site-products, that have a number in the first periods."""
        given = ~np.isnan(self.history.quantity[:, :periods]).all(1)
        series = [self.history.series[row] for row in np.flatnonzero(given)]
        products = list(dict.fromkeys(product or "" for _, product in series))
        of_product = {name: k for k, name in enumerate(products)}
        of_site = {name: i for i, name in enumerate(graph.names)}
        known = [(of_product[p or ""], of_site[site]) for site, p in series if site in of_site]
        return products, Pairs(*np.array(known, int).reshape(-1, 2).T)


def supplied_sites(graph: Graph) -> list[str]:
    return [graph.names[i] for i in np.unique(graph.edges[1])]


def on_agents(network: Network, table: History | None, periods: int) -> np.ndarray:
    """[agent, period] for the run's first periods; NaN where the table has no number."""
    result = np.full((network.graph.agents, periods), np.nan)
    if table is None:
        return result
    agent = network.find(table.series)
    served = (agent >= 0) & network.stocks[agent]
    place = table.start + np.arange(table.quantity.shape[1])
    inside = (place >= 0) & (place < periods)
    result[np.ix_(agent[served], place[inside])] = table.quantity[np.ix_(served, inside)]
    return result


def left_out(network: Network, table: History, why: str) -> list[str]:
    """A note on the series with sales that no agent has, if there are any."""
    agent = network.find(table.series)
    served = (agent >= 0) & network.stocks[agent]
    others = np.flatnonzero(~served & (table.quantity > 0).any(1))
    if not len(others):
        return []
    site, product = table.series[others[0]]
    first = f"at {site!r}, of {product!r}" if product else f"at {site!r}"
    return [
        f"note: the sales of {len(others):,} series are left out, as {why}; the first is {first}."
    ]


def end_of(table: History | None) -> int:
    """The run's period after the table's last."""
    return 0 if table is None else max(table.end, 0)


def _table(name: str, given: Source, read: Callable[[Any], History]) -> History:
    if isinstance(given, History):
        return given
    if isinstance(given, Mapping) and given.keys() >= {"periods", "series", "quantity"}:
        return History.from_saved(given)
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{name} must be the name of a file, not {repr(given)[:60]}.")
    return read(given)


def _with_product(history: History, named: list[str]) -> History:
    """A history that names no product is of the network's only one."""
    sold = {product or "" for _, product in history.series}
    if named and "" in sold:
        if len(named) > 1:
            raise InputError(
                f"The network names products, such as {named[0]!r}, and the history has no column "
                "of products. Add one, with the heading product."
            )
        return replace(history, series=[(site, named[0]) for site, _ in history.series])
    if unsold := [name for name in named if name not in sold]:
        note = (
            f"note: {len(unsold):,} of the network's products, such as {unsold[0]!r}, are not in "
            "the history, and are left out until they sell."
        )
        return replace(history, notes=[*history.notes, note])
    return history
