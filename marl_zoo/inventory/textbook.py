"""The textbook rule, which a policy's actions are offsets to; docs/inventory.md has it in words."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr, ndtri

from marl_zoo.inventory.arrays import ratio
from marl_zoo.inventory.demand import Demand, Moments
from marl_zoo.inventory.network import Network

EXPRESS, MAIN, BACKUP = ROLES = range(3)  # A site orders on its links in this order.
_STANDBY_SHARE = 0.1  # Of a site's demand, for which its other suppliers keep stock.
_SUREST = 1e-4  # Free storage or free shortages must not make a level infinite.
_LONGEST_CYCLE = 1000


@dataclass(frozen=True)
class Textbook:
    """A link orders up to `high` when its position is below `low`.

    Attributes, by edge:
        role: MAIN for a site's cheapest links, EXPRESS for faster ones and BACKUP for the rest.
        split: the link's part of what its role orders. share: its part of the site's demand.
        deviation: of demand over the periods that an order covers.
        unit: that, or as much as it takes to change anything. Actions are counted in it.
        lot: the usual order. sale: the usual size of a sale, which matters where they are rare.
        cap: the most to order at once, where a faster link can bring the rest.
        local_low: `low` for a position that leaves out the sites below.
        span: the periods of demand that an order covers. z: the safety factor.
        lots_below: what the level holds for the packs and lots of the sites below.
        cycle: the demand between two orders, but for packs and minimum orders.
    Others:
        below: [agent, agent], the part of each site's stock and demand that is in an echelon.
        flow: the demand on each echelon. stock: [2, agent], the range of sensible starts.
        worth: [agent], what it costs to bring one unit there.
        own: each site's own demand. guard: [agent], the safety factor with which a warehouse
            keeps goods back for that, or NaN if it keeps none.
    """

    role: np.ndarray
    split: np.ndarray
    share: np.ndarray
    low: np.ndarray
    high: np.ndarray
    deviation: np.ndarray
    unit: np.ndarray
    lot: np.ndarray
    sale: np.ndarray
    local_low: np.ndarray
    cap: np.ndarray
    span: np.ndarray
    z: np.ndarray
    lots_below: np.ndarray
    cycle: np.ndarray
    below: sp.csr_array
    flow: Moments
    stock: np.ndarray
    worth: np.ndarray
    own: Moments
    guard: np.ndarray


class _Sourcing(NamedTuple):
    """By edge. `cap` and `overflow`, which the main links cannot carry, are shares of demand."""

    role: np.ndarray
    split: np.ndarray
    share: np.ndarray
    cap: np.ndarray
    overflow: np.ndarray

    @property
    def main(self) -> np.ndarray:
        """Weights that add up to 1 over a site's main links."""
        return (self.role == MAIN) * self.split


