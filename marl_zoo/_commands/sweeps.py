"""A sweep outlives its failed jobs, and ends by listing them.

Jobs may run in other processes, so each keeps a note in the sweep's folder until it succeeds.
"""

import shlex
import sys
import traceback
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from marl_zoo._commands.exits import EXPECTED, explain
from marl_zoo.errors import InputError
from marl_zoo.runs import SWEEP_NOTES as NOTES


class Ledger(Callback):
    """Learns where the sweep is, which Hydra tells no one else in the launching process."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        Ledger.folder = Path(config.hydra.sweep.dir)
        for note in (Ledger.folder / NOTES).glob("job-*.txt"):
            note.unlink()


@contextmanager
def entry() -> Iterator[None]:
    """Around one job."""
    hydra = HydraConfig.get()
    note = Path(hydra.sweep.dir) / NOTES / f"job-{hydra.job.num:05}.txt"
    job = f"job {hydra.job.num} ({' '.join(hydra.overrides.task)})"
    note.parent.mkdir(exist_ok=True)
    note.write_text(f"{job}: stopped before it finished\n", encoding="utf-8")
    print(f"\n{job}", flush=True)
    try:
        yield
    except Exception as error:
        if not isinstance(error, EXPECTED):
            traceback.print_exc()
        print(f"error: {explain(error)}", file=sys.stderr)
        note.write_text(f"{job}: {explain(error)}\n", encoding="utf-8")
    else:
        note.unlink()


@contextmanager
def closing() -> Iterator[None]:
    """Around the whole command."""
    Ledger.folder, broken = None, ""
    try:
        yield
    except BrokenExecutor:
        broken = "\nA worker process was killed. The same command continues where this one ended."
    if Ledger.folder is None:
        return
    notes = sorted((Ledger.folder / NOTES).glob("job-*.txt"))
    with suppress(OSError):
        (Ledger.folder / NOTES).rmdir()
    folder = shlex.quote(str(Ledger.folder))
    print(f"\nSweep in {Ledger.folder}\nNext: marl-zoo report {folder} --out {folder}/report")
    if notes or broken:
        listed = "".join(f"\n  {note.read_text(encoding='utf-8').strip()}" for note in notes)
        raise InputError(f"{len(notes)} of the sweep's jobs failed:{listed}{broken}")
