"""A first guess at the scale: where single perturbations help the agents most.

Scales are powers of three, and a *rung* is the exponent.
"""

import numpy as np
from torch import Tensor

from marl_zoo.learning.team import Team
from marl_zoo.policies.base import Policy

_FIRST, _MOST, _FARTHEST = (-3, -2, -1), 22, 14
_NEAR_BEST = 0.7
_UNLIKE = 10  # The ratio of sizes, between the first and the last tenth of the agents.


def next_rung(gains: dict[int, Tensor], team: Team) -> tuple[int, bool]:
    """Given each tried rung's gains [agent]: one more to try, or (and True) the median best."""
    if untried := [rung for rung in _FIRST if rung not in gains]:
        return untried[0], False
    rungs = sorted(gains)
    table = np.stack([gains[rung].numpy() for rung in rungs])
    best, moved = table.max(0), table.any(0)
    place, helped = (table >= _NEAR_BEST * best).argmax(0), best > 0
    tallies = [
        moved & ((place == 0) | ~helped),
        helped & (place >= len(rungs) - 2),
        moved,
        table[0] != 0,
        *(helped & (place == k) for k in range(len(rungs))),
    ]
    low, high, moving, felt_at_lowest, *votes = team.total(np.sum(tallies, 1))
    if len(rungs) < _MOST:
        if low > moving / 10 and felt_at_lowest and rungs[0] > -_FARTHEST:
            return rungs[0] - 1, False
        if (high > moving / 10 or not moving) and rungs[-1] < _FARTHEST:
            return rungs[-1] + 1, False
    median = rungs[np.searchsorted(np.cumsum(votes), sum(votes) / 2)]
    return median if sum(votes) else _FIRST[1], True


def agent_sizes(policy: Policy) -> np.ndarray | None:
    """[agent], around 1: how widely each one's own observations vary, if that differs a lot.

    A site that sees thousands where another sees tens may well have to act in thousands too.
    """
    deviation, seen = policy.input_scaling.get("deviation"), policy.observations
    if deviation is None or policy.shared_index is not None:
        return None
    sizes = np.zeros(len(seen.sizes))
    np.maximum.at(
        sizes, seen.agent_of, deviation[:, 0].cpu().numpy() * (seen.about == seen.agent_of)
    )
    if not (known := (sizes > 0) & (policy.layout.sizes > 0)).any():
        return None
    small, usual, large = np.quantile(sizes[known], [0.1, 0.5, 0.9])
    return np.where(known, sizes / usual, 1) if large > _UNLIKE * small else None
