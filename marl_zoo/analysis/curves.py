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
from marl_zoo.analysis.references import references
from marl_zoo.analysis.results import GLOBAL

Styles = dict[str, dict[str, Any]]  # A method's name -> its line's colour and dashes.

_WIDTH = 8.4
_MOST_PANELS = 16
_CLUSTER = "return/cluster/"
_LEVELS: dict[str, dict[str, Any]] = {
    "bound": {"color": "black", "lw": 1.0, "ls": "-"},
    "best simple rule": {"color": "black", "lw": 1.0, "ls": "-."},
    "simple rule": {"color": "0.5", "lw": 0.8, "ls": "-."},
    "target": {"color": "black", "lw": 0.8, "ls": ":"},
}


def styles(problems: Sequence[Problem]) -> Styles:
    """The centralised baseline is dashed."""
    methods = {method.name: method for problem in problems for method in problem.methods}
    count = len(methods)
    if count <= 20:
        colours = colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    else:
        colours = colormaps["turbo"](np.linspace(0, 1, count))
    return {
        name: {
            "color": colour,
            "ls": "--" if choice(method.settings, "value") == "global" else "-",
        }
        for (name, method), colour in zip(methods.items(), colours.tolist(), strict=True)
    }


def overview(problems: Sequence[Problem], style: Styles) -> Figure:
    """A panel of learning curves for each of the first problems."""
    shown = problems[:_MOST_PANELS]
    legend = {method.name: style[method.name] for problem in shown for method in problem.methods}
    drawn, panels = _panels(len(shown), 2, 2.9, legend)
    for axes, problem in zip(panels, shown, strict=True):
        _bands(axes, problem.methods, style)
        _levels(axes, problem, None, 18)
        axes.set(title=_wrapped(problem.label, 36), xlabel="epoch", ylabel="global return")
    return drawn


def learning(problem: Problem, style: Styles, target: float | None) -> Figure:
    """The curves against epochs, and against rollouts too where methods' epochs differ in cost."""
    costs = [(m.curves()[0], m.curves(x="rollouts")[0]) for m in problem.methods]
    longest = max(costs, key=lambda cost: cost[0][-1])
    alike = all(np.allclose(np.interp(x, *longest), rollouts, rtol=0.02) for x, rollouts in costs)
    xs = ("epoch",) if alike else ("epoch", "rollouts")
    drawn, panels = _panels(len(xs), 2, 3.6, _legend(problem, style))
    for axes, x in zip(panels, xs, strict=True):
        _bands(axes, problem.methods, style, x=x)
        _levels(axes, problem, target, 28 * (x == xs[-1]))
        axes.set(xlabel=x, ylabel="global return" * (x == "epoch"))
    if alike and len(longest[0]) > 1:
        epochs = [x for x in panels[0].get_xticks() if longest[0][0] <= x <= longest[0][-1]]
        top = panels[0].secondary_xaxis("top")
        top.set_xticks(epochs, [f"{x:,.0f}" for x in np.interp(epochs, *longest)])
        top.set_xlabel("rollouts")
    return drawn


def seeds(problem: Problem, style: Styles) -> Figure | None:
    """Every run's own curve, in a panel for each oracle. None if those are the mean curves."""
    if all(len(method.runs) == 1 for method in problem.methods):
        return None
    oracles = list(dict.fromkeys(choice(method.settings, "oracle") for method in problem.methods))
    drawn, panels = _panels(len(oracles), 3, 2.7, _legend(problem, style))
    for method in problem.methods:
        axes = panels[oracles.index(choice(method.settings, "oracle"))]
        for run in method.runs:
            x = run.history["epoch"]
            y = run.history[GLOBAL]
            axes.plot(x, y, lw=0.8, alpha=0.8, marker=_marker(x), **style[method.name])
    for axes, oracle in zip(panels, oracles, strict=True):
        _levels(axes, problem, None, 28 * (len(oracles) == 1))
        axes.set(title=literal(oracle, 24), xlabel="epoch", ylabel="global return")
    return drawn


