"""How much memory there is, and refusing work that cannot fit before it is allocated."""

import ctypes
import functools
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from marl_zoo.errors import InputError

GB = 1e9
JOBS_AT_ONCE = "MARL_ZOO_JOBS_AT_ONCE"  # The variable in which a sweep tells its workers.
_MANY_ROWS = 10**6
_M_TRIM_THRESHOLD = -1  # As in malloc.h, like the next.
_M_MMAP_THRESHOLD = -3
_PROCESS = Path("/proc/self")


@functools.cache
def installed() -> int:
    """Bytes in this machine or container. Not what is free now: plans must be repeatable."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):  # Only Linux has control groups.
        for path in _limit_files():
            with suppress(OSError, ValueError):  # No file, or "max", means no limit.
                limits.append(int(path.read_text()))
    return min(limits)


def budget() -> float:
    """This process's bytes by default: its share of half of the machine.

    The ranks that one torchrun starts share that half, and so do a sweep's parallel jobs.
    """
    ranks = os.environ.get("LOCAL_WORLD_SIZE", "1") if "TORCHELASTIC_RUN_ID" in os.environ else "1"
    return installed() / 2 / int(ranks) / int(os.environ.get(JOBS_AT_ONCE, "1"))


def require_memory(what: str, needed: float, fix: str, limit: float | None = None) -> None:
    limit = installed() if limit is None else limit
    if needed > limit:
        raise InputError(
            f"{what} needs about {needed / GB:,.3g} GB of memory, and the limit is "
            f"{limit / GB:,.3g} GB. {fix}"
        )


def _limit_files() -> Iterator[Path]:
    """Those of this process's control group and of each above it, in versions 1 and 2."""
    groups: dict[str, PurePosixPath] = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
        _, _, _, root, mount, *_, kind, _, options = line.split(" ")
        if kind == "cgroup2":
            group = groups.get("")
            name = "memory.max"
        elif kind == "cgroup" and "memory" in options.split(","):
            group = groups.get("memory")
            name = "memory.limit_in_bytes"
        else:
            continue
        # A container may have only its own part of the tree mounted.
        own = group.relative_to(root) if group and group.is_relative_to(root) else PurePosixPath()
        yield from (Path(mount, level, name) for level in (own, *own.parents))


def give_back(rows: int) -> None:
    """After work on many rows, return its garbage to the system.

    Python collects cycles late, and glibc keeps what is freed where large arrays cannot reuse it.
    """
    if rows >= _MANY_ROWS:
        gc.collect()
        _call_glibc("malloc_trim", 0)


def reuse_freed_memory() -> None:
    """For a whole process. Otherwise the system clears an epoch's temporaries anew each time."""
    _call_glibc("mallopt", _M_MMAP_THRESHOLD, 2**25)  # The most that it allows.
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, 2**28)


def _call_glibc(name: str, *arguments: int) -> None:
    """Or do nothing, on a system without that function."""
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
