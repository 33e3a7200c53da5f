"""A batched simulator with its own state and random numbers, as an environment."""

import weakref
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.base import Environment, Rule, Step
from marl_zoo.envs.decoding import Decoder
from marl_zoo.envs.seeding import seeded_globals
from marl_zoo.envs.spaces import Layout, find_mask
from marl_zoo.errors import InputError
from marl_zoo.graphs import Graph, Influence
from marl_zoo.graphs.graph import as_graph
from marl_zoo.tensors.noise import Noise
from marl_zoo.tensors.slots import Slots
from marl_zoo.tracing.nodes import UntraceableError


class Feedback(NamedTuple):
    """What a simulator tells one agent. Each is an array or a tensor, with the batch first.

    Attributes:
        observation: nested as its space is.
        done: the agent's episode has ended with this step. Nothing after it counts.
        mask: its legal options in the next step. By default observation["action_mask"], if any.
        present: False while an agent that may yet come takes no part.
    """

    observation: Any
    reward: Any = 0.0
    done: Any = False
    mask: Any = None
    present: Any = True


class _Lease:
    """A simulator, which is closed once nothing can use it. It is at one `turn` at a time."""

    def __init__(self, simulator: Any) -> None:
        self.simulator = simulator
        self.turn = 0
        self.seed = 0
        self.close = weakref.finalize(self, getattr(simulator, "close", lambda: None))


