"""`evaluate --animate`: one episode, a frame a step, under the policy and under the best rule."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from PIL import Image

from marl_zoo.analysis.frames import OPTIONS, PAPER, Scale, Stage, as_picture
from marl_zoo.analysis.maps import Dots, Tiles, map_of
from marl_zoo.analysis.timeline import watching_choices
from marl_zoo.envs.base import Environment, Rule, Step
from marl_zoo.envs.simulator import Simulator
from marl_zoo.errors import InputError
from marl_zoo.learning.controllers import follow
from marl_zoo.runs.comparison import Trial
from marl_zoo.runs.writing import replacing

MAX_STEPS = 1000
_LENGTH_MS = 8000  # Of the whole, unless its frames would then be too quick or too slow.
_FRAME_MS = (40, 500)
_PAUSE_MS = 1500  # On the last frame.
_Shown = TypeVar("_Shown")
_TERMINAL_COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


@dataclass
class _Take:
    """One rule's episode, step by step: the simulator's pictures, or values for a map."""

    rewards: list[float] = field(default_factory=list)
    pictures: list[Image.Image] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)
    choices: list[np.ndarray] = field(default_factory=list)


def require_animation(trial: Trial, colour: str | None, path: Path) -> None:
    if path.suffix.lower() != ".gif":
        raise InputError(f"{path}: an animation's name must end in .gif.")
    if (steps := trial.env.horizon - trial.first) > MAX_STEPS:
        raise InputError(
            f"--animate shows at most {MAX_STEPS:,} steps, and an episode has {steps:,}. "
            "Shorten it with --horizon."
        )
    most = int(trial.env.observations.sizes.max())
    if colour not in (None, "reward", *map(str, range(most))):
        raise InputError(
            f"--colour must be 'reward', or the number of one of an agent's observations, from 0 "
            f"to {most - 1}, not {colour!r}."
        )


@torch.no_grad()
def animate(trial: Trial, colour: str | None, path: Path) -> None:
    """The environment draws itself if it can, unless a `colour` for its graph is asked for."""
    rules = _rules(trial)
    takes = [_rendered(trial, rule) for rule in rules.values()] if colour is None else []
    if takes and all(take.pictures for take in takes):
        stage = Stage(list(rules), *_course(trial, takes))
        _write(path, stage, lambda t: [_at(take.pictures, t) for take in takes])
        return
    by_reward = colour in (None, "reward")
    chart = map_of(trial.env.graph)
    observation = None if by_reward else int(str(colour))
    takes = [_measured(trial, rule, chart, observation) for rule in rules.values()]
    title = "reward" if by_reward else f"observation {colour}"
    every_value = np.concatenate([values for take in takes for values in take.values])
    scale = Scale(title, every_value, high_is_red=not by_reward)
    options = int(trial.env.actions.sizes.max())
    if options > len(OPTIONS) or not all(take.choices for take in takes):
        options = 0

    def pictures(t: int) -> list[Image.Image]:
        return [
            chart.paint(
                scale.colours(_at(take.values, t)),
                OPTIONS[_at(take.choices, t).clip(0)] if options else None,
            )
            for take in takes
        ]

    stage = Stage(list(rules), *_course(trial, takes), scale, options, chart.caption)
    _write(path, stage, pictures)


def _rules(trial: Trial) -> dict[str, Rule]:
    """With no baseline, the policy stands beside itself with all its parameters at zero."""
    shown = {"policy, greedy" if trial.greedy else "policy": trial.rules["policy"]}
    if best := trial.best_rule:
        return shown | {best: trial.rules[best]}
    zeros = torch.zeros_like(trial.policy.agent_parameters())[:, None]
    return shown | {"blank policy": follow(trial.env, trial.policy, zeros)}


def _rendered(trial: Trial, rule: Rule) -> _Take:
    """It has no pictures if the environment draws none."""
    env = trial.env
    take = _Take()
    if type(env).render is Environment.render or not callable(env.render):
        return take
    for step in trial.watch(rule):
        if _is_over(env, step):
            break
        if (drawn := env.render(step.next_state)) is None:
            break
        take.rewards.append(_earned(env, step))
        take.pictures.append(as_picture(_checked(drawn)))
    return take


def _measured(trial: Trial, rule: Rule, chart: Dots | Tiles, observation: int | None) -> _Take:
    env = trial.env
    take = _Take()
    with watching_choices(env) as choices:
        for step in trial.watch(rule):
            if take.rewards and _is_over(env, step):
                break
            take.rewards.append(_earned(env, step))
            take.values.append(chart.reduce(_values(env, step, observation)))
            if choices and chart.shows_choices and not isinstance(env, Simulator):
                take.choices.append(choices[0][:, 0].cpu().numpy())
    return take


def _values(env: Environment, step: Step, observation: int | None) -> np.ndarray:
    """[agent]: its reward, or one of its observations; NaN if it has none of that number."""
    if observation is None:
        return step.reward[:, 0].cpu().numpy().astype(np.float32)
    seen = env.observe(step.state)[:, 0].cpu().numpy()
    has_it = env.observations.sizes > observation
    values = np.full(env.graph.agents, np.nan, np.float32)
    values[has_it] = seen[env.observations.start[:-1][has_it] + observation]
    return values


def _is_over(env: Environment, step: Step) -> bool:
    return isinstance(env, Simulator) and bool(step.state.done.all())


def _earned(env: Environment, step: Step) -> float:
    return env.gamma**step.t * float(step.reward.double().sum())


def _checked(drawn: np.ndarray | str) -> np.ndarray | str:
    if isinstance(drawn, str):
        return _TERMINAL_COLOURS.sub("", drawn)
    shape = np.shape(drawn)
    if len(shape) < 2 or shape[2:] not in ((), (3,), (4,)):
        raise InputError(
            f"render must give text or pixels [height, width, 3], not the shape {list(shape)}. "
            "With --colour reward, the graph is drawn instead."
        )
    return drawn


def _at(course: list[_Shown], t: int) -> _Shown:
    """An episode that has ended stays as it was."""
    return course[min(t, len(course) - 1)]


def _course(trial: Trial, takes: list[_Take]) -> tuple[np.ndarray, list[str]]:
    """The returns so far [rule, step], and each step's label."""
    steps = max(len(take.rewards) for take in takes)
    rewards = [np.pad(take.rewards, (0, steps - len(take.rewards))) for take in takes]
    labels = [f"step {t + 1} of {steps}" for t in range(steps)]
    return np.cumsum(rewards, 1), trial.replay.periods if trial.replay else labels


