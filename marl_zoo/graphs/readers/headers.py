"""Recognises the header of an edge table or a node table."""

import re
from collections.abc import Container, Iterable

from marl_zoo.graphs.headings import near_miss, squash
from marl_zoo.graphs.readers.vocabulary import Vocabulary

# How many rows from the top a header is looked for.
HEADER_ROWS = 50

_SOURCE, _TARGET = (
    re.compile(f"(node|site|ship)?({words})(node|site|location)?(id|name)?")
    for words in ("source|from|origin|src", "target|to|destination|dst|dest|tgt")
)
# These could be sites as well, so they make a header only in a table with no such site.
_LOOSE_PAIRS = [
    *(("u", "v"), ("node1", "node2"), ("tail", "head"), ("start", "end"), ("parent", "child")),
    *(("sender", "receiver"), ("supplier", "customer"), ("source", "sink"), ("von", "nach")),
]
_NAME = re.compile("((node|site|vertex|agent|location|facility|warehouse)s?)?(id|name)?|label")
_CODE = "(id|name|no|nr|nbr|num|number|nummer|code|key|description|desc)?"
SITE = (
    "(site|node|store|shop|location|loc|warehouse|branch|outlet|facility|plant|depot|dc|customer"
    f"|filiale|standort|lager|tienda|magasin){_CODE}"
)
PRODUCT = (
    "(product|sku|item|article|material|part|upc|ean|gtin|stockcode|artikel|produkt|producto|produit)"
    + _CODE
)


def end_columns(cells: Iterable[str]) -> tuple[list[int], list[int]]:
    """The positions of the headings that mean source, and of those that mean target."""
    words = [squash(cell) for cell in cells]

    def matching(pattern: re.Pattern[str]) -> list[int]:
        found = [i for i, word in enumerate(words) if pattern.fullmatch(word)]
        # Beside source, a source_name only describes it.
        longer = {words[i] + ending for i in found for ending in ("id", "name")}
        return [i for i in found if words[i] not in longer]

    return matching(_SOURCE), matching(_TARGET)


def is_edge_header(cells: list[str]) -> bool:
    return all(end_columns(cells))


def loose_end_columns(cells: list[str]) -> tuple[int, int] | None:
    words = [squash(cell) for cell in cells]
    pairs = ((words.index(a), words.index(b)) for a, b in _LOOSE_PAIRS if a in words and b in words)
    return next(pairs, None)


def is_name_heading(cell: str) -> bool:
    word = squash(cell)
    return bool(word and _NAME.fullmatch(word))


def is_node_header(vocabulary: Vocabulary, cells: list[str]) -> bool:
    return node_heading_count(cells, vocabulary) > 1 and not is_edge_header(cells)


def node_heading_count(cells: list[str], vocabulary: Vocabulary, sites: Container[str] = ()) -> int:
    """How many of `cells` read as headings of a node table."""
    return sum(
        bool(vocabulary.canonical(cell) or near_miss(cell, vocabulary.names("node")))
        or (is_name_heading(cell) and cell not in sites)
        for cell in cells[:100]
        if cell
    )
