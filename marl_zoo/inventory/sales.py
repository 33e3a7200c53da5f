"""A sales history on a network's agents, with the forecasts that the levels follow."""

from typing import NamedTuple

import numpy as np

from marl_zoo.inventory.arrays import ratio
from marl_zoo.inventory.forecasting.cycles import Cycle, cycles
from marl_zoo.inventory.forecasting.forecaster import Forecast, Forecaster, first_origin
from marl_zoo.inventory.forecasting.outliers import outliers
from marl_zoo.inventory.inputs import Inputs, end_of, on_agents
from marl_zoo.inventory.network import Network
from marl_zoo.inventory.outlook import Outlook, outlook
from marl_zoo.inventory.patterns import patterned
from marl_zoo.inventory.playback import Recorded, Tape, fold, late_starts, medians, repeated, span
from marl_zoo.inventory.smoothing import smoothed
from marl_zoo.inventory.textbook import Textbook

_LEAST_IN_STOCK = 0.5  # The share of a period from which its sales are scaled up to all of it.
_JUST_LAUNCHED = 2  # A first sale in this many last periods is too new to show a rate.
_LARGE_LAUNCH = 5  # Times the median sale.
_TESTING_PART = 4  # Of the training periods, the last such part tests the policy against the rule.
_FAINT = 0.02  # The deviation of a seasonal index that training can do without.
_MOST_RESEASONED = 5  # A sale that stands in for another period's is scaled by at most this.


class Observed(NamedTuple):
    """Each [agent, period].

    Attributes:
        sales: NaN where they say nothing of demand.
        absent: where that is because the history has no row, and `missing` is "unknown".
    """

    sales: np.ndarray
    absent: np.ndarray


