"""The errors that a user can cause, and the argument checks that raise them."""

import difflib
import importlib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from types import ModuleType


class InputError(ValueError):
    """A setting, file or combination that cannot be used. The message names the cause."""


class DivergedError(ArithmeticError):
    """Training met a non-finite number. The message names the agent and the epoch."""


class RankLostError(RuntimeError):
    """Another process of a distributed run has died or stopped answering."""


class Note(UserWarning):
    """Something that the user should know. The commands print it as one plain line."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence offering the known word nearest to `word`, or nothing if none is near."""
    near = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def require_count(name: str, value: int, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def require_number(
    name: str, value: float, low: float = 0, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` if it is finite and in [low, high], or in (low, high] with `above`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not low <= value <= high or (above and value == low):
        span = f"above {low:g}" if above else f"of at least {low:g}"
        if high != math.inf:
            span += f" and at most {high:g}"
        kind = "a finite number" if low == -math.inf else f"a number {span}"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return float(value)


def require_choice(name: str, value: str, choices: Iterable[str]) -> str:
    options = list(choices)
    if value not in options:
        hint = suggest(str(value), options)
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}.{hint}")
    return value


def missing_extra(what: str, extra: str) -> InputError:
    return InputError(
        f"{what} is not installed. In the marl_zoo checkout, run: pip install '.[{extra}]'"
    )


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra) from error
