"""The scenarios of VMAS, the vectorised multi-agent simulator of Bettini et al."""

import importlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
import torch
from PIL import Image, ImageDraw

from marl_zoo.envs.base import Rule
from marl_zoo.envs.seeding import seed_globals
from marl_zoo.envs.simulator import Feedback, Simulator
from marl_zoo.errors import InputError, Note, require_choice, require_extra
from marl_zoo.graphs import Graph
from marl_zoo.locate import locate

_SKETCH_PIXELS = 720


class VMAS(Simulator):
    """A VMAS scenario, whose own batch of worlds is the batch of episodes.

    Its baselines are random actions, and the `HeuristicPolicy` in the scenario's file, if any.

    Args:
        graph: as for `Simulator`.
        scenario: the name of one of VMAS's, or a subclass of `BaseScenario` or its dotted name.
        arguments: for `vmas.make_env` and the scenario, such as `n_agents`.
    """

    extra_rows = 2**10

    def __init__(
        self,
        graph: nx.Graph | Graph | None = None,
        *,
        scenario: str | type = "balance",
        horizon: int = 100,
        gamma: float = 1.0,
        continuous_actions: bool = True,
        **arguments: Any,
    ) -> None:
        self._scenario, self._heuristic = _load(scenario)
        self._arguments = arguments | {"continuous_actions": continuous_actions}
        first = self.make_batch(1)
        super().__init__(
            graph,
            observation_spaces=first.observation_space.spaces,
            action_spaces=first.action_space.spaces,
            horizon=horizon,
            gamma=gamma,
        )
        self._has_display = True
        self._ranges = {agent.name: agent.u_range for agent in first.agents}

    def make_batch(self, size: int) -> Any:
        make_env = require_extra("vmas", "vmas").make_env
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Scenario kwargs")  # An unknown one only warns.
            try:
                return make_env(self._scenario(), size, seed=0, dict_spaces=True, **self._arguments)
            except (UserWarning, TypeError, ValueError, AssertionError) as error:
                raise InputError(
                    f"VMAS refuses the arguments {self._arguments}: {error}"
                ) from error

    def restart(self, simulator: Any, seeds: list[int]) -> dict[str, Feedback]:
        """Each world is laid out from its own seed, so episodes that are compared start alike."""
        simulator.reset(seed=seeds[0], return_observations=False)
        for index, seed in enumerate(seeds):
            seed_globals(seed)
            simulator.scenario.env_reset_world_at(index)
        (observations,) = simulator.get_from_scenario(
            get_observations=True, get_rewards=False, get_infos=False, get_dones=False
        )
        return {agent: Feedback(seen) for agent, seen in observations.items()}

    def advance(self, simulator: Any, actions: dict[str, Any]) -> dict[str, Feedback]:
        tensors = {agent: torch.from_numpy(action) for agent, action in actions.items()}
        observations, rewards, done, _ = simulator.step(tensors)
        return {agent: Feedback(seen, rewards[agent], done) for agent, seen in observations.items()}

    def picture(self, simulator: Any) -> np.ndarray:
        if self._has_display:
            try:
                return simulator.render(mode="rgb_array", env_index=0)
            except Exception:  # pyglet has many ways to say that there is no OpenGL or no screen.
                self._has_display = False
        return _sketch(simulator.world)

    def baselines(self) -> dict[str, Rule]:
        if self._heuristic is None or not self._arguments["continuous_actions"]:
            return super().baselines()
        heuristic = self._heuristic(continuous_action=True)

        def act(observations: dict[str, Any]) -> dict[str, Any]:
            return {
                agent: heuristic.compute_action(seen, u_range=self._ranges[agent])
                for agent, seen in observations.items()
            }

        try:
            act(self.make_batch(2).reset(seed=0))
        except (ImportError, AssertionError) as error:
            warnings.warn(f"The scenario's heuristic is left out: {error}", Note, stacklevel=2)
            return super().baselines()
        return super().baselines() | {"heuristic": self.as_rule(act)}


def _load(scenario: str | type) -> tuple[Callable[[], Any], Callable[..., Any] | None]:
    """The scenario's class, and that of its heuristic."""
    vmas = require_extra("vmas", "vmas")
    if isinstance(scenario, str) and "." not in scenario:
        known = [*vmas.scenarios, *vmas.mpe_scenarios, *vmas.debug_scenarios]
        name = require_choice("scenario", scenario, known)
        module = importlib.import_module("vmas.scenarios").load(f"{name}.py")
        return module.Scenario, getattr(module, "HeuristicPolicy", None)
    kind = locate(scenario, "scenario") if isinstance(scenario, str) else scenario
    if not (isinstance(kind, type) and issubclass(kind, vmas.simulator.scenario.BaseScenario)):
        raise InputError(f"scenario must be a name or a subclass of BaseScenario, not {kind!r}.")
    return kind, getattr(inspect.getmodule(kind), "HeuristicPolicy", None)


def _sketch(world: Any) -> np.ndarray:
    """The first world's spheres, boxes and lines, for a machine on which VMAS cannot draw."""
    farthest = max(float(agent.state.pos[0].abs().max()) for agent in world.agents)
    zoom = _SKETCH_PIXELS / 2 / (max(farthest, world.x_semidim or 1, world.y_semidim or 1) + 0.2)
    picture = Image.new("RGB", (_SKETCH_PIXELS,) * 2, (248, 248, 250))
    pen = ImageDraw.Draw(picture, "RGBA")

    def pixels(points: np.ndarray) -> list[float]:
        """From points of the world, as complex numbers."""
        downwards = np.column_stack([points.real, -points.imag])
        return (_SKETCH_PIXELS / 2 + zoom * downwards).ravel().tolist()

    for entity in world.entities:
        if not entity.is_rendering[0]:
            continue
        shape = entity.shape
        centre = complex(*entity.state.pos[0].tolist())
        rgb = torch.as_tensor(entity.color).reshape(-1)[:3]
        colour = (*(255 * rgb).int().tolist(), 220 if entity.collide else 110)
        if hasattr(shape, "radius"):
            pen.ellipse(pixels(centre + shape.radius * np.array([-1 + 1j, 1 - 1j])), colour)
            continue
        width = shape.width if type(shape).__name__ == "Box" else 4 / zoom
        corners = shape.length * np.array([1, 1, -1, -1]) + 1j * width * np.array([1, -1, -1, 1])
        pen.polygon(pixels(centre + corners / 2 * np.exp(1j * float(entity.state.rot[0]))), colour)
    return np.asarray(picture)
