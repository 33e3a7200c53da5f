"""A saved run's environment under other conditions, such as another horizon."""

from typing import Any

from marl_zoo.envs.base import Environment
from marl_zoo.errors import InputError, require_count
from marl_zoo.runs.build import build_env
from marl_zoo.runs.folder import RunFolder
from marl_zoo.runs.loading import Run


def scenario(run: Run, **options: Any) -> Environment:
    """The options are those of `evaluate`; None means that one was not given."""
    env = run.env
    changes = {key: value for key, value in options.items() if value is not None}
    steps = require_count("--horizon", changes.get("horizon", env.horizon))
    if not changes:
        return env
    if (changed := env.what_if(**changes)) is not None:
        return changed
    for key in changes.keys() - {"horizon"}:
        raise InputError(
            f"--{key.replace('_', '-')} is for env=supply, or another environment with a what_if "
            f"method, and this run has {type(env).__name__}."
        )
    config = run.config
    graph = env.graph
    if run.path:  # An environment's own graph need not be the one that it was given.
        config = RunFolder(run.path).with_inputs(config)
        graph = RunFolder(run.path).graph()
    config = config | {"device": "cpu", "env": config["env"] | {"horizon": steps}}
    changed = build_env(config, graph)[0]
    if changed.observations.size != env.observations.size:
        raise InputError(
            "This environment's observations change with the horizon, so its policy cannot follow."
        )
    return changed
