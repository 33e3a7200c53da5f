"""Reach sums on an acyclic graph, by interval labels (Agrawal, Borgida and Jagadish, 1989).

Number the nodes in depth-first post-order. Each node's subtree is then one interval, everything it
reaches is a few, and a sum over them is a few differences of one prefix sum. The graph comes as
`start` and `successor`, in compressed rows.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

# Python gets through about this many array entries in the second that it takes to start Numba.
_WORTH_COMPILING = 500_000


class Serial:
    """A loop that runs in Python until all such loops have done enough work to pay for Numba.

    Numba's cache goes by this file alone, so these functions call nothing outside it.
    """

    _work = 0

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if Serial._work < _WORTH_COMPILING:
            Serial._work += sum(x.size for x in arguments if isinstance(x, np.ndarray))
        if Serial._work < _WORTH_COMPILING:
            with np.errstate(all="ignore"):
                return self._function(*arguments)
        return self._compiled(*arguments)

    @functools.cached_property
    def _compiled(self) -> Callable[..., Any]:
        import numba

        try:
            return numba.njit(cache=True, nogil=True, error_model="numpy")(self._function)
        except RuntimeError:  # Neither the install nor the user's cache folder can be written.
            return numba.njit(nogil=True, error_model="numpy")(self._function)


@Serial
def post_order(
    start: np.ndarray, successor: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's number, and the least number in its subtree, searching from `roots` in turn."""
    nodes = len(roots)
    number = np.empty(nodes, np.int64)
    least = np.full(nodes, -1, np.int64)
    stack = np.empty(nodes, np.int64)
    cursor = start.copy()
    finished = 0
    for root in roots:
        if least[root] >= 0:
            continue
        depth = 0
        stack[depth] = root
        least[root] = finished
        while depth >= 0:
            node = stack[depth]
            if cursor[node] == start[node + 1]:
                number[node] = finished
                finished += 1
                depth -= 1
                continue
            child = successor[cursor[node]]
            cursor[node] += 1
            if least[child] < 0:
                depth += 1
                stack[depth] = child
                least[child] = finished
    return number, least


@Serial
def heights(start: np.ndarray, successor: np.ndarray, sinks_first: np.ndarray) -> np.ndarray:
    """The length of the longest path from each node."""
    height = np.zeros(len(sinks_first), np.int64)
    for node in sinks_first:
        for n in range(start[node], start[node + 1]):
            height[node] = max(height[node], height[successor[n]] + 1)
    return height


@Serial
def label(
    start: np.ndarray, successor: np.ndarray, least: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Half-open intervals of what each node reaches, for nodes already numbered in post-order.

    An interval is packed as (low << 32) + high. Only forks and what lies below them get labels,
    because a node with one successor adds itself to that successor's sum. The flag is False if
    the labels need more than `room` intervals.
    """
    nodes = len(least)
    wanted = np.zeros(nodes, np.bool_)
    for node in range(nodes - 1, -1, -1):
        if wanted[node] or start[node + 1] - start[node] > 1:
            wanted[node] = True
            for n in range(start[node], start[node + 1]):
                wanted[successor[n]] = True
    first = np.zeros(nodes + 1, np.int64)
    spans = np.empty(room, np.int64)
    for node in range(nodes):
        begin = end = first[node]
        if wanted[node]:
            if end == room:
                return first, spans, False
            spans[end] = (least[node] << 32) + node + 1
            end += 1
            for n in range(start[node], start[node + 1]):
                for k in range(first[successor[n]], first[successor[n] + 1]):
                    if spans[k] >> 32 < least[node]:  # Otherwise the subtree covers it.
                        if end == room:
                            return first, spans, False
                        spans[end] = spans[k]
                        end += 1
            spans[begin:end].sort()
            last = begin
            for k in range(begin + 1, end):
                high = spans[last] & 0xFFFFFFFF
                if spans[k] >> 32 <= high:
                    spans[last] += max((spans[k] & 0xFFFFFFFF) - high, 0)
                else:
                    last += 1
                    spans[last] = spans[k]
            end = last + 1
        first[node + 1] = end
    return first, spans, True


@Serial
def reach_sum(
    start: np.ndarray,
    successor: np.ndarray,
    first: np.ndarray,
    spans: np.ndarray,
    prefix: np.ndarray,
    x: np.ndarray,
) -> None:
    """Replace x[node, batch] by its sum over all that the node reaches. prefix[0] is zero."""
    for node in range(len(x)):
        for b in range(x.shape[1]):
            prefix[node + 1, b] = prefix[node, b] + x[node, b]
        if start[node + 1] - start[node] == 1:
            child = successor[start[node]]
            for b in range(x.shape[1]):
                x[node, b] += x[child, b]
        elif start[node + 1] > start[node]:
            for b in range(x.shape[1]):
                x[node, b] = 0.0
            for k in range(first[node], first[node + 1]):
                begin = spans[k] >> 32
                end = spans[k] & 0xFFFFFFFF
                for b in range(x.shape[1]):
                    x[node, b] += prefix[end, b] - prefix[begin, b]
