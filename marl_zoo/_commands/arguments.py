"""The command line as people type it, put right for Hydra."""

import os
import re
from collections.abc import Sequence

from marl_zoo._commands import CONF

# Giving one of these keys means this option of its group.
_IMPLIED = {
    "graph.path": "graph=file",
    "env.make": "env=pettingzoo",
    **{
        f"{group}._target_": f"{group}=custom"
        for group in ("graph", "env", "policy", "oracle", "value", "optimizer")
    },
}
_INPUTS = ("graph.path", "graph.nodes_path", "env.history", "init")
_OUTPUTS = ("hydra.run.dir", "hydra.sweep.dir")


def usage(name: str, about: str) -> str:
    """The help text. Hydra's own takes a second, as it composes the whole config."""
    groups = [
        f"  {group.name}: {' '.join(sorted(path.stem for path in group.glob('*.yaml')))}"
        for group in sorted(CONF.iterdir())
        if group.is_dir()
    ]
    return "\n".join(
        [
            f"usage: marl-zoo {name} [group=option ...] [key=value ...]\n\n{about}\ngroups:",
            *groups,
            "\nkeys include: seed, scale.agents, scale.epochs, scale.rollouts, graph.path,",
            "  graph.nodes_path, env.horizon, policy.memory, oracle.delta, optimizer.lr, backend",
        ]
    )


def complete(arguments: Sequence[str]) -> list[str]:
    """Quote paths for Hydra's grammar, and add the group options that keys imply."""
    keys = [argument.partition("=")[0] for argument in arguments]
    sweep = bool({"-m", "--multirun"} & set(arguments))
    result = []
    for key, argument in zip(keys, arguments, strict=True):
        name = key.lstrip("+")
        text = argument.partition("=")[2]
        if key in _IMPLIED and _IMPLIED[key].partition("=")[0] not in keys:
            result.append(_IMPLIED[key])
        if key in ("policy.shared", "policy.memory"):  # A user's own file may lack them.
            argument = f"++{argument}"
        if _is_bare_path(name, text):
            argument = f"{key}={_quoted(text, name in _INPUTS, sweep)}"
        result.append(argument)
    return result


def _is_bare_path(key: str, text: str) -> bool:
    if key not in _INPUTS + _OUTPUTS or text in ("", "null") or text[0] in "'\"":
        return False
    # A user's own environment may mean something else by history, such as a number of steps.
    return key != "env.history" or os.path.isfile(text) or bool(re.search(r"\.[A-Za-z]+$", text))  # noqa: PTH113


def _quoted(text: str, is_input: bool, sweep: bool) -> str:
    if is_input and os.path.exists(text):  # noqa: PTH110 (Path.exists raises on a long text)
        text = text.replace("${", r"\${")
        sweep = False
    paths = text.split(",") if is_input and sweep else [text]
    escaped = (re.sub(r"(\\*)('|$)", r"\1\1\2", path).replace("'", r"\'") for path in paths)
    return ",".join(f"'{os.path.expanduser(path)}'" for path in escaped)  # noqa: PTH111
