"""Consecutive periods: what they are called, and which days they hold."""

import re
from calendar import month_abbr
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

from marl_zoo.errors import InputError
from marl_zoo.files.tables.stamps import Stamp, day_number, parse

_PER_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12, "month name": 12, "quarter": 4}
_LAST_DAY = date.max.toordinal()


@dataclass(frozen=True)
class Calendar:
    """The period at `place` has the count `first + step * place`.

        kind          a count is                       a label is like
        number        the number itself                40
        month name    1 for January                    Jan
        day           the date's ordinal               2024-01-29
        week          weeks since the year 1           2024-W05
        month         12 * year + month - 1            2024-01
        quarter       4 * year + quarter - 1           2024-Q1

    So weeks that are known by a date are of the kind "day", with a step of 7.

    Attributes:
        noun: what the table calls numbered periods.
        long_years: those that have a week 53 in the table, but not by ISO 8601.
        date_order: "dmy" or "mdy", if the table's dates needed one.
        dated_by_end: whether a period's date is its last day, as under "week ending".
        open_days: where days were summed into periods, the weekdays that have sales, from 0 for
            Monday. It is empty where they were not, and None where that is not known.
    """

    kind: str
    first: int
    step: int = 1
    noun: str = "period"
    long_years: Sequence[int] = ()
    date_order: str | None = None
    dated_by_end: bool = False
    open_days: Sequence[int] | None = ()

    @staticmethod
    def of(labels: Sequence[str]) -> "Calendar":
        """The calendar whose first periods have these labels."""
        stamps = [_labelled(label) for label in labels]
        if not stamps:
            raise InputError("A history needs at least one period.")
        calendar = Calendar(kind_of(stamps[0]), 0, open_days=None).with_weeks_of(stamps)
        first, *later = map(calendar.count, stamps[:2])
        return replace(calendar, first=first, step=max(later[0] - first, 1) if later else 1)

    @property
    def is_dated(self) -> bool:
        return self.kind not in ("number", "month name")

    @property
    def unit(self) -> str:
        """What a period is, in a word or two."""
        if self.kind == "number":
            return self.noun
        unit = self.kind.removesuffix(" name")
        step = self.step
        if unit == "day" and step % 7 == 0:
            unit = "week"
            step = step // 7
        return unit if step == 1 else f"{step}-{unit} period"

    @property
    def per_year(self) -> float | None:
        """How many periods a year has, if that is known."""
        counts = _PER_YEAR.get(self.noun if self.kind == "number" else self.kind)
        return None if counts is None else counts / self.step

    def starting_at(self, place: int) -> "Calendar":
        return replace(self, first=self.first + self.step * place)

    def with_weeks_of(self, stamps: Sequence[Stamp]) -> "Calendar":
        """This calendar, with a week 53 in each year for which `stamps` have one."""
        years = {stamp.year for stamp in stamps if stamp.kind == "week" and stamp.first == 53}
        added = {year for year in years if date(year, 12, 28).isocalendar().week < 53}
        return replace(self, long_years=tuple(sorted({*self.long_years, *added})))

    def count(self, stamp: Stamp) -> int:
        """Of a stamp of this calendar's kind."""
        if self.kind == "day":
            return day_number(stamp.year, stamp.first, stamp.second)
        if self.kind == "week":
            # Week 0 is the end of the last week of the year before.
            return self._first_week(stamp.year) + stamp.first - 1
        if self.is_dated:
            return int(_PER_YEAR[self.kind]) * stamp.year + stamp.first - 1
        return stamp.first

    def label(self, place: int) -> str:
        count = self.first + self.step * place
        if self.kind == "day":
            return str(_date(count))
        if self.kind == "week":
            year, week = self._year_and_week(count)
            return f"{year}-W{week:02}"
        if self.kind == "month":
            return f"{count // 12}-{count % 12 + 1:02}"
        if self.kind == "quarter":
            return f"{count // 4}-Q{count % 4 + 1}"
        return month_abbr[(count - 1) % 12 + 1] if self.kind == "month name" else str(count)

    def first_day(self, place: int) -> date | None:
        """None if the periods have no dates."""
        count = self.first + self.step * place
        if self.kind == "day":
            return _date(count - self.step + 1 if self.dated_by_end else count)
        if self.kind == "week":
            year, week = self._year_and_week(count)
            return _date(date.fromisocalendar(year, 1, 1).toordinal() + 7 * (week - 1))
        if not self.is_dated:
            return None
        year, month = divmod(count if self.kind == "month" else 3 * count, 12)
        return date(min(max(year, 1), 9999), month + 1, 1)

    def days(self, place: int) -> range:
        """The ordinals of a period's days, or none if it has no dates."""
        start = self.first_day(place)
        end = self.first_day(place + 1)
        return range(start.toordinal(), end.toordinal()) if start and end else range(0)

    def place_of_day(self, day: int) -> int:
        """The place of the period that holds the day with this ordinal."""
        when = date.fromordinal(day)
        if self.kind == "day":
            count = day + self.step - 1 if self.dated_by_end else day
        elif self.kind == "week":
            year, week, _ = when.isocalendar()
            count = self._first_week(year) + week - 1
        else:
            month = 12 * when.year + when.month - 1
            count = month if self.kind == "month" else month // 3
        return (count - self.first) // self.step

    def _first_week(self, year: int) -> int:
        """The count of the year's week 1."""
        by_iso = date.fromisocalendar(year, 1, 1).toordinal() // 7
        return by_iso + sum(long < year for long in self.long_years)

    def _year_and_week(self, count: int) -> tuple[int, int]:
        year = min(_date(7 * count).year + 1, 9999)
        while year > 1 and self._first_week(year) > count:
            year -= 1
        return year, count - self._first_week(year) + 1


def kind_of(stamp: Stamp) -> str:
    """The kind of calendar that has such periods."""
    if stamp.kind in ("date", "either"):
        return "day"
    return "month name" if stamp.unit == "month name" else stamp.kind


def _labelled(label: str) -> Stamp:
    if re.fullmatch(r"-?[0-9]+", label):
        return Stamp("number", 0, int(label))
    stamp = parse(label)
    if stamp is None:
        raise InputError(f"{label!r} is not the name of a period.")
    return stamp._replace(kind="month") if stamp.kind == "pair" else stamp


def _date(ordinal: int) -> date:
    return date.fromordinal(min(max(ordinal, 1), _LAST_DAY))
