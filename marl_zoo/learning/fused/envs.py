"""The kernel twins of the built-in environments."""

import numpy as np

from marl_zoo.envs.neighbours import Shipping
from marl_zoo.envs.noise import Noise
from marl_zoo.envs.warehouse import Warehouse
from marl_zoo.graphs.sparse import starts
from marl_zoo.kernels import transport
from marl_zoo.kernels.lanes import buffer


class _FusedShipping:
    """Holds the state of `copies` * `width` rollouts."""

    def __init__(self, env: Shipping, copies: int, width: int) -> None:
        graph = self.graph = env.graph
        receiver = graph.edges[1]
        in_start = starts(np.bincount(receiver, minlength=graph.agents))
        self.links = graph._out_start, in_start, np.argsort(receiver, kind="stable"), graph._ids
        self.senders = env.actions._start, graph._out_start
        self.flow = buffer(len(receiver), copies * width)
        self.width = width

    def ship(self, floor: float, capacity: np.ndarray, stock: np.ndarray, action: np.ndarray) -> None:
        transport.ship(*self.senders, floor, capacity, stock, action, self.flow)
        self.graph._share_edges(self.flow)


class FusedWarehouse(_FusedShipping):
    def __init__(self, env: Warehouse, copies: int, width: int) -> None:
        super().__init__(env, copies, width)
        self.env = env
        self.signals = buffer(2 * env.graph.agents, copies * width)
        self.stock = self.signals[: env.graph.agents]
        self.unlimited = np.full(len(self.flow), np.inf, np.float32)

    def reset(self, noise: Noise) -> None:
        keys, samples = (noise._key(-1), noise._key(-1, 1)), (noise._samples.start, self.width)
        terms = self.env._demand_terms(0), self.env._jitter(noise)
        transport.warehouse_reset(self.graph._ids, keys, samples, *terms, self.signals)

    def step(self, action: np.ndarray, t: int, noise: Noise, rewards: np.ndarray) -> None:
        self.ship(-np.inf, self.unlimited, self.stock, action)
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


TWINS: dict[type, type] = {Warehouse: FusedWarehouse}