class _Idle(dict[int, _Lease]):
    """Simulators between episodes, by size. A copy of the environment makes its own."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Idle, ()


class Episodes(NamedTuple):
    """The state of a `Simulator`. Tensors are [row, batch]."""

    observation: Tensor
    dice: Tensor  # [action], uniform: for the choices, and for the random baseline
    legal: Tensor  # [action], by the simulator's masks
    acting: Tensor  # [agent]: present, and not done
    done: Tensor  # [agent]
    feedback: Mapping[Any, Feedback]
    lease: _Lease
    turn: int


class Simulator(Environment):
    """Joins a simulator that plays a batch of episodes: write `make_batch`, `restart`, `advance`.

    An agent that is done observes zeros, earns nothing and learns nothing, so the simulator may
    run on or reset itself. Masks are applied to every action that it is handed.

    Args:
        graph: its nodes are the agents' names, and an edge i -> j says that i may enter j's
            next state, observation and reward. Complete by default.
        observation_spaces, action_spaces: Gymnasium's spaces for one episode, by agent.
        flatten_images: take each pixel of an image as an observation, and do not refuse it.

    Attributes:
        agent_ids: the keys of those spaces, in the graph's order.
        observation_layouts, action_layouts: the spaces, in that order.
    """

    _kept_sizes = 4  # Training, its curve and its scores each have their own size of batch.

    def __init__(
        self,
        graph: nx.Graph | Graph | None = None,
        *,
        observation_spaces: Mapping[Any, Any],
        action_spaces: Mapping[Any, Any],
        horizon: int,
        gamma: float = 1.0,
        flatten_images: bool = False,
    ) -> None:
        graph, self.agent_ids = _matching(graph, observation_spaces, action_spaces)
        self.observation_layouts = self._layouts(observation_spaces, "observation")
        self.action_layouts = self._layouts(action_spaces, "action")
        if not flatten_images:
            _refuse_images(self.observation_layouts)
        bounds = [layout.feature_bounds() for layout in self.observation_layouts]
        low, high = np.hstack(bounds)
        decoder = Decoder(self.action_layouts)
        super().__init__(
            graph,
            observations=Slots([each.shape[1] for each in bounds], low=low, high=high),
            actions=[sum(p.runs.sum() for p in layout.parts) for layout in self.action_layouts],
            horizon=horizon,
            gamma=gamma,
            discrete=bool(decoder.is_logit.all()),
        )
        self._decoder = decoder
        self._idle = _Idle()

    @abstractmethod
    def make_batch(self, size: int) -> Any:
        """A new simulator of that many episodes. It is used again, and closed if it can be."""

    @abstractmethod
    def restart(self, simulator: Any, seeds: list[int]) -> Mapping[Any, Feedback]:
        """Start an episode for each seed. Learning is quicker if equal seeds give equal luck."""

    @abstractmethod
    def advance(self, simulator: Any, actions: dict[Any, Any]) -> Mapping[Any, Feedback]:
        """Take a step. Each agent's action is nested as its space is, in arrays [batch, ...]."""

    def picture(self, simulator: Any) -> np.ndarray | str | None:
        """Its first episode for `evaluate --animate`: RGB [height, width, 3], or text."""
        return None

    def as_rule(self, act: Callable[[dict[Any, Any]], Mapping[Any, Any]]) -> Rule:
        """A baseline, from a function of all agents' observations that gives their actions."""

        def rule(state: Episodes) -> Tensor:
            actions = act({agent: told.observation for agent, told in state.feedback.items()})
            batch = state.dice.shape[1]
            return self._decoder.rows([actions[agent] for agent in self.agent_ids], batch)

        return rule

    def reset(self, noise: Noise) -> Episodes:
        seeds = _seeds(noise)
        lease = self._idle.pop(len(seeds), None) or _Lease(self.make_batch(len(seeds)))
        lease.seed = seeds[0]
        with seeded_globals(lease.seed):
            feedback = self.restart(lease.simulator, seeds)
        nobody = torch.zeros(self.graph.agents, len(seeds), dtype=torch.bool, device=noise.device)
        return self._state(lease, self._checked(feedback, "restart"), nobody, noise)

    def observe(self, state: Episodes) -> Tensor:
        return state.observation

    def step(
        self, state: Episodes, action: Tensor, t: int, noise: Noise
    ) -> tuple[Episodes, Tensor]:
        lease = state.lease
        if state.turn != lease.turn:
            raise InputError("A simulator steps only from its latest state, up to the horizon.")
        if state.done.all():
            after = state
            reward = torch.zeros(state.done.shape, device=noise.device)
        else:
            actions = dict(zip(self.agent_ids, self._actions(state, action), strict=True))
            with seeded_globals(lease.seed, t):
                feedback = self._checked(self.advance(lease.simulator, actions), "advance")
            reward = torch.where(state.done, 0, self._by_agent(feedback, "reward", noise))
            after = self._state(lease, feedback, state.done, noise)
        if t == self.horizon - 1:
            self._put_back(lease, noise.batch)
        return after, reward

    def influence(self) -> Influence:
        edges = self.graph.edges
        return Influence(state=edges, observation=edges, reward_state=edges, reward_action=edges)

    def action_mask(self, state: Episodes) -> Tensor:
        return state.legal & state.acting[self.actions.owner] & ~self._decoder.is_fixed

    @property
    def action_choices(self) -> Slots | None:
        return self._decoder.runs if self._decoder.has_choices else None

    @property
    def squashed_actions(self) -> np.ndarray:
        return self._decoder.is_squashed

    def baselines(self) -> dict[str, Rule]:
        return {"random": lambda state: self._decoder.at_random(state.dice)}

    def render(self, state: Episodes) -> np.ndarray | str | None:
        return self.picture(state.lease.simulator)

    def trace_columns(self, step: Step) -> dict[str, Any]:
        """A `Discrete` agent's choice is its action. Any other has a row for each of its values."""
        sent = self._actions(step.state, step.action)
        rows = [
            (name, *cells, step.reward[i, 0].numpy()[()])
            for i, name in enumerate(self.graph.names)
            for cells in (
                _cells(self.action_layouts[i], sent[i])
                if step.state.acting[i, 0]
                else [(None,) * 2]
            )
        ]
        names = "agent", "action", "value", "reward"
        columns = dict(zip(names, zip(*rows, strict=True), strict=True))
        if all(map(_is_one_choice, self.action_layouts)):
            del columns["value"]
        return columns

    def _layouts(self, spaces: Mapping[Any, Any], what: str) -> list[Layout]:
        return [
            Layout.of(spaces[agent], f"The {what} space of agent {str(agent)!r}")
            for agent in self.agent_ids
        ]

    def _actions(self, state: Episodes, action: Tensor) -> list[Any]:
        return self._decoder.arrays(self._decoder.entries(action, state.legal, state.dice))

    def _checked(self, feedback: Any, method: str) -> dict[Any, Feedback]:
        """In the graph's order, and each with its mask."""
        checked = {}
        for agent in self.agent_ids:
            told = feedback.get(agent) if isinstance(feedback, Mapping) else None
            if not isinstance(told, Feedback):
                raise InputError(f"{method} must return a dict with a Feedback for {agent!r}.")
            mask = find_mask(told.observation) if told.mask is None else told.mask
            checked[agent] = told._replace(mask=mask)
        return checked

    def _state(
        self, lease: _Lease, feedback: dict[Any, Feedback], done: Tensor, noise: Noise
    ) -> Episodes:
        lead = (noise.batch,)
        features = []
        allowed = []
        for i, told in enumerate(feedback.values()):
            features.append(self.observation_layouts[i].features(told.observation, lead))
            allowed.append(self.action_layouts[i].allowed(told.mask, lead))
        done = done | self._by_agent(feedback, "done", noise).bool()
        acting = self._by_agent(feedback, "present", noise).bool() & ~done
        observation = torch.cat([rows.to(noise.device) for rows in features], 1).T.contiguous()
        lease.turn += 1
        return Episodes(
            observation=torch.where(acting[self.observations.owner], observation, 0),
            dice=noise.uniform(self.actions),
            legal=self._decoder.legal_rows(torch.from_numpy(np.hstack(allowed).T).to(noise.device)),
            acting=acting,
            done=done,
            feedback=feedback,
            lease=lease,
            turn=lease.turn,
        )

    def _by_agent(self, feedback: dict[Any, Feedback], field: str, noise: Noise) -> Tensor:
        """One field of every agent's feedback, as [agent, batch]."""
        table = np.empty((len(feedback), noise.batch), np.float32)
        for row, (agent, told) in zip(table, feedback.items(), strict=True):
            given = getattr(told, field)
            values = np.ravel(given.detach().cpu() if isinstance(given, Tensor) else given)
            if len(values) not in (1, noise.batch):
                raise InputError(
                    f"Feedback.{field} of agent {agent!r} must have a value for each of "
                    f"{noise.batch} episodes, not {len(values)}."
                )
            row[:] = values
        return torch.from_numpy(table).to(noise.device)

    def _put_back(self, lease: _Lease, size: int) -> None:
        lease.turn += 1
        self._idle[size] = lease
        if len(self._idle) > self._kept_sizes:
            self._idle.pop(next(iter(self._idle))).close()


