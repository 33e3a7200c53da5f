"""Turns rows of cells, from text or from a sheet, into sites or edges."""

import re
import sys
from collections.abc import Iterator

from marl_zoo.graphs.headings import near_miss
from marl_zoo.graphs.readers import headers
from marl_zoo.graphs.readers.headers import HEADER_ROWS
from marl_zoo.graphs.readers.listing import MAX_COLUMNS, Attributes, Listing, counted, show, some
from marl_zoo.graphs.readers.numerals import is_number
from marl_zoo.graphs.readers.rows import SHEET_ERRORS, Row, filled, without_comments
from marl_zoo.graphs.readers.text import site_name

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt):?", re.IGNORECASE)
_ADD_HEADER = "Start the table with a header that has the columns source and target."


def read_edge_table(rows: list[Row], listing: Listing) -> None:
    rows = without_comments(rows, listing, set(), edges=True)
    found = [i for i, (_, cells) in enumerate(rows[:HEADER_ROWS]) if headers.is_edge_header(cells)]
    if found:
        # A title such as "Routes from plants to shops" qualifies too, but has its own width.
        top = min(found, key=lambda i: listing.delimiter == " " and _width_changes(rows, i))
        sources, targets = headers.end_columns(rows[top][1])
        if len(sources) > 1 or len(targets) > 1:
            rivals = some(rows[top][1][i] for i in sources + targets)
            raise listing.error(
                rows[top][0],
                f"more than two of {rivals} could be the ends of an edge. Rename the others.",
            )
        ends = sources[0], targets[0]
    else:
        top = next((i for i, (_, cells) in enumerate(rows) if filled(cells) > 1), -1)
        if top < 0:
            raise listing.error(None, f"no row names two sites. {_ADD_HEADER}")
        loose = headers.loose_end_columns(rows[top][1])
        if loose and _stands_apart(rows[top:], *loose):
            ends = loose
            listing.note(f"edges run from {' to '.join(rows[top][1][i] for i in ends)}")
        else:
            rows, ends = [_missing_header(rows, top, listing), *rows], (0, 1)
            top = 0
    alone = []
    for line, cells, data in _records(rows, top, ends, listing):
        source, target = _name(cells[ends[0]], listing, line), cells[ends[1]]
        if target or data:
            listing.edges.append((line, source, _name(target, listing, line), data, False))
        else:
            alone.append((line, source))
    if alone:
        _add_lone_sites(alone, listing)


def read_node_table(rows: list[Row], listing: Listing, sites: set[str]) -> None:
    """`sites`, the names that the edges use, tell a header from data and an id from a label."""
    rows = without_comments(rows, listing, sites, edges=False)
    scores = []
    for _, cells in rows[:HEADER_ROWS]:
        scores.append(headers.node_heading_count(cells, listing.vocabulary, sites))
        if scores[-1] < 2 and not sites.isdisjoint(cells):
            scores[-1] = 0
            break
    if not rows:
        raise listing.error(None, "there are no sites. List one in each row.")
    top = scores.index(max(scores))
    if not scores[top]:
        if any(filled(cells) > 1 for _, cells in rows):
            raise listing.error(
                rows[0][0],
                "no header says what the columns are. Add one such as node,stock,demand.",
            )
        rows = [(0, ["node"]), *rows]
    line, header = rows[top]
    listing.limit(line, len(header), MAX_COLUMNS, "columns")
    if headers.is_edge_header(header):
        raise listing.error(line, "this is an edge table, where the node table was expected.")

    def merit(i: int) -> tuple[bool, int, bool]:
        matches = len(sites.intersection(c[i] for _, c in rows[top + 1 :] if i < len(c)))
        named = headers.is_name_heading(header[i])
        return named and matches > 0, matches, named

    canonical = listing.vocabulary.canonical
    column = max((i for i, h in enumerate(header) if not canonical(h)), key=merit, default=None)
    if column is None:
        raise listing.error(line, "no column names the sites. Add one called node.")
    for line, cells, data in _records(rows, top, (column,), listing):
        name = _name(cells[column], listing, line)
        if name not in sites and _TOTAL.fullmatch(name):
            raise listing.error(line, f"{show(name)} looks like a row of totals. Delete the row.")
        listing.sites.append((line, name, data))
    if alone := [show(name) for _, name, _ in listing.sites if name not in sites]:
        listing.note(f"{counted(len(alone), 'site')} with no edge: {some(alone)}")


