"""The coordination, learning and cluster graphs side by side: arrows if few, else a matrix."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from scipy.sparse.csgraph import shortest_path

from marl_zoo.analysis.figures import figure, literal
from marl_zoo.errors import InputError
from marl_zoo.graphs.graph import Graph
from marl_zoo.graphs.messages import Plan
from marl_zoo.graphs.sparse import relation

MAX_AGENTS = 2_000
_FEW = 12
_MAX_NAMES = 60
MAX_DOTS = 120
_MAX_ARROWS = 200
_MAX_CELLS = 400  # A side of a matrix, so that no cell is smaller than a pixel.
_MAX_COLUMNS, _MAX_ROWS = 12, 30  # Of a layered layout.
_PALETTE = colormaps["tab20"](np.r_[0:20:2, 1:20:2])[:, :3]


@dataclass
class _Nodes:
    """What a panel draws its edges between: agents, or clusters. Arrays are [node, ...]."""

    kind: str
    names: list[str]
    colours: np.ndarray
    order: np.ndarray  # Along a matrix: upstream first, and clusters together.
    places: np.ndarray | None  # In the unit square, unless there are too many nodes.


def draw(graph: Graph) -> Figure:
    if graph.agents > MAX_AGENTS:
        raise InputError(
            f"At most {MAX_AGENTS:,} agents are drawn, and this graph has {graph.agents:,}. "
            "Leave out --plot to get its counts."
        )
    agents, clusters = _nodes(graph)
    reaches = np.isfinite(shortest_path(graph.condensation.links, method="D", unweighted=True))
    learning = _pairs(reaches.T[np.ix_(graph.clusters, graph.clusters)])
    relays = Plan(graph).relays[::-1]
    implied = _pairs(reaches.T & ~relation(len(reaches), relays).toarray())

    side = 4 if graph.agents <= _FEW else 7
    drawn = figure(3 * side, side + 0.5)
    left, middle, right = drawn.subplots(1, 3)
    _panel(left, agents, graph.edges, side)
    _panel(middle, agents, learning, side)
    _panel(right, clusters, relays, side)
    about = f"{_count(len(reaches), 'cluster')}, {_count(relays.shape[1], 'relay')}"
    if implied.size and right.patches and implied.shape[1] <= _MAX_ARROWS // 10:
        _arrows(right, clusters, implied, side, style=":")
        about += f", {_count(implied.shape[1], 'implied edge')} (dotted)"
    elif implied.size:
        about += f", {_count(implied.shape[1], 'implied edge')} (not drawn)"
    size = f"{_count(graph.agents, 'agent')}, {_count(graph.edges.shape[1], 'edge')}"
    flow = f"{_count(learning.shape[1], 'edge')}: who sends its return to whom"
    left.set_title(f"Coordination graph\n{size}", fontsize=side + 6)
    middle.set_title(f"Learning graph\n{flow}", fontsize=side + 6)
    right.set_title(f"Cluster learning graph\n{about}", fontsize=side + 6)
    return drawn


def _nodes(graph: Graph) -> tuple[_Nodes, _Nodes]:
    of_agent = graph.clusters
    sizes = graph.condensation.sizes
    condensed = nx.DiGraph(graph.condensation.links)
    order = np.concatenate([sorted(layer) for layer in nx.topological_generations(condensed)])
    # Large clusters get the strong colours, and the largest one's is never repeated.
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    colours = _PALETTE[np.where(rank, 1 + (rank - 1) % (len(_PALETTE) - 1), 0)]
    names = []
    for cluster, size in enumerate(sizes):
        listed = ", ".join(graph.names[i] for i in np.flatnonzero(of_agent == cluster))
        names.append(listed if size == 1 or len(listed) <= 16 else f"{size:,} agents")
    by_cluster = np.argsort(np.argsort(order)[of_agent], kind="stable")
    places = layout(graph.agents, graph.edges)
    cluster_places = layout(len(sizes), np.array(graph.condensation.links.nonzero()))
    return (
        _Nodes("agent", graph.names, colours[of_agent], by_cluster, places),
        _Nodes("cluster", names, colours, order, cluster_places),
    )


def layout(nodes: int, edges: np.ndarray) -> np.ndarray | None:
    """[node, 2] in the unit square, unless there are too many nodes."""
    if nodes > MAX_DOTS:
        return None
    links = relation(nodes, edges)
    if nx.is_directed_acyclic_graph(graph := nx.DiGraph(links)):
        layers = [sorted(layer) for layer in nx.topological_generations(graph)]
        if len(layers) <= _MAX_COLUMNS and max(map(len, layers)) <= _MAX_ROWS:
            return _layered(graph, layers)
    if nodes > _FEW:
        hops = shortest_path(links, directed=False, unweighted=True)
        hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # Separate pieces stay near.
        found = nx.kamada_kawai_layout(graph, dist={i: dict(enumerate(hops[i])) for i in graph})
        places = np.array([found[i] for i in range(nodes)])
        places = (places - (places.min(0) + places.max(0)) / 2) / np.ptp(places, axis=0).max()
        if _gap(places) > 0.02:  # A long chain comes out as a line with no room for arrows.
            return 0.5 + 0.9 * places
    turn = np.argsort(list(nx.dfs_preorder_nodes(graph.to_undirected()))) / nodes
    return 0.5 + 0.44 * np.stack([np.sin(2 * np.pi * turn), np.cos(2 * np.pi * turn)], 1)


def _gap(places: np.ndarray) -> float:
    """The distance to the nearest dot, in the crowded parts."""
    apart = np.linalg.norm(places[:, None] - places, axis=-1) + np.eye(len(places))
    return float(np.quantile(apart.min(1), 0.2))


def _layered(graph: nx.DiGraph, layers: list[list[int]]) -> np.ndarray:
    """Columns from upstream to downstream, each sorted by its neighbours to save crossings."""
    places = np.full((len(graph), 2), 0.5)
    for _ in range(8):
        for column, layer in enumerate(layers):
            layer.sort(key=lambda i: -places[[*nx.all_neighbors(graph, i)] or [i], 1].mean())
            places[layer, 0] = (column + 0.5) / len(layers)
            places[layer, 1] = 1 - (np.arange(len(layer)) + 0.5) / len(layer)
    return places


def _panel(axes: Axes, nodes: _Nodes, edges: np.ndarray, side: float) -> None:
    if nodes.places is None or edges.shape[1] > _MAX_ARROWS:
        _matrix(axes, nodes, edges)
        return
    axes.set(xlim=(0, 1), ylim=(-0.02, 1))
    axes.set_axis_off()
    width = _dot_width(nodes, side)
    few = len(nodes.names) <= _FEW
    x, y = nodes.places.T
    axes.scatter(x, y, s=width**2, c=nodes.colours, zorder=3, clip_on=False)
    _arrows(axes, nodes, edges, side)
    inside = max(map(len, nodes.names)) <= 3 and width >= 12
    if inside or len(nodes.names) <= _MAX_NAMES:
        for name, place in zip(nodes.names, nodes.places, strict=True):
            axes.annotate(
                literal(name, 16),
                tuple(place),
                (0, 0 if inside else -width / 2 - 5),
                textcoords="offset points",
                ha="center",
                va="center_baseline",
                fontsize=9 if few else 6.5,
                bbox=None if inside else {"fc": "white", "ec": "none", "alpha": 0.7, "pad": 0},
                zorder=4,
            )


def _dot_width(nodes: _Nodes, side: float) -> float:
    """In points: as large as the gaps between the dots allow."""
    assert nodes.places is not None
    return min(max(0.33 * 72 * side * _gap(nodes.places), 5), 20)


def _arrows(axes: Axes, nodes: _Nodes, edges: np.ndarray, side: float, style: str = "-") -> None:
    """Arcs, so that opposite edges part, and long ones pass the dots between their ends."""
    assert nodes.places is not None
    width = _dot_width(nodes, side)
    for start, end in nodes.places[edges.T]:
        arrow = FancyArrowPatch(
            tuple(start),
            tuple(end),
            arrowstyle="-|>",
            connectionstyle="arc3,rad=-0.12",
            mutation_scale=5 + width / 4,
            shrinkA=width / 2,
            shrinkB=width / 2,
            color="0.35",
            linewidth=0.4 + width / 40,
            linestyle=style,
            clip_on=False,
        )
        axes.add_artist(arrow)


def _matrix(axes: Axes, nodes: _Nodes, edges: np.ndarray) -> None:
    """An edge colours a cell like its sender. Strips along two sides show each node's colour."""
    count = len(nodes.names)
    cells = min(count, _MAX_CELLS)
    cell = np.argsort(nodes.order) * cells // count
    strip = cells // 50 + 1
    gap = cells // 150 + 1
    margin = strip + gap
    image = np.ones((margin + cells, margin + cells, 3))
    image[margin + cell, :strip] = nodes.colours[:, None]
    image[:strip, margin + cell] = nodes.colours
    image[tuple(margin + cell[edges])] = nodes.colours[edges[0]]
    low = -margin * count / cells - 0.5
    high = count - 0.5
    axes.imshow(image, aspect="auto", interpolation="nearest", extent=(low, high, high, low))
    ticks = np.linspace(0, count - 1, count if count <= _MAX_NAMES else 30).round().astype(int)
    names = [literal(nodes.names[i], 24) for i in nodes.order[ticks]]
    axes.set_xticks(ticks, names, fontsize=6.5, rotation=90)
    axes.set_yticks(ticks, names, fontsize=6.5)
    some = "" if count <= _MAX_NAMES else "; some are named"
    axes.set(xlabel=f"to {nodes.kind} (upstream first{some})", ylabel=f"from {nodes.kind}")


def _pairs(matrix: np.ndarray) -> np.ndarray:
    """[2, pair]: what is set off the diagonal."""
    return np.array(np.nonzero(matrix & ~np.eye(len(matrix), dtype=bool)))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
