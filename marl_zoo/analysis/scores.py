"""The report's table: a row of statistics for each method."""

import math
from dataclasses import dataclass

import numpy as np

from marl_zoo.analysis import statistics
from marl_zoo.analysis.grouping import Method, Problem
from marl_zoo.analysis.results import GLOBAL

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
)


@dataclass
class Row:
    """`numbers` has each of COLUMNS, with None for what cannot be known."""

    method: Method
    numbers: dict[str, float | None]


def default_target(problem: Problem) -> float | None:
    """Most of the way up the mean curve that ends highest. None if that one does not rise."""
    best = max((method.curves()[1].mean(0) for method in problem.methods), key=lambda y: y[-1])
    return float(best[0] + TARGET_SHARE * (best[-1] - best[0])) if best[-1] > best[0] else None


def score(method: Method, target: float | None) -> Row:
    histories = [run.history for run in method.runs]
    reaching = [math.nan] * 3
    if target is not None:
        costs = [statistics.cost_to_reach(h["rollouts"], h[GLOBAL], target) for h in histories]
        # The lower median is a cost that was measured, and is known once half the seeds arrive.
        reaching = [target, sum(map(math.isfinite, costs)), sorted(costs)[(len(costs) - 1) // 2]]
    numbers = np.array(
        [
            len(histories),
            histories[0]["epoch"][-1],
            histories[0]["rollouts"][-1],
            *statistics.mean(method.final_returns),
            *statistics.spread(method.final_returns),
            *reaching,
        ]
    )
    return Row(method, dict(zip(COLUMNS, map(_cell, numbers.tolist()), strict=True)))


def _cell(number: float) -> float | None:
    if not math.isfinite(number):
        return None
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
