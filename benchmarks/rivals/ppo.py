"""skrl's IPPO and MAPPO on a batched marl_zoo environment.

skrl loops over its agents in Python. So it is given one agent, whose parallel environments are
all our agents in all episodes of a batch. Rows stay in the order [agent, sample], which lets one
network hold separate weights for each agent, and lets a central critic read the other agents' rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from rivals.common import timed
from skrl.memories.torch import Memory
from skrl.models.torch import CategoricalMixin, DeterministicMixin, GaussianMixin, Model
from skrl.multi_agents.torch.ippo import IPPO
from skrl.multi_agents.torch.mappo import MAPPO
from skrl.resources.preprocessors.torch import RunningStandardScaler
from torch import Tensor, nn

import marl_zoo as mz
from marl_zoo.envs.base import State
from marl_zoo.tensors.noise import Noise, Stream

TEAM = "team"


@dataclass(frozen=True)
class Settings:
    """What the search chooses. The rest is skrl's default, but that values are not clipped.

    Attributes:
        episodes: behind each update, which makes `passes` over them in `parts` minibatches.
        reward: an agent's "own", summed with its neighbours' once or twice, or the "team"'s.
        hidden: the tanh layers of actor and critic; with none, the critic keeps one of 16.
        identity: a shared network is told who acts. Else only how many choices that agent has.
        greedy: scored by its likeliest action, not by sampling. A continuous one always is.
        spread: the first standard deviation of a continuous action, which is then learned.
    """

    rate: float = 0.01
    episodes: int = 8
    passes: int = 2
    parts: int = 2
    reward: str = "one hop"
    discount: float = 0.9
    gae: float = 0.8
    entropy: float = 0.0
    hidden: tuple[int, ...] = (16,)
    identity: bool = False
    greedy: bool = False
    spread: float = 1.0


class Network(nn.Module):
    """[agent, sample, input] -> [agent, sample, output]. If `central`, of every agent's input.

    Args:
        kinds: [agent], numbered from 0. A shared network gets them as if by a one-hot input.
    """

    def __init__(self, kinds: Tensor, sizes: list[int], shared: bool, central: bool) -> None:
        super().__init__()
        agents, self.kinds = len(kinds), kinds if shared and kinds.any() else slice(None)
        copies, first = 1 if shared else agents, sizes[1]
        shapes = list(pairwise(sizes))
        self.weights = nn.ParameterList(torch.randn(copies, m, n) / m**0.5 for m, n in shapes)
        self.biases = nn.ParameterList(torch.zeros(copies, 1, n) for _, n in shapes)
        self.weights[-1].data *= 0.01
        if shared and kinds.any():
            self.biases[0] = (
                torch.randn(int(kinds.max()) + 1, 1, first) * self.weights[0].data.std()
            )
        everyone = torch.zeros(agents * sizes[0], copies, first)
        self.central = nn.Parameter(everyone) if central else None

    def forward(self, x: Tensor) -> Tensor:
        y = x @ self.weights[0].squeeze(0) + self.biases[0][self.kinds]
        if self.central is not None:
            # Scaled down, or one step of Adam on so many weights would drown the agent's own.
            joint = x.transpose(0, 1).flatten(1) / len(x)
            y = y + torch.tensordot(joint, self.central, 1).transpose(0, 1)
        for k in range(1, len(self.weights)):
            y = y.tanh() @ self.weights[k].squeeze(0) + self.biases[k]
        return y


class Actor(CategoricalMixin, Model):
    def __init__(self, network: Network, offered: Tensor, **spaces: Any) -> None:
        Model.__init__(self, device="cpu", **spaces)
        CategoricalMixin.__init__(self)
        self.network, self.mask = network, -1e9 * ~offered[:, None]

    def compute(self, inputs: dict[str, Tensor], role: str = "") -> tuple[Tensor, dict]:
        logits = self.network(inputs["observations"].unflatten(0, (len(self.mask), -1)))
        return (logits + self.mask).flatten(0, 1), {}


class GaussianActor(GaussianMixin, Model):
    def __init__(self, network: Network, agents: int, spread: float, **spaces: Any) -> None:
        Model.__init__(self, device="cpu", **spaces)
        GaussianMixin.__init__(self)
        self.network, self.agents = network, agents
        self.log_std = nn.Parameter(torch.full((self.num_actions,), float(np.log(spread))))

    def compute(self, inputs: dict[str, Tensor], role: str = "") -> tuple[Tensor, dict]:
        mean = self.network(inputs["observations"].unflatten(0, (self.agents, -1)))
        return mean.flatten(0, 1), {"log_std": self.log_std}


class Critic(DeterministicMixin, Model):
    """It also sees the time, which skrl carries as the state."""

    def __init__(self, network: Network, agents: int, **spaces: Any) -> None:
        Model.__init__(self, device="cpu", **spaces)
        DeterministicMixin.__init__(self)
        self.network, self.agents = network, agents

    def compute(self, inputs: dict[str, Tensor], role: str = "") -> tuple[Tensor, dict]:
        seen = torch.cat([inputs["observations"], inputs["states"]], 1)
        return self.network(seen.unflatten(0, (self.agents, -1))).flatten(0, 1), {}


class TeamMemory(Memory):
    """Each minibatch is a random share of the (step, episode) pairs, with all their agents.

    Attributes:
        running: [step, episode], False once an episode has ended. Those pairs are left out.
    """

    def __init__(self, steps: int, agents: int, episodes: int) -> None:
        super().__init__(memory_size=steps, num_envs=agents * episodes, device="cpu")
        rows = torch.arange(steps * agents * episodes).view(steps, agents, episodes)
        self.rows = rows.transpose(0, 1).flatten(1)
        self.running = torch.ones(steps, episodes, dtype=torch.bool)

    def sample(self, names: list[str], *, mini_batches: int = 1, **_: Any) -> list[list[Tensor]]:
        kept = self.rows[:, self.running.flatten()]
        parts = kept[:, torch.randperm(kept.shape[1])].chunk(mini_batches, 1)
        return [
            [self.tensors_view[name].index_select(0, rows) for name in names]
            for rows in map(torch.flatten, parts)
        ]


class PPO:
    """MAPPO if `central`, and else IPPO."""

    def __init__(
        self, env: mz.Environment, settings: Settings, seed: int, *, central: bool, shared: bool
    ) -> None:
        torch.manual_seed(seed)
        self.env, self.settings, self.seed = env, settings, seed
        agents, inputs, choices = env.graph.agents, env.observations.each, max(env.actions.sizes)
        self.offered = torch.from_numpy(np.arange(choices) < env.actions.sizes[:, None])
        spaces = {
            "observation_space": Box(-np.inf, np.inf, (inputs,)),
            "state_space": Box(-1, 1, (1,)),
            "action_space": Discrete(choices) if env.discrete else Box(-np.inf, np.inf, (choices,)),
        }
        shapes = self.offered.sum(1).unique(return_inverse=True)[1]
        kinds = torch.arange(agents) if settings.identity else shapes
        actor = Network(kinds, [inputs, *settings.hidden, choices], shared, False)
        critic = Network(kinds, [inputs + 1, *(settings.hidden or [16]), 1], shared, central)
        if env.discrete:
            self.actor = Actor(actor, self.offered, **spaces)
        else:
            self.actor = GaussianActor(actor, agents, settings.spread, **spaces)
        self.memory = TeamMemory(env.horizon, agents, settings.episodes)
        self.agent = (MAPPO if central else IPPO)(
            possible_agents=[TEAM],
            models={TEAM: {"policy": self.actor, "value": Critic(critic, agents, **spaces)}},
            memories={TEAM: self.memory},
            **{f"{name}s": {TEAM: space} for name, space in spaces.items()},
            device="cpu",
            cfg={
                "rollouts": env.horizon,
                "learning_epochs": settings.passes,
                "mini_batches": settings.parts,
                "discount_factor": settings.discount,
                "gae_lambda": settings.gae,
                "learning_rate": settings.rate,
                "learning_rate_scheduler_kwargs": {TEAM: {}},
                "entropy_loss_scale": settings.entropy,
                "value_clip": 0.0,
                "observation_preprocessor": RunningStandardScaler,
                "observation_preprocessor_kwargs": {"size": inputs, "device": "cpu"},
                "state_preprocessor_kwargs": {TEAM: {}},
                "value_preprocessor": RunningStandardScaler,
                "value_preprocessor_kwargs": {"size": 1, "device": "cpu"},
                "experiment": {"write_interval": 0, "checkpoint_interval": 0},
            },
        )
        self.agent.init()
        self.agent.enable_training_mode(True)

    def train_episodes(self, most: int) -> None:
        next(episodes for episodes in self.train() if episodes >= most)

    def train_seconds(self, most: float) -> None:
        """Of CPU time."""
        next(seconds for _, seconds in timed(self.train()) if seconds >= most)

    def train(self) -> Iterator[int]:
        """Updates without end. Yields the episodes played so far."""
        env, agent, batch = self.env, self.agent, self.settings.episodes
        for update in count():
            noise = Noise(env.graph, self.seed, Stream.ENVIRONMENT, update, range(batch))
            state = env.reset(noise.at(-1))
            seen, time = self._inputs(state, 0)
            for t in range(env.horizon):
                clock = {"timestep": update * env.horizon + t, "timesteps": 0}
                with torch.no_grad():
                    chosen, _ = agent.act(seen, time, **clock)
                    self.memory.running[t] = ~self._have_ended(state, batch)
                    state, reward = env.step(state, self._rows(chosen[TEAM]), t, noise.at(t))
                    next_seen, next_time = self._inputs(state, t + 1)
                    over = self._have_ended(state, batch) | (t == env.horizon - 1)
                    over = over.repeat(env.graph.agents)[:, None]
                    agent.record_transition(
                        observations=seen,
                        states=time,
                        actions=chosen,
                        rewards={TEAM: self._credit(reward).reshape(-1, 1)},
                        next_observations=next_seen,
                        next_states=next_time,
                        terminated={TEAM: over},
                        truncated={TEAM: torch.zeros_like(over)},
                        infos={},
                        **clock,
                    )
                agent.post_interaction(**clock)
                seen, time = next_seen, next_time
            yield (update + 1) * batch

    def rule(self, state: State, greedy: bool | None = None) -> Tensor:
        seen = self.agent._observation_preprocessor[TEAM](self._inputs(state, 0)[0][TEAM])
        logits = self.actor.compute({"observations": seen})[0].unflatten(0, (len(self.offered), -1))
        if self.env.discrete and (self.settings.greedy if greedy is None else greedy):
            return self.env.actions.certain(logits.argmax(2))
        return logits.transpose(1, 2)[self.offered]

    def _rows(self, chosen: Tensor) -> Tensor:
        """skrl's actions [agent * sample, ...] -> [action, sample]"""
        by_agent = chosen.unflatten(0, (len(self.offered), -1))
        if self.env.discrete:
            return self.env.actions.certain(by_agent[..., 0])
        return by_agent.transpose(1, 2)[self.offered]

    def _have_ended(self, state: State, batch: int) -> Tensor:
        """[sample]"""
        if isinstance(self.env, mz.Simulator):
            return state.done.all(0)
        return torch.zeros(batch, dtype=torch.bool)

    def _inputs(self, state: State, t: int) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        seen = self.env.observations.blocks(self.env.observe(state)).transpose(1, 2).flatten(0, 1)
        return {TEAM: seen}, {TEAM: torch.full((len(seen), 1), 2 * t / self.env.horizon - 1)}

    def _credit(self, reward: Tensor) -> Tensor:
        if self.settings.reward == "team":
            return reward.mean(0).expand_as(reward)
        graph = self.env.graph
        for _ in range(("own", "one hop", "two hops").index(self.settings.reward)):
            reward = reward + graph.sum_out(graph.at_receiver(reward))
        return reward
