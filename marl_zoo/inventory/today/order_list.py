"""The order list: a line for each order, with the figures and flags by which to check it."""

import os
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from marl_zoo.envs.base import Rule
from marl_zoo.errors import InputError
from marl_zoo.files.stock import Stock, read_stock
from marl_zoo.inventory.inputs import left_out, supplied_sites
from marl_zoo.inventory.min_max import MinMax
from marl_zoo.inventory.model import Inventory
from marl_zoo.inventory.today.desk import Desk, Line, Series
from marl_zoo.inventory.today.flags import outgrown, review
from marl_zoo.inventory.today.latest import File, Latest, read_latest
from marl_zoo.inventory.today.newcomers import newcomers, refitted
from marl_zoo.inventory.today.shelves import row_series
from marl_zoo.policies.base import Policy

_NEGLIGIBLE = 0.02  # Of its usual demand: a site with a forecast below this needs no stock row.


@dataclass(frozen=True)
class Request:
    """The options of `marl-zoo orders`."""

    stock: File
    sales: File | None = None
    forecast: File | None = None
    in_stock: File | None = None
    rule: str = "policy"
    today: str | None = None
    stock_column: str | None = None


@torch.no_grad()
def order_list(
    run: Inventory, policy: Policy, request: Request, notes: list[str]
) -> dict[str, Any]:
    """The lines, by column. What was assumed is added to `notes`.

    The run orders what it was trained for. The rest is ordered by a rule that is fitted today.
    """
    has_fixed_levels = isinstance(policy, MinMax) and not run.ordering.moving
    if request.forecast and has_fixed_levels:
        raise InputError("--forecast: the fixed levels of policy=min_max follow no forecast.")
    newer = request.sales, request.forecast, request.in_stock
    latest = read_latest(run, *newer, request.today, notes)
    new = newcomers(run, latest) if latest else []
    env = run  # The one that knows the most.
    if latest and (new or not run.ordering.moving):
        env = refitted(run, latest, new)
    table = _read_stock(run, env, request, latest)
    notes += table.notes

    flags: dict[Series, list[str]] = {}
    replaced = np.zeros(env.graph.agents, bool)
    if latest:
        newest = latest.newer or latest.inputs.history
        notes += left_out(env.network, newest, "no link supplies them")
        flags, replaced = _findings(run, env, latest, new, has_fixed_levels, notes)

    trained = run.for_orders(drops_surplus=not has_fixed_levels)
    desks = [Desk(trained, _rule(trained, policy, request.rule), table, latest)]
    renewed = {env.network.products[k] for k in env.network.product[replaced]}
    if renewed:
        rule = env.baselines()["textbook" if request.rule == "textbook" else "tuned"]
        desks.append(Desk(env, rule, table, latest))
        desks[1].adopt(desks[0], keep=(env.book.below @ replaced)[env.graph.edges[1]] > 0)
    listed = _listed(desks, table, os.fspath(request.stock), notes)
    lines = desks[0].lines(listed - renewed, flags)
    if renewed:
        lines += desks[1].lines(listed & renewed, flags)
    if run.levels == "legacy":  # Its lists keep their lines, unless an order was mended.
        lines = [x for x in lines if x.quantity or x.product in renewed or "overdue" in x.flag]
    return _by_column(env, lines, notes)


def _rule(env: Inventory, policy: Policy, name: str) -> Rule:
    if name == "policy":
        return lambda state: policy.act(env.observe(state))
    return env.baselines()[name]


def _read_stock(run: Inventory, env: Inventory, request: Request, latest: Latest | None) -> Stock:
    supplied = supplied_sites(env.sites)
    history = (latest.newer or latest.inputs.history) if latest else None
    return read_stock(
        request.stock,
        env.network.sites,
        [name for name in env.network.products if name],
        history=history,
        today=request.today,
        on_hand=request.stock_column,
        only_site=supplied[0] if len(supplied) == 1 else None,
        **{key: run.reading[key] for key in ("encoding", "decimal", "dates")},
    )


