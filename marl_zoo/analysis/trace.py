"""What a policy does step by step: as a table, and as stock over time."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.ticker import MaxNLocator

from marl_zoo.analysis.figures import figure, image_format, literal, save
from marl_zoo.envs.base import Environment, Step, steps
from marl_zoo.errors import InputError
from marl_zoo.learning.rollouts import follow
from marl_zoo.policies.base import Policy
from marl_zoo.runs import folder
from marl_zoo.runs.comparison import Comparison, fresh_batches
from marl_zoo.runs.files import write_csv

_PLOTTED_EPISODES = 128


def require_outputs(env: Environment, run: Path, trace: Path | None, plot: Path | None) -> None:
    """Refuse what cannot be written, before the episodes are played."""
    for path in filter(None, (trace, plot)):
        if not path.parent.is_dir() or path.is_dir():
            raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
        if path.name in folder.FILES and path.parent.samefile(run):
            raise InputError(f"{path} is part of the run. Choose another name.")
    if plot:
        image_format(plot)
        if type(env).plot_panels is Environment.plot_panels:
            raise InputError(f"--plot draws stock, and {type(env).__name__} has none. Use --trace.")


@torch.no_grad()
def write_trace(env: Environment, policy: Policy, seed: int, path: Path) -> None:
    """The first fresh episode: a row for each step and edge, or for each step and action."""
    header: list[str] = []
    rows: list[list[Any]] = []
    for step in steps(env, follow(env, policy), fresh_batches(env, policy, 1, seed)[0]):
        columns = env.trace_columns(step) or _actions(env, step)
        header = ["step", *columns]
        rows += ([step.t, *cells] for cells in zip(*columns.values(), strict=True))
    write_csv(path, header, rows)


def _actions(env: Environment, step: Step) -> dict[str, Any]:
    action, reward = step.action[:, 0].numpy(), step.reward[:, 0].numpy()
    idle: list[Any] = [(None, None)]
    rows = [
        (name, k, value, reward[i])
        for i, name in enumerate(env.graph.names)
        for k, value in [*enumerate(action[env.actions.rows(i)])] or idle
    ]
    return dict(zip(("agent", "action", "value", "reward"), zip(*rows, strict=True), strict=True))


@torch.no_grad()
def plot_stock(env: Environment, policy: Policy, seed: int, result: Comparison, path: Path) -> None:
    """The environment's panels for its worst agents, beside the best simple rule."""
    baselines = env.baselines()
    best = sorted(baselines, key=lambda name: result.scores[name].mean)[-1:]
    sites = [env.graph.index(name) for name in result.worst_agents][:4]
    noise = fresh_batches(env, policy, min(result.episodes, _PLOTTED_EPISODES), seed)[0]
    rules = {"policy": follow(env, policy)} | {name: baselines[name] for name in best}
    drawn = figure(10, 6)
    panels: dict[str, Any] = {}
    for name, rule in rules.items():
        course = [env.plot_panels(step, sites) for step in steps(env, rule, noise)]
        for n, title in enumerate(course[0]):
            if title not in panels:
                panels[title] = drawn.add_subplot(-(-len(course[0]) // 3), 3, n + 1)
            values = np.stack([shown[title].numpy() for shown in course])
            (line,) = panels[title].plot(values.mean(1), label=name)
            band = np.quantile(values, [0.1, 0.9], axis=1)
            panels[title].fill_between(
                range(len(values)), *band, color=line.get_color(), alpha=0.2, lw=0
            )
    for title, panel in panels.items():
        panel.set(title=literal(title), xlabel="step")
        panel.axhline(0, color="grey", lw=0.6)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    drawn.suptitle(
        f"Mean and 10-90% range of {noise.batch} episodes; the sites with the highest cost"
    )
    drawn.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save(drawn, path)
