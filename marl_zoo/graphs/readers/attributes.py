"""Validation of the columns of one listing's sites, or of its edges."""

from collections.abc import Sequence
from typing import Any

from marl_zoo.graphs.readers.columns import EDGE_COLUMNS, NODE_COLUMNS, canonical, near_miss, squash
from marl_zoo.graphs.readers.listing import MAX_COLUMNS, Attributes, Listing, Place, show, some
from marl_zoo.graphs.readers.numerals import Numerals


class AttributeReader:
    """Checks the headings once, then turns each record's raw attributes into clean ones."""

    def __init__(self, listing: Listing, kind: str, decimal: str | None) -> None:
        self.listing, self.kind = listing, kind
        self.columns = NODE_COLUMNS if kind == "node" else EDGE_COLUMNS
        records: Sequence[Any] = listing.sites if kind == "node" else listing.edges
        at = 2 if kind == "node" else 3
        places: dict[str, Place] = dict(listing.headings) if records else {}
        for record in records:
            for heading in record[at]:
                if heading not in places:
                    places[heading] = record[0]
        listing.limit(None, len(places), MAX_COLUMNS, "columns")
        self.known = {heading: name for heading in places if (name := canonical(heading))}
        self.others = [heading for heading in places if heading not in self.known]
        for heading, place in places.items():
            self._check_heading(heading, place)
        cells = (record[at].get(heading) for heading in self.known for record in records)
        self.numerals = Numerals(listing, decimal, cells)

    def _check_heading(self, heading: str, place: Place) -> None:
        if heading in self.known:
            if self.known[heading] not in self.columns:
                home = "edge" if self.kind == "node" else "node"
                raise self.listing.error(
                    place,
                    f"{show(heading)} belongs to {home}s, not to {self.kind}s. Move it to the "
                    f"{home} table, or rename it if it means something else.",
                )
            return
        # Beside the real column, a similar heading is no misspelling of it.
        absent = [name for name in self.columns if name not in self.known.values()]
        if meant := near_miss(heading, absent):
            raise self.listing.error(
                place,
                f"unknown column {show(heading)}. Did you mean {meant!r}? "
                "If not, give it a less similar name.",
            )

    def read(self, raw: Attributes, place: Place) -> Attributes:
        clean: Attributes = {}
        for heading, value in raw.items():
            if value is None or (isinstance(value, str) and not value.strip()):
                continue
            name = self.known.get(heading)
            if name is None:
                clean[heading] = self.numerals.scalar(value)
                continue
            column, number = self.columns[name], self.numerals.number(value, place)
            if number is None or not column.accepts(number):
                raise self.listing.error(
                    place,
                    f"{name} must be {column.rule}, not {show(value)}. "
                    f"Correct it, or leave it blank for {column.default:g}.",
                )
            if clean.setdefault(name, number) != number:
                raise self.listing.error(place, f"{name} has two values. Keep one.")
        return clean

    def summary(self) -> list[str]:
        used = [name for name in self.columns if name in self.known.values()]
        lines = [f"{self.kind} columns used: {', '.join(used)}"] if used else []
        if self.others:
            lines.append(f"{self.kind} columns ignored: {some(self.others, 20)}")
        for name in self.columns:
            longer = [other for other in self.others if squash(name) in squash(other)]
            if longer and not any(name in taken for taken in used):
                lines.append(f"{longer[0]} is not read as {name}; rename it if it should be")
        return [f"{self.listing.name}: {line}" for line in lines]
