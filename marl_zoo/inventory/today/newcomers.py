"""Site-products that a run knows nothing of, and an environment that does."""

import numpy as np

from marl_zoo.files.sales.history import History
from marl_zoo.inventory.model import Inventory
from marl_zoo.inventory.today.latest import Latest, out_of_stock, overlay

Series = tuple[str, str | None]


def newcomers(run: Inventory, latest: Latest) -> list[Series]:
    """The series with no sales in training, but some since, or a forecast of some."""
    history = latest.inputs.history
    forecast = latest.inputs.forecast
    selling = _any_above_zero(history, 0)
    if forecast:
        selling += _any_above_zero(forecast, latest.today)
    selling = list(dict.fromkeys(selling))
    agent = run.network.find(selling)
    new = (agent < 0) | (run.demand.mean[agent] == 0)
    return [selling[k] for k in np.flatnonzero(new)]


def refitted(run: Inventory, latest: Latest, new: list[Series]) -> Inventory:
    """The run's network, with forecasts and rules that are fitted on all that is known today."""
    history = latest.inputs.history
    # A new series is measured from its first sale, and exists even if it has had none.
    sold = history.aligned(new, 0, history.end)
    before = ~np.logical_or.accumulate(sold > 0, 1)
    launches = History(history.periods, new, np.where(before, 0, sold), [], 0, history.calendar)
    return Inventory(
        run.sites,
        history=overlay(history, launches),
        forecast=latest.inputs.forecast,
        in_stock=overlay(latest.inputs.in_stock, out_of_stock(launches, before)),
        holdout=0,
        missing=run.missing,
    )


def _any_above_zero(table: History, first: int) -> list[Series]:
    above = (table.quantity[:, max(first - table.start, 0) :] > 0).any(1)
    return [table.series[row] for row in np.flatnonzero(above)]
