"""In how many periods a delivery arrives, from a number, a date or a word."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from marl_zoo.errors import InputError
from marl_zoo.files.series.calendars import Calendar, kind_of
from marl_zoo.files.series.quantities import History
from marl_zoo.files.stock.wordlist import Timing, unit_of_time
from marl_zoo.files.tables.dates import Written, is_date, read_days
from marl_zoo.files.tables.numerals import is_blank
from marl_zoo.files.tables.origin import Origin
from marl_zoo.files.tables.stamps import UNITS, parse
from marl_zoo.graphs.headings import squash
from marl_zoo.phrases import show

_WORDS = {
    **dict.fromkeys(("overdue", "late", "pastdue", "delayed", "überfällig"), -1.0),
    **dict.fromkeys(("today", "now", "arrived"), 0.0),
    **dict.fromkeys(("tbd", "tba", "tbc", "unknown", "nat"), math.nan),
}
_DAYS = {"day": 1, "week": 7, "month": 365.25 / 12, "quarter": 365.25 / 4}
_WAIT = re.compile(
    r"(?i)(?:in )?(?P<number>[+\u2212-]?\d{1,4})(?:[.,]0{1,2})? ?(?P<unit>[a-z]*?)"
    r" ?(?P<past>late|overdue|ago)?"
)


@dataclass
class Arrivals:
    """Counts from today: 0 is the period that begins now, and below 0 is overdue.

    Attributes:
        history: the latest sales, whose periods these are.
        today: as the user gave it. Otherwise it is `stated`, the table's own date, or else the
            day after `history`.
    """

    origin: Origin
    history: History | None
    date_order: str | None
    today: date | None = None
    stated: Written | None = None

    def __post_init__(self) -> None:
        self.calendar = self.history.calendar if self.history else None

    def of_cells(self, cells: Sequence[str], lines: Sequence[int], heading: str) -> np.ndarray:
        """[cell], with NaN where it does not say."""
        first_lines: dict[str, int] = {}
        for cell, line in zip(cells, lines, strict=True):
            first_lines.setdefault(cell.strip(), line)
        due: dict[str, float] = {}
        periods = []
        for text, line in first_lines.items():
            if (wait := self._wait(text, line, heading)) is not None:
                due[text] = wait
            elif stamp := parse(text):
                periods.append(Written(stamp, text, line))
            else:
                raise self._unreadable(text, line)
        due |= self._of_periods(periods)
        return np.array([due[cell.strip()] for cell in cells], float)

    def of_headings(self, timings: dict[str, Timing], line: int) -> dict[str, float]:
        """By heading. Unless one is week 0, week 1 is the one that begins now."""
        dated = [Written(it.stamp, heading, line) for heading, it in timings.items() if it.stamp]
        due = self._of_periods(dated)
        first = 0 if any(it.number == 0 for it in timings.values()) else 1
        for heading, timing in timings.items():
            if not timing.stamp:
                wait = timing.number if timing.is_wait else timing.number - first
                due[heading] = self._in_periods(wait, timing.unit, heading, line)
        return due

    def days(self, dates: list[Written]) -> list[int]:
        usual = self.calendar.date_order if self.calendar else None
        return read_days(dates, self.origin, self.date_order, usual).ordinals

    def _wait(self, text: str, line: int, heading: str) -> float | None:
        """None if `text` is no length of time, and no word for one."""
        if is_blank(text):
            return math.nan
        if squash(text) in _WORDS:
            return _WORDS[squash(text)]
        wait = _WAIT.fullmatch(text)
        if not wait:
            return None
        unit = unit_of_time(wait["unit"])
        if not unit and wait["unit"].lower() not in ("", "period", "periods"):
            return None
        if not wait["unit"]:
            word = squash(heading)
            if re.search("date|datum|termin|(?<!in)(day|week)$", word):
                raise self.origin.error(
                    line,
                    f"{show(text)} under {show(heading)} may be a period's number or a wait. Write "
                    "a date, or call the column due if it counts the periods from now.",
                )
            unit = next((unit for unit in UNITS if f"{unit}s" in word), "")
        count = int(wait["number"].replace("\u2212", "-"))
        return self._in_periods(-abs(count) if wait["past"] else count, unit, text, line)

    def _in_periods(self, count: int, unit: str, text: str, line: int) -> float:
        per_year = self.calendar.per_year if self.calendar else None
        if unit and per_year:
            return math.floor(count * _DAYS[unit] * per_year / 365.25 + 1e-9)
        if unit == "day":
            raise self.origin.error(
                line,
                f"{show(text)} is in days, but the run does not know how long its periods are. "
                "Give due in periods.",
            )
        if unit:
            self.origin.note(f"took a period of the run for a {unit}")
        return count

    def _of_periods(self, periods: list[Written]) -> dict[str, float]:
        dates = [it for it in periods if is_date(it.stamp)]
        due = {it.text: self._of_label(it) for it in periods if not is_date(it.stamp)}
        if dates:
            calendar, today = self._present(dates[0])
            for written, day in zip(dates, self.days(dates), strict=True):
                due[written.text] = _periods_until(day, today.toordinal(), calendar)
        return due

    def _of_label(self, written: Written) -> float:
        """Of a period such as 2024-W05, or W53 where the history's periods are numbered."""
        stamp = written.stamp
        if stamp.kind == "number" and stamp.unit and self.history and self.calendar:
            if self.calendar.kind == "number":
                return stamp.first - self.calendar.first - self.history.end
        elif stamp.year:
            calendar, today = self._present(written)
            kind = calendar.kind if stamp.kind == "pair" else kind_of(stamp)
            if kind != "day":
                own = Calendar(kind, 0)
                days = own.days(own.count(stamp))
                if days and days[-1] >= today.toordinal() > days[0]:
                    return 0
                return _periods_until(days.start, today.toordinal(), calendar)
        raise self._unreadable(written.text, written.line)

    def _present(self, needed_by: Written) -> tuple[Calendar, date]:
        after_sales = self.history.next_day if self.history else None
        if after_sales is None or self.calendar is None:
            raise needed_by.error(
                self.origin,
                "is a date, but the run's periods have none. Give due as a number of periods.",
            )
        if self.today:
            return self.calendar, self.today
        today = after_sales
        reason = "the day after the latest sales"
        if self.stated:
            today = date.fromordinal(self.days([self.stated])[0])
            reason = "the table's date"
        self.origin.note(f"due dates count from {today}, {reason}; for another day, set --today")
        return self.calendar, today

    def _unreadable(self, text: str, line: int) -> InputError:
        return self.origin.error(
            line,
            f"due must be a whole number of periods, a date or 'overdue', not {show(text)}. "
            "Correct it, or leave it blank.",
        )


def _periods_until(day: int, today: int, calendar: Calendar) -> int:
    """Periods of one length count from today, and months from the present one."""
    if calendar.kind in ("day", "week"):
        return (day - today) // len(calendar.days(0))
    months = calendar.place_of_day(day) - calendar.place_of_day(today)
    return min(months, -1) if day < today else months
