"""Random numbers as a function of (seed, stream, epoch, step, draw, agent, index, sample).

So methods can be given the same directions, resuming is exact, and a result depends neither on
how the batch is cut nor on how agents are split over processes.
"""

import copy
import math
from enum import IntEnum
from typing import Self

import numpy as np
import torch
from torch import Tensor

from marl_zoo.errors import InputError, require_count
from marl_zoo.graphs import Graph
from marl_zoo.kernels import poisson, random
from marl_zoo.kernels.lanes import LANES, buffer, padded
from marl_zoo.tensors.slots import Slots

ASIDE = 2**30  # More draws than any step makes.
VARIANT_BITS = 24  # Variant v of sample s draws as sample s + (v << 24) would.


class Stream(IntEnum):
    SETUP = 0
    DIRECTIONS = 1
    ENVIRONMENT = 2
    EVALUATION = 3
    FRESH = 4  # Episodes that neither training nor its curve has seen.


class Noise:
    """The only source of randomness that an environment may use. Rollouts hand it in.

    Attributes:
        batch: the length of the batch axis. Entries that an oracle compares get equal numbers.
        device: where the environment's tensors belong.
    """

    def __init__(
        self,
        graph: Graph,
        seed: int,
        stream: Stream,
        epoch: int = 0,
        samples: range = range(1),
        copies: int = 1,
        device: torch.device | str = "cpu",
    ) -> None:
        self.batch = len(samples) * copies
        self.device = device
        self.samples = samples
        self.root = random.branch(random.branch(0, seed, int(stream)), epoch, 0)
        self._agents = graph.agents
        self._stream = stream
        self._copies = copies
        self._variant: Tensor | None = None
        self.rewind(-1)

    @staticmethod
    def for_setup(
        graph: Graph, seed: int, batch: int = 1, series: int = 0, device: torch.device | str = "cpu"
    ) -> "Noise":
        """Numbers that no episode sees: to draw a problem's constants, or to tune a baseline."""
        seed = require_count("seed", seed, 0, 2**63 - 1)
        # Epoch 0 of this stream holds policies' starting weights.
        return Noise(graph, seed, Stream.SETUP, 1 + series, range(batch), 1, device)

    @property
    def training(self) -> bool:
        """False in the episodes that score a policy."""
        return self._stream not in (Stream.EVALUATION, Stream.FRESH)

    def normal(self, rows: int | Slots = 1, *, shared: bool = False) -> Tensor:
        """Standard normal [row, batch]: `rows` for each agent in turn, or one for each slot.

        With `shared`, all agents get the same numbers.
        """
        return self._next(self._starts(rows), shared, gaussian=True)

    def uniform(self, rows: int | Slots = 1, *, shared: bool = False) -> Tensor:
        """Uniform on (0, 1), shaped like `normal`."""
        return self._next(self._starts(rows), shared, gaussian=False)

    def poisson(self, rate: Tensor | float, *, shared: bool = False) -> Tensor:
        """Poisson counts in float32, one for each of rate[row, ..., batch or 1].

        A single rate gives [agent, batch]. A higher rate never gives a lower count, so episodes
        that an oracle compares stay alike. With `shared`, agents' counts rise and fall together.
        """
        rate = torch.as_tensor(rate, dtype=torch.float32, device=self.device)
        if rate.ndim < 2:
            rate = rate.reshape(-1, 1)
        shape = (self._agents if len(rate) == 1 else len(rate), *rate.shape[1:-1], self.batch)
        if rate.shape[-1] not in (1, self.batch):
            raise InputError(f"rate must be [row, ..., batch or 1], not {list(rate.shape)}.")
        count = math.prod(shape[:-1])
        is_by_agent = count % self._agents == 0
        start = np.arange(0, count + 1, max(count // self._agents, 1) if is_by_agent else 1)
        uniform = self._next(start, shared, gaussian=False).view(shape)
        return self._poisson_quantile(torch.stack([rate.expand(shape), uniform]))

    def at(self, step: int) -> Self:
        """The noise to hand to one step; step -1 is the reset."""
        noise = copy.copy(self)
        noise.rewind(step)
        return noise

    def aside(self, step: int, offset: Tensor | None = None) -> Self:
        """Numbers for that step's exploration, apart from any that the environment draws.

        Entries of one episode get the same ones only if their whole offset[batch] is as large.
        """
        noise = self.at(step)
        noise._draws = ASIDE  # noqa: SLF001
        noise._variant = None if offset is None else offset.abs().long()  # noqa: SLF001
        return noise

    def over(self, samples: range) -> Self:
        """The same numbers, for other entries of the batch."""
        noise = copy.copy(self)
        noise.samples = samples
        noise.batch = len(samples) * self._copies
        return noise

    def rewind(self, step: int) -> None:
        self._step = step
        self._draws = 0

    def key(self, step: int, draw: int = 0) -> int:
        return random.branch(self.root, step + 1, draw)

    def _poisson_quantile(self, pair: Tensor) -> Tensor:
        """Of the rates pair[0], at the uniform numbers pair[1]."""
        rate, uniform = pair.numpy(force=True)
        if not ((rate >= 0) & (rate <= poisson.MAX_RATE)).all():
            raise InputError(f"A Poisson rate must be from 0 to {poisson.MAX_RATE:,.0f}.")
        return torch.from_numpy(poisson.quantile(rate, uniform)).to(self.device)

    def _starts(self, rows: int | Slots) -> np.ndarray:
        if isinstance(rows, Slots):
            return rows.start
        return np.arange(self._agents + 1, dtype=np.int64) * require_count("rows", rows, 0)

    def _next(self, start: np.ndarray, shared: bool, *, gaussian: bool) -> Tensor:
        """Owner i has the rows start[i]:start[i + 1]."""
        count = len(start) - 1
        owners = np.zeros(count, np.int64) if shared else np.arange(count, dtype=np.int64)
        self._draws += 1
        return self._draw(self._draws - 1, owners, start, gaussian)

    def _draw(self, draw: int, owners: np.ndarray, start: np.ndarray, gaussian: bool) -> Tensor:
        key = self.key(self._step, draw)
        if self._variant is None:
            return self._numbers(key, owners, start, gaussian, 0)
        drawn = torch.zeros((), device=self.device)
        for variant in self._variant.unique().tolist():
            numbers = self._numbers(key, owners, start, gaussian, variant)
            drawn = torch.where(self._variant == variant, numbers, drawn)
        return drawn

    def _numbers(
        self, key: int, owners: np.ndarray, start: np.ndarray, gaussian: bool, variant: int
    ) -> Tensor:
        count = len(self.samples)
        first = self.samples.start + (variant << VARIANT_BITS)
        out = buffer(int(start[-1]), padded(count) // LANES, LANES)
        random.draw(key, owners, start, first, gaussian, out)
        drawn = torch.from_numpy(out).flatten(1)[:, :count].to(self.device)
        return drawn.repeat(1, self._copies) if self._copies > 1 else drawn.contiguous()
