"""Random numbers as a function of (seed, stream, epoch, step, draw, agent, index, sample).

So methods can be given the same directions, resuming is exact, and a result depends neither on
how the batch is cut nor on how agents are split over processes.
"""

import copy
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from marl_zoo.envs.slots import Slots
from marl_zoo.errors import require_count
from marl_zoo.graphs import Graph
from marl_zoo.kernels import random
from marl_zoo.kernels.lanes import buffer, padded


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
        training: False in the episodes that score a policy.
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
        self.batch, self.device = len(samples) * copies, device
        self._agents, self._stream, self._samples, self._copies = (
            graph._ids,
            stream,
            samples,
            copies,
        )
        self._root = random.branch(random.branch(0, seed, int(stream)), epoch, 0)
        self._step, self._draws = -1, 0
        self.training = stream not in (Stream.EVALUATION, Stream.FRESH)

    @staticmethod
    def for_setup(graph: Graph, seed: int, batch: int = 1, series: int = 0) -> "Noise":
        """Numbers that no episode sees: to draw a problem's constants, or to tune a baseline."""
        seed = require_count("seed", seed, 0, 2**63 - 1)
        # Epoch 0 of this stream holds policies' starting weights.
        return Noise(graph, seed, Stream.SETUP, 1 + series, range(batch))

    def normal(self, rows: int | Slots = 1, *, shared: bool = False) -> Tensor:
        """Standard normal [row, batch]: `rows` for each agent in turn, or one for each slot.

        With `shared`, all agents get the same numbers.
        """
        return self._draw(rows, shared, gaussian=True)

    def uniform(self, rows: int | Slots = 1, *, shared: bool = False) -> Tensor:
        """Uniform on (0, 1), shaped like `normal`."""
        return self._draw(rows, shared, gaussian=False)

    def at(self, step: int) -> "Noise":
        """The noise of one step; step -1 is the reset."""
        noise = copy.copy(self)
        noise._step, noise._draws = step, 0
        return noise

    def _key(self, step: int, draw: int = 0) -> int:
        """The key of one of a step's draws, for kernels that draw as they go."""
        return random.branch(self._root, step + 1, draw)

    def _draw(self, rows: int | Slots, shared: bool, *, gaussian: bool) -> Tensor:
        start = rows.start if isinstance(rows, Slots) else np.arange(len(self._agents) + 1) * rows
        key = self._key(self._step, self._draws)
        self._draws += 1
        out = buffer(int(start[-1]), padded(len(self._samples)))
        agents = self._agents if len(start) == len(self._agents) + 1 else np.arange(len(start) - 1)
        random.draw(key, agents * (not shared), start, self._samples.start, gaussian, out)
        drawn = torch.from_numpy(out)[:, : len(self._samples)].to(self.device)
        return drawn.repeat(1, self._copies) if self._copies > 1 else drawn.contiguous()
