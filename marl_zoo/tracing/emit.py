"""Writing one kernel for each phase of a plan.

The code holds only the program's structure. Constants, addresses and loop bounds are read from
tables, so one kernel serves any graph and any numbers, and nothing of a user's data is in it.
A kernel works on 16 directions, in one copy for each of the oracle's offsets.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from enum import IntEnum, auto

import numpy as np

from marl_zoo.kernels import functions, random
from marl_zoo.kernels.lanes import (
    FLOAT,
    LANES,
    LONG,
    ROWS_AHEAD,
    WORD,
    Lanes,
    constant,
    fma,
    repeat,
    where,
)
from marl_zoo.tensors.noise import ASIDE, VARIANT_BITS
from marl_zoo.tracing.homes import Home
from marl_zoo.tracing.layout import Groups, Layout, Site, grouped
from marl_zoo.tracing.nodes import REDUCTIONS, Node, TapeRows
from marl_zoo.tracing.operations import number, operate, truth
from marl_zoo.tracing.placement import ARENA, Placement


class Frame(IntEnum):
    """The words of a thread's frame. From THETA on they change from block to block."""

    ARENA = 0
    SCRATCH = auto()
    GAVE_UP = auto()  # The kernel sets it.
    THETA = auto()
    SETTINGS = auto()
    DIRECTIONS = auto()
    OFFSETS = auto()
    ROOT = auto()
    SAMPLES = auto()
    REWARDS = auto()
    REWARD_STEP = auto()
    REWARD_ROW = auto()
    REWARD_COPY = auto()
    TAPES = auto()  # From here on, `tape_words`.


class Argument(IntEnum):
    """The words of one call."""

    T = 0
    DISCOUNT = auto()
    NUMBERS = auto()
    TABLES = auto()  # From here on, each table's address and the bytes in one of its records.


TAPE_WORDS = 3
_NEAR = 4096  # Parameters up to this far apart can share one field of a record.
_PARAMETERS_AHEAD = 64  # Like `ROWS_AHEAD`, in the directions.
_START = {"sum": 0.0, "amax": -math.inf, "amin": math.inf}
_JOIN = {"sum": Lanes.__add__, "amax": functions.maximum, "amin": functions.minimum}
_ONE_SIDED = {"maximum": "at_least", "minimum": "at_most"}  # Quicker, if the limit is no NaN.


def tape_words(tapes: Sequence[np.ndarray]) -> list[int]:
    """Of each tape [t, row, lane]: its address, and the bytes to the next step and the next row.

    All steps share a tape that has only one.
    """
    words = []
    for tape in tapes:
        words += [tape.ctypes.data, tape.strides[0] if len(tape) > 1 else 0, tape.strides[1]]
    return words


class Row:
    """The row that a loop is at: its record, and the values that are known there."""

    def __init__(self, site: Site, record: Lanes) -> None:
        self.site = site
        self.record = record
        self.values: dict[Node, Lanes] = {}
        self._anchors: dict[str, tuple[Node, np.ndarray]] = {}

    def word(self, key: Hashable, values: Callable[[], tuple[np.ndarray, ...]]) -> Lanes:
        return (self.record + 4 * self.site.field(key, values)).load(WORD).cast("zext", LONG)

    def of(self, key: Hashable, column: np.ndarray) -> Lanes:
        """This row's entry of column[row]."""
        place = self.site.field(key, lambda: (column[self.site.rows],))
        if column.dtype.kind == "f":
            return (self.record + 4 * place).load(FLOAT)
        return (self.record + 4 * place).load(WORD).cast("zext", LONG)

    def index(self, node: Node, index: np.ndarray) -> tuple[Lanes, int]:
        """This row's entry of index[visited row], as a field plus a constant.

        A row's parameters tend to lie side by side, and then one field finds them all.
        """
        anchor, base = self._anchors.setdefault(node.op, (node, index))
        gaps = index - base
        if len(gaps) and gaps.min() == gaps.max() and abs(gaps[0]) <= _NEAR:
            return self.word((anchor, "index"), lambda: (base,)), int(gaps[0])
        return self.word((node, "index"), lambda: (index,)), 0


