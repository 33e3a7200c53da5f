"""The columns that an environment takes from its network, and their values as checked arrays."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from marl_zoo.errors import InputError, suggest
from marl_zoo.graphs.headings import near_miss, squash

if TYPE_CHECKING:
    from marl_zoo.graphs.graph import Graph

# The attributes of a node or an edge are its first row. This one lists any others, as dicts.
MORE_ROWS = "more_rows"
UNLIMITED = {"inf", "+inf", "infinity", "infinite", "unlimited", "\u221e"}
# Not NaN, which is also what a failed calculation gives.
_MISSING = {"", "na", "n/a", "n.a.", "<na>", "null", "(null)", "\\n", "none", "-", "\u2013"}


@dataclass(frozen=True)
class Column:
    """What one column of a node table or an edge table may hold.

    Args:
        default: the value of a blank cell. None or NaN leaves it unset: NaN, or "" for text.
        least, most: the range. With a `most` of 1 or less, "95%" is read as 0.95.
        whole: whether only whole numbers are allowed.
        unlimited: whether "unlimited" is allowed, which is read as infinity.
        choices: the words allowed, in any letter case. They make it a column of text.
        exclusive: whether `least` and `most` themselves are out of range.
    """

    default: float | str | None = 0.0
    least: float = -math.inf
    most: float = math.inf
    whole: bool = False
    unlimited: bool = False
    choices: Sequence[str] = ()
    exclusive: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.choices, str) or not all(isinstance(c, str) for c in self.choices):
            raise InputError(f"A column's choices must be a list of words, not {self.choices!r}.")
        unset = self.default is None or self.default != self.default
        value = None if unset else self.parse(self.default)
        if not unset and not self.accepts(value):
            raise InputError(f"A column's default must be {self.rule}, not {self.default!r}.")
        object.__setattr__(self, "default", value)

    def parse(self, cell: Any) -> float | str | None:
        """`cell` as a number or as one of the choices, in range or not; None if it is neither."""
        if self.choices:
            word = str(cell).strip().casefold()
            return next((choice for choice in self.choices if choice.casefold() == word), None)
        try:
            if not isinstance(cell, str):
                return None if isinstance(cell, bool) else float(cell)
            text = cell.strip().lower()
            if self.most <= 1 and text.endswith("%"):
                return float(text[:-1]) / 100
            return math.inf if text in UNLIMITED else None if "_" in text else float(text)
        except (TypeError, ValueError, OverflowError):
            return None

    def accepts(self, value: float | str | None) -> bool:
        if value is None or isinstance(value, str):
            return value in self.choices
        if not math.isfinite(value):
            return self.unlimited and value > 0
        if self.exclusive and value in (self.least, self.most):
            return False
        return self.least <= value <= self.most and (not self.whole or value.is_integer())

    @property
    def rule(self) -> str:
        if self.choices:
            return f"one of {', '.join(self.choices)}"
        limits = zip(
            ("above", "below") if self.exclusive else ("at least", "at most"),
            (self.least, self.most),
            strict=True,
        )
        span = " and ".join(f"{words} {end:g}" for words, end in limits if math.isfinite(end))
        open_ended = not self.unlimited and math.inf in (self.most, -self.least)
        kind = "a whole number" if self.whole else "a finite number" if open_ended else "a number"
        kind += " of" * span.startswith("at ") + " " * bool(span) + span
        return kind + " or 'unlimited'" * self.unlimited + ", or a percentage" * (self.most == 1)

    def complaint(self, name: str, cell: Any) -> str:
        blank = "" if self.default is None else f" for {written(self.default)}"
        hint = suggest(str(cell)[:100].lower(), self.choices)
        return (
            f"{name} must be {self.rule}, not {repr(cell)[:60]}. "
            f"Correct it, or leave it blank{blank}.{hint}"
        )


class Arrays(NamedTuple):
    """A network's columns by name: float64, or text for a column with choices.

    From `Columns.read` they are [agent] and [edge]; `read_each` puts an axis in front of all.
    """

    nodes: dict[str, np.ndarray]
    edges: dict[str, np.ndarray]
    has_node: np.ndarray
    has_edge: np.ndarray  # False also where either end is absent.
    # What gave each value: 0 the default, 1 the row for all, 2 a row with a name under `per`.
    node_levels: dict[str, np.ndarray]
    edge_levels: dict[str, np.ndarray]


@dataclass(frozen=True)
class Columns:
    """The columns of an environment, which declares them as its `network_columns`.

    Args:
        nodes, edges: each `Column` by name. Case, spaces and hyphens in headings do not matter.
        per: a column of names in both tables, such as "product". A row with a name applies to
            that name only, and overrides the row without one cell by cell. A node or an edge that
            has only rows with names exists only for those names.
    """

    nodes: Mapping[str, Column] = field(default_factory=dict)
    edges: Mapping[str, Column] = field(default_factory=dict)
    per: str | None = None

    def __post_init__(self) -> None:
        for name, column in (*self.nodes.items(), *self.edges.items()):
            if not isinstance(name, str) or not isinstance(column, Column):
                raise InputError(f"Columns takes a Column for each name, not {name!r}: {column!r}.")

    def read(self, graph: "Graph") -> Arrays:
        """The checked values [agent] and [edge], from the rows that name nothing under `per`."""
        parts: Any = (
            {name: array[0] for name, array in part.items()} if isinstance(part, dict) else part[0]
            for part in self.read_each(graph, [None])
        )
        return Arrays(*parts)

    def named(self, graph: "Graph") -> list[str]:
        """The names under `per`, in the order of the nodes and then of the edges."""
        rows = (_Rows(self, graph, kind) for kind in ("node", "edge"))
        return list(dict.fromkeys(name for table in rows for name in table.names if name))

    def read_each(self, graph: "Graph", names: Sequence[str | None]) -> Arrays:
        """The checked values [name, agent] and [name, edge]. A name need not be in any row."""
        nodes, has_node, node_levels = _Rows(self, graph, "node").spread(names)
        edges, has_edge, edge_levels = _Rows(self, graph, "edge").spread(names)
        has_edge &= has_node[:, graph.edges[0]] & has_node[:, graph.edges[1]]
        return Arrays(nodes, edges, has_node, has_edge, node_levels, edge_levels)

    def of(self, kind: str) -> Mapping[str, Column]:
        return self.nodes if kind == "node" else self.edges

    def match(self, kind: str, headings: Iterable[str]) -> dict[str, str]:
        """The name of the column, or of `per`, for each heading that has one."""
        names = {squash(name): name for name in (*self.of(kind), self.per) if name}
        return {heading: names[word] for heading in headings if (word := squash(heading)) in names}

    def misfits(self, kind: str, headings: Collection[str]) -> Iterator[tuple[str, str]]:
        """The headings that are misspelt or in the wrong table, each with a complaint."""
        known, home = self.match(kind, headings), "edge" if kind == "node" else "node"
        # Beside the real column, a similar heading is no misspelling of it.
        absent = [
            name for name in (*self.of(kind), self.per) if name not in (None, *known.values())
        ]
        for heading in (heading for heading in headings if heading not in known):
            if self.match(home, [heading]):
                advice = f"Move it to the {home} table, or rename it if it means something else."
                yield heading, f"{heading[:60]!r} belongs to {home}s, not to {kind}s. {advice}"
            elif meant := near_miss(heading, filter(None, absent)):
                advice = f"Did you mean {meant!r}? If not, give it a less similar name."
                yield heading, f"unknown column {heading[:60]!r}. {advice}"


def written(value: float | str | None) -> str:
    return "blank" if value is None else value if isinstance(value, str) else f"{value:.15g}"


def is_missing(cell: Any) -> bool:
    """Whether `cell` is blank, or is what some program writes for a blank number."""
    return cell is None or (isinstance(cell, str) and cell.strip().casefold() in _MISSING)


def per_name(cell: Any) -> str | None:
    """A cell under `per` as text. A data frame holds 7 as 7.0, and a blank as NaN."""
    if isinstance(cell, float) and not cell % 1 > 0:
        return str(int(cell)) if math.isfinite(cell) else None
    return None if cell is None else str(cell).strip() or None


def place_key(kind: str, heading: str, cell: Any = None) -> str:
    """Under this, `graph["places"]` has the file and line of a doubtful heading or cell."""
    return f"{kind} {squash(heading)} {cell!r}"


class _Rows:
    """All the rows of a graph's nodes or of its edges: the first of each, then the others."""

    def __init__(self, columns: Columns, graph: "Graph", kind: str) -> None:
        self.columns, self.graph, self.kind = columns, graph, kind
        self.size = graph.agents if kind == "node" else graph.edges.shape[1]
        self.first = dict(graph.node_columns if kind == "node" else graph.edge_columns)
        lists = [(i, it) for i, it in enumerate(self.first.pop(MORE_ROWS, ())) if type(it) is list]
        self.more = [row for _, rows in lists for row in rows]
        self.owner = np.array([*range(self.size), *(i for i, rows in lists for _ in rows)], int)
        headings = dict.fromkeys([*self.first, *(heading for row in self.more for heading in row)])
        self.known = columns.match(kind, headings)
        self.names: list[str | None] = [None] * len(self.owner)
        for heading in self.headed(columns.per):
            pairs = zip(self.cells(heading), self.names, strict=True)
            self.names = [per_name(cell) or earlier for cell, earlier in pairs]
        for heading, complaint in columns.misfits(kind, headings):
            row = next((i for i, cell in enumerate(self.cells(heading)) if cell is not None), 0)
            raise self.error(row, complaint, place_key(kind, heading))

    def headed(self, name: str | None) -> list[str]:
        return [heading for heading, known in self.known.items() if known == name]

    def cells(self, heading: str) -> list[Any]:
        first = self.first.get(heading, [None] * self.size)
        return [*first, *(row.get(heading) for row in self.more)]

    def ends(self, row: int) -> list[str]:
        at = self.owner[row]
        return [
            self.graph.names[i] for i in ([at] if self.kind == "node" else self.graph.edges[:, at])
        ]

    def what(self, row: int) -> str:
        name = f", {self.columns.per} {self.names[row]!r}" if self.names[row] else ""
        return f"{self.kind} {' -> '.join(map(repr, self.ends(row)))}{name}"

    def error(self, row: int, complaint: str, key: str = "") -> InputError:
        return InputError(f"{self.graph.places.get(key, f'graph, {self.what(row)}')}: {complaint}")

    def numbers(self, name: str, column: Column) -> np.ndarray:
        """[row]: the column, NaN where it is blank. A word is its position among the choices."""
        merged = np.full(len(self.owner), np.nan)
        for heading in self.headed(name):
            cells = self.cells(heading)
            # With its type, so that True is not taken for 1.
            distinct = dict.fromkeys(zip(map(type, cells), cells, strict=True))
            codes: dict[Any, float] = {}
            for _, cell in distinct:
                value = None if cell is None else column.parse(cell)
                if not column.accepts(value) and not is_missing(cell):
                    row = next(i for i, other in enumerate(cells) if other is cell)
                    key = place_key(self.kind, heading, cell)
                    raise self.error(row, column.complaint(name, cell), key)
                codes[cell] = _code(column, value)
            values = np.array([codes[cell] for cell in cells])
            for row in np.flatnonzero((values < merged) | (values > merged)).tolist():
                raise self.error(row, f"{name} has two values. Keep one.")
            merged = np.fmax(merged, values)
        return merged

    def spread(self, names: Sequence[str | None]) -> tuple[dict, np.ndarray, dict]:
        """The values, whether each node or edge exists, and the levels; all [name, size]."""
        index = {name: i for i, name in enumerate(dict.fromkeys([None, *names, *self.names]))}
        group = np.array([index[name] for name in self.names], int)
        wanted = np.array([index[name] for name in names], int)
        _, first, same = np.unique(
            group * self.size + self.owner, return_index=True, return_inverse=True
        )
        asked = first[group[first] <= wanted.max(initial=0)]

        def table(by_row: np.ndarray, blank: Any) -> tuple[np.ndarray, np.ndarray]:
            grid = np.full((wanted.max(initial=0) + 1, self.size), blank)
            grid[group[asked], self.owner[asked]] = by_row[asked]
            return grid[0], grid[wanted]

        values, levels = {}, {}
        for name, column in self.columns.of(self.kind).items():
            cells, default = self.numbers(name, column), _code(column, column.default)
            own = np.where(np.isnan(cells), default, cells)
            kept = own[first[same]]
            for row in np.flatnonzero((own != kept) & ~(np.isnan(own) & np.isnan(kept))).tolist():
                a, b = (written(_decoded(column, it[row]).item()) for it in (kept, own))
                where = self.graph.places.get(place_key(self.kind, MORE_ROWS, self.ends(row)))
                raise InputError(
                    f"{where or 'graph'}: {self.what(row)} is repeated, but {name} is {a} at first "
                    f"and then {b}. Keep one."
                )
            general, special = table(cells, np.nan)
            level = np.maximum(~np.isnan(general), 2 * (~np.isnan(special) & (wanted > 0)[:, None]))
            values[name] = _decoded(column, np.choose(level, [default, general, special]))
            levels[name] = level.astype(np.int8)
        general, special = table(np.ones(len(group), bool), False)
        return values, general | special, levels


def _code(column: Column, value: float | str | None) -> float:
    if isinstance(value, str):
        return column.choices.index(value)
    return math.nan if value is None else value


def _decoded(column: Column, codes: np.ndarray) -> np.ndarray:
    if not column.choices:
        return codes
    return np.array([*column.choices, ""])[np.nan_to_num(codes, nan=-1).astype(int)]
