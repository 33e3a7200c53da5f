"""What training prints: a bar on a terminal, ten quiet lines in a log."""

import os
import shlex
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from marl_zoo.learning.credit import Auto
from marl_zoo.learning.trainer import Trainer
from marl_zoo.learning.values import LinearValue, Local

_LARGE_CLUSTER = 100
_DIRECTIONS_EACH = 48  # A run with more directions an agent averages it out.


class Progress:
    def __init__(self, trainer: Trainer) -> None:
        epoch = trainer.epoch
        epochs = trainer.epochs
        self._epochs = epochs
        self._tenth = 10 * epoch // max(epochs, 1)
        self._has_scale = trainer.learner.tuner is not None
        self._bar = tqdm(total=epochs, initial=epoch, unit="epoch", leave=False, disable=None)

    def follow(self, trainer: Trainer) -> None:
        self._bar.total = self._epochs = trainer.epochs
        self._bar.update(trainer.epoch - self._bar.n)
        if not self._has_scale and trainer.learner.tuner:
            self._has_scale = True
            found = (
                f"Found a scale of {trainer.scalars()['search/scale']:.3g} for delta and the step"
            )
            tqdm.write(f"{found}, in {trainer.rollouts_used:,} rollouts.")

    def show(self, epoch: int, value: float) -> None:
        if not self._bar.disable:
            self._bar.set_postfix_str(f"return {value:.5g}", refresh=False)
        elif (tenth := 10 * epoch // max(self._epochs, 1)) > self._tenth:
            self._tenth = tenth
            print(f"epoch {epoch}/{self._epochs}  return {value:.5g}", flush=True)

    def close(self) -> None:
        self._bar.close()


def announce(trainer: Trainer, split: str) -> None:
    graph = trainer.env.graph
    value = trainer.value
    total = trainer.budget.total
    length = f"{total:,} rollouts in epochs" if total else f"{trainer.epochs:,} epochs"
    lines = [
        *graph.notes,
        f"{graph.agents:,} agents, {graph.edges.shape[1]:,} edges, {graph.condensation.count:,} "
        f"clusters; {type(trainer.oracle).__name__} oracle, {length} of {trainer.directions} "
        f"direction(s), {trainer.backend} backend{split}",
    ]
    if not trainer.policy.theta.numel():
        lines.append("note: no agent has a decision to make, so there is nothing to learn.")
    if isinstance(value, LinearValue) and value.is_assumed:
        lines.append(
            "note: this environment's influence is not declared and cannot be derived, so it is "
            "taken from a base class or the graph's neighbours. `marl-zoo check` tests that."
        )
    elif not value.exact and not isinstance(value, Auto):
        lines.append(
            f"note: the {type(value).__name__} value is approximate here, so the gradient is "
            "biased; value=local and value=light_cone are exact."
        )
    largest = value.clusters.sizes.max() if isinstance(value, Local) else 0
    affordable = trainer.epochs * trainer.directions / _DIRECTIONS_EACH
    if largest >= max(_LARGE_CLUSTER, affordable) and 2 * largest > graph.agents:
        lines.append(
            f"note: {largest:,} agents all influence each other, so value=local is nearly the "
            "global value. value=auto may be much less noisy."
        )
    if trainer.rollouts_used:
        lines.append(f"Resuming at epoch {trainer.epoch}.")
    print("\n".join(lines), flush=True)


def conclude(summary: dict[str, Any], folder: Path, comparison: str) -> None:
    run = typed(folder)
    if summary.get("range") and summary["epochs"]:
        print(f"Influence was found to reach {summary['range']}.")
    if "note" in summary:
        print(f"note: {summary['note']}")
    print(
        f"\nReturn {summary['initial_return']:.6g} -> {summary['final_return']:.6g} after "
        f"{summary['epochs']:,} epochs ({summary['rollouts']:,} rollouts, "
        f"{summary['train_seconds']:.1f} s)\n{comparison}\nRun: {run}\n"
        f"Next: {program('evaluate')} {run}\n      {_tool('tensorboard')} --logdir {run}",
        flush=True,
    )


def typed(path: Path) -> str:
    """A path as the user would type it."""
    inside = path.is_absolute() and path.is_relative_to(Path.cwd())
    return shlex.quote(str(path.relative_to(Path.cwd()) if inside else path))


def program(command: str) -> str:
    return f"{_tool('marl-zoo')} {command}"


def _tool(name: str) -> str:
    """With its folder if the environment is not activated, as after `make train`."""
    beside = Path(sys.executable).with_name(name)
    on_path = str(beside.parent) in os.environ.get("PATH", "").split(os.pathsep)
    return typed(beside) if beside.exists() and not on_path else name
