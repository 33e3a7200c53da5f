"""How a command ends: a user's mistake gives a few lines and no traceback."""

import atexit
import errno
import functools
import gc
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from marl_zoo.errors import DivergedError, InputError, Note, RankLostError
from marl_zoo.ram import reuse_freed_memory

EXPECTED = (InputError, DivergedError, RankLostError, OSError, MemoryError)
_OBJECTS_PER_COLLECTION = 1_000_000  # Python's own setting is 700, or 2,000.
_FIXES = {
    errno.ENOSPC: "Free some space and run the same command again; saved work is intact.",
    errno.EDQUOT: "Free some space and run the same command again; saved work is intact.",
    errno.EACCES: "Choose a place that you can write to; for training, hydra.run.dir=DIR.",
    errno.EROFS: "Choose a place that you can write to; for training, hydra.run.dir=DIR.",
}


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        place = f": {error.filename}" if error.filename else ""
        return f"{error.strerror}{place}. {_FIXES.get(error.errno or 0, '')}".strip()
    if isinstance(error, MemoryError):
        return "Out of memory. `marl-zoo resume RUN memory_gb=N` goes on with the batch split."
    return str(error) if isinstance(error, EXPECTED) else f"{type(error).__name__}: {error}"


def command(main: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(main)
    def guarded(*arguments: object) -> Any:
        if hasattr(sys.stdout, "reconfigure"):  # A site's name must not fail a narrow console.
            sys.stdout.reconfigure(errors="backslashreplace")
        # Torch then asks for huge pages, as NumPy does, which makes its large temporaries cheaper.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
        reuse_freed_memory()
        try:
            with _notes(), _rare_collections():
                return main(*arguments)
        except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(141)
        except EXPECTED as error:
            sys.exit(f"error: {explain(error)}")
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            sys.exit(130)

    return guarded


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Imports and large graphs make millions of lasting objects, which are slow to search."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION, *usual[1:])
    atexit.register(gc.freeze)  # Nor need they be searched as the process ends.
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@contextmanager
def _notes() -> Iterator[None]:
    """A `Note` is printed as one line, without Python's file and line number."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, Note):
            print(f"note: {message}", file=sys.stderr)
        else:
            usual(message, category, *where, **more)

    with warnings.catch_warnings(action="always", category=Note):
        warnings.showwarning = show
        yield
