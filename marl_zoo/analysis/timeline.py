"""What a policy does step by step and agent by agent, as tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.base import Environment, Step
from marl_zoo.errors import InputError, suggest
from marl_zoo.runs.comparison import Played, Trial
from marl_zoo.runs.spreadsheets import write_table


def chosen_agents(env: Environment, wanted: dict[str, str]) -> np.ndarray | None:
    """Those with these labels; without labels, a site is an agent. None if nothing is wanted."""
    labels = env.agent_labels() or {"site": env.graph.names}
    chosen = list(range(env.graph.agents))
    for column, name in wanted.items():
        if column not in labels:
            raise InputError(f"--{column}: this run has no {column}s.")
        if name not in labels[column]:
            hint = suggest(name, list(dict.fromkeys(labels[column]))[:10_000])
            raise InputError(f"--{column}: this run has no {column} {name!r}.{hint}")
        chosen = [i for i in chosen if labels[column][i] == name]
    if not chosen:
        raise InputError(
            f"This run has no {' with '.join(f'{k} {v!r}' for k, v in wanted.items())}."
        )
    return np.array(chosen) if wanted else None


def write_breakdown(trial: Trial, path: Path) -> None:
    """A row for each rule and agent: its mean return, and its figures if it has its own."""
    env = trial.env
    labels = trial.env.agent_labels()

    def rows(name: str, played: Played) -> Iterator[dict[str, Any]]:
        overall = {key: float(total.sum()) for key, total in played.totals.items()}
        blank = dict.fromkeys(env.episode_metrics(overall) if labels else ())
        for i, agent in enumerate(env.graph.names):
            row = {key: cells[i] for key, cells in labels.items()} if labels else {"agent": agent}
            figures = {"return": played.by_agent[i]}
            if labels:
                figures |= env.episode_metrics({k: float(x[i]) for k, x in played.totals.items()})
            rounded = {key: float(f"{x:.7g}") + 0 for key, x in figures.items()}
            yield row | {"rule": name, "return": None} | blank | rounded

    _write(path, chain.from_iterable(rows(*named) for named in trial.played.items()))


def write_trace(trial: Trial, wanted: dict[str, str], path: Path) -> None:
    """The first episode, in the environment's own columns or else by action.

    Only the rows whose columns hold what is `wanted` are kept.
    """
    env = trial.env

    def rows() -> Iterator[dict[str, Any]]:
        with torch.no_grad(), watching_choices(env) as choices:
            for step in trial.watch(trial.rules["policy"]):
                columns = env.trace_columns(step) or _actions(env, step, choices)
                when = {"step": step.t - trial.first}
                named = {"period": trial.replay.periods[when["step"]]} if trial.replay else {}
                for cells in zip(*columns.values(), strict=True):
                    row = dict(zip(columns, cells, strict=True))
                    if all(row.get(key, name) == name for key, name in wanted.items()):
                        yield when | named | row

    _write(path, rows())


def _write(path: Path, rows: Iterator[dict[str, Any]]) -> None:
    first = next(rows, None)
    every = chain([first], rows) if first else ()
    write_table(path, list(first or ()), (list(row.values()) for row in every))


@contextmanager
def watching_choices(env: Environment) -> Iterator[list[Tensor]]:
    """The latest result of `actions.choose`, which only `step` would otherwise see."""
    choose = env.actions.choose
    latest = list[Tensor]()

    def watched(*given: Any, **named: Any) -> Tensor:
        latest[:] = [choose(*given, **named)]
        return latest[0]

    vars(env.actions)["choose"] = watched
    try:
        yield latest
    finally:
        del vars(env.actions)["choose"]


def _actions(env: Environment, step: Step, choices: list[Tensor]) -> dict[str, Any]:
    action = step.action[:, 0].numpy()
    reward = step.reward[:, 0].numpy()
    if choices:
        chosen = [k if k >= 0 else None for k in choices[0][:, 0].tolist()]
        return {"agent": env.graph.names, "action": chosen, "reward": reward}
    idle: list[Any] = [(None, None)]
    rows = [
        (name, k, value, reward[i])
        for i, name in enumerate(env.graph.names)
        for k, value in [*enumerate(action[env.actions.rows(i)])] or idle
    ]
    return dict(zip(("agent", "action", "value", "reward"), zip(*rows, strict=True), strict=True))
