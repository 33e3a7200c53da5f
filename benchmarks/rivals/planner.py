"""A rolling linear programme with safety stock, as a rule for `supply`."""

from itertools import count

import numpy as np
import scipy.sparse as sp
import torch
from scipy.optimize import linprog
from torch import Tensor

import marl_zoo as mz
from marl_zoo.envs.base import Rule
from marl_zoo.envs.supply.model import SupplyState


def rolling(env: mz.Supply, factor: float, penalty: float) -> Rule:
    """For one batch of episodes: plans all steps left, for mean demand, and ships the first.

    Args:
        factor: safety stock, in deviations of a site's demand over its shortest lead time.
        penalty: for each unit below that in a step, as a share of the shortage cost.
    """
    clock = count()

    def rule(state: SupplyState) -> Tensor:
        plan = Plan(env, env.horizon - next(clock), factor, penalty)
        stocks, pipelines = (x.double().numpy().T for x in (state.stock, state.pipeline))
        actions = []
        for stock, pipeline in zip(stocks, pipelines, strict=True):
            flow = plan.first_flows(stock, pipeline)
            kept = stock - np.bincount(env.graph.edges[0], flow, len(stock))
            actions.append(env._fixed_split(kept, flow))
        return torch.cat(actions, 1)

    return rule


class Plan:
    """In flows f by edge; goods on hand h by site; backlogs b and shortfalls u by site with demand.

    h' - b' = h - b + supply + arrivals - shipped - demand
    shipped <= h      b' <= b + demand      u' >= safety stock - h'
    """

    def __init__(self, env: mz.Supply, steps: int, factor: float, penalty: float) -> None:
        self.env, self.steps, tables = env, steps, env._tables
        agents, (sender, receiver) = env.graph.agents, env.graph.edges
        self.shops = shops = np.flatnonzero(tables.demand + tables.demand_std + (tables.stock < 0))
        lead = np.full(agents, float(env.horizon))
        np.minimum.at(lead, receiver, tables.lead_time)
        self.safety = np.tile((factor * tables.demand_std * lead**0.5)[shops], steps)

        t, edge = np.divmod(np.arange(steps * len(sender)), len(sender))
        due = np.minimum(t + tables.lead_time[edge] - 1, steps).astype(int)

        def at(times: np.ndarray, sites: np.ndarray) -> sp.sparray:
            entries = np.ones(len(t)), (times * agents + sites, np.arange(len(t)))
            return sp.csr_array(entries, ((steps + 1) * agents, len(t)))[: steps * agents]

        shipped, arrivals = at(t, sender[edge]), at(due, receiver[edge])
        same, before = sp.eye_array(steps * agents), sp.eye_array(steps * agents, k=-agents)
        pick = sp.kron(sp.eye_array(steps), sp.eye_array(agents).tocsr()[shops])
        change, none = same - before, sp.csr_array(pick.T.shape)
        self.balance = sp.hstack([shipped - arrivals, change, -change @ pick.T, none])
        self.limits = sp.block_array(
            [
                [shipped, -before, None, None],
                [None, None, pick @ change @ pick.T, None],
                [None, -pick, None, -pick @ pick.T],
            ]
        )
        shortage = np.tile(tables.shortage_cost[shops], steps)
        moving = tables.cost[edge] + (due - t) * tables.holding_cost[receiver[edge]]
        holding = np.tile(tables.holding_cost, steps)
        self.prices = np.concatenate([moving, holding, shortage, penalty * shortage])
        self.bounds = np.tile([0, np.inf], (len(self.prices), 1))
        self.bounds[: len(t), 1] = tables.capacity[edge]

    def first_flows(self, stock: np.ndarray, pipeline: np.ndarray) -> np.ndarray:
        env, tables = self.env, self.env._tables
        # Rounding can leave a site that shipped all it had a hair below zero.
        stock = np.where(np.isin(np.arange(len(stock)), self.shops), stock, stock.clip(0))
        now = np.arange(self.steps)[:, None] == 0
        coming = np.zeros((env.horizon + 1, len(stock)))
        np.add.at(coming, (env._delay.due.numpy() - 1, env._awaited_at.numpy()), pipeline)
        gained = now * stock + coming[: self.steps] + tables.supply - tables.demand
        owed = (now * (-stock).clip(0) + tables.demand)[:, self.shops]
        most = np.concatenate([(now * stock.clip(0)).ravel(), owed.ravel(), -self.safety])
        plan = linprog(self.prices, self.limits, most, self.balance, gained.ravel(), self.bounds)
        if not plan.success:
            raise RuntimeError(f"The plan was not solved: {plan.message}")
        return plan.x[: env.graph.edges.shape[1]].clip(0)
