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

from marl_zoo.analysis import curves, statistics
from marl_zoo.analysis.figures import save
from marl_zoo.analysis.grouping import Problem, organise
from marl_zoo.analysis.publishing import publish
from marl_zoo.analysis.references import Reference, best_rule, references
from marl_zoo.analysis.results import Omission, collect
from marl_zoo.analysis.scores import COLUMNS, Row, Target, cell, default_target, rise, score
from marl_zoo.errors import InputError
from marl_zoo.runs.writing import write_csv


@dataclass
class Section:
    problem: Problem
    target: Target
    rows: list[Row]
    references: list[Reference]

    @property
    def aim(self) -> str:
        level = self.target.level
        reason = self.target.reason
        rule = self.target.rule
        if level is None:
            return f"No target: {reason}."
        also = f" A run that ends behind '{rule.name}' has not reached it." if rule else ""
        return f"Target: {_number(level)}, {reason}.{also}"

    @property
    def table(self) -> list[list[str]]:
        """For people to read: the headings, the methods, then the references."""
        rule = best_rule(self.references)
        table = [["method", "seeds", "final return", "spread", "lead", "rollouts to target"]]
        table += [*map(_method_cells, self.rows), *map(_reference_cells, self.references)]
        table[0][4] = f"lead over '{rule.name}'" if rule else ""
        return table if rule else [cells[:4] + cells[5:] for cells in table]

    @property
    def notes(self) -> list[str]:
        notes = [
            f"{row.method.label}: {kept} of {row.numbers['seeds']} run(s) kept an earlier, better "
            "policy. The final return is that policy's; the curve goes on to the last."
            for row in self.rows
            if (kept := row.numbers["seeds_kept_earlier"])
        ]
        if self.references and (periods := self.references[0].replayed):
            notes.append(
                f"The rules and the lead are measured on {periods}. The methods' returns and "
                "curves are from training's periods, so only the lead compares the two."
            )
        return notes


def write_report(folders: Sequence[Path], out: Path, target: float | None = None) -> str:
    """Returns the tables as text."""
    if target is not None and not math.isfinite(target):
        raise InputError(f"--target must be a finite global return, not {target}.")
    results, omissions = collect(folders)
    problems, gaps = organise(results)
    omissions = sorted(omissions + gaps)
    sections = [_section(problem, target) for problem in problems]
    style = curves.styles(problems)
    with tempfile.TemporaryDirectory() as name:
        draft = Path(name)
        _write_tables(draft, sections)
        _draw(draft, sections, style)
        written = {path.name: path.read_bytes() for path in sorted(draft.iterdir())}
    page = _template().render(
        sections=sections,
        omissions=omissions,
        colours={name: to_hex(line["color"]) for name, line in style.items()},
        images={name: base64.b64encode(content).decode() for name, content in written.items()},
    )
    publish(written | {"index.html": page.encode(errors="replace")}, out)
    return _as_text(sections, omissions)


def _section(problem: Problem, given: float | None) -> Section:
    risen = rise(problem)
    known = references(problem)
    rule = best_rule(known)
    target = default_target(risen, rule) if given is None else Target(given, "as given")
    rows = [score(method, target, risen, rule) for method in problem.methods]
    return Section(problem, target, rows, known)


def _write_tables(folder: Path, sections: list[Section]) -> None:
    rows = [(section.problem.label, row) for section in sections for row in section.rows]
    keys = list(dict.fromkeys(key for _, row in rows for key in row.method.differences))
    write_csv(
        folder / "results.csv",
        ["problem", "method", *COLUMNS, *keys],
        (
            [problem, row.method.label, *row.numbers.values(), *map(row.method.settings.get, keys)]
            for problem, row in rows
        ),
    )
    known = [
        [section.problem.label, one.name, one.kind, len(one.returns), *_mean(one), one.replayed]
        for section in sections
        for one in section.references
    ]
    if known:
        header = ["problem", "name", "kind", "seeds", "return", "return_low", "return_high"]
        write_csv(folder / "baselines.csv", [*header, "replayed"], known)


def _draw(folder: Path, sections: list[Section], style: curves.Styles) -> None:
    def keep(name: str, drawn: Figure | None) -> None:
        if drawn is not None:
            save(drawn, folder / f"{name}.png")

    if sections:
        keep("overview", curves.overview([section.problem for section in sections], style))
    for number, section in enumerate(sections, 1):
        keep(f"{number}-curves", curves.learning(section.problem, style, section.target.level))
        keep(f"{number}-seeds", curves.seeds(section.problem, style))
        keep(f"{number}-clusters", curves.clusters(section.problem, style))


def _template() -> jinja2.Template:
    source = files("marl_zoo.analysis").joinpath("report.html").read_text(encoding="utf-8")
    return jinja2.Template(
        source, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )


def _mean(reference: Reference) -> list[float | None]:
    return [cell(float(number)) for number in statistics.mean(reference.returns)]


def _method_cells(row: Row) -> list[str]:
    numbers = row.numbers

    def estimate(name: str, digits: int) -> str:
        return _estimate([numbers[name + end] for end in ("", "_low", "_high")], digits)

    cost = numbers["rollouts_to_target"]
    reaching = "-"
    if numbers["target"] is not None:
        median = "not reached" if cost is None else f"{cost:,}"
        reaching = f"{median} ({numbers['seeds_at_target']}/{numbers['seeds']})"
    figures = estimate("final_return", 4), estimate("spread", 3), estimate("lead", 3)
    return [row.method.label, str(numbers["seeds"]), *figures, reaching]


def _reference_cells(one: Reference) -> list[str]:
    name = one.name if one.name.endswith(one.kind) else f"{one.name} ({one.kind})"
    return [name, str(len(one.returns)), _estimate(_mean(one), 4), "", "", ""]


def _estimate(numbers: list[float | None], digits: int) -> str:
    value, low, high = (None if x is None else _number(x, digits) for x in numbers)
    return "-" if value is None else value if low is None else f"{value} [{low}, {high}]"


def _number(x: float, digits: int = 4) -> str:
    """At least that many digits, with no exponent for ordinary amounts."""
    return f"{x:.0f}" if 10 ** (digits - 1) <= abs(x) < 1e7 else f"{x:.{digits}g}"


def _as_text(sections: list[Section], omissions: list[Omission]) -> str:
    lines = [] if sections else ["No run has finished.", ""]
    for section in sections:
        table = section.table
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
        lines += [section.problem.label, section.aim, *rows, *section.notes, ""]
    lines += [f"{status}: {what}: {why}" for status, what, why in omissions]
    return "\n".join(lines)