def _findings(
    run: Inventory,
    env: Inventory,
    latest: Latest,
    new: list[tuple[str, str | None]],
    has_fixed_levels: bool,
    notes: list[str],
) -> tuple[dict[Series, list[str]], np.ndarray]:
    """The flags on each series' sales, and the agents of `env` for which the run cannot order."""
    found = review(env, latest)
    agents = np.arange(env.graph.agents)
    is_new = np.isin(agents, env.network.find(new)) & env.network.stocks
    changed = np.zeros_like(is_new) if run.ordering.moving else outgrown(run, env, found) & ~is_new
    replaced = is_new if has_fixed_levels else is_new | changed
    if replaced.any():
        notes.append(
            f"note: the run was not trained for today's demand at {replaced.sum():,} "
            f"site-product(s), such as {env.graph.names[replaced.argmax()]!r}. A rule that follows "
            "the forecast orders for them, until you train again."
        )
    marks = {
        "outlier": found.outlier,
        "new product": is_new | found.young,
        "no recent sales": found.silent,
        "sales far from the forecast": found.surprising,
        "demand has changed": changed & ~found.stated,
    }
    series = env.network.series()
    flagged = np.flatnonzero(np.any(list(marks.values()), 0))
    flags = {series[i]: [name for name, mark in marks.items() if mark[i]] for i in flagged}
    return flags, replaced


def _listed(desks: list[Desk], table: Stock, file: str, notes: list[str]) -> set[str]:
    """The products that are ordered today: those that have a stock in the table."""
    listed = {desk.series[i][1] for desk in desks for i in np.flatnonzero(desk.shelves.rows)}
    _require_stocks(desks[0], listed, file)
    last = desks[-1]
    if listed >= set(desks[0].env.network.products):  # Then a new product with no row has no stock.
        listed |= set(last.env.network.products)
    network = last.env.network
    rows = last.shelves.rows
    series = row_series(network, table)
    known = {pair for desk in desks for pair in desk.series}
    if others := [row for row, pair in enumerate(series) if pair not in known]:
        site, product = series[others[0]]
        what = f"{product!r} at {site!r}" if product else repr(site)
        notes.append(
            f"note: {len(others):,} row(s) are left out, as no demand is known for their site and "
            f"product; the first is {what} ({table.places[others[0]]})."
        )
    if (rows > 1).any():
        notes.append(
            f"note: the stocks of several rows were added up for {(rows > 1).sum():,} site(s), "
            f"such as {network.graph.names[(rows > 1).argmax()]!r}."
        )
    if unlisted := [name for name in network.products if name not in listed]:
        notes.append(
            f"note: {len(unlisted):,} product(s), such as {unlisted[0]!r}, have no stock in the "
            "table, and are not ordered."
        )
    if last.shelves.undated:
        notes.append(
            f"note: {last.shelves.undated:,} row(s) have goods in transit and no due, so they are "
            "spread evenly over the lead time."
        )
    return listed


def _require_stocks(desk: Desk, listed: set[str], file: str) -> None:
    """Taking a forgotten site for an empty one would order a whole cycle's goods for it."""
    network = desk.env.network
    usual = desk.env.book.flow.mean
    selling = (usual > 0) & (network.max_in(desk.advice.forecast) > _NEGLIGIBLE * usual)
    wanted = np.array([name in listed or not listed for name in network.products])
    absent = selling & wanted[network.product] & (desk.shelves.rows == 0)
    if count := int(absent.sum()):
        others = f" and {count - 1:,} more" if count > 1 else ""
        name = network.graph.names[absent.argmax()]
        raise InputError(f"{file} has no stock for {name!r}{others}. Write 0 for none.")


def _by_column(env: Inventory, lines: list[Line], notes: list[str]) -> dict[str, Any]:
    """Supplier after supplier, and site after site."""
    place = {site: i for i, site in enumerate(env.network.sites)}
    lines.sort(key=lambda line: (place[line.supplier], place[line.site]))
    if short := sum(line.can_ship < line.quantity for line in lines):
        notes.append(f"note: suppliers can spare too little for {short:,} order(s); see can_ship.")
    if counts := Counter(flag for line in lines for flag in line.flag.split("; ") if flag):
        flagged = ", ".join(f"{flag} ({count:,})" for flag, count in counts.items())
        notes.append(f"note: lines that need a look: {flagged}; see flag.")
    names = [name for name in Line._fields if name != "product" or any(env.network.products)]
    return {name: [getattr(line, name) for line in lines] for name in names}
