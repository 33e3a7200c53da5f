"""A plan's kernels with their memory, ready to play 16 directions at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from marl_zoo.kernels import threads
from marl_zoo.kernels.lanes import LANES, buffer
from marl_zoo.kernels.native import compile_kernels
from marl_zoo.ram import give_back
from marl_zoo.tensors.team import Team
from marl_zoo.tracing.assignment import Plan
from marl_zoo.tracing.emit import TAPE_WORDS, Frame, Phase, tape_words
from marl_zoo.tracing.layout import BufferKey, Layout
from marl_zoo.tracing.nodes import Node
from marl_zoo.tracing.tiles import Tiles

_SMALL_BYTES = 2**20  # Below this, threads can take whole blocks of directions.
_WORK_A_TURN = 400  # Operations on 16 lanes, for each thread. With fewer, waiting costs more.


@dataclass
class Batch:
    """Episodes for a machine to play, in blocks of 16 lanes, and where their results go.

    Attributes:
        theta: [parameter]. root: the key of the noise.
        samples: [block, lane] in int32, the episode that each lane plays.
        offsets: [block, copy * lane]. directions: [block, parameter, lane]. A machine with copies
            plays theta + offset * direction; any other hands the offset to its controller.
        rewards: [t or 1, agent, copy, block, lane]. tapes: each [t or 1, row, block, lane].
        settings: the tensors that were traced as settings, end to end.
    """

    theta: np.ndarray
    root: int
    samples: np.ndarray
    offsets: np.ndarray
    rewards: np.ndarray
    directions: np.ndarray | None = None
    tapes: Sequence[np.ndarray] = ()
    settings: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))

    def words(self, block: int) -> list[int]:
        """A frame from THETA on."""
        rewards = self.rewards[:, :, :, block]
        directions = self.theta if self.directions is None else self.directions[block]
        return [
            self.theta.ctypes.data,
            self.settings.ctypes.data,
            directions.ctypes.data,
            self.offsets[block].ctypes.data,
            self.root,
            self.samples[block].ctypes.data,
            *tape_words([rewards]),
            rewards.strides[2],
            *tape_words([tape[:, :, block] for tape in self.tapes]),
        ]


class _Stage(NamedTuple):
    """One phase of the reset or of a step, which has one kernel."""

    in_reset: bool
    phase: int


class Machine:
    """A kernel *gives up* where torch would raise, or where whole numbers outgrow float32.

    Args:
        copies: the number of offsets; 0 for one copy that is not perturbed.
        discounts: [t], for each step of an episode.
    """

    def __init__(self, plan: Plan, team: Team, copies: int, discounts: np.ndarray) -> None:
        self.plan = plan
        self._team = team
        self._lanes = LANES * max(copies, 1)
        self._layout = layout = Layout(plan, team.agents)
        writers = {
            _Stage(part is plan.start, phase): Phase(layout, part, phase, copies)
            for part in (plan.start, plan.step)
            for phase in range(len(part.loops))
        }
        self._kernels = dict(zip(writers, compile_kernels(list(writers.values())), strict=True))
        self._arguments = {stage: writer.arguments(discounts) for stage, writer in writers.items()}
        self._turns = self._in_turns(len(discounts))
        halos = {key: (held.home.agent, held.address) for key, held in layout.buffers.items()}
        self._routes = team.routes(halos)
        self._everyone = np.arange(len(team.agents), dtype=np.int32)
        self._arenas: list[np.ndarray] = []
        self._frames: list[np.ndarray] = []
        self._tiles: dict[int, Tiles] = {}

    @property
    def rows(self) -> int:
        return self._layout.rows

    @property
    def arena(self) -> np.ndarray:
        """[address, lane]: what `take_step` reads and writes."""
        self._allocate(arenas=1, frames=1)
        return self._arenas[0]

    def holds(self, state: Node) -> bool:
        return self._layout.key(self.plan.step, state, 0) in self._layout.buffers

    def addresses(self, states: Sequence[Node], t: int) -> np.ndarray:
        """Where step t finds the rows of these states, as far as it needs them at all."""
        keys = (self._layout.key(self.plan.step, x, t % 2) for x in states if self.holds(x))
        found = [self._layout.buffers[key].address for key in keys]
        return np.concatenate([np.zeros(0, np.int64), *found])

    def run(self, batch: Batch) -> bool:
        """Fill the batch's rewards and tapes. False if it gave up."""
        blocks = len(batch.samples)
        size = 4 * (self.rows * self._lanes + len(batch.theta) * LANES)
        by_agents = threads.available()
        by_blocks = 0
        if size < _SMALL_BYTES and self._team.size == 1:
            useful = threads.worthwhile(size / (4 * LANES) * len(self._turns) * blocks)
            by_agents = min(useful, self._work_a_turn // _WORK_A_TURN)
            by_blocks = min(useful, blocks)
        if by_agents > by_blocks:
            self._share_agents(batch, size, by_agents)
        else:
            self._share_blocks(batch, size, by_blocks)
        return self._went_well()

    def _share_agents(self, batch: Batch, state_bytes: int, count: int) -> None:
        """`count` threads work on one block at a time. On a rank, one more sends and receives."""
        tiles = self._tiled(count, state_bytes)
        frames = count + 1 if self._team.size > 1 else count
        self._allocate(arenas=1, frames=frames)
        for block in range(len(batch.samples)):
            words = batch.words(block)
            tiles.run([self._frame(thread, 0, words) for thread in range(frames)])

    def _share_blocks(self, batch: Batch, state_bytes: int, count: int) -> None:
        """Each of `count` threads takes whole blocks, in an arena of its own."""
        tiles = self._tiled(1, state_bytes)
        self._allocate(arenas=count, frames=count)
        blocks = range(len(batch.samples))
        for first in blocks[::count]:
            some = enumerate(blocks[first : first + count])
            tiles.run_for_each([self._frame(k, k, batch.words(block)) for k, block in some])

    def _frame(self, thread: int, arena: int, words: list[int]) -> np.ndarray:
        frame = self._frames[thread]
        frame[Frame.ARENA] = self._arenas[arena].ctypes.data
        frame[Frame.THETA :] = words
        return frame

    def take_step(self, t: int, batch: Batch, block: int = 0) -> bool:
        """Step t alone, on one thread, in `arena`. Step -1 is the reset. False if it gave up."""
        self._allocate(arenas=1, frames=1)
        frame = self._frame(0, 0, batch.words(block))
        low = self._everyone.ctypes.data
        for stage, kernel in self._kernels.items():
            if stage.in_reset == (t < 0):
                arguments = self._arguments_at(stage, t)
                kernel.call(arguments, frame.ctypes.data, low, low + self._everyone.nbytes)
        return self._went_well()

    @cached_property
    def _work_a_turn(self) -> int:
        step = self.plan.step
        operations = sum(node.rows for node in step.nodes) * self._lanes // LANES
        return operations // (len(step.loops) - 1)

    def _in_turns(self, steps: int) -> list[list[tuple[_Stage, int]]]:
        """Each turn's stages, with their steps. Agents wait for each other only between turns."""
        turns = [[(_Stage(True, phase), -1)] for phase in range(len(self.plan.start.loops))]
        for t in range(steps):
            if self.plan.step.loops[0]:  # Phase 0 reads no other agent's rows.
                turns[-1].append((_Stage(False, 0), t))
            turns += [[(_Stage(False, phase), t)] for phase in range(1, len(self.plan.step.loops))]
        return turns

    def _tiled(self, crew_size: int, state_bytes: int) -> Tiles:
        if crew_size not in self._tiles:
            owned = np.isin(np.arange(self.plan.program.agents), self._team.agents)
            calls = [
                [(self._kernels[stage].address, self._arguments_at(stage, t)) for stage, t in turn]
                for turn in self._turns
            ]
            share = self._share if self._team.size > 1 else None
            crossings = self.plan.crossings()
            self._tiles[crew_size] = Tiles(calls, crossings, owned, state_bytes, crew_size, share)
        return self._tiles[crew_size]

    def _went_well(self) -> bool:
        gave_up = any(frame[Frame.GAVE_UP] for frame in self._frames)
        for frame in self._frames:
            frame[Frame.GAVE_UP] = 0
        return not gave_up

    def _allocate(self, arenas: int, frames: int) -> None:
        while len(self._arenas) < arenas:
            give_back(self.rows)  # What tracing and tiling have used.
            self._arenas.append(buffer(self.rows, self._lanes))
        while len(self._frames) < frames:
            frame = np.zeros(Frame.TAPES + TAPE_WORDS * len(self._layout.tape_places), np.int64)
            frame[Frame.SCRATCH] = self._layout.hold(buffer(self._layout.scratch, self._lanes))
            self._frames.append(frame)

    def _arguments_at(self, stage: _Stage, t: int) -> int:
        words = self._arguments[stage]
        return words.ctypes.data + (t + 1) * words.strides[0]

    def _share(self, turn: int) -> None:
        """Send what a turn has written to the ranks that read it. Nobody reads the last one's."""
        if turn < len(self._turns) - 1:
            self._routes(self._arenas[0], self._written[turn])

    @cached_property
    def _written(self) -> list[tuple[BufferKey, ...]]:
        """For each turn, the buffers that it writes."""
        return [
            tuple(key for stage, t in turn for key in self._written_by(stage, t))
            for turn in self._turns
        ]

    def _written_by(self, stage: _Stage, t: int) -> Iterator[BufferKey]:
        plan = self.plan
        part = plan.start if stage.in_reset else plan.step
        for node, phase in part.phase.items():
            if phase != stage.phase:
                continue
            if state := plan.writes.get(node):
                yield self._layout.key(part, state, (t + 1) % 2)
            elif node in part.kept:
                yield self._layout.key(part, node, t % 2)