class Sales(Recorded):
    """What was assumed is added to the notes of the network's graph.

    Args:
        forecasts: False keeps the levels fixed.

    Attributes:
        shuffled: [agent], whether training plays its product's periods in a random order.
    """

    def __init__(
        self, network: Network, inputs: Inputs, training: int, missing: str, *, forecasts: bool
    ) -> None:
        self.network = network
        self.inputs = inputs
        self.periods = list(inputs.history.periods)
        self.training = training
        self.forecasts = forecasts
        self.follows = np.zeros(network.graph.agents, bool)
        self._missing = missing

        written = on_agents(network, inputs.history, training)
        written[on_agents(network, inputs.in_stock, training) < _LEAST_IN_STOCK] = np.nan
        self.whole = np.bincount(network.product, (written % 1 > 0).any(1)) == 0
        self._start = _starts(written)
        self._median = medians(written, self._start)

        observed = self.observe(inputs, training)
        given = self._given(inputs, training)
        self.forecaster = Forecaster(observed.sales, network.product, self._cycles(training))
        self._trained = self.forecaster.follow(observed.sales, self._cycles(training), given)
        self.past = self._filled(self._trained.sales, observed.absent, self._trained)
        self.selling = np.logical_or.accumulate(~np.isnan(observed.sales), 1)
        self.selling[:, -1] = True
        self.mean = self.past.mean(1, where=self.selling, dtype=float).clip(0)
        if inputs.forecast and training == len(self.periods):  # A launch has only its forecast.
            planned = self._given(inputs, end_of(inputs.forecast))
            planned_mean = ratio(np.nansum(planned, 1), (planned > 0).sum(1))
            self.mean = np.where(self.mean > 0, self.mean, planned_mean)

        self.fitting = range(training)  # Two fixed levels can learn little by heart.
        if forecasts:
            first = self.forecaster.settled
            testing = max((training - first) // _TESTING_PART, 2)
            self.fitting = range(first, training - testing)
        ordered = patterned(self.past, self.selling, network.product)[network.product]
        # A season, or a forecast of one's own, belongs to its periods.
        timed = (self._trained.index().std(1) > _FAINT) | ~np.isnan(given).all(1)
        self.shuffled = ~ordered & (np.bincount(network.product, timed) == 0)[network.product]
        self._describe(observed)

    def observe(self, inputs: Inputs, periods: int) -> Observed:
        """The first periods of these inputs, which begin where the run's history does."""
        sales = on_agents(self.network, inputs.history, periods)
        in_stock = np.nan_to_num(on_agents(self.network, inputs.in_stock, periods), nan=1)
        time = np.arange(periods)
        recorded = (time >= self._start[:, None]) & (time < inputs.history.end)
        counts = recorded & (in_stock >= _LEAST_IN_STOCK)
        if self._missing == "zero":
            sales = np.nan_to_num(sales)
        scaled = np.where(counts, ratio(sales, in_stock), np.nan)
        return Observed(scaled.astype(np.float32), counts & np.isnan(sales))

    def follow(self, inputs: Inputs, sales: np.ndarray) -> Forecast:
        """The fitted forecaster through sales[agent, period], with the inputs' own forecasts."""
        given = self._given(inputs, end_of(inputs.forecast))
        return self.forecaster.follow(sales, self._cycles(sales.shape[1]), given)

    def outlook(self, book: Textbook, forecast: Forecast, origins: np.ndarray) -> Outlook:
        return outlook(self.network, book, forecast, origins, self._correlation(book), self.whole)

    def windows(self, book: Textbook, horizon: int, warm_up: int) -> Tape:
        """A random window of the fitting periods, which goes round if it is longer than they.

        Where a product's sales have no pattern, a policy would only learn by heart when its
        promotions came. So that product plays random periods.
        """
        first = self.fitting.start
        length = len(self.fitting)
        counted = horizon - warm_up
        starts = length - counted + 1 if counted <= length else length
        since = np.arange(starts + horizon) - warm_up
        time = first + np.where(since < 0, since, since % length)
        past = smoothed(self.past[:, : self.fitting.stop], self.whole[self.network.product])
        played = past[:, fold(time, self.fitting.stop)]
        tables = self._tables(book, self._trained, time)
        if not self.shuffled.any():
            return Tape(played, outlook=tables, starts=starts)
        drawn = range(len(time), len(time) + self.fitting.stop)
        start = np.where(self._start < self.fitting.stop, self._start, 0)
        played = np.hstack([played, repeated(past, start)])
        return Tape(played, outlook=tables, starts=starts, shuffled=self.shuffled, drawn=drawn)

    def replay(self, book: Textbook, time: np.ndarray, scale: float) -> Tape:
        """Held-out sales are played as they were recorded, outliers and all."""
        forecast = self._trained
        demand = self.past
        if time[-1] >= self.training or scale != 1:
            observed = self.observe(self.inputs, len(self.periods))
            forecast = self.follow(self.inputs, observed.sales * np.float32(scale))
            later = self._filled(observed.sales, observed.absent, forecast)[:, self.training :]
            demand = scale * np.hstack([self.past, later])
        played = demand[:, np.where(time < 0, fold(time, self.training), time)]
        return Tape(played, outlook=self._tables(book, forecast, np.append(time, time[-1])))

    def _tables(self, book: Textbook, forecast: Forecast, time: np.ndarray) -> np.ndarray:
        """[table, edge, time].

        The first periods borrow the first sound forecast. Those that training shuffles have no
        order, and all share the forecast at their end.
        """
        if not self.forecasts:
            return np.zeros(0)
        own = time.clip(first_origin(self.training))
        shared = time.clip(self.fitting.stop)
        origins = np.union1d(own, shared)
        shuffled = self.shuffled[self.network.graph.edges[1], None]
        column = np.where(shuffled, *(np.searchsorted(origins, x) for x in (shared, own)))
        tables = self.outlook(book, forecast, origins).tables()
        return np.stack([np.take_along_axis(x.astype(np.float32), column, 1) for x in tables])

    def _correlation(self, book: Textbook) -> np.ndarray:
        """[agent]: the variance of its echelon's errors in training, over the sum of its sites'."""
        origins = np.arange(self.forecaster.settled, self.training)
        mean, _ = self._trained.ahead(origins, 0)
        error = np.nan_to_num(self._trained.sales[:, origins] - mean).astype(float)
        apart = book.below.power(2) @ (error**2).sum(1)
        return np.where(apart > 0, ratio(((book.below @ error) ** 2).sum(1), apart), 1)

    def _filled(self, sales: np.ndarray, absent: np.ndarray, forecast: Forecast) -> np.ndarray:
        """sales[agent, period] with no gaps, as a simulation needs them.

        An absent row takes the median. Any other gap replays the periods before it, backwards and
        in its own season, so that it has their scatter. Before the first sale there is nothing.
        """
        time = np.arange(sales.shape[1])
        last = np.maximum.accumulate(np.where(np.isnan(sales), -1, time), 1)
        filled = np.where(absent, self._median[:, None], sales)
        agent, t = np.nonzero(np.isnan(filled) & (last >= 0))
        source = last[agent, (2 * last[agent, t] + 1 - t).clip(0)]
        source = np.where(source < 0, last[agent, t], source)
        index = forecast.index()
        growth = np.minimum(index[agent, t] / index[agent, source], _MOST_RESEASONED)
        filled[agent, t] = sales[agent, source].clip(0) * growth
        whole = self.whole[self.network.product, None] & ~absent
        # Only what was made up or scaled here is rounded, and never a held-out fraction.
        made_up = np.isnan(sales) | (time < self.training)
        return np.nan_to_num(np.where(whole & made_up, filled.round(), filled))

    def _given(self, inputs: Inputs, periods: int) -> np.ndarray:
        known = min(periods, end_of(inputs.forecast))
        return on_agents(self.network, inputs.forecast, known).clip(0).astype(np.float32)

    def _cycles(self, periods: int) -> list[Cycle]:
        calendar = self.inputs.history.calendar
        return cycles(periods, calendar.per_year, calendar.first_day(0))

    def _describe(self, observed: Observed) -> None:
        network = self.network
        forecaster = self.forecaster
        network.note(self._start > 0, "sales start late, and are measured from the first.")
        doubtful = outliers(observed.sales, self._trained.sales)
        if doubtful.any():
            period = self.periods[doubtful[doubtful.any(1).argmax()].argmax()]
            network.note(
                doubtful.any(1),
                f"a sale or return far beyond the usual ({period}) is cut down as an outlier.",
            )
        if not self.forecasts:
            return
        sells = self.past.any(1)
        rate = np.median(forecaster.rate[sells]) if sells.any() else 0
        lengths = dict.fromkeys(str(index.cycle.length) for index in self._trained.indices)
        season = f"a season of {' and of '.join(lengths)} periods" if lengths else "no season"
        seasonal = np.unique(network.product[sells & forecaster.seasonal])
        if 0 < len(seasonal) < len(network.products):
            season += f" in {len(seasonal):,} of {len(network.products):,} products"
        fitting = self.periods[self.fitting.start : self.fitting.stop]
        network.graph.notes.append(
            f"Forecasts give the newest period a weight of {rate:.2g}, and find {season}. The "
            f"policy learns on {span(fitting)}; the other {self.training - self.fitting.stop:,} "
            "training periods after those test it against the tuned rule."
        )


def _starts(sales: np.ndarray) -> np.ndarray:
    """[agent]: the period in which selling began, given sales[agent, period].

    A very recent first sale is a launch, unless it is small and most series sell rarely.
    """
    sold = sales > 0
    start = late_starts(sold)
    first = sold.argmax(1)
    recent = first >= sold.shape[1] - _JUST_LAUNCHED
    older = sold.any(1) & ~recent
    if recent.any() and older.any() and np.median(sold[older].mean(1)) < 0.5:
        recent &= np.nansum(sales, 1) > _LARGE_LAUNCH * np.median(sales[sold])
    return np.where(recent, first, start)
