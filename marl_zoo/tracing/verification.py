"""Testing a kernel against the torch code that it stands for, over a whole episode.

Each step of the kernel starts from torch's own state, so rounding cannot pile up, and every row is
judged by its own size. Rounding can still tip a threshold, or be magnified. So where a row differs,
torch takes the step again from slightly shaken inputs, and the kernel passes only if torch's own
result moves as far.
"""

import math
import weakref
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_zoo.errors import InputError
from marl_zoo.kernels.lanes import LANES, buffer
from marl_zoo.tensors.noise import Noise, Stream
from marl_zoo.tracing.branches import fresh_copy
from marl_zoo.tracing.interfaces import Controller, Model, State, take_turn
from marl_zoo.tracing.listener import raised
from marl_zoo.tracing.machine import Batch, Machine
from marl_zoo.tracing.nodes import MAX_WHOLE, Node, UntraceableError
from marl_zoo.tracing.programs import StateTensor
from marl_zoo.tracing.shadows import columns
from marl_zoo.tracing.states import map_tensors, tensors

TOO_LARGE = f"it computes with whole numbers above {MAX_WHOLE:,}"
_TOLERANCE = 1e-4  # Of the largest value that a row has held.
_FLOOR = 1e-5  # Of a column's median, for a row that is a small difference of such values.
_SHAKES = (1e-5, 1e-5, 3e-5, 1e-4, 1e-4, 1e-4)  # Relative sizes. Each is tried with both signs.
_TIPPED_SHARE = 0.01  # If rounding decides more of the rewards, the results are not torch's.
_TIPPED_COUNT = 3  # So many can be chance, however short the episode.
_OFFSETS = (1.0, -1.0)  # For each episode.


class Standing(NamedTuple):
    """How an environment's kernels have fared: the failed tests, and whether the last was one."""

    failures: int = 0
    is_rejected: bool = False


_standings: weakref.WeakKeyDictionary[Model, Standing] = weakref.WeakKeyDictionary()


def standing(env: Model) -> Standing:
    return _standings.get(env, Standing())


class Shake:
    """Multiplies each number by 1 + size or 1 - size. Whole ones were never rounded, and stay."""

    def __init__(self, size: float = 0.0, seed: int = 0) -> None:
        self._size = size
        self._generator = torch.Generator().manual_seed(seed)

    def __call__(self, x: Tensor) -> Tensor:
        if not self._size or not x.is_floating_point():
            return fresh_copy(x)
        signs = 2 * torch.randint(2, x.shape, generator=self._generator) - 1
        is_whole = (x == x.round()) & (x.abs() < 2**20)
        return torch.where(is_whole, x, x * (1 + self._size * signs))


