"""Linear-quadratic control of subsystems that are coupled along the graph."""

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.base import Environment, Rule
from marl_zoo.envs.neighbours import views
from marl_zoo.errors import require_count, require_number
from marl_zoo.graphs import Graph
from marl_zoo.graphs.graph import as_graph
from marl_zoo.ram import require_memory
from marl_zoo.tensors.noise import Noise
from marl_zoo.tensors.slots import EdgeSlots, Slots

_RICCATI_STATES = 1000  # The recursion is dense, and cubic in the size of the joint state.


class LQR(Environment):
    """x_j <- A_j x_j + B_j u_j + sum over edges i -> j of C_ij x_i + w_j, from x_j ~ N(0, I).

    Agent j earns `-(|x_j|^2 + control_cost |u_j|^2)`. The state is x[agent, state, batch].

    Args:
        states, controls: the sizes of x_j and u_j.
        radius: A_j is a random orthogonal matrix times this. B_j has random unit columns.
        coupling: C_ij is a random orthogonal matrix times this, over j's number of in-edges.
        noise_std: the standard deviation of each entry of w.
        observe: whose states: "self", "upstream" or "both", in ascending order of agent.
        seed: picks the matrices.
    """

    bound_in_expectation = True
    _a: Tensor  # [agent, state, state]
    _b: Tensor  # [agent, state, control]
    _c: Tensor  # [edge, state, state]
    _seen: Tensor

    def __init__(
        self,
        graph: nx.Graph | Graph,
        *,
        horizon: int = 16,
        gamma: float = 1.0,
        states: int = 2,
        controls: int = 1,
        radius: float = 0.9,
        coupling: float = 0.3,
        control_cost: float = 0.1,
        noise_std: float = 0.1,
        observe: str = "upstream",
        seed: int = 0,
    ) -> None:
        graph = as_graph(graph)
        n = require_count("states", states)
        m = require_count("controls", controls)
        _, receiver = graph.edges
        entries = (graph.agents + len(receiver)) * n * max(n, m)
        require_memory(f"LQR with {n:,} states an agent", 32 * entries, "Use fewer.")
        sizes, seen = views(graph, observe)
        super().__init__(
            graph,
            observations=Slots(sizes * n, np.repeat(seen, n), low=-2, high=2),
            actions=m,
            horizon=horizon,
            gamma=gamma,
        )
        self.extra_rows = 2 * n * (graph.agents + len(receiver))
        self._control_cost = require_number("control_cost", control_cost, above=True)
        self._noise_std = require_number("noise_std", noise_std)
        noise = Noise.for_setup(graph, seed)
        a = _orthogonal(noise.normal(n * n), n)
        b = noise.normal(n * m).view(-1, n, m).numpy()
        c = _orthogonal(noise.normal(EdgeSlots(graph, each=n * n)), n)
        share = require_number("coupling", coupling) / np.bincount(receiver)[receiver]
        self.register_constants(
            _a=require_number("radius", radius) * a,
            _b=b / np.linalg.norm(b, axis=1, keepdims=True),
            _c=share[:, None, None] * c,
            _seen=seen,
        )

    def reset(self, noise: Noise) -> Tensor:
        return self._normal(noise)

    def observe(self, state: Tensor) -> Tensor:
        return state[self._seen].flatten(0, 1)

    def step(self, state: Tensor, action: Tensor, t: int, noise: Noise) -> tuple[Tensor, Tensor]:
        u = self.actions.blocks(action)
        own = self._a @ state + self._b @ u + self._noise_std * self._normal(noise)
        reward = -state.square().sum(1) - self._control_cost * u.square().sum(1)
        return own + self.graph.sum_in(self._c @ self.graph.at_sender(state)), reward

    def baselines(self) -> dict[str, Rule]:
        return {"zero control": lambda state: state.new_zeros(self.actions.size, state.shape[-1])}

    def return_bound(self, batches: list[Noise]) -> tuple[str, np.ndarray | str]:
        name = "Riccati optimum"
        size = self.graph.agents * max(self._b.shape[1:])
        if size > _RICCATI_STATES:
            return name, f"it is dense, and {size:,} joint states exceed {_RICCATI_STATES:,}."
        gains = self._riccati_gains()
        returns = []
        for noise in batches:
            x = self.reset(noise.at(-1))
            total = np.zeros(noise.batch)
            for t, gain in enumerate(gains):
                x, reward = self.step(x, -gain.to(x) @ x.flatten(0, 1), t, noise.at(t))
                total += self.gamma**t * reward.sum(0).cpu().numpy()
            returns.append(total)
        return name, np.concatenate(returns)

    def _riccati_gains(self) -> list[Tensor]:
        """K_t for each step, where u = -K_t x is optimal for a controller that sees all of x."""
        a, b = self._joint_matrices()
        q = torch.eye(len(a)).double()
        r = self._control_cost * torch.eye(b.shape[1]).double()
        to_go = torch.zeros_like(q)  # The discounted cost from the next step: x' P x.
        gains = []
        for _ in range(self.horizon):
            gains.append(torch.linalg.solve(r + b.T @ to_go @ b, b.T @ to_go @ a))
            to_go = self.gamma * (q + a.T @ to_go @ (a - b @ gains[-1]))
        return gains[::-1]

    def _joint_matrices(self) -> tuple[Tensor, Tensor]:
        """A and B of the whole network, dense, in float64."""
        a, b = (torch.block_diag(*blocks.cpu().double()) for blocks in (self._a, self._b))
        sender, receiver = self.graph.edges
        a.view(*self._a.shape[:2], *self._a.shape[:2])[receiver, :, sender] = self._c.cpu().double()
        return a, b

    def _normal(self, noise: Noise) -> Tensor:
        return noise.normal(self._a.shape[1]).unflatten(0, self._a.shape[:2])


def _orthogonal(normal: Tensor, n: int) -> np.ndarray:
    """Uniformly random orthogonal matrices [matrix, n, n], from n * n normal numbers each."""
    q, r = np.linalg.qr(normal.numpy().reshape(-1, n, n).astype(float))
    return q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]
