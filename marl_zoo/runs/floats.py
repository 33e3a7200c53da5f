"""People type 0 for 0.0, and some classes, such as torch's Adam, refuse it."""

import inspect
import types
import typing
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def with_floats(target: Callable, keys: dict[str, Any]) -> dict[str, Any]:
    """`keys`, with floats for whole numbers wherever `target` wants floats, in lists too."""
    return {key: _converted(value, _wanted(target, key)) for key, value in keys.items()}


def _wanted(target: Callable, key: str) -> Any:
    """The argument's annotation, or else its default's type. A class may pass it to its bases."""
    bases = target.__mro__ if isinstance(target, type) else ()
    for function in [vars(base).get("__init__") for base in bases] or [target]:
        if not inspect.isfunction(function):
            continue
        if parameter := inspect.signature(function).parameters.get(key):
            with suppress(NameError, TypeError, KeyError):
                return typing.get_type_hints(function)[key]
            return _type_of(parameter.default)
    return None


def _type_of(default: Any) -> Any:
    if isinstance(default, list | tuple):
        return types.GenericAlias(tuple, tuple(map(_type_of, default)))
    return type(default)


def _converted(value: Any, wanted: Any) -> Any:
    is_union = typing.get_origin(wanted) in (typing.Union, types.UnionType)
    options = typing.get_args(wanted) if is_union else (wanted,)
    if type(value) is int and float in options and int not in options and abs(value) <= 2**53:
        return float(value)
    if isinstance(value, list):
        for option in options:
            parts = [part for part in typing.get_args(option) if part is not ...]
            if len(parts) in (1, len(value)):
                return [_converted(item, parts[i % len(parts)]) for i, item in enumerate(value)]
    return value
