"""Pajek. The parser in networkx misreads files that mix arcs with edges or leave out labels."""

import re

from marl_zoo.graphs.readers.listing import MAX_RECORDS, Attributes, Listing, show
from marl_zoo.graphs.readers.numerals import PLAIN
from marl_zoo.graphs.readers.text import site_name

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SHAPES = {"ellipse", "box", "diamond", "triangle", "cross", "empty", "house", "man", "woman"}
_LINKS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


def read_pajek(text: str, listing: Listing) -> None:
    section, size, row = "", 0, 0
    vertices: dict[int, tuple[int, str, Attributes]] = {}
    links: list[tuple[int, int, int, Attributes, bool]] = []

    def vertex(word: str) -> int:
        if not (word.isdecimal() and len(word) < 10 and 1 <= int(word) <= size):
            raise listing.error(line, f"{show(word)} is not a vertex number from 1 to {size}.")
        return int(word)

    for line, content in enumerate(text.split("\n"), 1):
        if not content.strip() or content.lstrip().startswith(("%", "#")):
            continue
        if content.count('"') % 2:
            raise listing.error(line, "a quote is opened here and never closed.")
        words = [quoted or bare for quoted, bare in _WORD.findall(content)]
        both_ways = section.startswith("*edges")
        if words[0].startswith("*"):
            if section == "*matrix" and row != size:
                break
            section, row = words[0].lower(), 0
            if section == "*vertices" and not size:
                if len(words) < 2 or not re.fullmatch(r"\d{1,20}", words[1]):
                    raise listing.error(line, "*Vertices must be followed by their number.")
                size, declared = int(words[1]), line
                listing.limit(line, size, MAX_RECORDS, "vertices")
            elif section not in (_LINKS if size else ("*network",)):
                raise listing.error(
                    line,
                    f"{show(words[0])} is not expected here. Keep one *Vertices section, "
                    "followed by *Arcs, *Edges, their lists or a *Matrix.",
                )
        elif section == "*vertices":
            number = vertex(words[0])
            if number in vertices:
                raise listing.error(line, f"vertex {number} is listed twice. Keep one.")
            name = site_name(words[min(1, len(words) - 1)], listing, line)
            vertices[number] = line, name, _attributes(words[2:], ("x", "y", "z"), listing, line)
        elif section in ("*arcs", "*edges"):
            if len(words) < 2:
                raise listing.error(line, "an edge needs two vertex numbers.")
            data = _attributes(words[2:], ("weight",), listing, line)
            links.append((line, vertex(words[0]), vertex(words[1]), data, both_ways))
        elif section in ("*arcslist", "*edgeslist"):
            links += [(line, vertex(words[0]), vertex(word), {}, both_ways) for word in words[1:]]
        elif section == "*matrix":
            row += 1
            if row > size or len(words) != size or not all(map(PLAIN.fullmatch, words)):
                raise listing.error(line, f"the matrix must be {size} rows of {size} numbers.")
            links += [
                (line, row, j, {"weight": w}, False) for j, w in enumerate(words, 1) if float(w)
            ]
        else:
            raise listing.error(line, "a Pajek file starts with *Vertices and their number.")
    if section == "*matrix" and row != size:
        raise listing.error(line, f"the matrix has {row} of its {size} rows.")
    if section == "*vertices" and 0 < len(vertices) < size:
        raise listing.error(line, f"the file ends after {len(vertices)} of {size} vertices.")

    names: dict[str, int] = {}
    for number in range(1, size + 1):
        line, name, data = vertices.get(number, (declared, str(number), {}))
        if names.setdefault(name, number) != number:
            raise listing.error(line, f"two vertices are called {show(name)}. Rename one.")
        listing.sites.append((line, name, data))
    order = ["", *names]
    listing.edges = [(line, order[u], order[v], data, both) for line, u, v, data, both in links]


def _attributes(
    words: list[str], leading: tuple[str, ...], listing: Listing, line: int
) -> Attributes:
    """Numbers known by position, perhaps a shape, then keys and values in turn."""
    data: Attributes = {}
    for key in leading:
        if words and PLAIN.fullmatch(words[0]):
            data[key] = words.pop(0)
    if words and words[0].lower() in _SHAPES:
        data["shape"] = words.pop(0)
    if len(words) % 2:
        raise listing.error(
            line,
            f"expected keys with values, not {show(' '.join(words))}. Quote names with spaces.",
        )
    return data | dict(zip(words[::2], words[1::2], strict=True))
