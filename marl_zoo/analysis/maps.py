"""A graph as a square picture whose agents can be coloured: dots if they are few, else tiles."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from PIL import Image, ImageDraw
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree

from marl_zoo.analysis.drawing import MAX_DOTS, layout
from marl_zoo.analysis.frames import INK, PAPER, SIDE, font
from marl_zoo.errors import InputError
from marl_zoo.graphs import Graph
from marl_zoo.graphs.families import grid_columns
from marl_zoo.graphs.sparse import relation

_MAX_PLACED_DOTS = 400  # Where their places are known.
_MAX_NAMES = 30
_MAX_LINES = 2000
_MAX_TILES = SIDE // 3  # Along a side. Beyond that, a tile is the mean of several agents.
_PIVOTS = 8
_FINE = 3  # Dots are drawn this many times too large, and shrunk to smooth them.
_LINE = (200, 204, 210)
_COORDINATES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))


class Dots:
    """Each agent is a dot, on the graph's edges. A ring round it can show its choice."""

    shows_choices = True
    caption = ""

    def __init__(self, graph: Graph, places: np.ndarray) -> None:
        gaps = KDTree(places).query(places, 2)[0][:, 1]
        gap = min(np.quantile(gaps, 0.2), 1) if graph.agents > 1 else 1
        is_named = graph.agents <= _MAX_NAMES
        radius = float(np.clip(0.35 * gap * SIDE, 4, 18))
        margin = radius + (18 if is_named else 2)
        self._radius = _FINE * radius
        self._centres = _FINE * (margin + places * (SIDE - 2 * margin))
        self._ground = Image.new("RGB", (_FINE * SIDE,) * 2, PAPER)
        pen = ImageDraw.Draw(self._ground)
        if graph.edges.shape[1] <= _MAX_LINES:
            has_reverse = relation(graph.agents, graph.edges).toarray().T
            for i, j in graph.edges.T:
                self._edge(pen, self._centres[i], self._centres[j], not has_reverse[i, j])
        if is_named:
            self._name(pen, graph.names)

    def _name(self, pen: ImageDraw.ImageDraw, names: Sequence[str]) -> None:
        """Below its dot, or else beside it. A name that has no room is left out."""
        face = font(9 * _FINE)
        reach = self._radius + _FINE
        taken = np.hstack([self._centres - self._radius, self._centres + self._radius])
        for name, (x, y) in zip(names, self._centres, strict=True):
            short = name if len(name) <= 10 else f"{name[:9]}\N{HORIZONTAL ELLIPSIS}"
            sides = {"ma": (x, y + reach), "lm": (x + reach, y), "rm": (x - reach, y)}
            for anchor, place in sides.items():
                box = np.array(pen.textbbox(place, short, face, anchor))
                overlaps = ((box[:2] < taken[:, 2:]) & (taken[:, :2] < box[2:])).all(1)
                if not overlaps.any() and box.min() >= 0 and box.max() <= _FINE * SIDE:
                    pen.text(place, short, INK, face, anchor, stroke_width=4, stroke_fill=PAPER)
                    taken = np.vstack([taken, box])
                    break

    def reduce(self, values: np.ndarray) -> np.ndarray:
        """values[agent] -> one for each thing that `paint` colours."""
        return values

    def paint(self, colours: np.ndarray, rings: np.ndarray | None) -> Image.Image:
        """Both are [agent, 3]."""
        picture = self._ground.copy()
        pen = ImageDraw.Draw(picture)
        width = _FINE if rings is None else round(0.3 * self._radius)
        for i, centre in enumerate(self._centres):
            box = [*(centre - self._radius), *(centre + self._radius)]
            ring = (150, 155, 162) if rings is None else tuple(rings[i])
            pen.ellipse(box, tuple(colours[i]), ring, width)
        return picture.reduce(_FINE)

    def _edge(
        self, pen: ImageDraw.ImageDraw, start: np.ndarray, end: np.ndarray, head: bool
    ) -> None:
        pen.line([*start, *end], _LINE, _FINE + 1)
        length = np.linalg.norm(end - start)
        if head and length > 3 * self._radius:
            along = (end - start) / length
            tip = end - self._radius * along
            size = min(8 * _FINE, self._radius)
            base = tip - size * along
            across = 0.4 * size * along[::-1] * [1, -1]
            pen.polygon([*tip, *(base + across), *(base - across)], (160, 165, 172))


