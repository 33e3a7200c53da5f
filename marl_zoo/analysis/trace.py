"""What a policy does step by step: as a table, and as stock over time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.ticker import MaxNLocator

from marl_zoo.analysis.figures import figure, image_format, literal, save
from marl_zoo.envs.base import Environment
from marl_zoo.envs.neighbours import Shipping
from marl_zoo.errors import InputError
from marl_zoo.learning.rollouts import Step, follow, play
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
        if not isinstance(env, Shipping):
            raise InputError(f"--plot draws stock, and {type(env).__name__} has none. Use --trace.")


@torch.no_grad()
def write_trace(env: Environment, policy: Policy, seed: int, path: Path) -> None:
    """The first fresh episode: a row for each step and edge, or for each step and action."""
    steps = enumerate(play(env, follow(env, policy), fresh_batches(env, policy, 1, seed)[0]))
    if isinstance(env, Shipping):
        header = ["step", "source", "target", "shipped", "source_stock", "target_stock"]
        write_csv(path, header, (row for t, step in steps for row in _shipments(env, t, step)))
    else:
        header = ["step", "agent", "action", "value", "reward"]
        write_csv(path, header, (row for t, step in steps for row in _actions(env, t, step)))


def _shipments(env: Shipping, t: int, step: Step) -> Iterator[list[Any]]:
    names, stock = env.graph.names, step.state.stock[:, 0].numpy()
    flow = env._flow(step.state.stock, step.action)[:, 0].numpy()
    for (i, j), amount in zip(env.graph.edges.T, flow, strict=True):
        yield [t, names[i], names[j], amount, stock[i], stock[j]]


def _actions(env: Environment, t: int, step: Step) -> Iterator[list[Any]]:
    action, reward = step.action[:, 0].numpy(), step.reward[:, 0].numpy()
    for i, name in enumerate(env.graph.names):
        for k, value in enumerate(action[env.actions.rows(i)]):
            yield [t, name, k, value, reward[i]]
        if not env.actions.sizes[i]:
            yield [t, name, None, None, reward[i]]


@torch.no_grad()
def plot_stock(env: Environment, policy: Policy, seed: int, result: Comparison, path: Path) -> None:
    """All goods on hand, all backlogs, and the worst sites, beside the best simple rule."""
    baselines = env.baselines()
    best = max(baselines, key=lambda name: result.scores[name].mean)
    sites = [env.graph.index(name) for name in result.worst_agents][:4]
    titles = [
        "All sites: on hand",
        "All sites: backlog",
        *(literal(env.graph.names[i]) for i in sites),
    ]
    noise = fresh_batches(env, policy, min(result.episodes, _PLOTTED_EPISODES), seed)[0]

    def lines(stock: torch.Tensor) -> np.ndarray:
        totals = torch.stack([stock.clamp(min=0).sum(0), -stock.clamp(max=0).sum(0)])
        return torch.cat([totals, stock[sites]]).numpy()

    drawn = figure(10, 6)
    panels = [drawn.add_subplot(2, 3, n + 1) for n in range(len(titles))]
    for name, rule in {"policy": follow(env, policy), best: baselines[best]}.items():
        course = [lines(env.reset(noise._at(-1)).stock)]
        course += [lines(step.next_state.stock) for step in play(env, rule, noise)]
        for panel, values in zip(panels, np.stack(course, 1), strict=True):
            (line,) = panel.plot(values.mean(1), label=name)
            band = np.quantile(values, [0.1, 0.9], axis=1)
            panel.fill_between(range(len(values)), *band, color=line.get_color(), alpha=0.2, lw=0)
    for n, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        panel.set(
            title=title, xlabel="step", ylabel="units" if n < 2 else "stock (backlog below 0)"
        )
        panel.axhline(0, color="grey", lw=0.6)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    drawn.suptitle(
        f"Mean and 10-90% range of {noise.batch} episodes; the sites with the highest cost"
    )
    drawn.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save(drawn, path)
