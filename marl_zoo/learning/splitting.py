"""Turning a trainer into one rank of several, and moving its state between whole and share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.learning.estimator import is_built_in
from marl_zoo.learning.fused.rollouts import FusedRollouts
from marl_zoo.learning.ranks import ByAgents, ByDirections
from marl_zoo.learning.trainer import Trainer

State = dict[str, Any]
# These treat each parameter on its own, so that a rank can update its share alone.
_OPTIMIZERS = "Adadelta Adagrad Adam Adamax AdamW ASGD NAdam RAdam RMSprop Rprop SGD"


def why_not_by_agents(trainer: Trainer, ranks: int) -> str | None:
    rollouts, optimizer = trainer.rollouts, type(trainer.optimizer)
    if not isinstance(rollouts, FusedRollouts):
        return "only the fused backend splits agents"
    if ranks > trainer.env.graph.agents:
        return "there are more ranks than agents"
    if not rollouts.is_local():
        return "agents read each other's parameters"
    if not is_built_in(trainer.value):
        return f"{type(trainer.value).__name__} needs everyone's rewards"
    if optimizer not in [getattr(torch.optim, name) for name in _OPTIMIZERS.split()]:
        return f"{optimizer.__name__} may couple the agents' parameters"
    return None


def split_by_directions(trainer: Trainer) -> None:
    trainer.rearrange(ByDirections)


def split_by_agents(trainer: Trainer, rank_of: np.ndarray) -> None:
    """The rank trains a copy of its agents' parameters. The policy keeps the whole vector."""
    team = ByAgents(rank_of, trainer.policy.layout.agent_of)
    state = share_of(trainer.state_dict(), team.agents, trainer)
    theta = nn.Parameter(state["theta"])
    trainer.optimizer.param_groups[0]["params"] = [theta]
    trainer.optimizer.state.clear()
    trainer.value.join(team)  # type: ignore[attr-defined]
    trainer.rearrange(lambda rollouts: rollouts.join(team, theta))  # type: ignore[attr-defined]
    trainer.load_state_dict(state)


def share_of(state: State, agents: np.ndarray, trainer: Trainer) -> State:
    parameters = _parameters(agents, trainer)
    return _rebuild(state, lambda x: x[parameters], lambda x: x[agents])


def merged(shares: list[tuple[np.ndarray, State]], trainer: Trainer) -> State:
    """The state that one process would have, from each rank's agents and state."""
    tensors = [iter(_tensors(state)) for _, state in shares]

    def merge(places: list[np.ndarray]) -> Callable[[Tensor], Tensor]:
        order = np.argsort(np.concatenate(places))
        return lambda _: torch.cat([next(rank) for rank in tensors])[order]

    agents = [own for own, _ in shares]
    return _rebuild(
        shares[0][1], merge([_parameters(own, trainer) for own in agents]), merge(agents)
    )


def _parameters(agents: np.ndarray, trainer: Trainer) -> np.ndarray:
    return np.flatnonzero(np.isin(trainer.policy.layout.agent_of, agents))


def _rebuild(
    state: State, by_parameter: Callable[[Tensor], Tensor], by_agent: Callable[[Tensor], Tensor]
) -> State:
    """A trainer's state with a function applied to each tensor, according to its first axis."""

    def within(part: Any, change: Callable[[Tensor], Tensor]) -> Any:
        if isinstance(part, dict):
            return {key: within(x, change) for key, x in part.items()}
        return change(part) if isinstance(part, Tensor) and part.ndim else part

    changes = {"theta": by_parameter, "optimizer": by_parameter, "oracle": by_agent}
    return state | {key: within(state[key], change) for key, change in changes.items()}


def _tensors(state: State) -> list[Tensor]:
    """Those tensors, in the order in which `_rebuild` meets them."""
    found: list[Tensor] = []

    def keep(x: Tensor) -> Tensor:
        found.append(x)
        return x

    _rebuild(state, keep, keep)
    return found
