"""Plain reorder points and order-up-to levels, as an ERP system keeps them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.envs.base import Environment
from marl_zoo.inventory.anchors import SLACK
from marl_zoo.inventory.arrays import plain, ratio
from marl_zoo.inventory.model import Inventory
from marl_zoo.inventory.textbook import MAIN
from marl_zoo.policies.base import Policy, dense


class MinMax(Policy):
    """Each action is a constant, so each link of an `Inventory` has two fixed levels.

    There, a warehouse's levels count its own goods alone, as an ERP system would. The environment
    counts the sites below too, so the policy adds their goods to the levels. With a history, that
    takes `Inventory(levels="fixed")`; otherwise the constants are safety stocks around a forecast.
    """

    _offset: Tensor
    _action: Tensor
    _seen: Tensor

    def __init__(self, env: Environment) -> None:
        super().__init__(env, env.actions.sizes)
        offset = np.zeros(env.actions.size)
        action = seen = np.zeros(0, int)  # Each of these actions adds that observation.
        if isinstance(env, Inventory) and _sees_sites_below(env):
            book = env.book
            ordering = env.ordering
            receiver = env.graph.edges[1]
            link = np.argsort(receiver, kind="stable")
            place = np.flatnonzero((env.network.tier[receiver] * book.unit)[link] > 0)
            link = link[place]
            action = place * ordering.actions
            seen = place * len(ordering.features) + ordering.features.index("below")
            shift = ordering.usual.local_shift + ordering.usual.beneath
            offset[action] = shift[link] / book.unit[link]
        buffers = {"_offset": offset[:, None].astype(np.float32), "_action": action, "_seen": seen}
        for name, array in buffers.items():
            self.register_buffer(name, torch.from_numpy(array), persistent=False)

    def forward(self, observation: Tensor, theta: Tensor) -> Tensor:
        action = (theta + self._offset).expand(-1, observation.shape[1])
        return action.index_add(0, self._action, observation[self._seen])

    def biases(self) -> Tensor:
        return torch.arange(self.actions.size)

    def _agent(self, i: int, theta: Tensor) -> nn.Module:
        seen = self.observations.rows(i)
        actions = self.actions.rows(i)
        weight = torch.zeros(len(theta), seen.stop - seen.start)
        own = (self._action >= actions.start) & (self._action < actions.stop)
        weight[self._action[own] - actions.start, self._seen[own] - seen.start] = 1
        return dense(weight, theta + self._offset[actions, 0].cpu())


def _sees_sites_below(env: Inventory) -> bool:
    """In fixed units, so that a weight of 1 on that observation takes them out of the position."""
    return not env.ordering.moving and "below" in env.ordering.features


def level_table(env: Inventory, policy: MinMax) -> dict[str, Any]:
    """By column: a link orders up to `order_up_to` at or below `reorder_point`."""
    network = env.network
    book = env.book
    usual = env.ordering.usual
    sender, receiver = env.graph.edges
    action = env.by_link(policy.agent_parameters().detach()[:, None])
    levels = env.ordering.levels(usual(()), action)
    low = levels.low[:, 0].cpu().numpy() + usual.local_shift - SLACK * book.unit
    high = levels.high[:, 0].cpu().numpy() + usual.local_shift
    whole = env.demand.whole[network.product[receiver]]
    numbers = {
        "reorder_point": np.where(whole, np.ceil(low) - 1, low),
        "order_up_to": np.where(whole, np.ceil(high - SLACK * network.pack), high),
        "lead_time": network.lead_time,
        "pack": network.pack,
        "min_order": network.min_order,
        "capacity": network.capacity,
    }
    if levels.cap is not None:
        cap = levels.cap[:, 0].cpu().numpy().clip(0) * book.split
        in_packs = np.ceil(ratio(cap, network.pack) - SLACK) * network.pack
        cap = np.where(network.pack > 0, in_packs, cap)
        cap = np.where(cap > 0, np.maximum(cap, network.min_order), 0)
        numbers["capacity"] = np.minimum(network.capacity, cap)
    if (book.role != MAIN).any() or (book.split < 1).any():
        numbers |= {"priority": book.role + 1.0, "share": book.split}
    link = np.lexsort((book.role, network.product[receiver], network.site[receiver]))
    link = link[(book.unit * book.split)[link] > 0]
    columns = {**network.labels(receiver[link]), "supplier": network.labels(sender[link])["site"]}
    return columns | {name: plain(x[link]) for name, x in numbers.items()}
