"""Policies made of linear layers, with separate weights for each agent: linear, edge and MLP."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.envs.base import Environment
from marl_zoo.errors import InputError, require_count
from marl_zoo.graphs.sparse import ranges, starts
from marl_zoo.policies.base import dense
from marl_zoo.policies.memory import memory_for
from marl_zoo.policies.scaling import Standardizing, Terms
from marl_zoo.tensors.noise import Noise, Stream
from marl_zoo.tensors.slots import Slots


class SparseLinear(nn.Module):
    """Output k is theta[first[k]] plus the next fan_in[k] parameters times its rows of `source`."""

    bias: Tensor
    weight: Tensor
    source: Tensor
    target: Tensor
    block: Tensor  # [agent, output, 1 + input], if it is dense

    def __init__(
        self,
        inputs: Slots,
        outputs: Slots,
        first: np.ndarray,
        fan_in: np.ndarray,
        source: np.ndarray,
    ) -> None:
        super().__init__()
        self.inputs = inputs
        self.outputs = outputs
        self.start = starts(fan_in)
        # With agents of one size and every weight present, the sums unroll.
        self.is_dense = bool(
            inputs.each and outputs.each and np.array_equal(source, every_input(inputs, outputs))
        )
        indices = {
            "bias": first,
            "weight": ranges(first + 1, fan_in),
            "source": source,
            "target": np.repeat(np.arange(outputs.size), fan_in),
        }
        if self.is_dense:
            indices["block"] = first.reshape(-1, outputs.each, 1) + np.arange(inputs.each + 1)
        for name, index in indices.items():
            self.register_buffer(name, torch.from_numpy(index), persistent=False)

    def forward(self, x: Tensor, theta: Tensor) -> Tensor:
        """x[input, batch], theta[parameter, batch or 1] -> [output, batch]"""
        if self.is_dense:
            rows = theta[self.block]
            sums = (rows[:, :, 1:] * self.inputs.blocks(x)[:, None]).sum(2)
            return (sums + rows[:, :, 0]).flatten(0, 1)
        bias = theta[self.bias].expand(-1, x.shape[1])
        return bias.index_add(0, self.target, theta[self.weight] * x[self.source])

    def agent(self, i: int, theta: Tensor, offset: int) -> nn.Linear:
        """Agent i's part as a dense layer, given its parameters, which begin at `offset`."""
        inputs = self.inputs.rows(i)
        outputs = self.outputs.rows(i)
        terms = slice(self.start[outputs.start], self.start[outputs.stop])
        weight = torch.zeros(outputs.stop - outputs.start, inputs.stop - inputs.start)
        place = self.target[terms].cpu() - outputs.start, self.source[terms].cpu() - inputs.start
        weight[place] = theta[self.weight[terms].cpu() - offset]
        return dense(weight, theta[self.bias[outputs].cpu() - offset])


def every_input(inputs: Slots, outputs: Slots) -> np.ndarray:
    """For each output in turn, all the input rows of its agent."""
    return ranges(inputs.start[outputs.agent_of], inputs.sizes[outputs.agent_of])


