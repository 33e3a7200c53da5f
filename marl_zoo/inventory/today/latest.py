"""A run's history, forecasts and in-stock flags, continued by newer files."""

import os
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from marl_zoo.errors import InputError
from marl_zoo.files.sales.history import History, read_forecast, read_in_stock, read_newer_sales
from marl_zoo.inventory.inputs import Inputs, supplied_sites
from marl_zoo.inventory.model import Inventory
from marl_zoo.inventory.playback import span
from marl_zoo.ram import require_memory

File = str | os.PathLike[str]
_BYTES_PER_CELL = 100
_LONGEST_GAP = 400  # Periods from the sales to today, or as many as the sales have.


@dataclass(frozen=True)
class Latest:
    """
    Attributes:
        inputs: all that is known. newer: the file of newer sales alone, if there is one.
        today: the present period: the one after the sales, unless the user has named a later day.
    """

    inputs: Inputs
    newer: History | None
    today: int


def read_latest(
    env: Inventory,
    sales: File | None,
    forecast: File | None,
    in_stock: File | None,
    day: str | None,
    notes: list[str],
) -> Latest | None:
    """None for a run without a history. What was read and assumed is added to `notes`."""
    if env.inputs is None:
        for flag, path in {
            "--sales": sales,
            "--forecast": forecast,
            "--in-stock": in_stock,
        }.items():
            if path:
                raise InputError(f"{flag}: this run was trained without a history, and uses none.")
        return None
    sites = supplied_sites(env.sites)
    options = env.reading | {"products": [name for name in env.network.products if name]}
    history = env.inputs.history
    forecasts = env.inputs.forecast
    flags = env.inputs.in_stock
    newer = read_newer_sales(sales, sites, history, **options) if sales else None
    if newer is None:
        last = history.periods[-1]
        notes.append(f"note: the latest sales are those of {last}; --sales gives newer ones.")
    else:
        notes += newer.notes
        if newer.periods:
            notes.append(f"The latest sales are {span(newer.periods)}.")
        unrecorded = range(history.end, newer.start)
        history = _continued(history, newer)
        if unrecorded:  # They say as little of demand as empty shelves do.
            everywhere = np.ones((1, len(unrecorded)), bool)
            flags = overlay(flags, out_of_stock(history, everywhere, unrecorded.start))
    today = _present(history, day)
    if forecast:
        given = read_forecast(forecast, sites, history, **options)
        notes += given.notes
        if not given.start <= today < given.end:
            present = history.calendar.label(today)
            notes.append(f"note: the forecast has no number for the present period, {present}.")
        forecasts = overlay(forecasts, given)
    if in_stock:
        given = read_in_stock(in_stock, sites, history, **options)
        notes += given.notes
        flags = overlay(flags, given)
    return Latest(Inputs(history, forecasts, flags), newer, today)


def overlay(old: History | None, new: History) -> History:
    """From the run's first period on: the numbers of `new`, and elsewhere those of `old`."""
    if old is None:
        return new
    series = list(dict.fromkeys([*old.series, *new.series]))
    end = max(old.end, new.end, 1)
    require_memory(
        f"A table of {len(series):,} series and {end:,} periods",
        len(series) * end * _BYTES_PER_CELL,
        "Check the dates of the newer files.",
    )
    quantity = new.aligned(series, 0, end)
    quantity = np.where(np.isnan(quantity), old.aligned(series, 0, end), quantity)
    periods = [old.calendar.label(place) for place in range(end)]
    return History(periods, series, quantity, [], 0, old.calendar, {**old.units, **new.units})


def out_of_stock(history: History, where: np.ndarray, start: int = 0) -> History:
    """In-stock flags of 0 where[series or 1, period from `start`], which say nothing elsewhere."""
    quantity = np.broadcast_to(np.where(where, 0, np.nan), (len(history.series), where.shape[1]))
    periods = history.periods[start : start + where.shape[1]]
    return History(periods, history.series, quantity, [], start, history.calendar)


def _present(history: History, day: str | None) -> int:
    if day is None or history.next_day is None:
        return history.end
    try:
        place = history.calendar.place_of_day(date.fromisoformat(day).toordinal())
    except ValueError:
        raise InputError(f"--today must be a date such as 2024-04-15, not {day!r}.") from None
    if place > history.end + max(history.end, _LONGEST_GAP):
        raise InputError(f"--today {day} is long after the latest sales, of {history.periods[-1]}.")
    return max(place, history.end)


def _continued(history: History, newer: History) -> History:
    """It ends with `newer`, whose series lose what the history had for the same periods."""
    if newer.end <= 0:
        raise InputError(f"--sales: all its periods lie before the history's {history.periods[0]}.")
    joined = overlay(history, newer)
    first = max(newer.start, 0)
    quantity = joined.quantity[:, : newer.end]
    listed = set(newer.series)
    rows = [row for row, pair in enumerate(joined.series) if pair in listed]
    series = [joined.series[row] for row in rows]
    quantity[rows, first:] = newer.aligned(series, first, newer.end - first)
    return replace(joined, periods=joined.periods[: newer.end], quantity=quantity)
