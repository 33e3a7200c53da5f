"""Joins listings into a simple directed graph, and says what was dropped on the way."""

from itertools import islice
from typing import Any

import networkx as nx

from marl_zoo.errors import InputError, suggest
from marl_zoo.graphs.readers.attributes import AttributeReader
from marl_zoo.graphs.readers.listing import Attributes, Listing, Place, counted, show, some


def clean_graph(graph: nx.Graph) -> nx.DiGraph:
    """Any networkx graph as a validated simple `DiGraph` with the same node objects.

    The argument is never changed. It is returned itself if there is nothing to check or drop.
    """
    if not isinstance(graph, nx.Graph):
        raise InputError(f"Expected a networkx graph, not {type(graph).__name__}.")
    if len(graph) and _is_bare(graph):
        return graph
    listing = Listing("graph")
    for node, data in graph.nodes(data=True):
        listing.sites.append((f"node {node!r}", node, {str(k): v for k, v in data.items()}))
    both_ways = not graph.is_directed()
    for u, v, data in graph.edges(data=True):
        raw = {str(k): value for k, value in data.items()}
        listing.edges.append((f"edge {u!r} -> {v!r}", u, v, raw, both_ways))
    clean = build(listing)
    notes, earlier = clean.graph["notes"], graph.graph.get("notes")
    if isinstance(earlier, list):
        # The summary is already there, so only what changed this time is news.
        notes = earlier + [note for note in listing.notes if note not in earlier]
    clean.graph.update(graph.graph, notes=notes)
    return clean


def _is_bare(graph: nx.Graph) -> bool:
    return (
        graph.is_directed()
        and not graph.is_multigraph()
        and not any(data for _, data in graph.nodes(data=True))
        and not any(node in out or any(out.values()) for node, out in graph.adjacency())
    )


def build(listing: Listing, table: Listing | None = None, decimal: str | None = None) -> nx.DiGraph:
    """The graph of `listing`. A node `table`, if given, must name every site."""
    graph = nx.DiGraph()
    summary = []
    if table is not None:
        summary += _add_sites(graph, table, None, decimal)
    summary += _add_sites(graph, listing, table, decimal)
    summary += _add_edges(graph, listing, table, decimal)
    if not graph:
        raise listing.error(None, "there are no sites. Add at least one site or edge.")
    edges = sum(len(out) for _, out in graph.adjacency())
    files = listing.name if table is None else f"{listing.name} and {table.name}"
    counts = f"{files}: {counted(len(graph), 'site')}, {counted(edges, 'edge')}"
    graph.graph["notes"] = [counts, *summary, *listing.notes, *(table.notes if table else [])]
    return graph


def _add_sites(
    graph: nx.DiGraph, listing: Listing, table: Listing | None, decimal: str | None
) -> list[str]:
    if not listing.sites:
        return []
    reader = AttributeReader(listing, "node", decimal)
    repeats = _Repeats(reader)
    first: dict[Any, Place] = {}
    for place, name, raw in listing.sites:
        data = reader.read(raw, place)
        if name in first:
            if clash := repeats.compare(graph.nodes[name], data):
                raise repeats.error(place, first[name], f"site {show(name)}", clash)
            repeats.count += 1
            continue
        first[name] = place
        if table is not None:
            if name not in graph:
                raise _missing(graph, listing, table, place, name)
            listed = graph.nodes[name]
            for key in reader.columns:
                if key in data and listed.get(key, data[key]) != data[key]:
                    raise listing.error(
                        place,
                        f"site {show(name)} has {key} {data[key]:g} here but {listed[key]:g} "
                        f"in {table.name}. Keep one.",
                    )
            data |= listed
        graph.add_nodes_from([(name, data)])
    repeats.report("repeated site")
    return reader.summary()


def _add_edges(
    graph: nx.DiGraph, listing: Listing, table: Listing | None, decimal: str | None
) -> list[str]:
    reader = AttributeReader(listing, "edge", decimal)
    repeats = _Repeats(reader)
    loops = undirected = 0
    for place, u, v, raw, both_ways in listing.edges:
        if table is not None and (u not in graph or v not in graph):
            raise _missing(graph, listing, table, place, v if u in graph else u)
        data = reader.read(raw, place) if raw else raw
        undirected += both_ways
        if u == v:
            graph.add_node(u)
            loops += 1
            continue
        repeated = False
        for pair in ((u, v), (v, u)) if both_ways else ((u, v),):
            if not graph.has_edge(*pair):
                graph.add_edge(*pair)
                if data:
                    graph.get_edge_data(*pair).update(data)
            elif clash := repeats.compare(graph.edges[pair], data):
                same = (e for e in listing.edges if e[1:3] == pair or (e[4] and e[2:0:-1] == pair))
                raise repeats.error(place, next(same)[0], f"edge {show(u)} -> {show(v)}", clash)
            else:
                repeated = True
        repeats.count += repeated
    if undirected and undirected == len(listing.edges):
        listing.note("undirected, so each edge runs both ways")
    elif undirected:
        listing.note(f"{counted(undirected, 'undirected edge')}, so each of those runs both ways")
    if loops:
        listing.note(f"dropped {counted(loops, 'self-loop')}")
    repeats.report("repeated edge")
    return reader.summary()


class _Repeats:
    """Sites or edges given more than once: the first stays, if the known columns agree."""

    def __init__(self, reader: AttributeReader) -> None:
        self.listing, self.columns = reader.listing, reader.columns
        self.count = 0
        self.differing: set[str] = set()

    def compare(self, first: Attributes, again: Attributes) -> str | None:
        """Words for a conflict in a known column, where a blank stands for the default."""
        for key, column in self.columns.items():
            old, new = first.get(key, column.default), again.get(key, column.default)
            if old != new:
                return f"{key} is {old:.15g} there and {new:.15g} here"
        others = (first.keys() | again.keys()) - self.columns.keys()
        self.differing.update(key for key in others if first.get(key) != again.get(key))
        return None

    def error(self, place: Place, first: Place, what: str, clash: str) -> InputError:
        where = "a parallel edge" if isinstance(first, str) and first == place else None
        where = where or self.listing.at(first)
        return self.listing.error(place, f"{what} repeats {where}, but {clash}. Keep one.")

    def report(self, noun: str) -> None:
        if self.count:
            kept = f"; kept the first {some(sorted(self.differing))}" if self.differing else ""
            self.listing.note(f"dropped {counted(self.count, noun)}{kept}")


def _missing(
    graph: nx.DiGraph, listing: Listing, table: Listing, place: Place, name: str
) -> InputError:
    # Comparing names is slow, and a hint is not worth minutes on a large table.
    same = [site for site in graph if site.casefold() == name.casefold()]
    hint = f" Did you mean {same[0]!r}?" if same else suggest(name[:100], islice(graph, 20_000))
    return listing.error(
        place, f"site {show(name)} is not in {table.name}. Add it there or correct it.{hint}"
    )
