"""The textbook rule, worked out afresh for each period's forecast."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from marl_zoo.inventory.arrays import ratio
from marl_zoo.inventory.forecasting.forecaster import Forecast
from marl_zoo.inventory.network import Network
from marl_zoo.inventory.textbook import Textbook, economic_lot

FORESEEN = 3  # Periods whose arrivals and sales are followed one by one.
_LONGEST_LOT = 13  # A lot is sized for the mean forecast of at most this many periods.
_LEAST_UNIT = 1e-9  # Of the usual unit, for a forecast of nothing.

Table = TypeVar("Table")


class Outlook(NamedTuple, Generic[Table]):
    """What a link's orders rest on. Each table is [edge, origin] or [edge, batch].

    Attributes:
        low, gap: the textbook's reorder point, and how far above it the link orders up to.
        unit: the deviation in which actions are counted.
        pace: the mean demand of the periods that an order covers.
        coming: the demand of each of the next periods, where sales can be lost in them.
        kept: if any warehouse keeps goods back for its own customers: those for this period, and
            those for all of its lead time.
    """

    low: Table
    gap: Table
    unit: Table
    pace: Table
    coming: tuple[Table, ...]
    kept: tuple[Table, ...]

    def tables(self) -> tuple[Table, ...]:
        return self.low, self.gap, self.unit, self.pace, *self.coming, *self.kept


def from_tables(tables: Sequence[Any], foreseen: int) -> Outlook[Any]:
    low, gap, unit, pace, *rest = tables
    return Outlook(low, gap, unit, pace, tuple(rest[:foreseen]), tuple(rest[foreseen:]))


def losing(network: Network, book: Textbook) -> np.ndarray:
    """[coming period, edge]: whether the site can lose sales then, before a new order arrives."""
    receiver = network.graph.edges[1]
    lead = network.lead_time * (network.lost & (book.flow.mean > 0))[receiver]
    return np.arange(min(int(lead.max()), FORESEEN))[:, None] < lead


def kept_back(book: Textbook, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """[agent, origin]: mean + guard * deviation of a warehouse's own demand, if it keeps any."""
    return np.nan_to_num(mean + book.guard[:, None] * np.sqrt(variance)).clip(0)


def outlook(
    network: Network,
    book: Textbook,
    forecast: Forecast,
    origins: np.ndarray,
    correlation: np.ndarray,
    whole: np.ndarray,
) -> Outlook[np.ndarray]:
    """level = the forecast of the periods covered + z * the deviation of its error.

    Args:
        correlation: [agent], the variance of an echelon's error over the sum of its sites'.
        whole: [product], whether it is ordered in whole numbers.
    """
    receiver = network.graph.edges[1]
    usual_mean, usual_std = (x[receiver] for x in book.flow)
    into = book.below[receiver].astype(np.float32)
    squares = into.power(2)
    between = (ratio(book.cycle, usual_mean) - 1).clip(1, _LONGEST_LOT) * (network.order_cost > 0)
    foreseen = len(losing(network, book))

    need = variance = after = np.zeros((len(receiver), len(origins)), np.float32)
    coming = []
    for k in range(int(np.ceil((book.span + between).max() - 1e-6))):
        own_mean, own_variance = forecast.ahead(origins, k)
        mean = into @ own_mean
        covered = _column((book.span - k).clip(0, 1))
        need = need + covered * mean
        variance = variance + covered * (squares @ own_variance)
        after = after + (_column((book.span + between - k).clip(0, 1)) - covered) * mean
        if k < foreseen:
            coming.append(mean)
    pace = need / _column(book.span)
    variance = variance * _column(correlation[receiver] / book.span)  # Of one period.
    # Shops cannot help each other, so an echelon's risk is more than that of its total demand.
    risk = np.where(usual_std > 0, ratio(book.deviation, usual_std), np.sqrt(book.span))
    deviation = _column(risk) * np.sqrt(variance)
    lots_below = _column(book.lots_below) * np.sqrt(ratio(pace, _column(usual_mean)))
    level = need + lots_below + _column(book.z) * deviation

    under, over = _cycle(network, book, pace, ratio(after, _column(between)))
    rounding = _column(whole[network.product[receiver]] / 2)  # Orders are rounded up.
    unit = np.maximum(deviation, pace / 10)
    return Outlook(
        low=level - under - rounding,
        gap=under + over,
        unit=np.maximum(unit, _column(_LEAST_UNIT * book.unit + 1e-20)),
        pace=pace,
        coming=tuple(coming),
        kept=_kept(network, book, forecast, origins),
    )


def _cycle(
    network: Network, book: Textbook, pace: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far the two levels lie under and over the one that they would have with no order cost.

    Args:
        after: [edge, origin], the mean demand of the periods that the rest of a lot is for.
    """
    if not network.order_cost.any():
        return np.zeros_like(pace), np.zeros_like(pace)
    receiver = network.graph.edges[1]
    order_cost = network.order_cost
    holding = network.holding_cost[receiver]
    usual = economic_lot(order_cost, holding, book.flow.mean[receiver])
    # The lot keeps the textbook's rounding to whole periods as a factor, and so has no jumps.
    rounded = np.where(usual > 0, ratio(book.cycle, usual), 1)
    rounded = np.where(book.cycle > book.flow.mean[receiver], rounded, np.minimum(rounded, 1))
    costs = order_cost[:, None], holding[:, None]
    under = np.minimum(pace, economic_lot(*costs, pace)) / 2
    over = (rounded[:, None] * economic_lot(*costs, after) - after).clip(0)
    return under.astype(np.float32), over.astype(np.float32)


def _kept(
    network: Network, book: Textbook, forecast: Forecast, origins: np.ndarray
) -> tuple[np.ndarray, ...]:
    if np.isnan(book.guard).all():
        return ()
    lead = network.max_in(network.lead_time) * ~np.isnan(book.guard)
    mean, variance = forecast.ahead(origins, 0)
    now = kept_back(book, mean, variance)
    for k in range(1, int(lead.max())):
        more_mean, more_variance = forecast.ahead(origins, k)
        mean = mean + (k < lead)[:, None] * more_mean
        variance = variance + (k < lead)[:, None] * more_variance
    receiver = network.graph.edges[1]
    return now[receiver], kept_back(book, mean, variance)[receiver]


def _column(x: np.ndarray) -> np.ndarray:
    return x.astype(np.float32)[:, None]
