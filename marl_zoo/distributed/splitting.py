"""Turning a trainer into one rank of several, and moving its state between whole and share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.distributed.ranks import ByAgents, ByDirections
from marl_zoo.learning.adam import Adam
from marl_zoo.learning.fused import FusedRollouts
from marl_zoo.learning.parameterwise import is_built_in
from marl_zoo.learning.trainer import Trainer

State = dict[str, Any]
Change = Callable[[Tensor], Tensor]
# These treat each parameter on its own, so that a rank can update its share alone.
_OPTIMIZERS = "Adadelta Adagrad Adam Adamax AdamW ASGD NAdam RAdam RMSprop Rprop SGD"


def why_not_by_agents(trainer: Trainer, ranks: int) -> str | None:
    rollouts = trainer.rollouts
    optimizer = type(trainer.optimizer)
    if not isinstance(rollouts, FusedRollouts):
        return "only the fused backend splits agents"
    if ranks > trainer.env.graph.agents:
        return "there are more ranks than agents"
    if not rollouts.is_local():
        return "agents read each other's parameters"
    if not is_built_in(trainer.value):
        return f"{type(trainer.value).__name__} needs everyone's rewards"
    if optimizer not in [Adam, *(getattr(torch.optim, name) for name in _OPTIMIZERS.split())]:
        return f"{optimizer.__name__} may couple the agents' parameters"
    return None


def split_by_directions(trainer: Trainer) -> None:
    trainer.rearrange(ByDirections)


def split_by_agents(trainer: Trainer, rank_of: np.ndarray) -> None:
    """The rank trains a copy of its agents' parameters. The policy keeps the whole vector."""
    team = ByAgents(rank_of)
    state = share_of(trainer.state_dict(), team.agents, trainer)
    theta = nn.Parameter(state["theta"])
    trainer.optimizer.param_groups[0]["params"] = [theta]
    trainer.optimizer.state.clear()
    trainer.rearrange(lambda rollouts: rollouts.join(team, theta))  # type: ignore[attr-defined]
    trainer.value.join(team)  # type: ignore[attr-defined]
    trainer.load_state_dict(state)


def share_of(state: State, agents: np.ndarray, trainer: Trainer) -> State:
    parameters = _parameters(agents, trainer)
    return _rebuild(state, trainer, lambda x: x[parameters], lambda x: x[agents])


def merged(shares: list[tuple[np.ndarray, State]], trainer: Trainer) -> State:
    """The state that one process would have, from each rank's agents and state."""
    tensors = [iter(_tensors(state, trainer)) for _, state in shares]

    def merge(places: list[np.ndarray]) -> Callable[[Tensor], Tensor]:
        order = np.argsort(np.concatenate(places))
        return lambda _: torch.cat([next(rank) for rank in tensors])[order]

    agents = [own for own, _ in shares]
    parameters = [_parameters(own, trainer) for own in agents]
    return _rebuild(shares[0][1], trainer, merge(parameters), merge(agents))


def _parameters(agents: np.ndarray, trainer: Trainer) -> np.ndarray:
    return np.flatnonzero(np.isin(trainer.policy.layout.agent_of, agents))


def _rebuild(state: State, trainer: Trainer, by_parameter: Change, by_agent: Change) -> State:
    """A state with its tensors changed. The key that a tensor lies under tells its first axis."""
    changes = dict.fromkeys(("by_parameter", "velocity", "running"), by_parameter)
    changes |= dict.fromkeys(("by_agent", "oracle"), by_agent)
    if trainer.policy.shared_index is None:  # Otherwise every rank has all of these.
        changes |= {"theta": by_parameter, "optimizer": by_parameter}

    def within(part: Any, change: Change | None) -> Any:
        if isinstance(part, dict):
            return {key: within(x, change or changes.get(key)) for key, x in part.items()}
        return change(part) if change and isinstance(part, Tensor) and part.ndim else part

    return within(state, None)


def _tensors(state: State, trainer: Trainer) -> list[Tensor]:
    """Those tensors, in the order in which `_rebuild` meets them."""
    found: list[Tensor] = []

    def keep(x: Tensor) -> Tensor:
        found.append(x)
        return x

    _rebuild(state, trainer, keep, keep)
    return found
