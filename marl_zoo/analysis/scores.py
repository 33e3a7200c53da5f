"""The report's table: a row of statistics for each method."""

import math
from dataclasses import dataclass

import numpy as np

from marl_zoo.analysis import statistics
from marl_zoo.analysis.grouping import Method, Problem
from marl_zoo.analysis.references import Reference
from marl_zoo.analysis.results import GLOBAL, Result

TARGET_SHARE = 0.9
COLUMNS = (
    "seeds",
    "epochs",
    "rollouts",
    "final_return",
    "final_return_low",
    "final_return_high",
    "spread",
    "spread_low",
    "spread_high",
    "target",
    "seeds_at_target",
    "rollouts_to_target",
    "rollouts_to_rise",
    "lead",
    "lead_low",
    "lead_high",
    "seeds_kept_earlier",
)
_ROUNDING = 1e-5  # A policy this near to a rule, as a share of its return, is level with it.


@dataclass
class Row:
    """`numbers` has each of COLUMNS, with None for what cannot be known."""

    method: Method
    numbers: dict[str, float | None]


@dataclass
class Target:
    """The return to count rollouts to, why it is that, and any rule that a run must also match."""

    level: float | None
    reason: str
    rule: Reference | None = None


def rise(problem: Problem) -> float | None:
    """Most of the way up the mean curve that ends highest. None if that one does not rise."""
    best = max((method.curves()[1].mean(0) for method in problem.methods), key=lambda y: y[-1])
    return float(best[0] + TARGET_SHARE * (best[-1] - best[0])) if best[-1] > best[0] else None


def default_target(risen: float | None, rule: Reference | None) -> Target:
    if rule and rule.level is not None and (risen is None or rule.level > risen):
        return Target(rule.level, f"the return of the best simple rule, '{rule.name}'", rule)
    if risen is None:
        return Target(None, "the best curve does not rise")
    return Target(risen, f"{TARGET_SHARE:.0%} of the way up the best mean curve", rule)


def score(method: Method, target: Target, risen: float | None, rule: Reference | None) -> Row:
    runs = method.runs
    costs = [_cost(run, _level_on_curve(run, target)) for run in runs]
    reaching = [math.nan] * 3
    if target.level is not None:
        reaching = [target.level, sum(map(math.isfinite, costs)), _lower_median(costs)]
    leads = [lead for run in runs if rule and (lead := _lead(run, rule)) is not None]
    numbers = np.array(
        [
            len(runs),
            runs[0].history["epoch"][-1],
            round(np.mean([run.history["rollouts"][-1] for run in runs])),
            *statistics.mean(method.final_returns),
            *statistics.spread(method.final_returns),
            *reaching,
            _lower_median([_cost(run, risen) for run in runs]),
            *statistics.mean(np.array(leads)),
            sum(run.kept_epoch is not None for run in runs),
        ]
    )
    return Row(method, dict(zip(COLUMNS, map(cell, numbers.tolist()), strict=True)))


def _cost(run: Result, level: float | None) -> float:
    if level is None:
        return math.inf
    return statistics.cost_to_reach(run.history["rollouts"], run.history[GLOBAL], level)


def _lower_median(costs: list[float]) -> float:
    """A cost that was measured, and is known once half the seeds arrive."""
    return sorted(costs)[(len(costs) - 1) // 2]


def _lead(run: Result, rule: Reference) -> float | None:
    """On the same episodes, where the run has played the rule."""
    if rule.name in run.scores:
        return run.scores["policy"] - run.scores[rule.name]
    return None if rule.level is None or run.final_return is None else run.final_return - rule.level


def _level_on_curve(run: Result, target: Target) -> float | None:
    """None for a run that ends behind the rule, whatever its curve may have touched.

    A curve has other episodes than the rules, so a rule's height on it is found from the lead.
    """
    if target.rule is None or (lead := _lead(run, target.rule)) is None:
        return target.level
    lead += _ROUNDING * abs(target.rule.returns.mean())
    if lead < 0:
        return None
    if target.level != target.rule.level:
        return target.level
    epochs = run.history["epoch"]
    final = epochs[-1] if run.kept_epoch is None else run.kept_epoch
    return float(np.interp(final, epochs, run.history[GLOBAL]) - lead)


def cell(number: float) -> float | None:
    if not math.isfinite(number):
        return None
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
