"""A kernel that takes weights on a policy's actions back to its parameters.

For inputs o_t and weights w_t it gives sum_t J(o_t)^T w_t, where J = d action / d theta. Each agent
runs through all the steps at once, so its sums stay in cache and nothing is kept for each step.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor

from marl_zoo.kernels import threads
from marl_zoo.kernels.lanes import FLOAT, LANES, LONG, WORD, Lanes, buffer, repeat
from marl_zoo.kernels.native import compile_kernels
from marl_zoo.kernels.schedules import Schedule
from marl_zoo.tensors.slots import Slots
from marl_zoo.tracing.assignment import Plan
from marl_zoo.tracing.derivatives import parameter_adjoints, scattered
from marl_zoo.tracing.emit import TAPE_WORDS, Argument, Frame, Phase, Row, tape_words
from marl_zoo.tracing.layout import Layout
from marl_zoo.tracing.nodes import Node, TapeRows, UntraceableError
from marl_zoo.tracing.placement import ARENA
from marl_zoo.tracing.programs import Program
from marl_zoo.tracing.tracer import Recorder

INPUTS, WEIGHTS, GRADIENT = range(3)  # The tapes.


def plan_pullback(
    forward: Callable[[Tensor, Tensor], Tensor],
    theta: Tensor,
    inputs: Slots,
    actions: Slots,
    layout: Slots,
    settings: Sequence[Tensor] = (),
) -> Plan:
    """`forward(x[input, 1], theta[parameter, 1])` is traced at theta[parameter]."""
    recorder = Recorder()
    nodes = recorder.nodes
    shadows = recorder.shadows
    x = torch.zeros(inputs.size, 1)
    shadows.label(x, "tape", TapeRows(INPUTS, np.arange(inputs.size)))
    theta = theta[:, None].clone()
    shadows.label(theta, "theta", np.arange(len(theta), dtype=np.int32))
    recorder.label_settings(settings)
    with recorder.recording():
        action = forward(x, theta)
    weights = nodes.make("tape", actions.size, data=TapeRows(WEIGHTS, np.arange(actions.size)))
    seeds = {
        node: scattered(nodes, weights, taking, rows, node.rows)
        for node, taking, rows in nodes.behind(shadows.cells(action)[:, 0].numpy())
    }
    records = [
        (adjoint, TapeRows(GRADIENT, node.data))
        for node, adjoint in parameter_adjoints(nodes, seeds).items()
    ]
    program = Program(
        nodes,
        agents=len(layout.sizes),
        parameter_owner=layout.agent_of,
        tape_owners=[inputs.agent_of, actions.agent_of, layout.agent_of],
        records=records,
    )
    plan = Plan(program)
    if ARENA in plan.step.kept.values() or not plan.reads_own_parameters():
        raise UntraceableError("the policy's agents read each other's rows")
    return plan


class _AllSteps(Phase):
    """Its argument T is the number of steps, and it adds to its tape."""

    def _agent_task(self, listed: Lanes, at: Callable[[Lanes], Row]) -> None:
        place = listed.load(WORD).cast("zext", LONG)

        def step(t: Lanes) -> None:
            self._t = t
            self._agent_turn(place, at)

        repeat(0, self._arguments[Argument.T], step)

    def _record(self, node: Node, row: Row, value: Lanes) -> None:
        address = self._tape_address(node, self.layout.plan.records[node], row)
        address.store(address.load(FLOAT, LANES) + value)


class Pullback:
    """The plan's kernel for some agents, whose rows alone the arrays hold.

    Its methods return False if the kernel gave up, as on an index out of range.
    """

    def __init__(self, plan: Plan, agents: np.ndarray) -> None:
        self._layout = Layout(plan, agents)
        phase = _AllSteps(self._layout, plan.step, len(plan.step.loops) - 1, copies=0)
        (self._kernel,) = compile_kernels([phase])
        self._arguments = phase.arguments(np.zeros(0))[0]
        sizes = np.bincount(plan.program.parameter_owner, minlength=plan.program.agents)[agents]
        self._start = np.concatenate([[0], np.cumsum(sizes)])
        self._places = np.arange(len(agents), dtype=np.int32)

    def total(
        self, theta: np.ndarray, settings: np.ndarray, x: np.ndarray, w: np.ndarray, out: np.ndarray
    ) -> bool:
        """Add to out[parameter, lane], given x[t, input, lane] and w[t, action, lane]."""
        self._arguments[Argument.T] = len(x)
        count = threads.worthwhile(int(self._start[-1]) * len(x))
        ends = self._places.ctypes.data + 4 * threads.cuts(self._start, threads.SHARES * count)
        with ExitStack() as kept:
            tapes = [x, w, out[None]]
            frames = [kept.enter_context(self._frame(theta, settings, tapes)) for _ in range(count)]
            Schedule.over(ends, self._kernel, self._arguments).run(frames)
        return not any(frame[Frame.GAVE_UP] for frame in frames)

    def terms(
        self,
        theta: np.ndarray,
        settings: np.ndarray,
        x: np.ndarray,
        w: np.ndarray,
        places: np.ndarray,
        out: np.ndarray,
    ) -> bool:
        """Add each step's term to out[t, parameter, lane], for the agents at `places` alone."""
        self._arguments[Argument.T] = len(x)
        sizes = np.diff(self._start)[places]
        skipped = self._start[places] - (np.cumsum(sizes) - sizes)  # Rows that `out` leaves out.
        listed = self._places.ctypes.data
        arguments = self._arguments.ctypes.data
        address = Frame.TAPES + TAPE_WORDS * GRADIENT
        with self._frame(theta, settings, [x, w, out]) as frame:
            origins = frame[address] - skipped * out.strides[1]
            frame_address = frame.ctypes.data
            for place, origin in zip(places.tolist(), origins.tolist(), strict=True):
                frame[address] = origin
                entry = listed + 4 * place
                self._kernel.call(arguments, frame_address, entry, entry + 4)
        return not frame[Frame.GAVE_UP]

    @contextmanager
    def _frame(
        self, theta: np.ndarray, settings: np.ndarray, tapes: list[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """A thread's frame, with the scratch that it points to kept alive."""
        frame = np.array([0] * Frame.TAPES + tape_words(tapes), np.int64)
        scratch = buffer(self._layout.scratch + 1, LANES)
        frame[Frame.SCRATCH] = frame[Frame.OFFSETS] = frame[Frame.SAMPLES] = scratch.ctypes.data
        frame[Frame.THETA] = theta.ctypes.data
        frame[Frame.SETTINGS] = settings.ctypes.data
        yield frame
