"""Observing neighbours and shipping to them, which several environments share."""

from typing import Any

import numpy as np
from torch import Tensor

from marl_zoo.envs.base import Environment, Rule, Step
from marl_zoo.envs.slots import Slots
from marl_zoo.errors import require_choice
from marl_zoo.graphs import Graph
from marl_zoo.graphs.sparse import relation

OBSERVE = ("self", "upstream", "both")


def observed_pairs(graph: Graph, observe: str) -> np.ndarray:
    """[2, pair]: (i, j) wherever j observes another agent i."""
    if require_choice("observe", observe, OBSERVE) == "both":
        return graph.both_ways
    return graph.edges if observe == "upstream" else graph.edges[:, :0]


def views(graph: Graph, observe: str) -> tuple[np.ndarray, np.ndarray]:
    """How many agents each agent observes, and which: itself included, in ascending order."""
    sees = relation(graph.agents, observed_pairs(graph, observe)[::-1], reflexive=True)
    sizes = np.diff(sees.indptr)
    return sizes * graph._owned, sees.indices[np.repeat(graph._owned, sizes)].astype(np.int64)


def shipping_slots(graph: Graph) -> Slots:
    """A logit for keeping, then one for each out-edge. A sink has no choice, and so no slot."""
    degree = np.diff(graph.out_start) * graph._owned
    sending = graph.edges[:, graph._owned[graph.edges[0]]]
    senders = np.flatnonzero(degree)
    about = np.insert(sending[1], np.searchsorted(sending[0], senders), senders)
    return Slots(degree + (degree > 0), about)


def constant(action: Tensor) -> Rule:
    """The rule that always takes action[action, 1]. The state's first field gives the batch."""
    return lambda state: action.expand(-1, state[0].shape[-1])


class Shipping(Environment):
    """An environment whose actions split each agent's stock between itself and its receivers."""

    _sender: Tensor
    _receiver: Tensor
    _edge_slot: Tensor
    _own_edge: Tensor
    _seen: Tensor

    def trace_columns(self, step: Step) -> dict[str, Any]:
        (sender, receiver), names = self.graph.edges, self.graph.names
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
        sender, receiver = self.graph.edges
        self.register_constants(
            _sender=sender,
            _receiver=receiver,
            _edge_slot=np.flatnonzero(self.actions.about != self.actions.agent_of),
            _own_edge=np.flatnonzero(self.graph._owned[sender]),
            _seen=seen,
        )

    def _flow(self, stock: Tensor, action: Tensor) -> Tensor:
        """stock[agent, batch] -> [edge, batch], by the softmax of the action."""
        sent = self.actions.softmax(action)[self._edge_slot] * stock[self._sender[self._own_edge]]
        if len(sent) == len(self._sender):
            return sent
        return sent.new_zeros(len(self._sender), sent.shape[1]).index_copy_(0, self._own_edge, sent)

    def _by_agent(self, end: Tensor, x: Tensor) -> Tensor:
        """x[edge, batch] -> [agent, batch], summed at the given end of each edge."""
        return x.new_zeros(self.graph.agents, x.shape[1]).index_add_(0, end, x)

    def _fixed_split(self, keep: np.ndarray | float, send: np.ndarray | float) -> Tensor:
        """The action [action, 1] with shares proportional to keep[agent] and send[edge]."""
        weights = np.broadcast_to(keep, self.graph.agents)[self.actions.agent_of].astype(float)
        send = np.broadcast_to(send, len(self._sender))
        weights[self._edge_slot.cpu().numpy()] = send[self._own_edge.cpu().numpy()]
        return Tensor(np.log(np.maximum(weights, 1e-300))[:, None]).to(self._sender.device)

    def _simple_splits(self) -> dict[str, Tensor]:
        return {"keep": self._fixed_split(1, 0), "even split": self._fixed_split(1, 1)}
