"""Joins listings into a simple directed graph, and says what was dropped on the way."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import networkx as nx

from marl_zoo.errors import InputError, suggest
from marl_zoo.files.networks.attributes import AttributeReader
from marl_zoo.files.networks.listing import Listing
from marl_zoo.files.networks.vocabulary import Vocabulary
from marl_zoo.graphs import simple
from marl_zoo.graphs.attributes import written
from marl_zoo.graphs.headings import squash
from marl_zoo.graphs.overrides import place_key
from marl_zoo.graphs.simple import MORE_ROWS, Attributes, EdgeRow, Merger, NodeRow, Place
from marl_zoo.phrases import show


def clean_graph(graph: nx.Graph, vocabulary: Vocabulary) -> nx.DiGraph:
    """Like `simplify`, but with the columns of `vocabulary` checked and under their own names."""
    if simple.is_bare(graph):
        return graph
    listing = Listing("graph", vocabulary=vocabulary)
    listing.sites += simple.node_rows(graph)
    listing.edges += simple.edge_rows(graph)
    clean = assemble(listing)
    simple.inherit(clean, graph, listing.notes)
    return clean


def assemble(
    listing: Listing, table: Listing | None = None, decimal: str | None = None
) -> nx.DiGraph:
    """The graph of `listing`. A node `table`, if given, must name every site."""
    graph = nx.DiGraph()
    parts = [listing] if table is None else [listing, table]
    summary = []
    if table is not None:
        summary += _add_sites(graph, table, None, decimal)
    summary += _add_sites(graph, listing, table, decimal)
    summary += _add_edges(graph, listing, table, decimal)
    if not graph:
        raise listing.error(None, "there are no sites. Add at least one site or edge.")
    size = f"{' and '.join(part.name for part in parts)}: {simple.size_in_words(graph)}"
    graph.graph["notes"] = [size, *summary, *(note for part in parts for note in part.notes)]
    if places := {key: place for part in parts for key, place in part.places.items()}:
        graph.graph["places"] = places
    return graph


def _add_sites(
    graph: nx.DiGraph, listing: Listing, table: Listing | None, decimal: str | None
) -> list[str]:
    if not listing.sites:
        return []
    reader = AttributeReader(listing, "node", decimal)
    merger = _CheckingMerger(reader, "site")
    rows = (row._replace(data=reader.read(row.data, row.place)) for row in listing.sites)
    for site in merger.nodes(rows):
        data = site.data
        if table is not None:
            if site.name not in graph:
                raise _missing(graph, listing, table, site.place, site.name)
            data = _with_listed(site, graph.nodes[site.name], reader, table)
        graph.add_nodes_from([(site.name, data)])
    return merger.report()


def _with_listed(
    site: NodeRow, listed: Attributes, reader: AttributeReader, table: Listing
) -> Attributes:
    """A site's attributes from the network's file, with those that the node table has `listed`."""
    per = reader.vocabulary.columns.per

    def name_in(row: Attributes) -> Any:
        return next((row[key] for key in row if per and squash(key) == squash(per)), None)

    rows = [listed, *listed.get(MORE_ROWS, ())]
    name = site.data.get(reader.per or "")
    twin = next((row for row in rows if name_in(row) == name), None)
    if twin is None:
        if name is None and site.data.keys().isdisjoint(reader.columns):
            return site.data | listed
        return listed | {MORE_ROWS: [*rows[1:], site.data]}
    for key, value in site.data.items():
        is_checked = key in reader.columns and reader.vocabulary.checks != "never"
        if is_checked and twin.get(key, value) != value:
            raise reader.listing.error(
                site.place,
                f"site {show(site.name)} has {key} {written(value)} here but {written(twin[key])} "
                f"in {table.name}. Keep one.",
            )
    if twin is listed:
        return site.data | listed
    twin.update(site.data | twin)
    return listed


def _add_edges(
    graph: nx.DiGraph, listing: Listing, table: Listing | None, decimal: str | None
) -> list[str]:
    reader = AttributeReader(listing, "edge", decimal)

    def checked() -> Iterator[EdgeRow]:
        for edge in listing.edges:
            if table is not None:
                for end in edge.ends:
                    if end not in graph:
                        raise _missing(graph, listing, table, edge.place, end)
            yield edge.with_data(reader.read(edge.data, edge.place)) if edge.data else edge

    merger = _CheckingMerger(reader, "edge")
    merger.add_edges(graph, checked())
    return merger.report()


class _CheckingMerger(Merger):
    """Keeps one row for each name under `per`. Its repeats must agree in the known columns."""

    def __init__(self, reader: AttributeReader, noun: str) -> None:
        super().__init__(noun, reader.listing.error)
        self.reader = reader
        self.listing = reader.listing
        # The later rows, with their places, by the ends and by the name under `per`.
        self.later: dict[tuple[tuple, Any], tuple[Place, Attributes]] = {}

    def is_redundant(self, ends: tuple, first: Attributes, again: Attributes, place: Place) -> bool:
        per = self.reader.per or ""
        name = again.get(per)
        if name == first.get(per):
            twin_place = None
            twin = first
        elif (ends, name) in self.later:
            twin_place, twin = self.later[ends, name]
        else:
            self.later[ends, name] = place, again
            return False
        differing = simple.differences(twin, again)
        clash = self.reader.clash(twin, again)
        checks = self.listing.vocabulary.checks
        if clash is None:
            differing -= self.reader.columns.keys()
        elif checks == "now":
            where = self._where(
                self._first_place(ends) if twin_place is None else twin_place, place
            )
            what = f"{self.noun} {' -> '.join(map(show, ends))}"
            raise self.listing.error(place, f"{what} repeats {where}, but {clash}. Keep one.")
        elif checks == "later":
            key = place_key(self.reader.kind, MORE_ROWS, [str(end) for end in ends])
            self.reader.keep_place(key, place)
            return False
        self.lost |= differing
        return True

    def report(self) -> list[str]:
        """Hands the notes to the listing, and gives the lines that sum it up."""
        summary = [*self.reader.summary(), *self.summary()]
        for note in self.notes:
            self.listing.note(note)
        return [f"{self.listing.name}: {line}" for line in summary]

    def _first_place(self, ends: tuple) -> Place:
        if self.noun == "site":
            return next(site.place for site in self.listing.sites if (site.name,) == ends)
        return next(
            edge.place
            for edge in self.listing.edges
            if edge.ends == ends or (edge.both_ways and edge.ends[::-1] == ends)
        )

    def _where(self, first: Place, place: Place) -> str:
        if isinstance(first, str) and first == place:
            return "a parallel edge" if self.noun == "edge" else "one of its rows"
        return self.listing.at(first)


def _missing(
    graph: nx.DiGraph, listing: Listing, table: Listing, place: Place, name: str
) -> InputError:
    # Comparing names is slow, and a hint is not worth minutes on a large table.
    hint = suggest(name[:100], islice(graph, 20_000))
    return listing.error(
        place, f"site {show(name)} is not in {table.name}. Add it there or correct it.{hint}"
    )
