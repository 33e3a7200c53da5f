"""A floor under a linear programme's cost that holds whatever the solver's tolerances.

For any prices y of the rows, and r = cost - y A, every feasible x in [0, most] costs
y b + r x >= y b + min(r, 0) most. So the solver only proposes y. It sees about nine digits at a
time; if the floor is not yet tight, it is given what is left of the problem, magnified.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult, linprog

_GAP = 1e-8  # A floor this near to a solution's cost, as a share of it, is tight.
_ROUNDING = 2.0**-50
_ROUNDS = 16
_SIZE = 1e4  # What the totals add up to, as the solver sees them.
_SPAN = 1e6  # The solver is given no cost or amount above this. Its tolerances are 1e-7.


def least_cost(cost: np.ndarray, rows: sp.sparray, totals: np.ndarray, most: np.ndarray) -> float:
    """At most the least `cost @ x` with `rows @ x == totals` and 0 <= x <= most. NaN if unsolved.

    `cost` is not negative, `most` is finite, and the entries of `rows` are 1 and -1.
    """
    if not cost.any() or not totals.any():
        return 0.0
    sizes = abs(rows)
    x = np.zeros(len(cost))
    y = np.zeros(len(totals))
    reduced = cost
    missing = totals
    # From the cheapest upwards, as a price that is too high to pay would drown the others in y.
    floor = np.nan
    price = cost[cost > 0].min()
    unit = abs(totals).sum() / _SIZE
    for _ in range(_ROUNDS):
        step = _solve(reduced / price, rows, missing / unit, np.stack([-x, most - x], 1) / unit)
        if step is None:
            break
        x = (x + unit * step.x).clip(0, most)
        y = y + price * step.eqlin.marginals
        reduced = cost - y @ rows
        missing = totals - rows @ x
        spent = cost @ x
        amounts = sizes @ x + abs(totals)
        # If the least cost is below `spent`, no entry of the best x costs more than that alone.
        with np.errstate(over="ignore"):
            useful = np.minimum(most, np.divide(spent, cost, out=most.copy(), where=cost > 0))
        rounding = _ROUNDING * abs(y) @ amounts
        proven = min(spent, y @ totals + np.minimum(reduced, 0) @ useful - rounding)
        floor = np.fmax(floor, max(proven, 0))
        missing[abs(missing) <= _ROUNDING * amounts] = 0
        movable = np.where(reduced > 0, x, np.maximum(useful - x, 0))
        regret = abs(reduced) * movable
        enough = _GAP * spent + rounding
        if regret.sum() <= enough and abs(missing).sum() * cost.sum() <= enough:
            break
        wrong = regret > enough / len(x)
        price = min(abs(reduced[wrong]).max(), price * _SPAN) if wrong.any() else price
        unit = max(abs(missing).sum() / _SIZE, movable[wrong].max(initial=0) / _SPAN) or unit
    return float(floor)


def _solve(
    cost: np.ndarray, rows: sp.sparray, totals: np.ndarray, room: np.ndarray
) -> OptimizeResult | None:
    """Now and then HiGHS distrusts its own rounding. It is then given a narrower problem."""
    for dearest, widest in ((_SPAN, _SPAN), (1e3, _SIZE), (1, _SIZE)):
        step = linprog(
            cost.clip(-dearest, dearest),
            A_eq=rows,
            b_eq=totals,
            bounds=room.clip(-widest, widest),
            method="highs-ds",
            options={"presolve": dearest == _SPAN},
        )
        if step.success:
            return step
    return None
