"""How each link comes to its order: what it sees, and what its actions mean."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from marl_zoo.inventory.anchors import SLACK, Anchor, FixedAnchors, MovingAnchors
from marl_zoo.inventory.constants import Constants
from marl_zoo.inventory.demand import Demand
from marl_zoo.inventory.network import Network
from marl_zoo.inventory.outlook import losing
from marl_zoo.inventory.surplus import Surplus
from marl_zoo.inventory.textbook import MAIN, Textbook
from marl_zoo.tensors.delay import Delay

# These are seen only so far from the usual, or more stock could lead to ever larger orders.
_OWN_GOODS = ("position", "stock", "later")
_REACH = 3


class State(NamedTuple):
    """A period once its goods have arrived; all [row, batch].

    The fields from `ordered` to `short` record the period before.
    """

    stock: Tensor  # By agent: at the last close. Negative is a backlog.
    arrived: Tensor  # By agent: since then.
    pipeline: Tensor  # The goods due in later periods, as in `Delay`.
    recent: tuple[Tensor, ...]  # By agent: averages of demand, with `levels=legacy`.
    cursor: Tensor  # The demand's own.
    ordered: Tensor  # By edge.
    shipped: Tensor  # By edge.
    received: Tensor  # By agent.
    demand: Tensor  # By agent.
    short: Tensor  # By agent: the backlog at the close, or the sales lost.
    outlook: tuple[Tensor, ...] = ()  # By edge: the tables of an `Outlook`, if there is one.


class Position(NamedTuple):
    """By edge. A link orders by `own + below - later`."""

    own: Tensor  # The site's stock and all that is on its way to it.
    below: Tensor | None  # The same, for the sites that it supplies.
    later: Tensor | None  # The part of `own` that is due after a new order would be.
    served: Tensor | None  # The share of the demand that is not at overstocked sites below.

    @property
    def total(self) -> Tensor:
        total = self.own if self.below is None else self.own + self.below
        return total if self.later is None else total - self.later


class Levels(NamedTuple):
    """[edge, batch]. Below `low`, a link orders up to `high`, but no more than `cap` at once."""

    low: Tensor
    high: Tensor
    cap: Tensor | None


class Ordering(Constants):
    """
    Args:
        drops_surplus: whether warehouses leave overstocked sites out; see `Surplus`.

    Attributes:
        actions: for each link. The first moves both its levels. The second, if any link has use
            for it, widens the gap between them where orders cost, and else raises the cap.
        features: the names of what each link sees. A network gets only those that it has use for.
        usual: the anchors for the usual demand. moving: those that replace them, or None.
    """

    _above: Tensor
    _beneath: Tensor
    _part: Tensor
    _turns: Tensor
    _later: Tensor
    _due: Tensor
    _foreseen: Tensor
    _shop: Tensor
    _main: Tensor
    _guarded: Tensor
    _split: Tensor
    _slack: Tensor
    _packed: Tensor
    _pack: Tensor
    _min_order: Tensor
    _capacity: Tensor

    def __init__(
        self, network: Network, book: Textbook, demand: Demand, *, drops_surplus: bool
    ) -> None:
        super().__init__()
        self.graph = network.graph
        self.usual = FixedAnchors(network, book, demand)
        self.moving = MovingAnchors(network, book, self.usual) if demand.forecasts else None
        drops_surplus = drops_surplus and Surplus.can_arise(network, book)
        self.surplus = Surplus(network, book) if drops_surplus else None

        receiver = network.graph.edges[1]
        lead = network.lead_time
        self.delay = Delay(np.maximum(lead - 1, 0))  # The last period is `State.arrived`.
        site = receiver[self.delay.edge.numpy()]
        due = self.delay.due.numpy()
        turns = np.unique(book.role)[:, None] == book.role
        later = [due > network.max_in(np.where(turn, lead, 0))[site] for turn in turns]
        pairs = book.below.tocoo()
        apart = pairs.row != pairs.col
        foreseen = losing(network, book)
        self.register_tables(
            _above=pairs.row[apart].astype(int), _beneath=pairs.col[apart].astype(int)
        )
        self.register_columns(
            _part=pairs.data[apart],
            _turns=turns,
            _later=np.array(later) * 1.0,
            _due=(due == np.arange(1, len(foreseen))[:, None]) * 1.0,
            _foreseen=foreseen * 1.0,
            _shop=(network.tier[receiver] == 0) * 1.0,
            _main=(book.role == MAIN) * book.split,
            _guarded=~np.isnan(book.guard) * 1.0,
            _split=book.split,
            _slack=SLACK * book.unit,
            _packed=network.pack > 0,
            _pack=np.where(network.pack > 0, network.pack, 1),
            _min_order=network.min_order,
            _capacity=network.capacity,
        )

        # What no link has costs nothing to compute.
        self._has_gaps = bool(self.usual.gap_unit.any())
        self._has_caps = bool((book.cap < np.inf).any())
        self._has_packs = bool(network.pack.any())
        self._has_minima = bool(network.min_order.any())
        self._has_capacities = bool((network.capacity < np.inf).any())
        self._waits = bool(np.any(later))
        self.actions = 2 if self._has_gaps or self._has_caps else 1
        useful = {
            "position": True,
            "stock": lead.max() > 1,
            "below": apart.any(),
            "later": self._waits,
            "losses": foreseen.any(),
        }
        self.features = [name for name, is_useful in useful.items() if is_useful]
        self.features += [f"recent {k}" for k in range(demand.averages)]

    def anchor(self, state: State) -> Anchor:
        return (self.moving or self.usual)(state.outlook)

    def observe(self, state: State) -> Tensor:
        """[edge, feature, batch]"""
        anchor = self.anchor(state)
        position = self.position(state, anchor)
        stock = self.graph.at_receiver(state.stock + state.arrived)
        seen: dict[str, Any] = {"position": position.total, "stock": stock, "below": position.below}
        if self._waits:
            seen["later"] = self.graph.at_receiver(self._inbound(state.pipeline * self._later[0]))
        if "losses" in self.features:
            seen["losses"] = self._losses(state, anchor)
        seen |= {f"recent {k}": self.graph.at_receiver(x) for k, x in enumerate(state.recent)}
        shown = []
        for name in self.features:
            centre, per = anchor.scales[name]
            x = (seen[name] - centre) * per
            # A forecast can jump far from any state that training has met.
            if name in _OWN_GOODS or self.moving:
                x = x.clamp(-_REACH, _REACH)
            shown.append(x)
        return torch.stack(shown, 1)

    def position(self, state: State, anchor: Anchor) -> Position:
        graph = self.graph
        below = later = served = None
        by_site = state.stock + state.arrived
        if self.delay.size:
            by_site = by_site + self._inbound(state.pipeline)
        own = graph.at_receiver(by_site)
        if len(self._above):
            parts = self._part * by_site[self._beneath]
            below = graph.at_receiver(torch.zeros_like(by_site).index_add_(0, self._above, parts))
            if self.surplus:
                dropped = self.surplus(own + below, anchor)
                below = below - dropped.goods + dropped.share * anchor.low
                served = 1 - dropped.share
        if self._waits:
            later = state.stock.new_zeros(())
            for turn, rows in zip(self._turns, self._later, strict=True):
                goods = graph.at_receiver(self._inbound(state.pipeline * rows))
                later = torch.where(turn, goods, later)
        return Position(own, below, later, served)

    def levels(self, anchor: Anchor, action: Tensor, served: Tensor | None = None) -> Levels:
        """From action[edge, action, batch]."""
        shift = anchor.unit * action[:, 0]
        high = low = anchor.low + (shift if served is None else served * shift)
        if self._has_gaps:
            gap = (anchor.gap + anchor.gap_unit * action[:, 1]).clamp(min=0)
            high = low + (gap if served is None else served * gap)
        cap = anchor.cap + anchor.cap_unit * action[:, 1] if self._has_caps else None
        return Levels(low, high, cap)

    def targets(self, state: State, action: Tensor) -> tuple[Tensor, Levels]:
        """Each link's position [edge, batch], and the levels that it is held against."""
        anchor = self.anchor(state)
        position = self.position(state, anchor)
        levels = self.levels(anchor, action, position.served)
        if self.moving and anchor.coming:
            lost = self._shop * self._losses(state, anchor)
            levels = Levels(levels.low - lost, levels.high - lost, levels.cap)
        return position.total, levels

    def action_for(self, low: Tensor, high: Tensor) -> Tensor:
        """The reverse of `levels` for the usual demand, with the textbook's caps."""
        usual = self.usual
        moves = (low - usual.low) / usual.unit, (high - low - usual.gap) / usual.gap_unit
        return torch.stack(moves[: self.actions], 1).nan_to_num(0, 0, 0)

    def forward(self, state: State, action: Tensor) -> Tensor:
        """[edge, batch]: the orders."""
        return self.orders(*self.targets(state, action))

    def orders(self, position: Tensor, levels: Levels) -> Tensor:
        """A site's slower links count what its faster ones order."""
        order = self._order(position, levels)
        for k in range(1, len(self._turns)):
            placed = torch.where(self._turns[:k].any(0), order, 0)
            counted = position + self.graph.at_receiver(self.graph.sum_in(placed))
            order = torch.where(self._turns[k], self._order(counted, levels), placed)
        return order

    def kept_back(self, state: State) -> Tensor:
        """[agent, batch]: what a warehouse keeps for own customers, whose shortage costs more."""
        now, until_supplied = (self.graph.sum_in(self._main * x) for x in self.anchor(state).kept)
        if self.delay.size:
            until_supplied = until_supplied - self._inbound(state.pipeline)
        return now.maximum(until_supplied) - self._guarded * state.stock.clamp(max=0)

    def round_down(self, goods: Tensor) -> Tensor:
        """goods[edge, batch] in whole packs, and no crumb that would count as a shipment."""
        rounded = torch.where(goods > self._slack, goods, 0)
        if not self._has_packs:
            return rounded
        return torch.where(self._packed, (goods / self._pack + SLACK).floor() * self._pack, rounded)

    def _order(self, position: Tensor, levels: Levels) -> Tensor:
        order = levels.high - position
        wanted = position < levels.low - self._slack
        if levels.cap is not None:
            order = order.minimum(levels.cap)
            wanted = wanted & (levels.cap > self._slack)
        order = self._split * order
        if self._has_packs:
            order = torch.where(
                self._packed, (order / self._pack - SLACK).ceil() * self._pack, order
            )
        if self._has_minima:
            order = order.maximum(self._min_order)
        if self._has_capacities:
            order = order.minimum(self._capacity)
        return torch.where(wanted, order, 0)

    def _inbound(self, pipeline: Tensor) -> Tensor:
        return self.graph.sum_in(self.delay.pending(pipeline))

    def _losses(self, state: State, anchor: Anchor) -> Tensor:
        """About how many sales will be lost before an order can arrive, and so need no goods."""
        stock = self.graph.at_receiver(state.stock + state.arrived)
        losses = torch.zeros_like(stock)
        for k, (foreseen, mean) in enumerate(zip(self._foreseen, anchor.coming, strict=True)):
            if k:
                due = self._inbound(state.pipeline * self._due[k - 1])
                stock = stock + self.graph.at_receiver(due)
            lost = anchor.noise * softplus((mean - stock) / anchor.noise)
            stock = stock - mean + lost
            losses = losses + foreseen * lost
        return losses
