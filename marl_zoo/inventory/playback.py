"""Demand that is played back from a sales history."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from marl_zoo.errors import InputError, require_count
from marl_zoo.inventory.demand import Demand, Moments
from marl_zoo.inventory.network import Network
from marl_zoo.inventory.textbook import Textbook
from marl_zoo.tensors.noise import Noise
from marl_zoo.tracing.watch import Unwatched

LEAST_TRAINING = 8
LEAST_HELD_OUT = 2
_BY_CHANCE = 1e-3  # A silence before the first sale that is less likely than this is a late start.


class Tape(NamedTuple):
    """What episodes play. Step t of one that starts at column c plays column c + t.

    Attributes:
        sales: [agent, column]. starts: an episode starts at one of that many first columns.
        recent: [average, agent, column]. outlook: [table, edge, column]. Both may be empty, and
            have a column for the step after the last.
        shuffled: [agent], those that play a random one of the columns `drawn` instead; or None.
    """

    sales: np.ndarray
    recent: np.ndarray = np.zeros(0)
    outlook: np.ndarray = np.zeros(0)
    starts: int = 1
    shuffled: np.ndarray | None = None
    drawn: range = range(1)


class Recorded(ABC, Unwatched):
    """A history on a network's agents. Only its first `training` periods are ever measured.

    Attributes:
        past: [agent, training period], the demand that training plays.
        selling: likewise, False before a late start.
        fitting: the periods on which the policy trains. Any later training periods test it.
        mean, whole, averages, follows, forecasts: as in `Demand`.
    """

    network: Network
    periods: list[str]
    training: int
    fitting: range
    past: np.ndarray
    selling: np.ndarray
    mean: np.ndarray
    whole: np.ndarray
    follows: np.ndarray
    averages = 0
    forecasts = False

    @abstractmethod
    def windows(self, book: Textbook, horizon: int, warm_up: int) -> Tape:
        """For training's episodes."""

    @abstractmethod
    def replay(self, book: Textbook, time: np.ndarray, scale: float) -> Tape:
        """These periods once, with the demand times `scale`. Those below 0 are a warm-up."""


class Playback(Demand):
    """All sites play the same period, so that promotions and seasons keep their correlation.

    With no tape it only describes the demand.
    """

    _sales: Tensor
    _recent: Tensor
    _outlook: Tensor
    _row: Tensor
    _link: Tensor
    _shuffled: Tensor

    def __init__(self, sales: Recorded, tape: Tape | None = None) -> None:
        super().__init__()
        self.sales = sales
        self.graph = sales.network.graph
        self.mean = sales.mean
        self.most = np.full(len(self.mean), np.inf)
        self.whole = sales.whole
        self.averages = sales.averages
        self.follows = sales.follows
        self.forecasts = sales.forecasts
        if tape is None:
            return
        self._starts = tape.starts
        self._drawn = tape.drawn
        self._shuffles = tape.shuffled is not None
        links = tape.outlook.shape[1] if len(tape.outlook) else 0
        self.register_tables(_sales=tape.sales, _recent=tape.recent, _outlook=tape.outlook)
        self.register_columns(_row=np.arange(len(tape.sales)), _link=np.arange(links))
        if tape.shuffled is not None:
            self.register_columns(_shuffled=tape.shuffled)

    def moments(self, below: sp.csr_array) -> Moments:
        sales = self.sales
        counted = (below @ (sales.selling * (self.mean > 0)[:, None].astype(np.float32))) > 0
        counted |= ~counted[:, -2, None]  # A deviation needs two periods.
        return Moments(below @ self.mean, (below @ sales.past).std(1, ddof=1, where=counted))

    def cursor(self, noise: Noise) -> Tensor:
        return _one_of(self._starts, noise)

    def forward(self, cursor: Tensor, t: int, noise: Noise) -> Tensor:
        column = cursor + t
        if self._shuffles:
            drawn = self._drawn.start + _one_of(len(self._drawn), noise)
            column = torch.where(self._shuffled, drawn, column)
        return self._sales[self._row, column.long()]

    def recent(self, cursor: Tensor, t: int) -> tuple[Tensor, ...]:
        return tuple(table[self._row, (cursor + t).long()] for table in self._recent)

    def outlook(self, cursor: Tensor, t: int) -> tuple[Tensor, ...]:
        if not self.forecasts:
            return ()
        column = (self.graph.at_receiver(cursor) + t).long()
        return tuple(table[self._link, column] for table in self._outlook)


def _one_of(count: int, noise: Noise) -> Tensor:
    """[agent, batch]: a whole number below `count`, the same for all agents."""
    return (noise.uniform(shared=True) * count).floor().clamp(max=count - 1)


def training_periods(periods: int, holdout: int | None) -> int:
    held = max(periods // 4, LEAST_HELD_OUT) if holdout is None else holdout
    training = periods - require_count("holdout", held, 0)
    if training < LEAST_TRAINING:
        raise InputError(
            f"The history is too short: of its {periods:,} period(s), {held:,} are held out "
            f"(env.holdout), and training needs at least {LEAST_TRAINING} more."
        )
    if 0 < held < LEAST_HELD_OUT:
        raise InputError(f"holdout must be 0, or at least {LEAST_HELD_OUT} to give an interval.")
    return training


def late_starts(sold: np.ndarray) -> np.ndarray:
    """[agent]: the first period of sold[agent, period], or 0 if chance explains the wait for it."""
    first = sold.argmax(1)
    rate = np.maximum(sold.sum(1) - 1, 0) / (sold.shape[1] - first)
    return np.where((1 - rate) ** first < _BY_CHANCE, first, 0)


def repeated(past: np.ndarray, start: np.ndarray) -> np.ndarray:
    """past[agent, period], with its periods from start[agent] on repeated over those before."""
    since = start[:, None]
    periods = past.shape[1]
    return np.take_along_axis(past, since + (np.arange(periods) - since) % (periods - since), 1)


def medians(past: np.ndarray, start: np.ndarray) -> np.ndarray:
    """[agent]: of the numbers in past[agent, period] from start[agent] on, or 0."""
    known = np.where(np.arange(past.shape[1]) >= start[:, None], past, np.nan)
    rows = ~np.isnan(known).all(1)
    result = np.zeros(len(past))
    result[rows] = np.nanmedian(known[rows], 1)
    return result


def fold(time: np.ndarray, periods: int) -> np.ndarray:
    """Past either end of the periods, time runs back on itself, and so demand makes no jump."""
    return periods - 1 - np.abs(time % (2 * periods - 2) - periods + 1)


def span(periods: list[str]) -> str:
    return f"{len(periods):,} periods, {periods[0]} to {periods[-1]}"
