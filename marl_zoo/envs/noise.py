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

    def normal(self, rows: int | Slots = 1) -> Tensor:
        """Standard normal [row, batch]: `rows` for each agent in turn, or one for each slot."""
        return self._draw(rows, gaussian=True)

    def uniform(self, rows: int | Slots = 1) -> Tensor:
        """Uniform on (0, 1), shaped like `normal`."""
        return self._draw(rows, gaussian=False)

    def _at(self, step: int) -> "Noise":
        """The noise of one step; step -1 is the reset."""
        noise = copy.copy(self)
        noise._step, noise._draws = step, 0
        return noise

    def _key(self, step: int, draw: int = 0) -> int:
        """The key of one of a step's draws, for kernels that draw as they go."""
        return random.branch(self._root, step + 1, draw)

    def _draw(self, rows: int | Slots, *, gaussian: bool) -> Tensor:
        start = rows._start if isinstance(rows, Slots) else np.arange(len(self._agents) + 1) * rows
        key = self._key(self._step, self._draws)
        self._draws += 1
        out = buffer(int(start[-1]), padded(len(self._samples)))
        random.draw(key, self._agents, start, self._samples.start, gaussian, out)
        drawn = torch.from_numpy(out)[:, : len(self._samples)].to(self.device)
        return drawn.repeat(1, self._copies) if self._copies > 1 else drawn.contiguous()
