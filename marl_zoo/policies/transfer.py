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
    if (source.memory is None) != (target.memory is None):
        raise InputError("Only one of the two policies has a memory. Give both the same `memory`.")
    found, match = _matches(_keys(source, source), _keys(target, source))
    theta = target.raw_parameters()
    theta[torch.from_numpy(found)] = source.raw_parameters()[match].to(theta)
    scaling = {name: x.cpu().clone() for name, x in target.fixed_scaling().items()}
    for name, theirs in source.fixed_scaling().items():
        seen, row = _matches(_observation_keys(source, source), _observation_keys(target, source))
        scaling[name][torch.from_numpy(seen)] = theirs.cpu()[row]
    target.input_scaling.load_state_dict(scaling)
    target.set_agent_parameters(theta, torch.from_numpy(found))
    sizes = target.layout.sizes
    got = np.bincount(target.layout.agent_of, found, len(sizes))
    return int(((got == sizes) & (got > 0)).sum()), int(((got < sizes) & (got > 0)).sum())


def _matches(theirs: np.ndarray, ours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each of our keys is among theirs; and for those that are, where."""
    order = np.argsort(theirs)
    found = np.isin(ours, theirs)
    return found, order[np.searchsorted(theirs, ours[found], sorter=order)]


def _names(policy: Policy, source: Policy) -> np.ndarray:
    """[agent]: its number in the source's graph, or one beyond those."""
    known = {name: i for i, name in enumerate(source.graph.names)}
    return np.array([known.get(name, len(known) + i) for i, name in enumerate(policy.graph.names)])


def _observation_keys(policy: Policy, source: Policy) -> np.ndarray:
    """[observation]: like `_keys`."""
    seen = policy.observations
    if source.shared_index is not None:
        return _mixed(seen.sizes[seen.agent_of], policy.actions.sizes[seen.agent_of], seen.places)
    names = _names(policy, source)
    return _mixed(names[seen.agent_of], names[seen.about], seen.repeats())


def _keys(policy: Policy, source: Policy) -> np.ndarray:
    """[parameter]: a number that stands for what the parameter means, whatever the graph."""
    layout = policy.layout
    owner = policy.layout.agent_of
    if source.shared_index is not None:
        shape = policy.observations.sizes, policy.actions.sizes, layout.sizes
        return _mixed(*(sizes[owner] for sizes in shape), layout.places)
    names = _names(policy, source)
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
