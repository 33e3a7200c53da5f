"""Starting a policy from another one, on the same graph or on a different one."""

import numpy as np
import torch

from marl_zoo.errors import InputError
from marl_zoo.policies.base import Policy

_MIX = np.uint64(0x9E3779B97F4A7C15)


def transfer(source: Policy, target: Policy) -> tuple[int, int]:
    """Give `target` the behaviour of `source` wherever their agents match.

    Agents match by name, and their weights by the names of the neighbours that they concern. If
    `source` is shared, agents match by shape. Returns how many of the agents that act got all their
    parameters, and how many got only some.
    """
    if type(source) is not type(target):
        raise InputError(
            f"The policy to start from is a {type(source).__name__}, and this one is a "
            f"{type(target).__name__}. Choose the same policy."
        )
    theirs, ours = (_keys(policy, source) for policy in (source, target))
    order, found = np.argsort(theirs), np.isin(ours, theirs)
    match = order[np.searchsorted(theirs, ours[found], sorter=order)]
    theta = target.raw_parameters()
    theta[torch.from_numpy(found)] = source.raw_parameters()[match].to(theta)
    target.input_scaling.load_state_dict({})
    target.set_agent_parameters(theta, torch.from_numpy(found))
    sizes = target.layout.sizes
    got = np.bincount(target.layout.agent_of, found, len(sizes))
    return int(((got == sizes) & (got > 0)).sum()), int(((got < sizes) & (got > 0)).sum())


def _keys(policy: Policy, source: Policy) -> np.ndarray:
    """[parameter]: a number that stands for what the parameter means, whatever the graph."""
    layout, owner = policy.layout, policy.layout.agent_of
    if source.shared_index is not None:
        shape = policy.observations.sizes, policy.actions.sizes, layout.sizes
        return _mixed(*(sizes[owner] for sizes in shape), layout.places)
    known = {name: i for i, name in enumerate(source.graph.names)}
    names = np.array([known.get(name, len(known) + i) for i, name in enumerate(policy.graph.names)])
    rows = [
        _mixed(names[slots.about], slots.repeats())
        for slots in (policy.observations, policy.actions)
    ]
    if (meaning := policy.parameter_meaning()) is not None:
        seen, done = (
            np.append(keys, np.uint64(0))[row] for keys, row in zip(rows, meaning, strict=False)
        )
        return _mixed(names[owner], seen, done, meaning[2])
    # Nothing is known of the parameters, so the agent must see and do the very same things.
    whole = []
    for slots, keys in zip((policy.observations, policy.actions), rows, strict=True):
        running = np.append(np.uint64(0), _mixed(keys, slots.places).cumsum())
        whole.append(np.diff(running[slots.start])[owner])
    return _mixed(names[owner], *whole, layout.sizes[owner], layout.places)


def _mixed(*columns: np.ndarray) -> np.ndarray:
    key = np.ones(len(columns[0]), np.uint64)
    for column in columns:
        key = (key + column.astype(np.uint64)) * _MIX
        key ^= key >> np.uint64(29)
    return key