def clusters(problem: Problem, style: Styles) -> Figure | None:
    """The curves of the clusters that the runs have logged, unless one is the whole network."""

    def logging(column: str) -> list[Method]:
        return [m for m in problem.methods if all(column in run.history for run in m.runs)]

    logged = dict.fromkeys(name for method in problem.methods for name in method.runs[0].history)
    columns = [name for name in logged if name.startswith(_CLUSTER) and logging(name)]
    history = problem.methods[0].runs[0].history
    columns = [c for c in columns if not np.array_equal(history.get(c, []), history[GLOBAL])]
    if not (columns := columns[:_MOST_PANELS]):
        return None
    drawn, panels = _panels(len(columns), 4, 1.9, _legend(problem, style))
    for i, (axes, column) in enumerate(zip(panels, columns, strict=True)):
        _bands(axes, logging(column), style, y=column)
        axes.set(
            title=literal(f"cluster {column.removeprefix(_CLUSTER)}"),
            xlabel="epoch" if i >= len(columns) - 4 else "",
            ylabel="" if i % 4 else "cluster's return",
        )
    return drawn


def _legend(problem: Problem, style: Styles) -> Styles:
    return {method.label: style[method.name] for method in problem.methods}


def _panels(count: int, across: int, height: float, legend: Styles) -> tuple[Figure, list[Axes]]:
    """A grid of panels over a legend, which gets room of its own however long it is."""
    texts = [_wrapped(label, 90) for label in legend]
    per_row = max(1, min(3, 100 // (max(map(len, texts)) + 8)))
    lines = math.ceil(sum(text.count("\n") + 1 for text in texts) / per_row)
    across = min(across, count)
    rows = math.ceil(count / across)
    drawn = figure(_WIDTH, rows * height + 0.22 * lines + 0.2)
    handles = [Line2D([], [], lw=2, **line) for line in legend.values()]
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
    tops = []
    starts = []
    ends = []
    for method in methods:
        points, curves = method.curves(y, x)
        middle, low, high = statistics.mean(curves, resamples=1000)
        axes.plot(points, middle, lw=1.5, marker=_marker(points), **style[method.name])
        axes.fill_between(points, low, high, color=style[method.name]["color"], alpha=0.18, lw=0)
        floors.append(np.fmin(middle.min(), np.quantile(low, 0.1)))
        starts.append(middle[0])
        ends.append(middle[-1])
        tops.append(np.fmax(middle, high).max())
    floor = min(floors)
    bottom, top = axes.get_ylim()
    # A method that diverges leaves the panel, or it would flatten those that learn.
    gain = max(ends) - min(starts)
    if y == GLOBAL and gain > 0 and floor < min(starts) - 10 * gain:
        floor = min(starts) - gain
        top = max(tops) + 0.05 * (max(tops) - floor)
    axes.set_ylim(max(bottom, floor - 0.1 * (top - floor)), top)


def _levels(axes: Axes, problem: Problem, target: float | None, letters: int) -> None:
    """Lines for the rules, the bound and the target, named at the right in at most `letters`.

    The panel grows upwards to hold them. Downwards, it grows a little, for the best rule only.
    """
    lines: list[tuple[float, str, str]] = [
        (r.level, r.name, r.kind) for r in references(problem) if r.level is not None
    ]
    bottom, top = axes.get_ylim()
    heights = [y for y, _, kind in lines if y > bottom - (top - bottom) * (kind != "simple rule")]
    margin = 0.04 * np.ptp([bottom, top, *heights])
    bottom = min([bottom, *np.subtract(heights, margin)])
    top = max([top, *np.add(heights, margin)])
    axes.set_ylim(bottom, top)
    if target is not None and all(target != y for y, _, _ in lines):
        lines.append((target, "target", "target"))
    place = math.inf
    for y, name, kind in sorted((line for line in lines if bottom <= line[0] <= top), reverse=True):
        axes.axhline(y, zorder=1.8, **_LEVELS[kind])
        place = min(place - 0.07, (y - bottom) / (top - bottom))  # Names must not overlap.
        if letters:
            axes.annotate(
                literal(name, letters),
                (1, y),
                (1.04, place),
                xycoords=("axes fraction", "data"),
                textcoords="axes fraction",
                va="center",
                fontsize=8,
                color=_LEVELS[kind]["color"],
                arrowprops={"arrowstyle": "-", "lw": 0.5, "color": "0.5", "relpos": (0, 0.5)},
            )


def _marker(points: np.ndarray) -> str:
    return "o" if len(points) == 1 else ""


def _wrapped(text: str, width: int) -> str:
    return literal(textwrap.fill(text, width), 4 * width)
