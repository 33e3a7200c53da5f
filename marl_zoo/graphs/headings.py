"""How headings are matched to the names of columns."""

import re
from collections.abc import Iterable
from difflib import SequenceMatcher

# Words in their own right that happen to lie next to a usual column.
_INNOCENT = re.compile(
    "[hlmp]ost|cast|coat|coast|const|cos|st[ai]ck|shock|(load|read)time|storagecost|shortagecount"
    "|[bjlrst]ack|pick|park|pace"
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")


def squash(heading: str) -> str:
    """`heading` without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", heading.casefold())


def heading_words(heading: str) -> list[str]:
    """In lower case, and parted at capitals and digits too: fromBus2 is from, bus and 2."""
    return [word.casefold() for word in _WORD.findall(heading[:100])]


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
    a = a[start:]
    b = b[start:]
    added = a[1:] == b
    dropped = a == b[1:]
    changed = a[1:] == b[1:]
    swapped = a[:2] == b[1::-1] and a[2:] == b[2:]
    return added or dropped or changed or swapped
