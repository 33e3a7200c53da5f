"""Index arithmetic for ragged arrays and sparse relations between agents."""

import numpy as np
import scipy.sparse as sp

from marl_zoo.kernels.sums import gather_sum


def starts(sizes: np.ndarray) -> np.ndarray:
    """[group + 1]: where each group's rows begin, and where the last one's end."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def ranges(first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The ranges first[k]:first[k] + sizes[k], end to end."""
    start = starts(sizes)
    return np.repeat(first - start[:-1], sizes) + np.arange(start[-1])


def relation(agents: int, pairs: np.ndarray, *, reflexive: bool = False) -> sp.csr_array:
    """The boolean matrix with [i, j] set for each pair (i, j), and [i, i] if `reflexive`."""
    if reflexive:
        pairs = np.hstack([pairs, np.tile(np.arange(agents), (2, 1))])
    return sp.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(agents, agents))


class Scratch:
    """A float64 array that is kept between epochs, since fresh pages cost more than the sums."""

    def __init__(self) -> None:
        self._flat = np.empty(0)

    def __call__(self, rows: int, batch: int) -> np.ndarray:
        if self._flat.size < rows * batch:
            self._flat = np.empty(rows * batch)
        return self._flat[: rows * batch].reshape(rows, batch)


class RowSums:
    """x[row, batch] -> [group, batch], where group g sums its slice of `rows`.

    Without `out`, the result is in float64 and holds until the next call.
    """

    def __init__(self, start: np.ndarray, rows: np.ndarray) -> None:
        self.start = np.array(start, np.int64)
        self.rows = np.array(rows, np.int32)
        self._scratch = Scratch()

    @staticmethod
    def joined(parts: list["RowSums"]) -> "RowSums":
        """Each group sums its rows of all the parts."""
        start = np.sum([part.start for part in parts], 0)
        rows = np.empty(start[-1], np.int32)
        filled = start[:-1].copy()
        for part in parts:
            sizes = np.diff(part.start)
            rows[ranges(filled, sizes)] = part.rows
            filled += sizes
        return RowSums(start, rows)

    @staticmethod
    def identity(groups: int) -> "RowSums":
        return RowSums(np.arange(groups + 1), np.arange(groups))

    def of(self, groups: np.ndarray) -> "RowSums":
        """Those groups alone."""
        sizes = self.start[groups + 1] - self.start[groups]
        return RowSums(starts(sizes), self.rows[ranges(self.start[groups], sizes)])

    def __call__(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self._scratch(len(self.start) - 1, x.shape[1]) if out is None else out
        gather_sum(self.start, self.rows, np.ascontiguousarray(x), out)
        return out


class Pool(RowSums):
    """Sums of the rows in each of the `wanted` groups, in that order. Group -1 is in no sum."""

    def __init__(self, group: np.ndarray, wanted: np.ndarray) -> None:
        place = np.full(max(group.max(initial=0), wanted.max(initial=0)) + 2, -1)
        place[wanted] = np.arange(len(wanted))
        slot = place[group]
        rows = np.flatnonzero(slot >= 0)
        sizes = np.bincount(slot[rows], minlength=len(wanted))
        super().__init__(starts(sizes), rows[np.argsort(slot[rows], kind="stable")])
