"""A distribution network with lead times, capacities and costs."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.envs.base import Rule, Step
from marl_zoo.envs.neighbours import Shipping, constant, shipping_slots, views
from marl_zoo.envs.supply import planning
from marl_zoo.envs.supply.columns import COLUMNS
from marl_zoo.envs.supply.sites import FEATURES, SitePolicy, features
from marl_zoo.errors import InputError, Note, require_count, require_number
from marl_zoo.graphs import Graph
from marl_zoo.graphs.graph import as_graph
from marl_zoo.graphs.headings import squash
from marl_zoo.graphs.sparse import ranges
from marl_zoo.tensors.delay import Delay
from marl_zoo.tensors.noise import Noise
from marl_zoo.tensors.slots import Slots

MAX_BOUND_VARIABLES = 40_000
_SPAN = 2
_SHORTEST, _LONGEST = 16, 1000  # Default horizons.


class SupplyState(NamedTuple):
    """All [row, batch]. The last two fields record the step that led here."""

    stock: Tensor  # By agent; negative is a backlog.
    inbound: Tensor  # By agent: all that is in transit to it.
    pipeline: Tensor  # lead_time - 1 rows for each edge.
    flow: Tensor  # By edge.
    demand: Tensor  # By agent.


class Supply(Shipping):
    """Sites split their stock between themselves and their receivers; docs/supply.md has the model.

    The numbers come from the graph's node and edge attributes.

    Args:
        horizon: by default 16, or twice the longest route if that is more.
        observe: whose stocks a site sees: "self", "upstream" or "both".
    """

    network_columns = COLUMNS
    _stock: Tensor
    _supply: Tensor
    _demand: Tensor
    _demand_std: Tensor
    _holding_cost: Tensor
    _shortage_cost: Tensor
    _capacity: Tensor
    _cost: Tensor
    _scale: Tensor
    _awaited_at: Tensor

    def __init__(
        self,
        graph: nx.Graph | Graph,
        *,
        horizon: int | None = None,
        gamma: float = 1.0,
        observe: str = "both",
    ) -> None:
        graph = as_graph(graph)
        sizes, sites = views(graph, observe)
        tables = planning.Tables.of(graph)
        super().__init__(
            graph,
            observations=Slots(sizes * FEATURES, about=np.repeat(sites, FEATURES), low=-1, high=1),
            actions=shipping_slots(graph),
            horizon=_horizon(graph, tables, horizon),
            gamma=gamma,
        )
        self._index(ranges(sites * FEATURES, np.full(len(sites), FEATURES)))
        self._observe = observe
        self._tables = tables
        if not (tables.demand + tables.demand_std).any():
            raise InputError(
                "env=supply needs demand, and no site has any. Give a node table "
                "(graph.nodes_path=nodes.csv) with the columns node, demand and supply; stock, "
                "demand_std, holding_cost and shortage_cost are optional."
            )
        self._delay = Delay(np.minimum(tables.lead_time - 1, self.horizon))  # Later is never.
        self.extra_rows = self._delay.size + 4 * graph.agents
        self.register_constants(
            **{f"_{name}": column for name, column in vars(tables).items()},
            _scale=_scales(graph, tables),
            _awaited_at=graph.edges[1, self._delay.edge.numpy()],
        )

    def reset(self, noise: Noise) -> SupplyState:
        stock = self._stock[:, None].repeat(1, noise.batch)
        flow = torch.zeros_like(self.graph.at_sender(stock))
        nothing = torch.zeros_like(stock)
        return SupplyState(stock, nothing, self._delay.empty(noise.batch), flow, nothing)

    def observe(self, state: SupplyState) -> Tensor:
        signals = features(state.stock, state.inbound, self._scale[:, None]).transpose(1, 2)
        return signals.flatten(0, 1)[self._seen]

    def step(
        self, state: SupplyState, action: Tensor, t: int, noise: Noise
    ) -> tuple[SupplyState, Tensor]:
        flow = self._flow(state.stock, action)
        demand = self._draw_demand(noise)
        pipeline, arrivals = self._delay(state.pipeline, flow)
        net = self.graph.sum_in(arrivals) - self.graph.sum_out(flow)
        stock = state.stock + net + self._supply[:, None] - demand
        inbound = torch.zeros_like(stock).index_add_(0, self._awaited_at, pipeline)
        state = SupplyState(stock, inbound, pipeline, flow, demand)
        holding, shortage, shipping = self._costs(state)
        return state, -(holding + shortage + shipping)

    def baselines(self) -> dict[str, Rule]:
        demand = self._tables.demand + (self._tables.demand == 0) * 0.4 * self._tables.demand_std
        need, carried = planning.downstream_demand(self.graph, self._tables, demand)
        proportional = self._fixed_split(np.where(need > 0, demand, 1), carried)
        splits = self._simple_splits() | {"proportional": proportional}
        return {name: constant(action) for name, action in splits.items()}

    def what_if(self, **changes: Any) -> "Supply":
        """The same sites and edges with other numbers. A policy's units stay as it learned them."""
        horizon = changes.get("horizon", self.horizon)
        demand_scale = require_number("--demand-scale", changes.get("demand_scale", 1), above=True)
        columns = {name: getattr(self._tables, name).copy() for name in COLUMNS.nodes}
        for site, given in changes["nodes"].nodes(data=True) if "nodes" in changes else ():
            i = self.graph.index(site)
            for name in columns.keys() & given.keys():
                columns[name][i] = given[name]
        for name in ("demand", "demand_std"):
            columns[name] *= demand_scale
        others = {
            k: x
            for k, x in self.graph.node_columns.items()
            if squash(k) not in map(squash, columns)
        }
        nodes = others | {name: column.tolist() for name, column in columns.items()}
        graph = Graph.from_tables(self.graph.to_tables() | {"node_columns": nodes})
        changed = type(self)(graph, horizon=horizon, gamma=self.gamma, observe=self._observe)
        changed.register_constants(_scale=self._scale.cpu())
        return changed

    def deploy_agent(self, agent: int, module: nn.Module) -> nn.Module:
        seen = self.observations.about[self.observations.rows(agent)][::FEATURES].tolist()
        edges = slice(*self.graph.out_start[agent : agent + 2])
        names = self.graph.names
        receivers = [names[j] for j in self.graph.edges[1, edges]]
        units = self._scale[seen].cpu(), self._capacity[edges].cpu().clone()
        return SitePolicy(module, names[agent], [names[j] for j in seen], receivers, *units)

    def shipments(
        self,
        act: Callable[[Tensor], Tensor],
        stocks: Mapping[Hashable, float],
        in_transit: Mapping[Hashable, float],
    ) -> dict[tuple[str, str], float]:
        state = self._state(stocks, in_transit)
        names = self.graph.names
        flow = self._flow(state.stock, act(self.observe(state)))[:, 0].tolist()
        return {(names[i], names[j]): f for (i, j), f in zip(self.graph.edges.T, flow, strict=True)}

    def _state(
        self, stocks: Mapping[Hashable, float], in_transit: Mapping[Hashable, float]
    ) -> SupplyState:
        """A state that can be observed, from amounts by name."""
        stock = self._by_name("stocks", stocks, -np.inf)
        inbound = self._by_name("in_transit", in_transit, 0)
        if missing := [self.graph.names[i] for i in np.flatnonzero(stock.isnan().cpu())]:
            raise InputError(f"stocks lacks {len(missing)} site(s), such as {missing[0]!r}.")
        return SupplyState(stock, inbound.nan_to_num(0), *[stock[:0]] * 3)

    def _by_name(self, what: str, amounts: Mapping[Hashable, float], least: float) -> Tensor:
        column = np.full((self.graph.agents, 1), np.nan)
        for name, amount in amounts.items():
            column[self.graph.index(name)] = require_number(f"{what}[{name!r}]", amount, least)
        return torch.from_numpy(column).to(self._stock)

    def _flow(self, stock: Tensor, action: Tensor) -> Tensor:
        return super()._flow(stock.clamp(min=0), action).minimum(self._capacity[:, None])

    def _draw_demand(self, noise: Noise) -> Tensor:
        return (self._demand[:, None] + self._demand_std[:, None] * noise.normal()).clamp(min=0)

    def _costs(self, state: SupplyState) -> tuple[Tensor, Tensor, Tensor]:
        return (
            self._holding_cost[:, None] * (state.stock.clamp(min=0) + state.inbound),
            self._shortage_cost[:, None] * (-state.stock).clamp(min=0),
            self.graph.sum_out(self._cost[:, None] * state.flow),
        )

    def step_metrics(self, step: Step) -> dict[str, Tensor]:
        state = step.next_state
        discount = self.gamma**step.t
        costs = zip(("holding", "shortage", "shipping"), self._costs(state), strict=True)
        late = (-state.stock).clamp(min=0).minimum(state.demand)
        return {kind: discount * cost for kind, cost in costs} | {
            "late": late,
            "demand": state.demand,
        }

    def episode_metrics(self, totals: dict[str, float]) -> dict[str, float]:
        costs = {kind: totals[kind] for kind in ("holding", "shortage", "shipping")}
        return {"fill rate": 1 - totals["late"] / (totals["demand"] or 1), **costs}

    def return_bound(self, batches: list[Noise]) -> tuple[str, np.ndarray | str]:
        name = "clairvoyant bound"
        size = planning.variables(self.graph, self.horizon)
        if size > MAX_BOUND_VARIABLES:
            return name, f"it has {size:,} variables, and the limit is {MAX_BOUND_VARIABLES:,}."
        steps = range(self.horizon)
        demands = [
            torch.stack([self._draw_demand(noise.at(t)) for t in steps]) for noise in batches
        ]
        known = torch.cat(demands, 2).cpu().double().numpy()
        returns = planning.clairvoyant(self.graph, self._tables, known, self.gamma)
        return name, "HiGHS could not solve it." if np.isnan(returns).any() else returns


def _horizon(graph: Graph, tables: planning.Tables, given: int | None) -> int:
    """Goods sent in the first half of an episode must have time to arrive."""
    route = planning.longest_route(graph, tables)
    horizon = int(np.clip(2 * route, _SHORTEST, _LONGEST)) if given is None else given
    if 1.25 * route > require_count("horizon", horizon):
        warnings.warn(
            f"Goods take up to {route:,.0f} steps from supply to demand, and an episode has "
            f"{horizon:,}. Shipping then hardly pays, and results look better than they are. Use a "
            f"horizon of at least {2 * route:,.0f}.",
            Note,
            stacklevel=3,
        )
    return horizon


def _scales(graph: Graph, tables: planning.Tables) -> np.ndarray:
    """[agent, FEATURES], which make observations free of units.

    They are what passes through a site in a busy step, and in a few times its lead time.
    """
    need, carried = planning.downstream_demand(graph, tables, tables.demand + tables.demand_std)
    scale = np.maximum(need, tables.supply)
    scale = np.where(scale > 0, scale, np.median(scale[scale > 0]))
    on_the_way = np.bincount(graph.edges[1], carried * (tables.lead_time - 1), graph.agents)
    return np.stack([scale, _SPAN * (scale + on_the_way)], 1)
