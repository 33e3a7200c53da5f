"""Which cell each element of a real tensor holds.

Cells are kept for a tensor's storage, so views and in-place writes need no rules of their own.
"""

import math
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from marl_zoo.tracing.nodes import Node, Nodes

MAX_UNROLLED = 64
_SHORT = 16


def row_axis(shape: Sequence[int]) -> int | None:
    """The axis that nodes run along, the others being unrolled; None to flatten the tensor."""
    if not shape:
        return None
    axis = int(np.argmax(shape)) if max(shape) > max(shape[0], _SHORT) else 0
    return axis if math.prod(shape) <= MAX_UNROLLED * shape[axis] else None


def columns(x: np.ndarray, axis: int | None) -> Iterator[np.ndarray]:
    if axis is None:
        yield x.reshape(-1)
    else:
        x = np.moveaxis(x, axis, -1)
        yield from (x[place] for place in np.ndindex(x.shape[:-1]))


class Shadows:
    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self._cells: weakref.WeakKeyDictionary[Any, Tensor | None] = weakref.WeakKeyDictionary()

    def adopt(self, x: Tensor) -> None:
        """Note that the traced code made this tensor, and so may write to it."""
        self._cells.setdefault(x.untyped_storage(), None)

    def owns(self, x: Tensor) -> bool:
        return x.untyped_storage() in self._cells

    def touches(self, x: Any) -> bool:
        """Whether anything in x's storage depends on the inputs."""
        dense = isinstance(x, Tensor) and x.layout == torch.strided
        return dense and self._cells.get(x.untyped_storage()) is not None

    def varies(self, x: Any) -> bool:
        """Whether any of x itself does."""
        if not self.touches(x) or not (cells := self.cells(x).numpy()).size:
            return False
        return bool(cells.flat[0] or cells.any())

    def cells(self, x: Tensor) -> Tensor:
        flat = self._cells.get(x.untyped_storage())
        if flat is None:
            return torch.zeros((), dtype=torch.int64).expand(x.shape)
        return flat.as_strided(x.shape, x.stride(), x.storage_offset())

    def writable(self, x: Tensor) -> Tensor:
        storage = x.untyped_storage()
        if self._cells.get(storage) is None:
            self._cells[storage] = torch.zeros(
                storage.nbytes() // x.element_size(), dtype=torch.int64
            )
        return self.cells(x)

    def read(self, x: Tensor, shape: Sequence[int], axis: int | None) -> list[Node]:
        """x, broadcast to `shape`, as a node for each column."""
        cells, values = (y.expand(*shape or (1,)).numpy() for y in (self.cells(x), x.detach()))
        return [
            self.nodes.resolve(some, lambda known=known: known)  # type: ignore[misc]
            if some.any()
            else self.nodes.constant(known)
            for some, known in zip(columns(cells, axis), columns(values, axis), strict=True)
        ]

    def write(self, x: Tensor, axis: int | None, nodes: Sequence[Node]) -> None:
        cells = self.writable(x).numpy()
        if axis is None:
            cells[...] = np.broadcast_to(nodes[0].cells(), cells.size).reshape(cells.shape)
        else:
            for column, node in zip(columns(cells, axis), nodes, strict=True):
                column[:] = node.cells()

    def label(self, x: Tensor, op: str, data: Any = None) -> None:
        """Make x[row, 1], or a single number, an input of one node."""
        self.adopt(x)
        if x.numel():
            self.write(x, None, [self.nodes.make(op, len(x) if x.ndim else 0, data=data)])

    def bind(self, x: Tensor, op: str) -> list[Node]:
        """Make x an input: a new node of this kind for each column."""
        axis = row_axis(x.shape)
        sizes = [len(column) for column in columns(x.numpy(), axis)] if x.numel() else []
        nodes = [self.nodes.make(op, rows, data=len(self.nodes.all)) for rows in sizes]
        self.adopt(x)
        if nodes:
            self.write(x, axis, nodes)
        return nodes