def _missing_header(rows: list[Row], top: int, listing: Listing) -> Row:
    """A header for a table without one, unless its first rows look like a header or a title."""
    line, first = rows[top]
    rest = [cells for _, cells in rows[top + 1 : top + HEADER_ROWS] if filled(cells) > 1]

    def text_above_numbers(i: int) -> bool:
        below = [cells[i] for cells in rest if i < len(cells) and cells[i]]
        return bool(below) and not is_number(first[i]) and all(map(is_number, below))

    canonical, names = listing.vocabulary.canonical, listing.vocabulary.names("edge")
    if any(canonical(cell) or near_miss(cell, names) for cell in first[2:100]) or (
        _stands_apart(rows[top:], 0, 1)
        and (
            any(headers.end_columns(first))
            or headers.node_heading_count(first, listing.vocabulary) > 1
            or any(text_above_numbers(i) for i in range(min(len(first), 100)) if first[i])
        )
    ):
        raise listing.error(
            line,
            f"{some(map(show, first))} looks like a header or title, but does not name the two "
            "ends of an edge. Call those columns source and target, in a header row.",
        )
    if top and _stands_apart([(0, [rows[0][1][0]] * 2), *rows[top:]], 0, 1):
        raise listing.error(
            rows[0][0], f"{show(rows[0][1][0])} may be a title or a site. {_ADD_HEADER}"
        )
    if listing.delimiter == " ":
        for number, cells in rows:
            if len(cells) not in (1, len(first)) or not all(map(is_number, cells[2:])):
                raise listing.error(
                    number,
                    "expected two names, then as many numbers as on the other lines. "
                    "Quote names that hold spaces, and start a title with #.",
                )
    listing.note(f"no header, so the first edge is {show(first[0])} -> {show(first[1])}")
    return 0, ["source", "target", *[""] * (len(first) - 2)]


def _records(
    rows: list[Row], top: int, keys: tuple[int, ...], listing: Listing
) -> Iterator[tuple[int, list[str], Attributes]]:
    """Each row below the header `rows[top]`, with the cells outside `keys` by heading."""
    header_line, header = rows[top]
    width, short = len(header), []
    listing.limit(header_line or None, width, MAX_COLUMNS, "columns")
    headings: dict[int, str] = {}
    canonical = listing.vocabulary.canonical
    for i, heading in enumerate(header):
        if i in keys:
            continue
        if (name := canonical(heading)) and name in map(canonical, headings.values()):
            raise listing.error(header_line, f"there are two {name} columns. Keep one.")
        if heading and heading not in headings.values():
            headings[i] = str(heading)
            listing.headings[heading] = header_line
        else:
            headings[i] = f"column_{i + 1}"
    if top:
        below = {cells[i] for _, cells in rows[top + 1 :] for i in keys if i < len(cells)} - {""}
        for line, cells in rows[:top]:
            if len(keys) > 1 and len(cells) == width and any(cells[i] in below for i in keys):
                raise listing.error(
                    line,
                    "this looks like an edge, but is above the header. Move the header to the top.",
                )
        listing.note(f"skipped {counted(top, listing.unit)} above the header")
    for line, cells in rows[top + 1 :]:
        if len(cells) != width:
            if any(cells[width:]):
                raise listing.error(
                    line,
                    f"{len(cells)} cells, but the table has {counted(width, 'column')}. Add the "
                    f"heading, or quote any name or number that holds {listing.delimiter!r}.",
                )
            if len(cells) <= max(keys) and (listing.delimiter != " " or len(cells) > 1):
                raise listing.error(
                    line,
                    f"only {some(map(show, cells))}, where the table has {width} columns. Complete "
                    "the row (a site with no edge has a blank target), or start it with #.",
                )
            if len(keys) <= len(cells) < width and any(header[len(cells) :]):
                short.append(str(line))
            cells = cells[:width] + [""] * (width - len(cells))
        # Joined files repeat their header.
        if cells != header or not header_line:
            data = {key: cells[i] for i, key in headings.items() if cells[i]} if headings else {}
            yield line, cells, data
    if short:
        listing.note(f"missing cells taken as blank: {listing.unit} {some(short)}")


def _add_lone_sites(alone: list[tuple[int, str]], listing: Listing) -> None:
    """List every site, so that those without an edge keep their place in the order."""
    mentions = alone + [(int(e[0]), end) for e in listing.edges for end in e[1:3]]
    first: dict[str, int] = {}
    for line, name in sorted(mentions, key=lambda mention: mention[0]):
        first.setdefault(name, line)
    listing.sites = [(line, name, {}) for name, line in first.items()]
    listing.note(f"read as a site, for lack of a target: {some(show(name) for _, name in alone)}")


def _name(cell: str, listing: Listing, line: int) -> str:
    if cell in SHEET_ERRORS:
        raise listing.error(line, f"{cell} is a spreadsheet error, not a name. Mend the formula.")
    # One object for each name saves memory and comparisons in a long table.
    return sys.intern(site_name(str(cell), listing, line))


def _stands_apart(rows: list[Row], a: int, b: int) -> bool:
    """Whether no later row uses the names that the first has in columns `a` and `b`."""
    pair = {rows[0][1][a], rows[0][1][b]} - {""}
    return all(pair.isdisjoint(cells[a : a + 1] + cells[b : b + 1]) for _, cells in rows[1:])


def _width_changes(rows: list[Row], i: int) -> bool:
    return i + 1 < len(rows) and len(rows[i + 1][1]) != len(rows[i][1])
