"""The kernel twins of the built-in environments."""

import numpy as np
import torch

from marl_zoo.envs.neighbours import Shipping
from marl_zoo.envs.noise import Noise
from marl_zoo.envs.supply import FEATURES, Supply, features
from marl_zoo.envs.warehouse import Warehouse
from marl_zoo.graphs.sparse import starts
from marl_zoo.kernels import transport
from marl_zoo.kernels.lanes import buffer
from marl_zoo.kernels.launch import indices


class _FusedShipping:
    """Holds the state of `copies` * `width` rollouts. The policy's twin fills in the flows."""

    def __init__(
        self, env: Shipping, width: int, stock: np.ndarray, floor: float, capacity: np.ndarray
    ) -> None:
        graph = self.graph = env.graph
        receiver = graph.edges[1]
        in_start = starts(np.bincount(receiver, minlength=graph.agents))
        in_edge = np.argsort(receiver, kind="stable")
        self.links = indices(graph._out_start, in_start, in_edge, graph._ids)
        self.width, self.stock, self.flow = width, stock, buffer(len(receiver), stock.shape[1])
        most = int(env.actions.sizes.max(initial=0))
        self.outlet = self.links[0], most, floor, capacity, stock, self.flow


class FusedWarehouse(_FusedShipping):
    def __init__(self, env: Warehouse, copies: int, width: int) -> None:
        self.env, agents = env, env.graph.agents
        self.signals = buffer(2 * agents, copies * width)
        unlimited = np.full(env.graph.edges.shape[1], np.inf, np.float32)
        super().__init__(env, width, self.signals[:agents], -np.inf, unlimited)

    def reset(self, noise: Noise) -> None:
        keys, samples = (noise._key(-1), noise._key(-1, 1)), (noise._samples.start, self.width)
        terms = self.env._demand_terms(0), self.env._jitter(noise)
        transport.warehouse_reset(self.graph._ids, keys, samples, *terms, self.signals)

    def step(self, t: int, noise: Noise, rewards: np.ndarray) -> None:
        self.graph._share_edges(self.flow)
        transport.warehouse_step(
            *self.links,
            noise._key(t),
            (noise._samples.start, self.width),
            self.env._demand_terms(t + 1),
            self.env.gamma**t,
            self.flow,
            self.signals,
            rewards,
        )
        self.graph._share_agents(self.stock)


class FusedSupply(_FusedShipping):
    def __init__(self, env: Supply, copies: int, width: int) -> None:
        self.env, agents, batch = env, env.graph.agents, copies * width
        super().__init__(env, width, buffer(agents, batch), 0.0, env._capacity.numpy())
        self.signals = buffer(FEATURES * agents, batch)
        self.pipeline = buffer(len(env._pipeline_receiver), batch)
        columns = env._supply, env._demand, env._demand_std, env._holding_cost, env._shortage_cost
        sites = torch.column_stack([*columns, env._scale]).numpy()
        self.tables = sites, env._cost.numpy(), *indices(env._pipeline_start)
        self.first_signals = features(env._stock, 0.0, env._scale).view(-1, 1).numpy()

    def reset(self, noise: Noise) -> None:
        self.stock[:] = self.env._stock.numpy()[:, None]
        self.signals[:] = self.first_signals
        self.pipeline.fill(0)

    def step(self, t: int, noise: Noise, rewards: np.ndarray) -> None:
        self.graph._share_edges(self.flow)
        transport.supply_step(
            *self.links,
            noise._key(t),
            (noise._samples.start, self.width),
            t,
            self.env.gamma**t,
            *self.tables,
            self.flow,
            self.pipeline,
            self.stock,
            self.signals,
            rewards,
        )
        self.graph._share_agents(self.signals.reshape(self.graph.agents, -1))


TWINS: dict[type, type] = {Warehouse: FusedWarehouse, Supply: FusedSupply}