class Layered(Standardizing):
    """Linear layers with tanh between them."""

    layers: Sequence[SparseLinear]

    def forward(self, observation: Tensor, theta: Tensor) -> Tensor:
        x = self.layers[0](self.standardized(observation), theta)
        for layer in self.layers[1:]:
            x = layer(x.tanh(), theta)
        return x

    def can_standardize(self) -> bool:
        """Not in a subclass that may change the observation on its way to the first layer."""
        return type(self).forward is Layered.forward

    def has_gradient(self) -> bool:
        return self.can_standardize() or super().has_gradient()

    def parameter_meaning(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        meaning = np.full((3, self.layout.size), -1)
        for depth, layer in enumerate(self.layers):
            bias, weight, source, target = (
                x.cpu().numpy() for x in (layer.bias, layer.weight, layer.source, layer.target)
            )
            every = np.concatenate([bias, weight])
            row = np.concatenate([np.arange(len(bias)), target])
            meaning[2, every] = depth << 48
            if layer is self.layers[-1]:
                meaning[1, every] = row
            else:
                meaning[2, every] += (layer.outputs.places[row] + 1) << 24
            if depth:
                meaning[2, weight] += layer.inputs.places[source] + 1
            else:
                meaning[0, weight] = source
        return meaning[0], meaning[1], meaning[2]

    def biases(self) -> Tensor:
        return self.layers[-1].bias

    def _terms(self) -> Terms:
        layer = self.layers[0]
        return Terms(
            *(x.cpu().numpy() for x in (layer.weight, layer.source, layer.bias[layer.target]))
        )

    def _is_fresh(self) -> bool:
        last = self.layers[-1]
        return not self.agent_parameters()[torch.cat([last.bias, last.weight])].any()

    def _agent(self, i: int, theta: Tensor) -> nn.Module:
        parts = [layer.agent(i, theta, self.layout.rows(i).start) for layer in self.layers]
        return nn.Sequential(*[step for part in parts for step in (part, nn.Tanh())][:-1])

    def _keep(self, layers: list[SparseLinear]) -> None:
        self.layers = nn.ModuleList(layers)  # type: ignore[assignment]


class MLP(Layered):
    """Dense layers of the `hidden` sizes. The last layer starts at zero, so actions do too.

    Args:
        seed: for the hidden layers' starting weights.
        memory: let each agent see its own past as well.
    """

    def __init__(
        self,
        env: Environment,
        hidden: Sequence[int] = (16,),
        seed: int = 0,
        *,
        memory: bool = False,
        shared: bool = False,
    ) -> None:
        if isinstance(hidden, str) or not isinstance(hidden, Sequence):
            raise InputError(f"hidden must be a list of layer sizes such as [16], not {hidden!r}.")
        deciding = env.actions.sizes > 0
        widths = [deciding * require_count("A hidden size", size) for size in hidden]
        past = memory_for(env, memory)
        slots = [past.widened if past else env.observations, *map(Slots, widths), env.actions]
        counts = [(inputs.sizes + 1) * outputs.sizes for inputs, outputs in pairwise(slots)]
        super().__init__(env, sum(counts), past)
        layers = []
        offset = self.layout.start[:-1]
        for inputs, outputs, count in zip(slots, slots[1:], counts, strict=False):
            owner = outputs.agent_of
            fan_in = inputs.sizes[owner]
            place = outputs.places
            first = offset[owner] + place * (fan_in + 1)
            source = every_input(inputs, outputs)
            layers.append(SparseLinear(inputs, outputs, first, fan_in, source))
            offset = offset + count
        self._keep(layers)
        if hidden:
            noise = Noise(env.graph, require_count("seed", seed, 0), Stream.SETUP)
            drawn = noise.normal(self.layout)[:, 0]
            for layer in layers[:-1]:
                fan = torch.as_tensor(np.diff(layer.start))[layer.target]
                self.theta.data[layer.weight] = drawn[layer.weight] / fan.sqrt()
        if shared:
            self.share_parameters()


class Linear(MLP):
    """Each action is a bias plus a weight on each of the agent's observations."""

    def __init__(self, env: Environment, *, memory: bool = False, shared: bool = False) -> None:
        super().__init__(env, hidden=(), memory=memory, shared=shared)


class Edge(Layered):
    """Each action is a bias plus weights on what its sender and its receiver show.

    Parameters grow with the number of edges, so hubs cost no more than their share.
    """

    def __init__(self, env: Environment, *, memory: bool = False, shared: bool = False) -> None:
        past = memory_for(env, memory)
        seen = past.widened if past else env.observations
        actions = env.actions
        agents = env.graph.agents
        views = seen.agent_of * agents + seen.about
        order = np.argsort(views, kind="stable")
        wanted = actions.agent_of[:, None] * agents + np.stack([actions.agent_of, actions.about], 1)
        first, last = (np.searchsorted(views[order], wanted, side) for side in ("left", "right"))
        found = last - first
        found[actions.about == actions.agent_of, 1] = 0  # Sender and receiver are one agent.
        fan_in = found.sum(1)
        super().__init__(env, np.bincount(actions.agent_of, fan_in + 1, agents), past)
        source = order[ranges(first.ravel(), found.ravel())]
        self._keep([SparseLinear(seen, actions, starts(fan_in + 1)[:-1], fan_in, source)])
        if shared:
            self.share_parameters()

    def parameter_roles(self) -> tuple[np.ndarray, np.ndarray]:
        rows = Slots(np.diff(self.layers[0].start) + 1)
        return self._roles_by_row(rows.agent_of, rows.places)
