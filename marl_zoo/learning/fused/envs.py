"""The kernel twins of the built-in environments."""

from functools import partial

import numpy as np
import torch

from marl_zoo.envs.neighbours import Shipping
from marl_zoo.envs.noise import Noise
from marl_zoo.envs.supply.model import FEATURES, Supply
from marl_zoo.envs.warehouse import Warehouse
from marl_zoo.graphs.sparse import starts
from marl_zoo.kernels import transport
from marl_zoo.kernels.lanes import buffer
from marl_zoo.kernels.launch import Kernel, indices


class FusedShipping:
    """The state of `copies` * `width` rollouts. The policy's twin reads `signals` and ships.

    `reset` and `step` return kernels that await only the agents to work on.
    """

    signals: np.ndarray

    def __init__(
        self, env: Shipping, width: int, stock: np.ndarray, floor: float, capacity: np.ndarray
    ) -> None:
        graph = self.graph = env.graph
        receiver = graph.edges[1]
        in_start = starts(np.bincount(receiver, minlength=graph.agents))
        in_edge = np.argsort(receiver, kind="stable")
        self.links = indices(graph.out_start, in_start, in_edge, graph._ids)
        self.width, self.stock, self.flow = width, stock, buffer(len(receiver), stock.shape[1])
        most = int(env.actions.sizes.max(initial=0))
        self.outlet = self.links[0], most, floor, capacity, stock, self.flow

    def share_flows(self) -> None:
        self.graph._share_edges(self.flow)


class FusedWarehouse(FusedShipping):
    def __init__(self, env: Warehouse, copies: int, width: int) -> None:
        self.env, agents = env, env.graph.agents
        self.signals = buffer(2 * agents, copies * width)
        unlimited = np.full(env.graph.edges.shape[1], np.inf, np.float32)
        super().__init__(env, width, self.signals[:agents], -np.inf, unlimited)

    def reset(self, noise: Noise) -> Kernel:
        keys, samples = (noise._key(-1), noise._key(-1, 1)), (noise._samples.start, self.width)
        terms = self.env._demand_terms(0), self.env._jitter(noise)
        return partial(
            transport.warehouse_reset, self.links[3], keys, samples, *terms, self.signals
        )

    def step(self, t: int, noise: Noise, rewards: np.ndarray, add: bool) -> Kernel:
        draws = noise._key(t), (noise._samples.start, self.width), self.env._demand_terms(t + 1)
        state = self.flow, self.signals, rewards
        return partial(
            transport.warehouse_step, *self.links, *draws, self.env.gamma**t, add, *state
        )

    def share_signals(self) -> None:
        self.graph._share_agents(self.stock)


class FusedSupply(FusedShipping):
    def __init__(self, env: Supply, copies: int, width: int) -> None:
        self.env, agents, batch = env, env.graph.agents, copies * width
        super().__init__(env, width, buffer(agents, batch), 0.0, env._capacity.numpy())
        self.signals = buffer(FEATURES * agents, batch)
        columns = env._supply, env._demand, env._demand_std, env._holding_cost, env._shortage_cost
        self.sites = torch.column_stack([*columns, env._scale, env._stock]).numpy()
        pipeline = *indices(env._pipeline_start), buffer(len(env._pipeline_receiver), batch)
        self.state = *pipeline, self.stock, self.signals

    def reset(self, noise: Noise) -> Kernel:
        return partial(transport.supply_reset, *self.links[1:3], self.sites, *self.state)

    def step(self, t: int, noise: Noise, rewards: np.ndarray, add: bool) -> Kernel:
        draws = noise._key(t), (noise._samples.start, self.width), t
        prices = self.env.gamma**t, add, self.sites, self.env._cost.numpy()
        state = self.flow, *self.state, rewards
        return partial(transport.supply_step, *self.links, *draws, *prices, *state)

    def share_signals(self) -> None:
        self.graph._share_agents(self.signals.reshape(self.graph.agents, -1))


TWINS: dict[type, type] = {Warehouse: FusedWarehouse, Supply: FusedSupply}
