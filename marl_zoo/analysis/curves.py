"""The report's figures. A method keeps one colour in all of them."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from marl_zoo.analysis import statistics
from marl_zoo.analysis.figures import figure, literal
from marl_zoo.analysis.grouping import Method, Problem, choice
from marl_zoo.analysis.results import GLOBAL

Styles = dict[str, dict[str, Any]]  # A method's label -> its line's colour and dashes.

_WIDTH = 8.4
_MOST_PANELS = 16
_CLUSTER = "return/cluster/"


def styles(problems: Sequence[Problem]) -> Styles:
    """The centralised baseline is dashed."""
    methods = {method.label: method for problem in problems for method in problem.methods}
    count = len(methods)
    if count <= 20:
        colours = colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    else:
        colours = colormaps["turbo"](np.linspace(0, 1, count))
    return {
        label: {
            "color": colour,
            "ls": "--" if choice(method.settings, "value") == "global" else "-",
        }
        for (label, method), colour in zip(methods.items(), colours.tolist(), strict=True)
    }


def overview(problems: Sequence[Problem], style: Styles) -> Figure:
    """A panel of learning curves for each of the first problems."""
    shown = problems[:_MOST_PANELS]
    drawn, panels = _panels(len(shown), 2, 2.9, [m for p in shown for m in p.methods], style)
    for axes, problem in zip(panels, shown, strict=True):
        _bands(axes, problem.methods, style)
        axes.set(title=_wrapped(problem.label, 40), xlabel="epoch", ylabel="global return")
    return drawn


def learning(problem: Problem, style: Styles, target: float | None) -> Figure:
    """The curves against epochs, and against what those cost."""
    drawn, panels = _panels(2, 2, 3.1, problem.methods, style)
    for axes, x in zip(panels, ("epoch", "rollouts"), strict=True):
        _bands(axes, problem.methods, style, x=x)
        axes.set(xlabel=x, ylabel="global return")
    low, high = panels[1].get_ylim()
    if target is not None and low <= target <= high:
        panels[1].axhline(target, color="black", lw=0.8, ls=":")
        panels[1].secondary_yaxis("right").set_yticks([target], ["target"])
    return drawn


def seeds(problem: Problem, style: Styles) -> Figure:
    """Every run's own curve, in a panel for each oracle."""
    oracles = list(dict.fromkeys(choice(method.settings, "oracle") for method in problem.methods))
    drawn, panels = _panels(len(oracles), 3, 2.7, problem.methods, style)
    for method in problem.methods:
        axes = panels[oracles.index(choice(method.settings, "oracle"))]
        for run in method.runs:
            x, y = run.history["epoch"], run.history[GLOBAL]
            axes.plot(x, y, lw=0.8, alpha=0.8, marker=_marker(x), **style[method.label])
    for axes, oracle in zip(panels, oracles, strict=True):
        axes.set(title=literal(oracle, 24), xlabel="epoch", ylabel="global return")
    return drawn


def clusters(problem: Problem, style: Styles) -> Figure | None:
    """The curves of the clusters that the runs have logged, if they have."""

    def logging(column: str) -> list[Method]:
        return [m for m in problem.methods if all(column in run.history for run in m.runs)]

    logged = dict.fromkeys(name for method in problem.methods for name in method.runs[0].history)
    columns = [name for name in logged if name.startswith(_CLUSTER) and logging(name)]
    if not (columns := columns[:_MOST_PANELS]):
        return None
    drawn, panels = _panels(len(columns), 4, 1.9, problem.methods, style)
    for i, (axes, column) in enumerate(zip(panels, columns, strict=True)):
        _bands(axes, logging(column), style, y=column)
        axes.set(
            title=literal(f"cluster {column.removeprefix(_CLUSTER)}"),
            xlabel="epoch" if i >= len(columns) - 4 else "",
            ylabel="" if i % 4 else "cluster's return",
        )
    return drawn


def _panels(
    count: int, across: int, height: float, methods: Sequence[Method], style: Styles
) -> tuple[Figure, list[Axes]]:
    """A grid of panels over a legend, which gets room of its own however long it is."""
    labels = list(dict.fromkeys(method.label for method in methods))
    texts = [_wrapped(label, 90) for label in labels]
    per_row = max(1, min(3, 100 // (max(map(len, texts)) + 8)))
    lines = math.ceil(sum(text.count("\n") + 1 for text in texts) / per_row)
    across = min(across, count)
    rows = math.ceil(count / across)
    drawn = figure(_WIDTH, rows * height + 0.22 * lines + 0.2)
    handles = [Line2D([], [], lw=2, **style[label]) for label in labels]
    drawn.legend(handles, texts, loc="outside lower center", ncols=per_row, frameon=False)
    grid = drawn.add_gridspec(rows, across)
    panels = [drawn.add_subplot(grid[i]) for i in range(count)]
    for axes in panels:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(useOffset=False)
        axes.locator_params("x", nbins=5 if across < 3 else 3, integer=True)
    return drawn, panels


def _bands(
    axes: Axes, methods: Sequence[Method], style: Styles, y: str = GLOBAL, x: str = "epoch"
) -> None:
    """Each mean with its interval. A band may leave the panel briefly, as when one seed dips."""
    floors = []
    for method in methods:
        points, curves = method.curves(y, x)
        middle, low, high = statistics.mean(curves, resamples=1000)
        axes.plot(points, middle, lw=1.5, marker=_marker(points), **style[method.label])
        axes.fill_between(points, low, high, color=style[method.label]["color"], alpha=0.18, lw=0)
        floors.append(np.fmin(middle.min(), np.quantile(low, 0.1)))
    floor, (bottom, top) = min(floors), axes.get_ylim()
    axes.set_ylim(max(bottom, floor - 0.1 * (top - floor)), top)


def _marker(points: np.ndarray) -> str:
    return "o" if len(points) == 1 else ""


def _wrapped(text: str, width: int) -> str:
    return literal(textwrap.fill(text, width), 4 * width)
