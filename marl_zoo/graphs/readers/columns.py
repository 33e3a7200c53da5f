"""The columns that have a meaning, and how headings are matched to them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import SequenceMatcher


@dataclass(frozen=True)
class Column:
    default: float
    least: float = 0.0
    whole: bool = False
    unlimited: bool = False

    def accepts(self, value: float) -> bool:
        if not math.isfinite(value):
            return self.unlimited and value > 0
        return value >= self.least and (not self.whole or value.is_integer())

    @property
    def rule(self) -> str:
        kind = (
            "a whole number" if self.whole else "a number" if self.unlimited else "a finite number"
        )
        bound = f" of at least {self.least:g}" if math.isfinite(self.least) else ""
        return kind + bound + (" or 'unlimited'" if self.unlimited else "")


NODE_COLUMNS = {
    "stock": Column(0.0, least=-math.inf),
    "supply": Column(0.0),
    "demand": Column(0.0),
    "demand_std": Column(0.0),
    "holding_cost": Column(0.1),
    "shortage_cost": Column(1.0),
}
EDGE_COLUMNS = {
    "lead_time": Column(1.0, least=1.0, whole=True),
    "capacity": Column(math.inf, unlimited=True),
    "cost": Column(0.0),
}

_KNOWN = {name.replace("_", ""): name for name in NODE_COLUMNS | EDGE_COLUMNS}
# Words in their own right that happen to lie next to a known column.
_INNOCENT = re.compile(
    "[hlmp]ost|cast|coat|coast|const|cos|st[ai]ck|shock|(load|read)time|storagecost|shortagecount"
)


def squash(heading: str) -> str:
    """`heading` without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", heading.casefold())


def canonical(heading: str) -> str | None:
    return _KNOWN.get(squash(heading))


def near_miss(heading: str, names: Iterable[str]) -> str | None:
    """The name that `heading` misspells or follows with a unit, as in "Demand (t)"."""
    word = squash(re.split(r"[(\[]", heading[:100])[0])
    if _INNOCENT.fullmatch(word):
        return None
    for name in names:
        known = squash(name)
        if _one_slip_apart(word, known) or SequenceMatcher(None, word, known).ratio() >= 0.85:
            return name
    return None


def _one_slip_apart(a: str, b: str) -> bool:
    """Whether one letter added, dropped, changed or swapped with the next turns `a` into `b`."""
    start = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), None)
    if start is None:
        return abs(len(a) - len(b)) <= 1
    a, b = a[start:], b[start:]
    return a[1:] in (b, b[1:]) or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])
