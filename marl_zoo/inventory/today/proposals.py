"""What one environment's rule or policy orders today, on each of its links."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from marl_zoo.inventory.legacy import LegacySales
from marl_zoo.inventory.model import Inventory
from marl_zoo.inventory.ordering import Levels, State
from marl_zoo.inventory.sales import Sales
from marl_zoo.inventory.today.latest import Latest
from marl_zoo.inventory.today.shelves import Goods, Shelves


@dataclass
class Advice:
    """Each [edge].

    Attributes:
        forecast: the demand in a period, on average over those that the order covers.
        position: the goods that the link counts. level: what it orders up to.
        usual: the size of the link's orders in training.
    """

    quantity: np.ndarray
    forecast: np.ndarray
    position: np.ndarray
    level: np.ndarray
    usual: np.ndarray


def today_state(env: Inventory, shelves: Shelves, latest: Latest | None) -> State:
    recent: list[np.ndarray] = []
    outlook: tuple[np.ndarray, ...] = ()
    if latest and isinstance(env.sales, LegacySales):
        recent = env.sales.latest(env.book, latest.newer)
    if latest and isinstance(env.sales, Sales) and env.sales.forecasts:
        sales = env.sales.observe(latest.inputs, latest.today).sales
        forecast = env.sales.follow(latest.inputs, sales)
        outlook = env.sales.outlook(env.book, forecast, np.array([latest.today])).tables()
    nothing = torch.zeros(0, 1)
    return State(
        stock=_column(shelves.net),
        arrived=_column(shelves.in_time.arrived),
        pipeline=_column(shelves.in_time.pipeline),
        recent=tuple(map(_column, recent)),
        cursor=nothing,
        ordered=nothing,
        shipped=nothing,
        received=nothing,
        demand=nothing,
        short=nothing,
        outlook=tuple(map(_column, outlook)),
    )


def advise(
    env: Inventory, rule: Callable[[State], Tensor], state: State, shelves: Shelves
) -> Advice:
    ordering = env.ordering
    receiver = env.graph.edges[1]
    anchor = ordering.anchor(state)
    position = ordering.position(state, anchor).total
    # What comes together with a new order is in the position, but saves no sale before then.
    seen = _with_goods(state, shelves.sooner) if ordering.moving else state
    _, (low, high, cap) = ordering.targets(seen, env.by_link(rule(seen)))
    # What comes later still can take the place of the part of a lot that is for after it.
    until_then = anchor.pace * _column(shelves.lateness[receiver] - 1)
    spare = (high - low - until_then).clamp(min=0).minimum(_column(shelves.late[receiver]))
    levels = Levels(low, high - spare, cap)
    return Advice(
        quantity=_row(ordering.orders(position, levels)),
        forecast=_row(anchor.pace),
        position=_row(position),
        level=_row(levels.high).clip(0),
        usual=np.maximum(env.book.lot, env.book.sale),
    )


def shippable(env: Inventory, state: State, shelves: Shelves, quantity: np.ndarray) -> np.ndarray:
    """[edge]: the part of each order that its supplier can ship today."""
    return _row(env.ration(_column(quantity), env.free(state, _column(shelves.held))))


def _with_goods(state: State, goods: Goods) -> State:
    return state._replace(arrived=_column(goods.arrived), pipeline=_column(goods.pipeline))


def _column(x: np.ndarray) -> Tensor:
    return torch.tensor(x, dtype=torch.float32).reshape(-1, 1)


def _row(x: Tensor) -> np.ndarray:
    return x[:, 0].double().numpy()