class Tiles:
    """Each agent is a tile, among those that are near it in the graph. None hides another."""

    shows_choices = False

    def __init__(self, row: np.ndarray, column: np.ndarray) -> None:
        side = int(max(row.max(), column.max())) + 1
        merged = math.ceil(side / _MAX_TILES)
        self._side = math.ceil(side / merged)
        self._tile = row // merged * self._side + column // merged
        self.caption = f"A tile is the mean of {merged**2} agents" if merged > 1 else ""

    def reduce(self, values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        tiles = self._tile[known]
        counts = np.bincount(tiles, minlength=self._side**2)
        sums = np.bincount(tiles, values[known], self._side**2)
        return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).astype(np.float32)

    def paint(self, colours: np.ndarray, rings: np.ndarray | None) -> Image.Image:
        picture = Image.fromarray(colours.reshape(self._side, self._side, 3))
        return picture.resize((SIDE, SIDE), Image.Resampling.NEAREST)


def map_of(graph: Graph) -> Dots | Tiles:
    """A grid is drawn as one, and nodes with coordinates where they lie."""
    places = _coordinates(graph)
    if places is None and _is_grid(graph):
        row, column = np.divmod(np.arange(graph.agents), grid_columns(graph.agents))
        if graph.agents > _MAX_PLACED_DOTS:
            return Tiles(row, column)
        places = np.column_stack([column, row])
    if places is None and graph.agents <= MAX_DOTS:
        places = layout(graph.agents, graph.edges) * np.array([1, -1])
    if places is None:
        return Tiles(*_ranked(_scaled_hops(graph)))
    if graph.agents > _MAX_PLACED_DOTS:
        return Tiles(*_ranked(places))
    middle = (places.min(0) + places.max(0)) / 2
    return Dots(graph, 0.5 + (places - middle) / (np.ptp(places, axis=0).max() or 1))


def _coordinates(graph: Graph) -> np.ndarray | None:
    """[agent, 2], rightwards and downwards."""
    for names in _COORDINATES:
        with suppress(InputError):
            places = np.column_stack([graph.node_values(name, np.nan) for name in names])
            if np.isfinite(places).all():
                return places * [1, -1]
    return None


def _is_grid(graph: Graph) -> bool:
    columns = grid_columns(graph.agents)
    low, high = np.sort(graph.edges, 0)
    across = (high - low == 1) & (high % columns > 0)
    down = high - low == columns
    return bool((across | down).all() and across.any() and down.sum() >= graph.agents - columns)


def _scaled_hops(graph: Graph) -> np.ndarray:
    """[agent, 2]: the principal components of the hops to a few far-flung agents.

    This is Harel and Koren's high-dimensional embedding, and takes linear time.
    """
    links = relation(graph.agents, graph.edges)
    hops = np.zeros((_PIVOTS, graph.agents))
    pivot = 0
    for k in range(_PIVOTS):
        found = shortest_path(links, "D", directed=False, unweighted=True, indices=pivot)
        hops[k] = np.minimum(found, found[np.isfinite(found)].max() + 1)  # Other pieces stay near.
        pivot = int(hops[: k + 1].min(0).argmax())
    centred = hops - hops.mean(1, keepdims=True)
    axes = np.linalg.eigh(centred @ centred.T)[1][:, :-3:-1]
    return centred.T @ axes


def _ranked(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row and a column for each, all different: equal strips from left to right, each sorted."""
    side = grid_columns(len(places))
    column = np.argsort(np.argsort(places[:, 0], kind="stable")) // side
    row = np.argsort(np.lexsort((places[:, 1], column))) % side
    return row, column
