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


class RowSums:
    """x[row, batch] -> float64 [group, batch], where group g sums its slice of `rows`."""

    def __init__(self, start: np.ndarray, rows: np.ndarray) -> None:
        self.start, self.rows = np.asarray(start, np.int64), np.asarray(rows, np.int64)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        out = np.empty((len(self.start) - 1, x.shape[1]))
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
