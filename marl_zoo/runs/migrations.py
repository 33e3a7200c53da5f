"""Bringing an older config up to date, so that its run goes on as it began."""

import copy
from collections.abc import Collection
from typing import Any

Config = dict[str, Any]
# By the last format that lacks them: keys, each with the value that behaves as that format did.
ADDED: dict[int, dict[str, Any]] = {
    1: {
        "init": None,
        "standardize": False,
        "pool": False,
        "keep_best": False,
        "fallback": {"delta": 0.1, "lr": 0.1},
    },
    2: {"scale.rollouts": None},
}
# By the last format that had the old one: keys and whole groups whose default has changed.
NEW_DEFAULTS: dict[int, tuple[str, ...]] = {
    1: ("policy", "policy.shared", "env.horizon"),
    2: (
        *("oracle._target_", "policy._target_", "value"),
        *("oracle.delta", "optimizer.lr", "fallback.delta", "fallback.lr"),
        *("scale.epochs", "scale.directions", "standardize", "pool"),
    ),
}
# Where the classes that released configs may name by `_target_` now live.
MOVED = {
    "marl_zoo.envs.inventory.model.Inventory": "marl_zoo.Inventory",
    "marl_zoo.envs.networks.read_graph": "marl_zoo.read_graph",
    "marl_zoo.policies.min_max.MinMax": "marl_zoo.MinMax",
}


def upgrade(config: Config, version: int) -> Config:
    """A saved config as today's version would state it."""
    config = copy.deepcopy(config)
    for key, value in _since(ADDED, version, {}).items():
        holder, name = _place(config, key)
        holder.setdefault(name, copy.deepcopy(value))
    if version <= 2:
        _keep_legacy_levels(config.get("env", {}))
    return config


def with_earlier_defaults(
    config: Config, saved: Config, version: int, stated: Collection[str]
) -> Config:
    """What a command meant when the `saved` run began. `stated` are the keys that it sets."""
    config, saved = copy.deepcopy((config, saved))
    for key in (*_since(ADDED, version, {}), *_since(NEW_DEFAULTS, version, ())):
        if not any(_settles(typed, key) for typed in stated):
            holder, name = _place(config, key)
            earlier, _ = _place(saved, key)
            if name in earlier:
                holder[name] = earlier[name]
            else:
                holder.pop(name, None)
    if version <= 2 and saved["env"].get("levels") == "legacy" and "env.levels" not in stated:
        config["env"]["levels"] = "legacy"
    return config


def _since(changes: dict[int, Any], version: int, merged: Any) -> Any:
    for last, some in changes.items():
        if version <= last:
            merged = merged | some if isinstance(some, dict) else merged + some
    return merged


def _settles(typed: str, key: str) -> bool:
    """Whether typing the one leaves no default for the other."""
    return f"{typed}.".startswith(f"{key}.") or key == f"{typed}._target_"


def reopened(env: Config) -> Config:
    """A saved environment's keys. What is refused in a new run must not lock an earlier one."""
    if env.get("_target_") == "marl_zoo.PettingZoo":
        return {"flatten_images": True} | env
    return env


def _keep_legacy_levels(env: Config) -> None:
    """An inventory run's levels rested on the mean of its history, and not on a forecast."""
    if env.keys() >= {"history", "holdout", "missing", "warm_up"}:  # env=inventory, of any class.
        env |= {"forecast": None, "in_stock": None, "quantity": None, "levels": "legacy"}
    elif env.get("_target_") == "marl_zoo.Inventory":
        env["levels"] = "legacy"


def _place(config: Config, key: str) -> tuple[Config, str]:
    *groups, name = key.split(".")
    for group in groups:
        config = config.setdefault(group, {})
    return config, name