class Judge:
    """Compares results [row, episode], step after step.

    Args:
        groups: where each run of like rows begins, and where the last one ends.
    """

    def __init__(self, groups: Sequence[int]) -> None:
        self._groups = np.asarray(groups)
        self._largest = np.zeros((groups[-1], 1), np.float32)

    @np.errstate(all="ignore")
    def differing(self, ours: np.ndarray, torchs: np.ndarray) -> np.ndarray:
        """The flat places at which they differ by more than the tolerance."""
        sizes = np.abs(torchs)
        sizes[~np.isfinite(sizes)] = 0
        for episode in sizes.T:
            np.maximum(self._largest[:, 0], episode, out=self._largest[:, 0])
        places = np.flatnonzero(~(np.abs(ours - torchs) <= _TOLERANCE * self._largest))
        if not len(places):
            return places
        group = self._groups.searchsorted(places // torchs.shape[1], "right") - 1
        floors = np.zeros(len(self._groups))
        for k in np.unique(group):
            held = self._largest[self._groups[k] : self._groups[k + 1]]
            floors[k] = _FLOOR * np.median(held[held > 0]) if held.any() else 0
        return places[_distance(ours.flat[places], torchs.flat[places]) > floors[group]]

    @staticmethod
    def unexplained(
        places: np.ndarray, ours: np.ndarray, torchs: np.ndarray, again: Callable[[Shake], Any]
    ) -> np.ndarray:
        """Those that no shake accounts for. `again` gives torch's results from shaken inputs."""
        if not len(places) or not np.array_equal(again(Shake()), torchs, equal_nan=True):
            return places
        for seed, size in enumerate(_SHAKES):
            for signed in (size, -size):
                try:
                    shaken = again(Shake(signed, seed)).flat[places]
                except Exception:  # The shake has left the code's domain, and shows nothing.
                    continue
                expected = torchs.flat[places]
                moved = np.nan_to_num(_distance(shaken, expected), posinf=0)
                found = ours.flat[places]
                gap = np.minimum(_distance(found, expected), _distance(found, shaken))
                places = places[gap > 2 * moved]
                if not len(places):
                    return places
        return places


def probing_parameters(theta: Tensor) -> Tensor:
    """theta[parameter] without zeros, which would hide what they multiply."""
    random = torch.randn(len(theta), generator=torch.Generator().manual_seed(0))
    return torch.where(theta == 0, 0.1 * random, theta)


def verify(
    env: Model,
    controller: Controller,
    machine: Machine,
    settings: np.ndarray,
    training: bool,
    episodes: int,
    steps: int | None = None,
) -> None:
    """Raises `UntraceableError` unless the machine, which has all agents, plays as torch does.

    The episodes depend on the controller's parameters alone, so a verdict can be repeated.
    """
    failures = standing(env).failures
    try:
        with torch.no_grad():
            _Duel(env, controller, machine, settings, training, episodes).play(steps or env.horizon)
    except UntraceableError:
        _standings[env] = Standing(failures + 1, is_rejected=True)
        raise
    _standings[env] = Standing(failures, is_rejected=False)


class _ShakenNoise(Noise):
    shake = Shake()

    def _draw(self, draw: int, owners: np.ndarray, start: np.ndarray, gaussian: bool) -> Tensor:
        drawn = self.shake(super()._draw(draw, owners, start, gaussian))
        return drawn if gaussian else drawn.clamp(max=1 - 2**-24)


class _Duel:
    """A step's results are one array [row, episode]: the state, the reward, then each record."""

    def __init__(
        self,
        env: Model,
        controller: Controller,
        machine: Machine,
        settings: np.ndarray,
        training: bool,
        episodes: int,
    ) -> None:
        self._env = env
        self._controller = controller
        self._machine = machine
        self._episodes = episodes
        self._theta = probing_parameters(controller.typical_parameters())
        self._offset = torch.tensor(_OFFSETS[:episodes])
        seed = zlib.crc32(self._theta.numpy().data)
        stream = Stream.ENVIRONMENT if training else Stream.EVALUATION
        self._noise = _ShakenNoise(env.graph, seed, stream, 0, range(episodes))
        episode_of_lane = np.arange(LANES, dtype=np.int32)[None] % episodes
        self._batch = Batch(
            self._theta.numpy(),
            self._noise.root,
            samples=episode_of_lane,
            offsets=self._offset.numpy()[episode_of_lane],
            rewards=buffer(1, env.graph.agents, 1, 1, LANES),
            tapes=[buffer(1, slots.size, 1, LANES) for slots in controller.tapes],
            settings=settings,
        )
        self._tensors = machine.plan.program.state_tensors
        held = [_held_rows(tensor, machine) for tensor in self._tensors]
        self._nodes = [node for rows in held for node in rows]
        self._elements = [np.concatenate([np.zeros(0, int), *rows.values()]) for rows in held]
        self._addresses = [machine.addresses(self._nodes, t) for t in (0, 1)]
        self._state_rows = len(self._addresses[0])
        sizes = [node.rows for node in self._nodes]
        sizes += [env.graph.agents, *(slots.size for slots in controller.tapes)]
        self._judge = Judge(np.cumsum([0, *sizes]).tolist())
        self._rows = sum(sizes)
        self._tipped = 0

    def play(self, steps: int) -> None:
        state = None
        for t in range(-1, steps):
            state = self._compare_step(t, state)
        rewards = steps * self._env.graph.agents * self._episodes
        if self._tipped > max(_TIPPED_COUNT, _TIPPED_SHARE * rewards):
            raise UntraceableError("its rewards depend on how float32 is rounded")

    def _compare_step(self, t: int, state: State) -> State:
        """Returns torch's next state, which the machine then holds too."""
        before = map_tensors(fresh_copy, state)
        try:
            after, torchs = self._in_torch(t, state, self._theta, self._noise)
        except (InputError, UntraceableError, MemoryError):
            raise
        except Exception as error:  # The run may never meet this episode.
            raise UntraceableError(f"a test episode {raised(error)}") from error
        ours = self._on_kernel(t)

        def again(shake: Shake) -> np.ndarray:
            noise = self._noise.at(t)
            noise.shake = shake
            _, results = self._in_torch(t, map_tensors(shake, before), shake(self._theta), noise)
            return results

        differing = self._judge.differing(ours, torchs)
        if len(wrong := self._judge.unexplained(differing, ours, torchs, again)):
            what = self._describe(wrong[0] // self._episodes)
            when = "at the reset" if t < 0 else f"at step {t}"
            raise UntraceableError(f"its trace gives another {what} than its torch code {when}")
        if len(differing):
            self._count_tipped(ours, torchs)
        state_now = torchs[: self._state_rows]
        self._machine.arena[self._addresses[(t + 1) % 2], : self._episodes] = state_now
        return after

    def _count_tipped(self, ours: np.ndarray, torchs: np.ndarray) -> None:
        """The rewards that rounding has moved by enough to show in a return."""
        rewards = slice(self._state_rows, self._state_rows + self._env.graph.agents)
        usual = np.abs(np.nan_to_num(torchs[rewards], posinf=0, neginf=0)).mean(dtype=float)
        self._tipped += int((_distance(ours[rewards], torchs[rewards]) > 0.01 * usual).sum())

    def _in_torch(
        self, t: int, state: State, theta: Tensor, noise: Noise
    ) -> tuple[State, np.ndarray]:
        env = self._env
        controller = self._controller
        if t < 0:
            reset = env.reset(noise.at(-1))
            after = reset, controller.start(reset)
            others = [torch.zeros(self._rows - self._state_rows, self._episodes)]
        else:
            state, memory = state
            turn = take_turn(env, controller, state, memory, theta[:, None], self._offset, t, noise)
            after = turn.next_state, turn.decision.memory
            others = [env.gamma**t * turn.reward, *turn.decision.records]
        parts = tensors(after)
        if len(parts) != len(self._tensors):
            raise UntraceableError("step changes the shape of the state")
        rows = [
            self._by_episode(x, tensor.shape).take(elements, 0)
            for x, tensor, elements in zip(parts, self._tensors, self._elements, strict=True)
            if len(elements)
        ]
        rows += [x.expand(-1, self._episodes).numpy(force=True) for x in others]
        return after, np.concatenate(rows, dtype=np.float32)

    def _by_episode(self, x: Tensor, traced_shape: tuple[int, ...]) -> np.ndarray:
        """[element, episode]. A tensor without a batch axis is the same in every episode."""
        values = x.numpy(force=True)
        shape = tuple(x.shape)
        if shape == traced_shape:
            return values.reshape(-1, 1).repeat(self._episodes, 1)
        for axis in reversed(range(len(traced_shape))):
            with_batch = (*traced_shape[:axis], self._episodes, *traced_shape[axis + 1 :])
            if traced_shape[axis] == 1 and shape == with_batch:
                return np.moveaxis(values, axis, -1).reshape(-1, self._episodes)
        raise UntraceableError("a tensor of the state does not have the batch last")

    def _on_kernel(self, t: int) -> np.ndarray:
        batch = self._batch
        used = slice(self._episodes)
        batch.rewards[:] = 0
        if not self._machine.take_step(t, batch):
            raise UntraceableError(TOO_LARGE)
        state = self._machine.arena[self._addresses[(t + 1) % 2], used]
        records = [tape[0, :, 0, used] for tape in batch.tapes]
        return np.concatenate([state, batch.rewards[0, :, 0, 0, used], *records])

    def _describe(self, row: int) -> str:
        agent = row - self._state_rows
        if agent < 0:
            return "state"
        if agent < self._env.graph.agents:
            return f"reward for agent {self._env.graph.names[agent]!r}"
        return "action"


def _held_rows(tensor: StateTensor, machine: Machine) -> dict[Node, np.ndarray]:
    """For each of its nodes that the machine keeps, the element of the tensor in each row."""
    elements = np.arange(math.prod(tensor.shape)).reshape(tensor.shape)
    pairs = zip(tensor.nodes, columns(elements, tensor.row_axis), strict=False)
    return {node: rows for node, rows in pairs if machine.holds(node)}


@np.errstate(all="ignore")
def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """|a - b|, where a NaN is at no distance from a NaN, and infinitely far from all else."""
    is_same = (a == b) | (np.isnan(a) & np.isnan(b))
    return np.where(is_same, 0, np.nan_to_num(np.abs(a - b), nan=np.inf, posinf=np.inf))
