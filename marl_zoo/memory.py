"""How much memory there is, and refusing work that cannot fit before it is allocated."""

import functools
from pathlib import Path

import psutil

from marl_zoo.errors import InputError

GB = 1e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def installed() -> int:
    """Bytes in this machine or container. Not what is free now: plans must be repeatable."""
    limits = [psutil.virtual_memory().total]
    for name in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(what: str, needed: float, fix: str, limit: float | None = None) -> None:
    limit = installed() if limit is None else limit
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / GB:,.3g} GB of memory, and the limit is "
            f"{limit / GB:,.3g} GB. {fix}"
        )
