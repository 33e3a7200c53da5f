"""The tables of docs/supply.md: python benchmarks/supply.py [FOLDER ...] [key=value ...]

Trains with the defaults on each folder's edges.csv and nodes.csv. With no folder, on the
generated networks of networks.py, and on the example in other units. The defaults were tuned
on `suite(100)`; this uses `suite(0)`.
"""

import sys
from pathlib import Path

import networkx as nx
from networks import suite

import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.runs.build import build_trainer
from marl_zoo.runs.record import fresh_episodes

EXAMPLE = Path(__file__).parents[1] / "examples/depots"


def row(name: str, graph: nx.DiGraph, overrides: list[str]) -> None:
    config = compose(["env=supply", *overrides])
    trainer = build_trainer(config, mz.Graph(graph))
    trainer.train()
    result = mz.compare(
        trainer.env, trainer.policy, fresh_episodes(trainer.env, config), trainer.seed
    )
    rule, policy, bound = (
        result.scores[key].mean for key in ("proportional", "policy", "clairvoyant bound")
    )
    share = (policy - rule) / (bound - rule)
    print(
        f"| {name} | {len(graph)} | {rule:.4g} | {policy:.4g} | {bound:.4g} | {share:.1%} |",
        flush=True,
    )


def read(folder: Path, factor: float = 1) -> nx.DiGraph:
    graph = mz.read_graph(folder / "edges.csv", folder / "nodes.csv")
    for _, site in graph.nodes(data=True):
        site.update(
            {
                key: factor * site[key]
                for key in site.keys() & {"stock", "supply", "demand", "demand_std"}
            }
        )
    return graph


if __name__ == "__main__":
    overrides = [text for text in sys.argv[1:] if "=" in text]
    folders = [Path(text) for text in sys.argv[1:] if "=" not in text]
    print("| network | sites | proportional | policy | bound | gap closed |")
    for name, graph in ({folder.name: read(folder) for folder in folders} or suite(0)).items():
        row(name, graph, overrides)
    for factor, seed in [] if folders else [(1, 0), (1, 1), (1, 2), (1e-3, 0), (1e6, 0)]:
        row(
            f"depots x {factor:g}, seed {seed}", read(EXAMPLE, factor), [*overrides, f"seed={seed}"]
        )