class Phase:
    """Called to write the kernel, whose low and high bound a list of int32 places in `layout.own`.

    Args:
        copies: the number of offsets; 0 for one copy that is not perturbed.

    Attributes:
        sites: its loops, and any lookup tables, in the order of their arguments.
        numbers: its constants.
    """

    def __init__(self, layout: Layout, part: Placement, phase: int, copies: int) -> None:
        self.layout = layout
        self.part = part
        self.phase = phase
        self.sites: list[Site | np.ndarray] = []
        self.numbers: list[Node] = []
        self._copies = copies
        self._lanes = LANES * max(copies, 1)

    def __call__(self, arguments: Lanes, frame: Lanes, low: Lanes, high: Lanes) -> None:
        self._arguments = arguments
        self._gave_up = frame + 8 * Frame.GAVE_UP
        words = Frame.TAPES + TAPE_WORDS * len(self.layout.tape_places)
        self._frame = [frame[k] for k in range(words)]
        self._t = arguments[Argument.T]
        self._constants = arguments[Argument.NUMBERS]
        self._offsets = self._frame[Frame.OFFSETS].load(FLOAT, self._lanes)
        self._samples = self._frame[Frame.SAMPLES].load(WORD, LANES)
        step_key = random.derive(self._frame[Frame.ROOT], self._t + 1)
        draws = sorted({node.data.number for node in self.part.nodes if node.op == "noise"})
        self._keys = {draw: random.derive(step_key, draw) for draw in draws}
        self._everywhere: dict[Node, Lanes] = {}
        for node in self.part.nodes:
            if not node.rows and node.op != "number":
                self._everywhere[node] = self._uniform(node)
        self.layout.clear_scratch()
        at = self._open(self.layout.own)
        repeat(low, high, lambda listed: self._agent_task(listed, at), step=4)

    def arguments(self, discounts: np.ndarray) -> np.ndarray:
        """[1 + t, word]: what to call the written kernel with, at the reset and at each step."""
        hold = self.layout.hold
        words = np.zeros((len(discounts) + 1, Argument.TABLES + 2 * len(self.sites)), np.int64)
        t = np.arange(-1, len(discounts))
        words[:, Argument.T] = t
        words[1:, Argument.DISCOUNT] = discounts.astype(np.float32).view(np.uint32)
        numbers = np.array([node.data for node in self.numbers], np.float32)
        words[:, Argument.NUMBERS] = hold(numbers)
        for k, site in enumerate(self.sites):
            even, odd = site.tables() if isinstance(site, Site) else (site, site)
            words[:, Argument.TABLES + 2 * k] = np.where(t % 2, hold(odd), hold(even))
            words[:, Argument.TABLES + 2 * k + 1] = even.strides[0]
        self.sites.clear()
        return words

    def _agent_task(self, listed: Lanes, at: Callable[[Lanes], Row]) -> None:
        self._agent_turn(listed.load(WORD).cast("zext", LONG), at)

    def _agent_turn(self, place: Lanes, at: Callable[[Lanes], Row]) -> None:
        self._agent = at(place)
        for home, nodes in self.part.loops[self.phase]:
            if home:
                self._loop(home, nodes)
                continue
            for node in nodes:
                self._compute(node, self._agent)
                if node in self.layout.plan.records:
                    self._output(node, self._agent)
        # Last, because the state is replaced in place.
        plan = self.layout.plan
        for node in list(self._agent.values):
            if node in plan.writes and node not in plan.records:
                self._output(node, self._agent, place)

    def _open(self, rows: np.ndarray) -> Callable[[Lanes], Row]:
        site = Site(rows)
        table, stride = self._table(site)
        return lambda place: Row(site, table + place * stride)

    def _table(self, table: Site | np.ndarray) -> tuple[Lanes, Lanes]:
        word = Argument.TABLES + 2 * len(self.sites)
        self.sites.append(table)
        return self._arguments[word], self._arguments[word + 1]

    def _over(
        self,
        outer: Row,
        key: Hashable,
        loop: Groups,
        reductions: list[Node],
        body: Callable[[Row], None],
    ) -> list[Lanes]:
        """An inner loop over rows, which runs `body` and returns the reductions' totals."""
        low = outer.word((key, "low"), lambda: (loop.start[:-1],))
        high = outer.word((key, "high"), lambda: (loop.start[1:],))
        at = self._open(loop.rows)

        def visit(place: Lanes, *totals: Lanes) -> list[Lanes]:
            row = at(place)
            body(row)
            return [self._join(node, x, row) for node, x in zip(reductions, totals, strict=True)]

        empty = [constant(low.to, FLOAT, _START[node.op]) for node in reductions]
        return repeat(low, high, visit, *(x.widened(self._lanes) for x in empty))

    def _join(self, reduction: Node, total: Lanes, row: Row) -> Lanes:
        term = reduction.args[0]
        if reduction.op == "sum" and term.op == "mul" and self._is_fresh(term, row):
            return fma(*(number(self._value(factor, row)) for factor in term.args), total)
        return _JOIN[reduction.op](total, number(self._value(term, row)))

    def _is_fresh(self, product: Node, row: Row) -> bool:
        """Whether it is computed here and not kept, so that a sum can fuse with it."""
        return product not in self.part.home or (
            product in row.values
            and product not in self.part.kept
            and not self._is_at_hand(product)
        )

    def _loop(self, home: Home, nodes: list[Node]) -> None:
        reductions = [node for node in nodes if self.part.home[node].plain]
        by_row = [node for node in nodes if node not in reductions]

        def body(row: Row) -> None:
            for node in by_row:
                self._compute(node, row)
                if node in self.layout.plan.writes:
                    self._output(node, row)

        totals = self._over(self._agent, home, self.layout.loop(home), reductions, body)
        for node, total in zip(reductions, totals, strict=True):
            self._compute(node, self._agent, total)

    def _compute(self, node: Node, row: Row, value: Lanes | None = None) -> None:
        value = value or self._definition(node, row)
        row.values[node] = value
        if node in self.part.kept:
            self._address(node, row).store(number(value).widened(self._lanes))

    def _output(self, node: Node, row: Row, place: Lanes | None = None) -> None:
        value = row.values[node].widened(self._lanes)
        if node in self.layout.plan.records:
            self._record(node, row, value)
        elif state := self.layout.plan.writes[node]:
            self._next_state(node, state, row, value)
        else:
            assert place
            self._pay(place, value)

    def _next_state(self, node: Node, state: Node, row: Row, value: Lanes) -> None:
        """A step writes where the next one reads. The reset counts as step -1."""
        sides = (1, 0) if state in self.layout.plan.doubled else (0,)

        def places() -> tuple[np.ndarray, ...]:
            return tuple(self.layout.arena(self.part, state, odd, row.site.rows) for odd in sides)

        (self._frame[Frame.ARENA] + row.word(node, places) * (4 * self._lanes)).store(value)

    def _pay(self, agent: Lanes, rewards: Lanes) -> None:
        """If all steps share one row of rewards, those after the first add to it."""
        frame = self._frame
        discount = (self._arguments + 8 * Argument.DISCOUNT).load(FLOAT)
        adds = frame[Frame.REWARD_STEP].compare("==", 0) & (self._t > 0)
        step = frame[Frame.REWARDS] + self._t * frame[Frame.REWARD_STEP]
        for copy in range(self._lanes // LANES):
            address = step + agent * frame[Frame.REWARD_ROW] + frame[Frame.REWARD_COPY] * copy
            reward = rewards.pick(range(copy * LANES, (copy + 1) * LANES))
            address.store(fma(reward, discount, where(adds, address.load(FLOAT, LANES), 0.0)))

    def _record(self, node: Node, row: Row, value: Lanes) -> None:
        self._tape_address(node, self.layout.plan.records[node], row).store(value)

    def _tape_address(self, node: Node, where: TapeRows, row: Row) -> Lanes:
        places = self.layout.tape_places[where.tape]
        rows = where.rows if places is None else places[where.rows]
        first = Frame.TAPES + TAPE_WORDS * where.tape
        address, per_step, per_row = self._frame[first : first + TAPE_WORDS]
        address = address + self._t * per_step + row.of((node, "tape"), rows) * per_row
        return address.ahead(ROWS_AHEAD, self._lanes)

    def _address(self, node: Node, row: Row, through: bool = False) -> Lanes:
        """Of this row of a stored node; or, `through` a gather, of the row that it takes."""
        sources = node.args if through else (node,)
        in_arena = self.part.kept[sources[0]] == ARENA

        def find(source: Node, odd: int, rows: np.ndarray) -> np.ndarray:
            if in_arena:
                return self.layout.arena(self.part, source, odd, rows)
            return self.layout.in_scratch(self.part, source, rows)

        def places(odd: int) -> np.ndarray:
            if not through:
                return find(node, odd, row.site.rows)
            found = np.empty(len(row.site.rows), np.int32)
            for source, taking, rows in node.sources(row.site.rows):
                found[taking] = find(source, odd, rows)
            return found

        sides = (0, 1) if self.layout.plan.doubled.intersection(sources) else (0,)
        place = row.word((node, "taken" if through else "own"), lambda: tuple(map(places, sides)))
        if not in_arena:
            return self._frame[Frame.SCRATCH] + place * (4 * self._lanes)
        address = self._frame[Frame.ARENA] + place * (4 * self._lanes)
        if through and all(source.op == "state" for source in sources):
            return address  # Its owners have asked for it.
        return address.ahead(ROWS_AHEAD, self._lanes)

    def _value(self, node: Node, row: Row) -> Lanes:
        if not node.rows:
            return self._uniform(node)
        if node not in row.values:
            if self._is_at_hand(node):
                return self._agent.values[node]
            if node in self.part.kept:
                row.values[node] = self._address(node, row).load(FLOAT, self._lanes)
            else:
                row.values[node] = self._definition(node, row)
        return row.values[node]

    def _is_at_hand(self, node: Node) -> bool:
        """Within a phase an agent reads only its own rows, and these it still has in registers."""
        return self.part.phase.get(node) == self.phase and self.part.home[node].plain

    def _uniform(self, node: Node) -> Lanes:
        """The value of a node that has no rows."""
        if node in self._everywhere:
            return self._everywhere[node]
        if node.op == "timetable":
            return self._this_step(node).load(FLOAT)
        if node.op == "offset":
            return self._offsets
        if node.op != "number":
            return self._elementwise(node, [self._uniform(x) for x in node.args])
        if node not in self.numbers:
            self.numbers.append(node)
        return (self._constants + 4 * self.numbers.index(node)).load(FLOAT)

    def _definition(self, node: Node, row: Row) -> Lanes:
        op = node.op
        if op == "column":
            return row.of(node, node.data)
        if op == "timetable":
            return (self._this_step(node) + 4 * row.word("row", lambda: (row.site.rows,))).load(
                FLOAT
            )
        if op == "gather":
            if len(node.args) == 1 and self._is_at_hand(node.args[0]):
                return self._agent.values[node.args[0]]
            return self._address(node, row, through=True).load(FLOAT, self._lanes)
        if op in REDUCTIONS:
            loop = grouped(node.data, node.rows, row.site.rows)
            (total,) = self._over(row, node, loop, [node], lambda _: None)
            return total
        if op == "noise":
            return self._noise(node, row)
        if op == "tape":
            return self._tape_address(node, node.data, row).load(FLOAT, LANES)
        if op == "theta":
            return self._theta(node, row)
        if op == "setting":
            return (self._frame[Frame.SETTINGS] + row.of(node, node.data) * 4).load(FLOAT)
        if op == "add" and (fused := self._weighted_sum(node, row)):
            return fused
        operands = [self._value(arg, row) for arg in node.args]
        if op == "lookup":
            return self._lookup(node, row, operands)
        return self._elementwise(node, operands)

    def _elementwise(self, node: Node, operands: list[Lanes]) -> Lanes:
        if node.op == "require":
            value, condition = operands
            with value.to.if_then((~truth(condition)).any().value, likely=False):
                self._gave_up.store(constant(value.to, LONG, 1))
            return number(value) + 0.0  # An integer has no negative zero.
        if node.op in _ONE_SIDED:
            limit = node.args[1]
            if limit.op in ("number", "column") and not np.isnan(limit.data).any():
                return operate(_ONE_SIDED[node.op], operands)
        return operate(node.op, operands)

    def _weighted_sum(self, node: Node, row: Row) -> Lanes | None:
        """theta * x + rest in one instruction. An environment's own sums round as in torch."""
        for term, rest in (node.args, node.args[::-1]):
            is_weighted = term.op == "mul" and any(factor.op == "theta" for factor in term.args)
            if is_weighted and term not in self.part.kept and term in row.values:
                return fma(*(number(self._value(x, row)) for x in (*term.args, rest)))
        return None

    def _this_step(self, timetable: Node) -> Lanes:
        """The address of its values."""
        first, per_step = self._table(timetable.data)
        return first + self._t * per_step

    def _noise(self, node: Node, row: Row) -> Lanes:
        draw = node.data
        key = random.derive(self._keys[draw.number], row.of((node, "agent"), draw.agent))
        key = random.derive(key, row.of((node, "place"), draw.place))
        samples = self._samples
        if draw.number >= ASIDE:
            variant = where(self._offsets < 0.0, -self._offsets, self._offsets)
            samples = samples + (variant.cast("fptosi", WORD) << VARIANT_BITS)
        return random.normal(key, samples) if draw.gaussian else random.uniform(key, samples)

    def _theta(self, node: Node, row: Row) -> Lanes:
        index = node.data[row.site.rows]
        if (places := self.layout.parameter_places) is not None:
            index = places[index]
        place, gap = row.index(node, index)
        theta = (self._frame[Frame.THETA] + place * 4 + 4 * gap).load(FLOAT)
        if not self._copies:
            return theta
        u = self._frame[Frame.DIRECTIONS] + place * (4 * LANES) + 4 * LANES * gap
        return fma(u.ahead(_PARAMETERS_AHEAD, LANES).load(FLOAT, LANES), self._offsets, theta)

    def _lookup(self, node: Node, row: Row, indices: list[Lanes]) -> Lanes:
        """An index out of range has made the kernel give up, but must still not be followed."""
        table = node.data
        place = row.of((node, "base"), table.base).cast("trunc", WORD)
        for index, size, stride in zip(indices, table.sizes, table.strides, strict=True):
            is_inside = index.compare(">=", 0.0) & (index < self._uniform(size))
            step = self._uniform(stride).cast("fptosi", WORD)
            place = place + where(is_inside, index, 0.0).cast("fptosi", WORD) * step
        values, _ = self._table(table.values)
        return values.fetch(place)
