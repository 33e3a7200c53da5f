"""One environment's orders for today, as the lines of an order list."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from marl_zoo.envs.base import Rule
from marl_zoo.files.stock import Stock
from marl_zoo.inventory.arrays import plain
from marl_zoo.inventory.model import Inventory
from marl_zoo.inventory.today.latest import Latest
from marl_zoo.inventory.today.proposals import Advice, advise, shippable, today_state
from marl_zoo.inventory.today.shelves import Shelves

_FAR_ABOVE = 4  # Times the usual order.

Series = tuple[str, str]  # A site and a product.


class Line(NamedTuple):
    supplier: str
    site: str
    product: str
    quantity: float
    can_ship: float
    lead_time: float
    forecast: float
    position: float
    level: float
    flag: str


class Desk:
    """An environment with today's state, and what a rule orders in it."""

    def __init__(self, env: Inventory, rule: Rule, table: Stock, latest: Latest | None) -> None:
        self.env = env
        self.shelves = Shelves(env, table)
        self.state = today_state(env, self.shelves, latest)
        self.advice = advise(env, rule, self.state, self.shelves)
        self.series = env.network.series()

    def links(self) -> list[tuple[Series, Series]]:
        return [(self.series[i], self.series[j]) for i, j in self.env.graph.edges.T.tolist()]

    def adopt(self, other: "Desk", keep: np.ndarray) -> None:
        """Take the other's advice on each link that it has, but for those to keep[edge]."""
        place = {link: k for k, link in enumerate(other.links())}
        source = np.array([place.get(link, -1) for link in self.links()])
        taken = (source >= 0) & ~keep
        for field in fields(Advice):
            theirs = getattr(other.advice, field.name)
            getattr(self.advice, field.name)[taken] = theirs[source[taken]]

    def lines(self, products: set[str], flags: dict[Series, list[str]]) -> list[Line]:
        """Of these products: each order, and each site that orders nothing but has a flag."""
        network = self.env.network
        advice = self.advice
        quantity = plain(advice.quantity)
        numbers = {
            "quantity": quantity,
            "can_ship": plain(shippable(self.env, self.state, self.shelves, advice.quantity)),
            "lead_time": plain(network.lead_time),
            "forecast": plain(advice.forecast, digits=3),
            "position": plain(advice.position),
            "level": plain(advice.level, digits=3),
        }
        has_line = network.sum_in(advice.quantity) > 0
        lines = []
        for link, (sender, receiver) in enumerate(network.graph.edges.T.tolist()):
            site, product = self.series[receiver]
            found = [*flags.get((site, product), ()), *self._own_flags(link, receiver)]
            if product in products and (quantity[link] or (found and not has_line[receiver])):
                has_line[receiver] = True
                figures = {name: column[link] for name, column in numbers.items()}
                supplier = self.series[sender][0]
                lines.append(Line(supplier, site, product, **figures, flag="; ".join(found)))
        return lines

    def _own_flags(self, link: int, site: int) -> list[str]:
        usual = self.advice.usual[link]
        marks = {
            "overdue delivery": self.shelves.overdue[site],
            "delivery due later": self.shelves.late[site] > 0,
            "order far above the usual": 0 < _FAR_ABOVE * usual < self.advice.quantity[link],
        }
        return [name for name, holds in marks.items() if holds]
