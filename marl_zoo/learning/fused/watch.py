"""Noticing that something a trace relied on has changed: a constant, a method, a hook."""

import random
import sys
import sysconfig
import zlib
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from marl_zoo.graphs import Graph

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_SHORT = 4096  # Entries of a container, or of an array of indices, that are each looked at.
_DEPTH = 8
_ABSENT = object()


class Watch:
    """Follows the attributes of some objects, their classes, and the globals that those name."""

    def __init__(self, *roots: nn.Module, ignored: Tensor) -> None:
        self._seen = {id(ignored)}
        self._tables: list[tuple[str, Mapping[Any, Any], list[Any], list[Any]]] = []
        self._contents: list[tuple[str, Any, Any]] = []
        for root in roots:
            self._follow(root, type(root).__name__, 0)

    def change(self) -> str | None:
        """The name of something that is no longer as it was."""
        for name, table, keys, values in self._tables:
            for key, value in zip(keys, values, strict=True):
                if table.get(key, _ABSENT) is not value:
                    return f"{name}.{key}"
        return next((name for name, x, was in self._contents if _content(x) != was), None)

    def _follow(self, x: Any, name: str, depth: int) -> None:
        if id(x) in self._seen or depth > _DEPTH or isinstance(x, Graph | ModuleType | str):
            return
        self._seen.add(id(x))
        if (content := _content(x)) is not None:
            self._contents.append((name, x, content))
        if isinstance(x, dict):
            self._note(x, list(x)[:_SHORT], name, depth)
        elif isinstance(x, list | tuple):
            for part in x[:_SHORT]:
                self._follow(part, name, depth + 1)
        elif isinstance(x, MethodType | staticmethod | classmethod | property):
            self._follow(getattr(x, "__func__", None) or x.fget, name, depth)  # type: ignore[union-attr]
        elif isinstance(x, FunctionType):
            self._function(x, name, depth)
        elif isinstance(x, type):
            for kind in (kind for kind in x.__mro__ if _is_followed(kind.__module__)):
                self._contents.append((kind.__name__, vars(kind), len(vars(kind))))
                self._note(vars(kind), list(vars(kind)), kind.__name__, depth)
        elif isinstance(x, nn.Module) or (
            hasattr(x, "__dict__") and _is_followed(type(x).__module__)
        ):
            self._follow(vars(x), name, depth)
            self._follow(type(x), name, 0)

    def _function(self, x: FunctionType, name: str, depth: int) -> None:
        if _is_followed(x.__module__) and not x.__module__.startswith("marl_zoo."):
            named = [key for key in _names(x.__code__) if key in x.__globals__]
            self._note(x.__globals__, named, x.__module__, depth)
            for module in (x.__globals__[key] for key in named):
                if isinstance(module, ModuleType) and _is_followed(module.__name__):
                    self._note(vars(module), list(_names(x.__code__)), module.__name__, depth)
            self._follow(x.__closure__, name, depth)

    def _note(self, table: Mapping[Any, Any], keys: list[Any], name: str, depth: int) -> None:
        keys = [key for key in keys if not str(key).startswith(("__", "_abc"))]
        if keys:
            self._tables.append((name, table, keys, [table.get(key, _ABSENT) for key in keys]))
        for key in keys:
            hidden = key in ("_buffers", "_modules", "_parameters")
            self._follow(table.get(key), name if hidden else f"{name}.{key}", depth + 1 - hidden)


def _content(x: Any) -> Any:
    """What can change inside x while it stays the same object."""
    if isinstance(x, Tensor):
        if x.layout != torch.strided or x.device.type != "cpu" or x.dtype == torch.bfloat16:
            return x._version
        plain = x.is_floating_point() or x.numel() <= _SHORT
        return _content(x.detach().numpy()) if plain else x._version
    if isinstance(x, np.ndarray):
        few = x if x.dtype.kind == "f" or x.size <= _SHORT else x.flat[:: x.size // _SHORT]
        few = few[tuple(slice(None if stride else 1) for stride in few.strides)]
        return zlib.crc32(np.ascontiguousarray(few).data) if x.dtype.kind in "fiub" else None
    if isinstance(x, list):
        return len(x), [*map(id, x[:_SHORT])]
    if isinstance(x, Mapping | set):
        return len(x)
    if type(x).__name__ == "cell":
        return id(x.cell_contents) if repr(x)[-6:] != "empty>" else 0
    return _generator_state(x)


def _generator_state(x: Any) -> Any:
    if isinstance(x, np.random.Generator):
        return repr(x.bit_generator.state)
    if isinstance(x, np.random.RandomState):
        return x.get_state()[1][0], x.get_state()[2]  # type: ignore[index]
    return hash(x.getstate()) if isinstance(x, random.Random) else None


def global_generators() -> tuple[Any, ...]:
    """The states of Python's and NumPy's own generators."""
    state: Any = np.random.get_state()
    return random.getstate(), state[1][0], state[2:]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_followed(module: str | None) -> bool:
    """Our own code and the user's, but not that of other libraries."""
    if (module or "").partition(".")[0] in ("marl_zoo", "__main__"):
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return module not in sys.builtin_module_names and not (file or "").startswith(_LIBRARIES)