def _write(path: Path, stage: Stage, pictures: Callable[[int], list[Image.Image]]) -> None:
    """All frames share one palette, so that nothing flickers and only changes are stored."""
    count = len(stage.steps)
    samples = [stage.frame(t, pictures(t)) for t in sorted({0, count // 2, count - 1})]
    reduce_colours = _palette_of(samples)
    frames = (reduce_colours(stage.frame(t, pictures(t))) for t in range(count))
    each = round(int(np.clip(_LENGTH_MS / count, *_FRAME_MS)), -1)
    durations = [each] * (count - 1) + [_PAUSE_MS]
    with replacing(path) as file:
        next(frames).save(
            file, "GIF", save_all=True, append_images=frames, duration=durations, loop=0
        )


def _palette_of(samples: list[Image.Image]) -> Callable[[Image.Image], Image.Image]:
    """What gives a frame the samples' 255 colours, with the paper exactly as it was."""
    sheet = Image.fromarray(np.vstack(list(map(np.asarray, samples))))
    palette = sheet.quantize(255, Image.Quantize.MAXCOVERAGE)
    paper = Image.new("RGB", (1, 1), PAPER).quantize(palette=palette)
    colours = np.reshape(palette.getpalette() or (), (-1, 3))
    colours[np.asarray(paper).item()] = PAPER

    def reduce_colours(frame: Image.Image) -> Image.Image:
        reduced = frame.quantize(palette=palette, dither=Image.Dither.NONE)
        reduced.putpalette(colours.ravel().tolist())
        return reduced

    return reduce_colours