def textbook(network: Network, demand: Demand) -> Textbook:
    receiver = network.graph.edges[1]
    even = _echelons(network, 1 / network.sum_in(1)[receiver])
    sourcing = _roles(network, demand, even)
    share = sourcing.share
    main = sourcing.main
    below = _echelons(network, share)
    flow = demand.moments(below)
    own = demand.moments(sp.eye_array(network.graph.agents, format="csr"))
    mean = flow.mean[receiver]
    std = flow.std[receiver]
    z = _safety(network, demand, below)[receiver]

    economic = _economic(network, mean)
    cycle = mean * _periods(economic, mean, std, z, network.lead_time)
    lot = np.maximum.reduce([cycle, network.min_order, network.pack]) * (mean > 0)
    passes_on = network.tier[receiver] > 0
    # What arrives at once can be sold at once, but is not shipped on until the next period.
    lead = np.maximum(network.lead_time, passes_on)
    usual_lead = network.sum_in(main * lead)[receiver]
    backup_lead = usual_lead + sourcing.overflow * (lead - usual_lead)
    lead = np.where(sourcing.role == BACKUP, backup_lead, lead)

    # An echelon covers its own lead time and all that the sites below must cover, whose
    # deviations add up because they cannot help each other. `bare` leaves out their lots.
    extra = np.maximum(cycle - mean, network.min_order) / 2 + network.pack * (mean > 0)
    cover = bare = deviation = np.zeros(len(receiver))
    for _ in range(network.tier.max()):
        cover = lead * mean + (own.mean + _of_outlets(network, sourcing, cover + extra))[receiver]
        bare = lead * mean + (own.mean + _of_outlets(network, sourcing, bare))[receiver]
        spread = _of_outlets(network, sourcing, deviation)
        deviation = np.sqrt(lead * std**2 + (own.std**2 + spread**2)[receiver])
    most = np.where(passes_on, np.inf, demand.most[receiver] * (lead + 1))
    level = np.minimum(cover + z * deviation, most)
    lumps = network.sum_out(share * mean * (lot - mean))[receiver]
    local = (lead + 1) * mean + z * np.sqrt((lead + 1) * (std**2 + lumps))
    # A position falls about half a period's demand past the reorder point before it is seen.
    under = np.minimum(mean, economic) / 2
    over = cycle - mean
    sale = ratio(std**2, mean)

    # A site starts with up to its own part of its echelon's level.
    top = network.sum_in(main * (level + over))
    gap = network.sum_in(main * np.maximum(over, lot - mean))
    top = np.maximum(top - network.sum_out(share * (top - gap / 2)[receiver]), 0)
    bottom = top - network.sum_in(main * np.minimum(over, top[receiver]))
    price = network.cost + ratio(network.order_cost, lot)
    return Textbook(
        role=sourcing.role,
        split=sourcing.split,
        share=share,
        low=level - under,
        high=level + over,
        deviation=deviation,
        unit=np.maximum.reduce([deviation, np.minimum(sale, 4 * deviation), mean / 10]),
        lot=lot,
        sale=sale,
        local_low=np.where(passes_on, local, level) - under,
        cap=sourcing.cap * np.where(sourcing.cap < np.inf, mean, 1),
        span=np.where(mean > 0, ratio(bare, mean), lead + 1),
        z=z,
        lots_below=(cover - bare).clip(0),
        cycle=cycle,
        below=below,
        flow=flow,
        stock=np.stack([bottom, top]),
        worth=network.from_above(np.where(sourcing.role == MAIN, price, -np.inf)),
        own=own,
        guard=_guard(network, demand, below),
    )


