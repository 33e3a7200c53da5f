"""A program with its rows placed: all that does not depend on the batch or on the rank."""

import numpy as np

from marl_zoo.tracing.nodes import Node, carried
from marl_zoo.tracing.placement import Homes, Placement, state_homes
from marl_zoo.tracing.programs import Program


class Plan:
    """
    Attributes:
        states: the home of each state node that can matter.
        start, step: the placements of the reset and of a step.
        writes: the state that each of their outputs stands for; None for the reward.
        doubled: nodes that are read while they are written, and so have two buffers in turn.
    """

    def __init__(self, program: Program) -> None:
        self.program, homes = program, Homes(program.agents)
        following, reward = program.following, program.reward
        if reward:
            following = carried([reward], following)
        pins = {node: homes(agent) for node, agent in program.pins.items()}
        self.states = state_homes(homes, following, reward, pins)
        self.writes: dict[Node, Node | None] = {}

        def output(value: Node, state: Node | None) -> tuple[Node, object]:
            home = self.states[state] if state else homes.plain
            node = program.nodes.make("copy", len(home.agent), [value], len(program.nodes.all))
            self.writes[node] = state
            return node, home

        first = [output(value, s) for s, value in program.initial.items() if s in following]
        changed = [output(value, s) for s, value in following.items() if value is not s]
        changed += [output(reward, None)] if reward else []
        self.start = Placement(homes, dict(first), {}, {}, 1)  # type: ignore[arg-type]
        self.step = step = Placement(homes, dict(changed), pins, self.states, 2)  # type: ignore[arg-type]
        last = len(step.loops) - 1
        late = [read for n, reads in step.reads.items() if step.phase[n] == last for read in reads]
        self.doubled = {
            source
            for source, _, foreign, _ in late
            if (foreign and step.phase.get(source) == 0)
            or (
                following.get(source, source) is not source
                and (foreign or not self.states[source].plain)
            )
        }

    def crossings(self) -> np.ndarray:
        """[2, pair]: a writer, and another agent that reads from it."""
        return np.hstack([self.start.crossings, self.step.crossings])

    def reads_own_parameters(self, owner: np.ndarray) -> bool:
        """Whether each agent touches only the parameters that are its own, by owner[parameter]."""
        return all(
            ((owner[node.data] == home.agent) | (home.agent < 0)).all()
            for node, home in self.step.theta_reads
        )
