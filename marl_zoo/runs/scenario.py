"""A saved run's environment under other conditions: another horizon, or other demand."""

import networkx as nx

from marl_zoo.envs.base import Environment
from marl_zoo.envs.supply import Supply
from marl_zoo.errors import InputError, require_count, require_number
from marl_zoo.graphs import Graph
from marl_zoo.runs.build import build_env
from marl_zoo.runs.loading import Run, require_supply


def scenario(
    run: Run, horizon: int | None, demand_scale: float | None, sites: nx.DiGraph | None
) -> Environment:
    """The node attributes of `sites` replace the saved ones."""
    env = run.env
    steps = env.horizon if horizon is None else require_count("--horizon", horizon)
    if sites is not None or demand_scale is not None or isinstance(env, Supply):
        supply = require_supply(env, "Changing demand")
        factor = (
            1
            if demand_scale is None
            else require_number("--demand-scale", demand_scale, above=True)
        )
        network = env.graph.to_networkx()
        for name, attributes in sites.nodes(data=True) if sites else ():
            network.nodes[env.graph.names[env.graph.index(name)]].update(attributes)
        return supply._changed(Graph(network), steps, factor)
    if steps == env.horizon:
        return env
    config = run.config | {"device": "cpu", "env": run.config["env"] | {"horizon": steps}}
    changed = build_env(config, env.graph)[0]
    if changed.observations.size != env.observations.size:
        raise InputError(
            "This environment's observations change with the horizon, so its policy cannot follow."
        )
    return changed