def _seeds(noise: Noise) -> list[int]:
    """31 bits for each episode. This is also where an attempt to trace a simulator ends."""
    upper, lower = (noise.uniform(2)[:2] * 2**16).long()
    try:
        return (upper * 2**15 + lower // 2).tolist()
    except UntraceableError:
        raise UntraceableError("a simulator runs its own code") from None


def _matching(
    graph: nx.Graph | Graph | None, sees: Mapping[Any, Any], does: Mapping[Any, Any]
) -> tuple[Graph, list[Any]]:
    """The graph, and the simulator's own name for each of its agents."""
    if not isinstance(sees, Mapping) or not isinstance(does, Mapping) or set(sees) != set(does):
        raise InputError("observation_spaces and action_spaces must be dicts of the same agents.")
    by_name = {str(agent): agent for agent in sees}
    names = list(by_name)
    graph = as_graph(nx.complete_graph(names, nx.DiGraph) if graph is None else graph)
    for problem, odd in (
        ("has no node for the agent", set(names) - set(graph.names)),
        ("has a node that is no agent,", set(graph.names) - set(names)),
    ):
        if odd:
            listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
            raise InputError(
                f"The graph {problem} {min(odd)!r}. Name its nodes after the simulator's agents "
                f"({listed}), or give no graph: graph=from_env."
            )
    return graph, [by_name[name] for name in graph.names]


def _refuse_images(layouts: list[Layout]) -> None:
    for layout in layouts:
        for part in layout.parts:
            if part.is_image:
                raise InputError(
                    f"{layout.about} holds an image of shape {list(part.shape)}, and these "
                    "policies cannot learn from pixels. Turn it into a few features with a "
                    "wrapper. With flatten_images=true, every pixel is taken as one."
                )


def _is_one_choice(layout: Layout) -> bool:
    return all(part.is_choice and not part.path and not part.shape for part in layout.parts)


def _cells(layout: Layout, actions: Any) -> list[tuple[Any, Any]]:
    """The first episode's action in a trace: its choice, or each entry's name and value."""
    if _is_one_choice(layout):
        return [(actions[0], None)]
    return [
        (".".join(map(str, (*part.path, k))) if part.path else k, value)
        for part in layout.parts
        for k, value in enumerate(part.pick(actions)[0].ravel())
    ]
