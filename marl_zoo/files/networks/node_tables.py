"""Turns rows of cells into sites."""

import re
from collections.abc import Container
from functools import partial

from marl_zoo.files.networks import comments
from marl_zoo.files.networks.ends import is_edge_header
from marl_zoo.files.networks.listing import MAX_COLUMNS, Listing
from marl_zoo.files.networks.named_rows import NetworkTable
from marl_zoo.files.networks.vocabulary import Vocabulary
from marl_zoo.files.tables.names import folded, site_name
from marl_zoo.files.tables.rows import HEADER_ROWS, TOTAL, Row, cell_at, filled
from marl_zoo.graphs.headings import near_miss, squash
from marl_zoo.graphs.simple import NodeRow
from marl_zoo.phrases import counted, show, some

_NAME = re.compile("((node|site|vertex|agent|location|facility|warehouse)s?)?(id|name)?|label")


def is_name_heading(cell: str) -> bool:
    word = squash(cell)
    return bool(word and _NAME.fullmatch(word))


def count_headings(vocabulary: Vocabulary, cells: list[str], sites: Container[str] = ()) -> int:
    """How many of `cells` read as headings of a node table."""

    def is_heading(cell: str) -> bool:
        if vocabulary.canonical(cell) or near_miss(cell, vocabulary.names("node")):
            return True
        return is_name_heading(cell) and cell not in sites

    return sum(is_heading(cell) for cell in cells[:100] if cell)


def has_node_headings(vocabulary: Vocabulary, cells: list[str]) -> bool:
    return count_headings(vocabulary, cells) > 1


def is_node_header(vocabulary: Vocabulary, cells: list[str]) -> bool:
    return has_node_headings(vocabulary, cells) and not is_edge_header(cells)


def read_node_table(rows: list[Row], listing: Listing, sites: set[str]) -> None:
    """`sites`, the names that the edges use, tell a header from data and an id from a label."""
    sites = sites | {name.removesuffix(".0") for name in sites}
    rows = comments.node_rows(rows, listing, sites, partial(has_node_headings, listing.vocabulary))
    if not rows:
        raise listing.error(None, "there are no sites. List one in each row.")
    header = _find_header(rows, listing, sites)
    column = _name_column(rows, header, listing, sites)
    for line, (name,), data in NetworkTable(rows, header, listing).named_rows([column], sites):
        if name not in sites and TOTAL.fullmatch(name):
            raise listing.error(line, f"{show(name)} looks like a row of totals. Delete the row.")
        listing.sites.append(NodeRow(line, site_name(name, listing, line), data))
    others = dict.fromkeys(site.name for site in listing.sites if site.name not in sites)
    spelt_otherwise = {folded(name) for name in sites - listing.names()} if others else ()
    if alone := [name for name in others if folded(name) not in spelt_otherwise]:
        listing.note(f"{counted(len(alone), 'site')} with no edge: {some(map(show, alone))}")


def _find_header(rows: list[Row], listing: Listing, sites: set[str]) -> Row:
    """The row with the most headings above the first site. A list of names needs none."""
    best: Row = (0, ["node"])
    most = 0
    for line, cells in rows[:HEADER_ROWS]:
        count = count_headings(listing.vocabulary, cells, sites)
        if count < 2 and not sites.isdisjoint(cells):
            break
        if count > most:
            best = (line, cells)
            most = count
    if not most and any(filled(cells) > 1 for _, cells in rows):
        advice = "Add one such as node,stock,demand."
        raise listing.error(rows[0][0], f"no header says what the columns are. {advice}")
    line, cells = best
    listing.limit(line, len(cells), MAX_COLUMNS, "columns")
    if is_edge_header(cells):
        raise listing.error(line, "this is an edge table, where the node table was expected.")
    return best


def _name_column(rows: list[Row], header: Row, listing: Listing, sites: set[str]) -> int:
    top, headings = header

    def merit(i: int) -> tuple[bool, int, bool]:
        matches = len(sites.intersection(cell_at(cells, i) for line, cells in rows if line > top))
        is_headed = is_name_heading(headings[i])
        return is_headed and matches > 0, matches, is_headed

    free = [i for i, heading in enumerate(headings) if not listing.vocabulary.canonical(heading)]
    if not free:
        raise listing.error(top, "no column names the sites. Add one called node.")
    return max(free, key=merit)
