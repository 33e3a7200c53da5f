"""The simple rules and the bound of a problem, from its runs' closing comparisons."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

import numpy as np

from marl_zoo.analysis.grouping import Problem


@dataclass
class Reference:
    """`returns` has one for each seed. `replayed` names the periods, if not fresh episodes."""

    name: str
    kind: Literal["bound", "best simple rule", "simple rule"]
    returns: np.ndarray
    replayed: str | None

    @property
    def level(self) -> float | None:
        """Its height among the curves, which are not measured on replayed periods."""
        return None if self.replayed else float(self.returns.mean())


def references(problem: Problem) -> list[Reference]:
    """The highest first. Runs of one seed play the same episodes, so they count once."""
    runs = [run for method in problem.methods for run in method.runs]
    by_seed: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        for name in list(run.scores)[1:]:
            by_seed[name][run.seed].append(run.scores[name])
    returns = {name: np.array([*map(np.mean, by.values())]) for name, by in by_seed.items()}
    names = sorted(returns, key=lambda name: -returns[name].mean())
    bounds = {run.bound for run in runs}
    best = next((name for name in names if name not in bounds), None)
    replayed = next((run.replayed for run in runs if run.replayed), None)
    return [
        Reference(
            name,
            "bound" if name in bounds else "best simple rule" if name == best else "simple rule",
            returns[name],
            replayed,
        )
        for name in names
    ]


def best_rule(among: list[Reference]) -> Reference | None:
    return next((one for one in among if one.kind == "best simple rule"), None)
