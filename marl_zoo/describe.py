"""`python -m marl_zoo.describe GRAPH`"""

import argparse
import json
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from marl_zoo._commands.exits import command
from marl_zoo.errors import InputError, suggest

if TYPE_CHECKING:
    import numpy as np

    from marl_zoo.graphs import Graph

_FIXED = ("nine", "hundred")
_GENERATED = ("alternating_ring", "ring", "chain", "grid", "tree", "random_dag", "scale_free")
_BUILT_IN = _FIXED + _GENERATED
_SCHEMES = {"learning_graph": "yes", "coordinators": "yes", "consensus": "no"}  # Exact?


@command
def main() -> None:
    parser = argparse.ArgumentParser(
        "marl-zoo describe", description="Count a graph's clusters, learning edges and messages."
    )
    add = parser.add_argument
    add("graph", metavar="GRAPH", help=f"a network file, or one of {', '.join(_BUILT_IN)}")
    add("--json", action="store_true", help="print one JSON object")
    add("--plot", type=Path, metavar="FILE", help="draw the graphs as .png, .svg or .pdf")
    add("--agents", type=int, metavar="N", help="the size of a generated graph (default 100)")
    add("--nodes", metavar="FILE", help="a table of the network's nodes")
    add("--encoding", help="the files' text encoding, such as cp1251")
    add("--decimal", help="the files' decimal mark: point or comma")
    arguments = parser.parse_args()

    graph = _load(arguments)
    notes = list(graph.notes)
    if arguments.plot:
        from marl_zoo.analysis.drawing import draw
        from marl_zoo.analysis.figures import save

        save(draw(graph), arguments.plot)
        notes.append(f"Drew the graphs in {arguments.plot}.")
    facts = _facts(graph, notes)
    print(json.dumps(facts, indent=2) if arguments.json else _text(facts))


def _load(arguments: argparse.Namespace) -> "Graph":
    name = arguments.graph
    agents = arguments.agents
    reading = {option: getattr(arguments, option) for option in ("nodes", "encoding", "decimal")}
    if name.isidentifier() and name not in _BUILT_IN and not os.path.lexists(name):
        raise InputError(
            f"{name!r} is neither a file nor a built-in graph.{suggest(name, _BUILT_IN)} "
            f"The built-in graphs: {', '.join(_BUILT_IN)}."
        )
    if agents is not None and name not in _GENERATED:
        raise InputError(f"The size of {name} is fixed. --agents is for {', '.join(_GENERATED)}.")
    for option, given in reading.items():
        if given is not None and name in _BUILT_IN:
            raise InputError(
                f"--{option} is for files, and {name} is built in. "
                f"Leave it out, or write ./{name} for a file of that name."
            )

    from marl_zoo import graphs
    from marl_zoo.runs.networks import read_graph

    if name not in _BUILT_IN:
        return graphs.Graph(read_graph(name, *reading.values()))
    size = [] if name in _FIXED else [100 if agents is None else agents]
    return graphs.Graph(getattr(graphs, name)(*size))


def _facts(graph: "Graph", notes: list[str]) -> dict[str, Any]:
    from marl_zoo.graphs import messages

    def within_limits(what: str, count: Callable[[], Any]) -> Any:
        try:
            return count()
        except InputError as limit:
            cause = str(limit).split(". ")[0].rstrip(".")  # Any advice after it is for training.
            notes.append(f"Left out: {what}. {cause}.")
            return None

    clusters = graph.condensation
    direct = None
    plan = None
    reach = within_limits("reach sizes and the exact schemes", clusters.reach_sizes)
    if reach is not None:
        direct = asdict(messages.direct_cost(reach))
        plan = within_limits("the coordinators' plan", lambda: asdict(messages.Plan(graph).cost()))
    needed = within_limits(
        "the number of rounds that consensus needs", lambda: messages.consensus_rounds_needed(graph)
    )
    return {
        "agents": graph.agents,
        "edges": graph.edges.shape[1],
        "clusters": clusters.count,
        "cluster_edges": clusters.links.nnz,
        "learning_edges": direct and direct["links"],
        "cluster_sizes": _spread(clusters.sizes),
        "reach_sizes": None if reach is None else _spread(reach),
        "messages": {
            "learning_graph": direct,
            "coordinators": plan,
            "consensus": {**asdict(messages.consensus_cost(graph)), "rounds_to_1_percent": needed},
        },
        "notes": notes,
    }


def _spread(sizes: "np.ndarray") -> dict[str, float]:
    return {"min": int(sizes.min()), "mean": round(float(sizes.mean()), 2), "max": int(sizes.max())}


def _text(facts: dict[str, Any]) -> str:
    def show(fact: Any) -> str:
        if isinstance(fact, dict):
            return ", ".join(f"{key} {show(part)}" for key, part in fact.items())
        return "-" if fact is None else f"{fact:,}"

    lines = [f"note: {note}" for note in facts["notes"]]
    counts = [key for key in facts if key not in ("messages", "notes")]
    lines += [f"{key.replace('_', ' '):16}{show(facts[key])}" for key in counts]
    table = [["per rollout", "links", "rounds", "numbers", "exact"]]
    for scheme, exact in _SCHEMES.items():
        cost = facts["messages"][scheme] or {}
        table.append([scheme.replace("_", " "), *(show(cost.get(k)) for k in table[0][1:4]), exact])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines.append("")
    for name, *cells in table:
        lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    if needed := facts["messages"]["consensus"]["rounds_to_1_percent"]:
        lines.append(f"\nConsensus needs {needed:,} round(s) to cut any disagreement to 1%.")
    return "\n".join(lines)


if __name__ == "__main__":
    main()
