"""A sweep outlives its failed jobs, and ends by listing them.

Jobs may run in other processes, so each keeps a note in the sweep's folder until it succeeds.
"""

import math
import os
import shlex
import sys
import traceback
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, ClassVar

import filelock
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from marl_zoo._commands import CONF, search
from marl_zoo._commands.exits import EXPECTED, explain
from marl_zoo.errors import InputError
from marl_zoo.ram import JOBS_AT_ONCE
from marl_zoo.runs import SWEEP_NOTE_END
from marl_zoo.runs import SWEEP_NOTES as NOTES


class Ledger(Callback):
    """Learns where the sweep is, which Hydra tells no one else in the launching process."""

    folder: ClassVar[Path | None] = None
    searching: ClassVar[bool] = False

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        Ledger.folder = Path(config.hydra.sweep.dir)
        Ledger.searching = search.is_on(config.hydra)
        for note in (Ledger.folder / NOTES).glob("job-*.txt"):
            note.unlink()
        if Ledger.searching:
            search.prepare(config.hydra.sweeper)
        os.environ[JOBS_AT_ONCE] = str(_jobs_at_once(config.hydra))


def _jobs_at_once(hydra: DictConfig) -> int:
    """On this machine. A cluster gives each job a memory limit of its own."""
    launcher = hydra.launcher._target_.rpartition(".")[2]
    if launcher not in ("JoblibLauncher", "LocalLauncher"):
        return 1
    if search.is_on(hydra):
        jobs = min(hydra.sweeper.n_jobs, hydra.sweeper.n_trials)
    else:
        listed = [f"{key}={values}" for key, values in (hydra.sweeper.get("params") or {}).items()]
        parsed = OverridesParser.create().parse_overrides([*listed, *hydra.overrides.task])
        jobs = math.prod({one.get_key_element(): _choices(one) for one in parsed}.values())
        jobs = min(jobs, hydra.sweeper.get("max_batch_size") or jobs)
    if launcher == "JoblibLauncher":
        import joblib

        jobs = min(jobs, joblib.effective_n_jobs(hydra.launcher.n_jobs))
    return max(jobs, 1)


def _choices(override: Any) -> int:
    if override.value_type and override.value_type.name == "GLOB_CHOICE_SWEEP":
        options = (CONF / override.key_or_group).glob("*.yaml")
        return max(1, len(override.value().filter([path.stem for path in options])))
    return sum(1 for _ in override.sweep_iterator()) if override.is_discrete_sweep() else 1


@contextmanager
def entry(folder: Path) -> Iterator[None]:
    """Around one job, which trains in `folder`."""
    hydra = HydraConfig.get()
    note = Path(hydra.sweep.dir) / NOTES / f"job-{hydra.job.num:05}.txt"
    job = f"job {hydra.job.num} ({' '.join(hydra.overrides.task)})"
    place = f"{SWEEP_NOTE_END}{os.path.relpath(folder, hydra.sweep.dir)}\n"
    note.parent.mkdir(exist_ok=True)
    note.write_text(f"{job}: stopped before it finished{place}", encoding="utf-8")
    print(f"\n{job}", flush=True)
    try:
        # A search may draw the same settings twice at once. The second waits for the result.
        with filelock.FileLock(folder / ".trial") if search.is_on(hydra) else nullcontext():
            yield
    except Exception as error:
        if not isinstance(error, EXPECTED):
            traceback.print_exc()
        print(f"error: {explain(error)}", file=sys.stderr)
        note.write_text(f"{job}: {explain(error)}{place}", encoding="utf-8")
    else:
        note.unlink()


@contextmanager
def closing() -> Iterator[None]:
    """Around the whole command."""
    Ledger.folder = None
    broken = ""
    try:
        yield
    except BrokenExecutor:
        broken = "\nA worker process was killed. The same command continues where this one ended."
    finally:
        os.environ.pop(JOBS_AT_ONCE, None)
    if Ledger.folder is None:
        return
    notes = sorted((Ledger.folder / NOTES).glob("job-*.txt"))
    with suppress(OSError):
        (Ledger.folder / NOTES).rmdir()
    texts = (note.read_text(encoding="utf-8").rpartition(SWEEP_NOTE_END)[0] for note in notes)
    failures = "\n  ".join([f"{len(notes)} of the sweep's jobs failed:", *texts]) + broken
    best = search.best(Ledger.folder) if Ledger.searching and not broken else None
    if best:  # Trials that fail are part of a search.
        print(f"\n{failures}\n\n{best}" if notes else f"\n{best}")
    folder = shlex.quote(str(Ledger.folder))
    print(f"\nSweep in {Ledger.folder}\nNext: marl-zoo report {folder} --out {folder}/report")
    if (notes or broken) and not best:
        raise InputError(failures)
