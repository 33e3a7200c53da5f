"""Observing neighbours and shipping to them, which several environments share."""

from typing import Any

import numpy as np
from torch import Tensor

from marl_zoo.envs.base import Environment, Rule, Step
from marl_zoo.errors import require_choice
from marl_zoo.graphs import Graph
from marl_zoo.graphs.sparse import relation
from marl_zoo.tensors.slots import Slots


def views(graph: Graph, observe: str) -> tuple[np.ndarray, np.ndarray]:
    """How many agents each agent observes, and which: itself included, in ascending order."""
    shown = {"self": graph.edges[:, :0], "upstream": graph.edges, "both": graph.both_ways}
    sees = relation(
        graph.agents, shown[require_choice("observe", observe, shown)][::-1], reflexive=True
    )
    return np.diff(sees.indptr), sees.indices.astype(np.int64)


def shipping_slots(graph: Graph) -> Slots:
    """A logit for keeping, then one for each out-edge. A sink has no choice, and so no slot."""
    degree = np.diff(graph.out_start)
    sender, receiver = graph.edges
    senders = np.flatnonzero(degree)
    return Slots(
        degree + (degree > 0), np.insert(receiver, np.searchsorted(sender, senders), senders)
    )


def constant(action: Tensor) -> Rule:
    """The rule that always takes action[action, 1]. The state's first field gives the batch."""
    return lambda state: action.expand(-1, state[0].shape[-1])


class Shipping(Environment):
    """An environment whose actions split each agent's stock between itself and its receivers."""

    _edge_slot: Tensor
    _seen: Tensor

    def trace_columns(self, step: Step) -> dict[str, Any]:
        sender, receiver = self.graph.edges
        names = self.graph.names
        stock = step.state.stock[:, 0].numpy()
        return {
            "source": [names[i] for i in sender],
            "target": [names[j] for j in receiver],
            "shipped": self._flow(step.state.stock, step.action)[:, 0].numpy(),
            "source_stock": stock[sender],
            "target_stock": stock[receiver],
        }

    def plot_panels(self, step: Step, agents: list[int]) -> dict[str, Tensor]:
        stock = step.next_state.stock
        return {
            "All sites: on hand": stock.clamp(min=0).sum(0),
            "All sites: backlog": -stock.clamp(max=0).sum(0),
            **{f"{self.graph.names[i]}: stock": stock[i] for i in agents},
        }

    def _index(self, seen: np.ndarray) -> None:
        """`seen[observation]` is the row of the environment's signals that each one shows."""
        sends = self.actions.about != self.actions.agent_of
        self.register_constants(_edge_slot=np.flatnonzero(sends), _seen=seen)

    def _flow(self, stock: Tensor, action: Tensor) -> Tensor:
        """stock[agent, batch] -> [edge, batch], by the softmax of the action."""
        return self.actions.softmax(action)[self._edge_slot] * self.graph.at_sender(stock)

    def _fixed_split(self, keep: np.ndarray | float, send: np.ndarray | float) -> Tensor:
        """The action [action, 1] with shares proportional to keep[agent] and send[edge]."""
        weights = np.broadcast_to(keep, self.graph.agents)[self.actions.agent_of].astype(float)
        weights[self._edge_slot.cpu().numpy()] = send
        return Tensor(np.log(np.maximum(weights, 1e-300))[:, None]).to(self._seen.device)

    def _simple_splits(self) -> dict[str, Tensor]:
        return {"keep": self._fixed_split(1, 0), "even split": self._fixed_split(1, 1)}
