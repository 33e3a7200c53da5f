"""Rows of cells, and which of them are comments."""

import re
from collections.abc import Container, Iterable

from marl_zoo.graphs.readers import headers
from marl_zoo.graphs.readers.headers import HEADER_ROWS
from marl_zoo.graphs.readers.listing import Listing, show, some
from marl_zoo.graphs.readers.numerals import is_number

# A line or row number, and its cells without surrounding spaces.
Row = tuple[int, list[str]]

SHEET_ERRORS = {"#N/A", "#REF!", "#NAME?", "#VALUE!", "#DIV/0!", "#NUM!", "#NULL!"}
TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|gesamtergebnis|zwischensumme):?",
    re.IGNORECASE,
)
# A ruler, a Markdown fence, or the count of rows with which a database signs off.
DECORATION = re.compile(
    r"[-=_*~+:|\u2500-\u257f ]{2,}|(```|~~~)\w*|[(\[]?\d+ rows?\b[\w ().]*[)\]]?", re.IGNORECASE
)
_UNIT = re.compile(r"|-|\(.*\)|\[.*\]|units?:?|text|string", re.IGNORECASE)


class Quoted(str):
    """A cell that was in quotes, so that a leading # does not make a comment of it."""


def filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def is_decoration(cells: list[str]) -> bool:
    """Whether a row only frames the table."""
    return all(DECORATION.fullmatch(cell) for cell in cells if cell)


def is_total(cell: str, names: Container[str]) -> bool:
    """Whether `cell` is no name but "Total", or a name and "Total", as a pivot table has it."""
    name, _, last = cell.rpartition(" ")
    subtotal = name in names and TOTAL.fullmatch(last)
    return cell not in names and bool(subtotal or TOTAL.fullmatch(cell))


def is_units(cells: list[str], keys: Iterable[int]) -> bool:
    """Whether the row under a header has neither a number nor, in the columns `keys`, a name."""
    named = any(not _UNIT.fullmatch(cells[i]) for i in keys if i < len(cells))
    return not named and not any(map(is_number, cells))


def without_comments(rows: list[Row], listing: Listing, sites: set[str], edges: bool) -> list[Row]:
    """Drop comments, but keep a header behind a # and rows that start with a name such as #3."""
    marked = {
        line: cells
        for line, cells in rows
        if cells[0][:1] == "#" and not isinstance(cells[0], Quoted) and cells[0] not in SHEET_ERRORS
    }
    if not marked:
        return rows
    data = [row for row in rows if row[0] not in marked]
    names = sites | {cell for _, cells in rows for cell in cells[1:2]} if edges else sites
    plain = {cell for _, cells in data for cell in cells[:2]} if edges else sites

    def is_header(cells: list[str]) -> bool:
        if edges:
            return headers.is_edge_header(cells)
        return headers.node_heading_count(cells, listing.vocabulary) > 1

    has_header = any(is_header(cells) for _, cells in data[:HEADER_ROWS])
    first_line, first = data[0] if data else (0, [])
    kept, doubtful = [], []
    for line, cells in marked.items():
        bare = [cells[0].lstrip("# "), *cells[1:]]
        bare = bare[1:] if listing.delimiter == " " and not bare[0] else bare
        if not has_header and line < first_line and len(bare) == len(first) and is_header(bare):
            kept.append((line, bare))
            has_header = True
        elif cells[0] in names and cells[0] != "#":
            kept.append((line, cells))
        elif re.match(r"#\d", cells[0]) and filled(cells) > 1 and edges:
            if bare[0] in plain or cells[1].isdigit():
                raise listing.error(
                    line,
                    f"{show(cells[0])} may be a name or start a comment. "
                    "Put the name in quotes, or a space after the #.",
                )
            kept.append((line, cells))
        elif cells[0][1:2].strip("# ") and 1 < filled(cells) <= len(first):
            doubtful.append(str(line))
    if doubtful:
        listing.note(
            f"skipped as a comment, though shaped like data: {listing.unit} {some(doubtful)}"
        )
    return sorted(data + kept, key=lambda row: row[0]) if kept else data