def economic_lot(order_cost: np.ndarray, holding: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """sqrt(2 order_cost mean / holding)"""
    lot = np.sqrt(2 * order_cost * mean / np.maximum(holding, 1e-100))
    return np.minimum(lot, _LONGEST_CYCLE * mean)


def _of_outlets(network: Network, sourcing: _Sourcing, x: np.ndarray) -> np.ndarray:
    """[agent]: its part of x[edge] on the main links of the sites that it supplies."""
    by_site = network.sum_in(sourcing.main * x)
    return network.sum_out(sourcing.share * by_site[network.graph.edges[1]])


def _guard(network: Network, demand: Demand, below: sp.csr_array) -> np.ndarray:
    """Littlewood's rule: keep a unit while P(own demand needs it) > shortage below / own."""
    weighted = demand.mean * network.shortage_cost
    others = ratio(below @ weighted - weighted, below @ demand.mean - demand.mean)
    dearer = (network.tier > 0) & (demand.mean > 0) & (network.shortage_cost > 1.001 * others)
    chance = ratio(others, network.shortage_cost).clip(_SUREST, 1 - _SUREST)
    return np.where(dearer, -ndtri(chance), np.nan)


def _echelons(network: Network, share: np.ndarray) -> sp.csr_array:
    """Outside suppliers have none, so the sites that they serve stay independent."""
    edges = network.graph.edges
    agents = network.graph.agents
    inner = network.stocks[edges[0]] & (share > 0)
    step = sp.csr_array((share[inner], tuple(edges[:, inner])), (agents, agents))
    below = itself = sp.eye_array(agents, format="csr")
    for _ in range(network.tier.max() - 1):
        below = itself + step @ below
    return below


def _roles(network: Network, demand: Demand, below: sp.csr_array) -> _Sourcing:
    sender, receiver = network.graph.edges
    mean, std = (x[receiver] for x in demand.moments(below))
    lead = network.lead_time
    shut = network.capacity == 0
    holding = network.holding_cost[receiver]

    def least(x: np.ndarray, among: np.ndarray) -> np.ndarray:
        """[edge]: the least x among those links into its site."""
        return -network.max_in(np.where(among, -x, -np.inf), -np.inf)[receiver]

    price = network.cost - network.from_above(-network.cost, -np.inf)[sender]
    price += holding * ratio(_economic(network, mean), mean)
    # A link with no order cost can send a steady trickle, and leave the risk to the fastest.
    steady = network.order_cost == 0
    risk = std * np.sqrt(1 + np.where(steady, np.minimum(least(lead, ~shut), lead), lead))
    estimate = price * mean + holding * risk * _safety(network, demand, below)[receiver].clip(0)
    best = np.ones(len(receiver), bool)
    for measure in (shut * 1.0, estimate, lead):
        best &= measure <= least(measure, best)
    express = (lead < least(lead, best)) & ~shut
    role = np.where(best, MAIN, np.where(express, EXPRESS, BACKUP))
    turn = len(ROLES) * receiver + role
    split = ~shut / np.maximum(np.bincount(turn, ~shut), 1)[turn]

    # The square-root rule of dual sourcing: the more that haste costs, the more comes slowly.
    premium = least(price, express) - price
    relief = np.where(express, network.capacity, 0)
    trickle = mean - std * np.sqrt(ratio(holding, 2 * premium))
    trickle = np.maximum(trickle, mean + std - network.sum_in(relief)[receiver]).clip(0)
    capped = best & steady & (premium > 0) & (premium < np.inf) & (std > 0)
    cap = np.where(capped, trickle, np.inf)
    room = network.sum_in(np.where(best, network.capacity, 0))[receiver]
    others = network.sum_in(~best & ~shut)[receiver]
    overflow = ratio((mean - np.minimum(room, least(cap, best))).clip(0), mean) * (others > 0)
    standby = ~shut * ratio(np.maximum(overflow, _STANDBY_SHARE), others)
    share = np.where(best, split * (1 - overflow), standby)
    return _Sourcing(role, split, share, np.where(capped, ratio(trickle, mean), np.inf), overflow)


def _safety(network: Network, demand: Demand, below: sp.csr_array) -> np.ndarray:
    """[agent]: the newsvendor's safety factor, for the mean shortage cost of the echelon."""
    weight = demand.mean + 1e-100 * (network.tier == 0)  # A shop with no sales yet may get some.
    shortage = ratio(below @ (weight * network.shortage_cost), below @ weight)
    return ndtri(ratio(shortage, shortage + network.holding_cost).clip(_SUREST, 1 - _SUREST))


def _economic(network: Network, mean: np.ndarray) -> np.ndarray:
    return economic_lot(network.order_cost, network.holding_cost[network.graph.edges[1]], mean)


def _periods(
    economic: np.ndarray, mean: np.ndarray, std: np.ndarray, z: np.ndarray, lead: np.ndarray
) -> np.ndarray:
    """The economic order quantity in whole periods, rounded the way that costs less.

    Training cannot mend that choice, since the levels between two whole cycles are worse than both.
    """
    exact = ratio(economic, mean)
    n = np.maximum([np.floor(exact), np.ceil(exact)], 1)
    risk = np.minimum(n * ndtr(-z), 0.5)  # Only a cycle's last period can run short.
    safety = std * np.sqrt((lead + n) / (2 * np.pi)) * np.exp(-(ndtri(risk) ** 2) / 2) / risk
    return np.choose((mean * (exact**2 / n + n) / 2 + safety).argmin(0), n)
