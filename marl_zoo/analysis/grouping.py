"""Sorting runs into problems, whose returns can be compared, and methods, which differ by seed."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from marl_zoo.analysis.results import GLOBAL, Omission, Result

Settings = dict[str, Any]

# How a run is carried out and measured. scale.agents shows in the graph if it has any effect.
_INCIDENTAL = re.compile(
    r"(seed|device|backend|threads|memory_gb|scale\.agents)$"
    r"|(checkpoint|distributed|evaluation|logging)\."
)
_PROBLEM = ("graph.", "env.")
_CHOICES = ("oracle", "value", "policy", "optimizer")


@dataclass
class Method:
    """Finished runs, one for each seed.

    Attributes:
        name: enough to tell it from the others on its problem.
        label: that, with every setting in which it differs from one of them.
        differences: every setting that is not the same for all of those.
    """

    name: str
    label: str
    settings: Settings
    differences: Settings
    runs: list[Result]

    @property
    def final_returns(self) -> np.ndarray:
        return np.array([run.final_return for run in self.runs])

    def curves(self, y: str = GLOBAL, x: str = "epoch") -> tuple[np.ndarray, np.ndarray]:
        """x[point] and y[seed, point], at the epochs that all the seeds have measured.

        Seeds may spend different rollouts on tuning, so x is their mean.
        """
        histories = [run.history for run in self.runs]
        shared = sorted(set.intersection(*(set(history["epoch"]) for history in histories)))
        xs, ys = (
            np.array([np.interp(shared, h["epoch"], h[k]) for h in histories]) for k in (x, y)
        )
        return xs.mean(0), ys


@dataclass
class Problem:
    """One environment on one graph."""

    label: str
    methods: list[Method]


def organise(results: Sequence[Result]) -> tuple[list[Problem], list[Omission]]:
    """The problems with a finished run, and the seeds that are missing or repeated."""
    tied = _tied_to_seed(results)

    def settings(run: Result, wanted: Callable[[str], bool]) -> Settings:
        return {key: v for key, v in run.settings.items() if wanted(key) and key not in tied}

    def of_method(run: Result) -> Settings:
        return settings(run, lambda key: not (key.startswith(_PROBLEM) or _INCIDENTAL.match(key)))

    by_problem = _split(
        results, lambda run: settings(run, lambda key: key.startswith("env.")) | {"": run.data}
    )
    by_problem.sort(key=lambda runs: (_place(runs[0])[0], max(run.agents for run in runs)))
    titles = _labels(
        [" on ".join(_place(runs[0])) for runs in by_problem],
        [settings(runs[0], lambda key: key.startswith(_PROBLEM)) for runs in by_problem],
    )
    problems = []
    omissions = []
    for title, runs in zip(titles, by_problem, strict=True):
        groups = sorted(_split(runs, of_method), key=lambda group: _order(of_method(group[0])))
        own = [of_method(group[0]) for group in groups]
        seeds = {run.seed for run in runs}
        methods = []
        keys = _differing(own)
        named = [g for g in _CHOICES if g in ("oracle", "value") or f"{g}._target_" in keys]
        choices = [", ".join(choice(one, group) for group in named) for one in own]
        shown = [
            key
            for key in keys
            if key.removesuffix("._target_") not in named
            and _differing([{key: one[key]} for one in own if key in one])
        ]
        names = _labels(choices, own)
        labels = _labels(choices, own, shown)
        for name, label, one, group in zip(names, labels, own, groups, strict=True):
            if absent := sorted(seeds - {run.seed for run in group}):
                why = f"No run with seed {', '.join(map(str, absent))}, which other methods have."
                omissions.append(Omission("missing", f"{title}: {label}", why))
            if finished := _one_for_each_seed(group, omissions):
                differences = {key: one[key] for key in keys if key in one}
                methods.append(Method(name, label, one, differences, finished))
        if methods:
            problems.append(Problem(title, methods))
    return problems, omissions


def choice(settings: Settings, group: str) -> str:
    """A group's class in the words of the command line: marl_zoo.OnePoint is one_point."""
    target = str(settings.get(f"{group}._target_"))
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", re.split(r"[.:]", target)[-1]).lower().strip("_")
    return name.removesuffix("_oracle")


def setting(key: str, value: Any) -> str:
    """As on the command line. A search draws numbers with more digits than a label has room for."""
    if value is None or isinstance(value, bool):
        value = json.dumps(value)
    elif isinstance(value, float) and len(repr(value)) > 12:
        value = f"{value:.4g}"
    return f"{key}={value}"


def _place(run: Result) -> tuple[str, str]:
    file = run.settings.get("graph.path")
    graph = Path(str(file)).name if file else choice(run.settings, "graph")
    return choice(run.settings, "env"), graph


def _tied_to_seed(results: Sequence[Result]) -> set[str]:
    """Keys such as policy.seed that only repeat each run's own seed."""
    seen = [(key, v == run.seed) for run in results for key, v in run.settings.items()]
    return {key for key, _ in seen if key.endswith(".seed")} - {k for k, same in seen if not same}


def _split(runs: Iterable[Result], identity: Callable[[Result], Settings]) -> list[list[Result]]:
    groups = defaultdict(list)
    for run in runs:
        groups[frozenset((key, _exact(v)) for key, v in identity(run).items())].append(run)
    return list(groups.values())


def _exact(value: Any) -> Any:
    """Hashable, and equal for 1 and 1.0."""
    if isinstance(value, list):
        return tuple(map(_exact, value))
    return value if isinstance(value, int | float) else repr(value)


def _order(settings: Settings) -> list[tuple[float, str]]:
    """By the choices, then by the other settings with numbers in their own order."""
    values = [*(choice(settings, group) for group in _CHOICES), *settings.values()]
    return [(v, "") if isinstance(v, int | float) else (0, str(v)) for v in values]


def _differing(all_settings: Sequence[Settings]) -> list[str]:
    keys = dict.fromkeys(key for settings in all_settings for key in settings)
    return [key for key in keys if len({_exact(one.get(key)) for one in all_settings}) > 1]


def _labels(names: list[str], all_settings: list[Settings], shown: Sequence[str] = ()) -> list[str]:
    """Each name, with `shown` and what tells it from its namesakes, or failing that a number."""
    labels = []
    for name, own in zip(names, all_settings, strict=True):
        namesakes = [one for other, one in zip(names, all_settings, strict=True) if other == name]
        keys = {*shown, *_differing(namesakes)}
        labels.append(", ".join([name, *(setting(k, v) for k, v in own.items() if k in keys)]))
    uses = Counter(labels)
    return [
        label if uses[label] == 1 else f"{label} ({labels[:i].count(label) + 1})"
        for i, label in enumerate(labels)
    ]


def _one_for_each_seed(runs: list[Result], omissions: list[Omission]) -> list[Result]:
    """A copy of a run is no new evidence, and would narrow the intervals."""
    kept: dict[int, Result] = {}
    for run in runs:
        if run.final_return is not None and kept.setdefault(run.seed, run) is not run:
            why = f"It has the settings and the seed of {kept[run.seed].path}."
            omissions.append(Omission("repeated", str(run.path), why))
    return [kept[seed] for seed in sorted(kept)]
