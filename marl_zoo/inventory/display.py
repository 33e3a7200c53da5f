"""What `evaluate` shows of a period: costs by kind, the trace's rows, and the plot's panels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from marl_zoo.envs.base import Step
from marl_zoo.errors import InputError
from marl_zoo.inventory.dynamics import Dynamics

KINDS = ("holding", "shortage", "purchase", "ordering")


def amounts(env: Dynamics, step: Step) -> dict[str, Tensor]:
    """Each [agent, batch]."""
    if step.t < env.warm_up:
        return {}
    state = step.next_state
    holding, shortage, purchase, ordering = env.costs(state)
    demand = state.demand.clamp(min=0)
    return {
        "holding": holding,
        "shortage": shortage,
        "purchase": env.graph.sum_in(purchase),
        "ordering": env.graph.sum_in(ordering),
        "demand": demand,
        "late": state.short.minimum(demand),
    }


def figures(totals: dict[str, float], periods: int) -> dict[str, float]:
    costs = {kind: totals[kind] / periods for kind in KINDS}
    served = {"fill rate": 1 - totals["late"] / totals["demand"]} if totals["demand"] else {}
    return {"cost per period": sum(costs.values()), **served, **costs}


def rows(env: Dynamics, step: Step) -> dict[str, Sequence[Any]]:
    """One for each link, site after site. A site's own numbers stand in the first of its rows."""
    network = env.network
    state = step.next_state
    link = np.argsort(env.graph.edges[1], kind="stable")
    sender, site = env.graph.edges[:, link]
    first = np.diff(site, prepend=-1) > 0
    by_link = {"ordered": state.ordered, "shipped": state.shipped}
    by_site = {
        "opening_stock": step.state.stock,
        "received": state.received,
        "sent": env.by_shipper(state.shipped),
        "demand": state.demand,
        "short": state.short,
        "closing_stock": state.stock,
        "cost": 0 - step.reward,
    }
    columns: dict[str, Any] = {**network.labels(site), "supplier": network.labels(sender)["site"]}
    columns |= {name: x[link, 0].numpy() for name, x in by_link.items()}
    for name, x in by_site.items():
        cells = zip(x[site, 0].numpy(), first, strict=True)
        columns[name] = [cell if shown else None for cell, shown in cells]
    return columns


def panels(env: Dynamics, step: Step, agents: list[int]) -> dict[str, Tensor]:
    """Of one episode, since a mean over episodes would hide the cycle of orders."""
    state = step.next_state
    shown = {}
    orders = env.graph.sum_in(state.ordered)
    demand = state.demand + env.by_shipper(state.ordered)
    for i in (i for i in agents if env.network.stocks[i]):
        asked = "orders received" if env.network.tier[i] and not env.demand.mean[i] else "demand"
        for title, x in {"closing stock": state.stock, "orders": orders, asked: demand}.items():
            shown[f"{env.graph.names[i]}: {title}"] = x[i, :1]
    if not shown:
        raise InputError(f"{env.graph.names[agents[0]]!r} is an outside supplier, with no stock.")
    return shown
