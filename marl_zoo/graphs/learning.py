"""Who must hear whose reward: the paper's learning graph, by agent and by cluster."""

import networkx as nx
import numpy as np

from marl_zoo.errors import InputError
from marl_zoo.graphs.graph import Graph, as_graph

MAX_LEARNING_EDGES = 5_000_000


def learning_graph(graph: nx.Graph | Graph) -> nx.DiGraph:
    """An edge j -> i wherever i reaches j in the coordination graph."""
    indexed = as_graph(graph)
    _require_storable(int(indexed.condensation.reach_sizes().sum()) - indexed.agents)
    return _closure_reversed(graph.to_networkx() if isinstance(graph, Graph) else graph)


def cluster_learning_graph(graph: nx.Graph | Graph) -> nx.DiGraph:
    """The learning graph between clusters. Each node lists its agents as `members`."""
    nodes = graph.names if isinstance(graph, Graph) else graph
    graph = as_graph(graph)
    clusters = graph.condensation
    first_agents = np.unique(clusters.of_agent, return_index=True)[1]
    reached = clusters.reach_sum(np.isin(np.arange(graph.agents), first_agents).astype(float))
    _require_storable(int(reached[first_agents].sum()) - clusters.count)
    result = _closure_reversed(nx.DiGraph(clusters.links))
    for name, cluster in zip(nodes, clusters.of_agent.tolist(), strict=True):
        result.nodes[cluster].setdefault("members", []).append(name)
    return result


def _closure_reversed(graph: nx.DiGraph) -> nx.DiGraph:
    result = nx.DiGraph()
    result.add_nodes_from(graph)
    result.add_edges_from((j, i) for i in graph for j in nx.descendants(graph, i))
    return result


def _require_storable(edges: int) -> None:
    if edges > MAX_LEARNING_EDGES:
        raise InputError(
            f"This learning graph has {edges:,} edges, and at most {MAX_LEARNING_EDGES:,} are "
            "built. Training does not need it built; `marl-zoo describe` gives its counts."
        )
