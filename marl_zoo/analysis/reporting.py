"""From run folders to a report: figures, results.csv and one page that holds them all."""

import base64
import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import jinja2
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from marl_zoo.analysis import curves
from marl_zoo.analysis.figures import save
from marl_zoo.analysis.grouping import Problem, organise
from marl_zoo.analysis.publishing import publish
from marl_zoo.analysis.results import Omission, collect
from marl_zoo.analysis.scores import COLUMNS, TARGET_SHARE, Row, default_target, score
from marl_zoo.errors import InputError
from marl_zoo.runs.files import write_csv

_HEADINGS = ("method", "seeds", "final return", "spread", "rollouts to target")


@dataclass
class Section:
    problem: Problem
    target: float | None
    rows: list[Row]


def write_report(folders: Sequence[Path], out: Path, target: float | None = None) -> str:
    """Returns the tables as text."""
    if target is not None and not math.isfinite(target):
        raise InputError(f"--target must be a finite global return, not {target}.")
    results, omissions = collect(folders)
    problems, gaps = organise(results)
    omissions = sorted(omissions + gaps)
    sections = []
    for problem in problems:
        goal = default_target(problem) if target is None else target
        sections.append(Section(problem, goal, [score(method, goal) for method in problem.methods]))
    style = curves.styles(problems)
    with tempfile.TemporaryDirectory() as name:
        draft = Path(name)
        _write_table(draft / "results.csv", sections)
        _draw(draft, sections, style)
        written = {path.name: path.read_bytes() for path in sorted(draft.iterdir())}
    page = _template().render(
        sections=sections,
        omissions=omissions,
        headings=_HEADINGS,
        cells=_cells,
        colours={label: to_hex(line["color"]) for label, line in style.items()},
        images={name: base64.b64encode(content).decode() for name, content in written.items()},
        share=TARGET_SHARE if target is None else None,
    )
    publish(written | {"index.html": page.encode(errors="replace")}, out)
    return _as_text(sections, omissions)


def _write_table(path: Path, sections: list[Section]) -> None:
    rows = [(section.problem.label, row) for section in sections for row in section.rows]
    keys = list(dict.fromkeys(key for _, row in rows for key in row.method.differences))
    write_csv(
        path,
        ["problem", "method", *COLUMNS, *keys],
        (
            [problem, row.method.label, *row.numbers.values(), *map(row.method.settings.get, keys)]
            for problem, row in rows
        ),
    )


def _draw(folder: Path, sections: list[Section], style: curves.Styles) -> None:
    def keep(name: str, drawn: Figure | None) -> None:
        if drawn is not None:
            save(drawn, folder / f"{name}.png")

    if sections:
        keep("overview", curves.overview([section.problem for section in sections], style))
    for number, section in enumerate(sections, 1):
        keep(f"{number}-curves", curves.learning(section.problem, style, section.target))
        keep(f"{number}-seeds", curves.seeds(section.problem, style))
        keep(f"{number}-clusters", curves.clusters(section.problem, style))


def _template() -> jinja2.Template:
    source = files("marl_zoo.analysis").joinpath("report.html").read_text(encoding="utf-8")
    return jinja2.Template(
        source, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )


def _cells(row: Row) -> list[str]:
    """A row for people to read, under _HEADINGS."""
    numbers = row.numbers

    def estimate(name: str, digits: int) -> str:
        value, low, high = (numbers[name + end] for end in ("", "_low", "_high"))
        interval = "" if low is None else f" [{low:.{digits}g}, {high:.{digits}g}]"
        return "-" if value is None else f"{value:.{digits}g}{interval}"

    cost, reaching = numbers["rollouts_to_target"], "-"
    if numbers["target"] is not None:
        median = "not reached" if cost is None else f"{cost:,}"
        reaching = f"{median} ({numbers['seeds_at_target']}/{numbers['seeds']})"
    seeds = str(numbers["seeds"])
    return [row.method.label, seeds, estimate("final_return", 4), estimate("spread", 3), reaching]


def _as_text(sections: list[Section], omissions: list[Omission]) -> str:
    lines = [] if sections else ["No run has finished.", ""]
    for section in sections:
        target = "" if section.target is None else f" (target {section.target:.4g})"
        table = [list(_HEADINGS), *map(_cells, section.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
        lines += [section.problem.label + target, *rows, ""]
    lines += [f"{status}: {what}: {why}" for status, what, why in omissions]
    return "\n".join(lines)
