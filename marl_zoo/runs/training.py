"""A trainer in a run folder: logging, checkpoints, stopping and resuming."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from marl_zoo.distributed.world import World, join
from marl_zoo.errors import DivergedError, InputError, require_count, require_number
from marl_zoo.learning.board import Board
from marl_zoo.learning.trainer import Trainer
from marl_zoo.runs import checkpoints, progress
from marl_zoo.runs.build import Config, build_graph, build_trainer
from marl_zoo.runs.comparison import compare
from marl_zoo.runs.cores import FreeCores
from marl_zoo.runs.folder import CHECKPOINT, RunFolder, flatten
from marl_zoo.runs.loading import start_from
from marl_zoo.runs.record import Record


def train_run(
    config: Config | None, path: Path, changes: Config | None = None, epochs: int | None = None
) -> None:
    """Train in the folder, continuing its run if it has one. No config means the saved one.

    Args:
        changes: top-level settings for this start alone. epochs: a new length for the run.
    """
    folder = RunFolder(path)
    resuming = config is None
    with join(config or changes) as world, ExitStack() as held:
        settings = (config or world.from_main(folder.config)) | (changes or {})
        held.callback(torch.set_num_threads, torch.get_num_threads())
        if settings["threads"] is not None:
            torch.set_num_threads(require_count("threads", settings["threads"], 1, 1024))
        cores = FreeCores(fixed=settings["threads"] is not None)
        graph = world.from_main(folder.graph if resuming else lambda: build_graph(settings))
        built = world.from_main(lambda: folder.with_inputs(settings)) if resuming else settings
        cores.follow()
        trainer = build_trainer(built, graph)
        cores.follow()
        if settings["env"].get("horizon", 0) is None and not trainer.env.saved_arguments():
            # The run keeps the horizon that it began with.
            settings["env"] = settings["env"] | {"horizon": trainer.env.horizon}
        if settings["init"] and not world.from_main((path / CHECKPOINT).exists):
            theta = world.from_main(lambda: start_from(settings["init"], trainer.policy))
            trainer.policy.load_theta(theta)
        job = _Job(trainer, settings, folder, world, cores)
        world.on_main(lambda: held.enter_context(folder.locked()))
        if not resuming:
            world.on_main(lambda: folder.claim(settings, graph, trainer.env.saved_arguments()))
        job.restore(epochs)
        if trainer.epoch == trainer.epochs and (summary := world.from_main(folder.summary)):
            world.on_main(
                lambda: progress.conclude(summary, path, "This run had already finished.\n")
            )
            return
        try:
            job.train()
        except Exception as error:
            with suppress(OSError):
                if world.is_main:
                    folder.note_failure(str(error))
            if isinstance(error, DivergedError) and job.saved_epoch is not None:
                raise DivergedError(
                    f"{error} The checkpoint of epoch {job.saved_epoch} is kept."
                ) from error
            raise


class _Outputs(NamedTuple):
    board: Board
    progress: progress.Progress


class _Job:
    """Every rank runs this in step. Only the main one touches the folder or prints."""

    def __init__(
        self, trainer: Trainer, config: Config, folder: RunFolder, world: World, cores: FreeCores
    ) -> None:
        self.trainer = trainer
        self.config = config
        self.folder = folder
        self.world = world
        self.split = world.adopt(trainer)
        self.record = Record(trainer, config)
        self.interval = require_number("checkpoint.seconds", config["checkpoint"]["seconds"])
        self.saved_epoch: int | None = None
        self.saved_rollouts: int | None = None
        self.saved_at = time.monotonic()
        self.cores = cores
        self.outputs: _Outputs | None = None

    def restore(self, epochs: int | None) -> None:
        trainer = self.trainer
        saved = self.world.on_main(self.folder.checkpoint)
        if record := self.world.from_main(lambda: saved and saved["record"]):
            trainer.load_state_dict(self.world.scatter(trainer, saved and saved["trainer"]))
            self.record.saved = record
            self.saved_epoch = trainer.epoch
            self.saved_rollouts = trainer.rollouts_used
            trainer.epochs = record.get("epochs", trainer.epochs)
        if epochs is not None and epochs != trainer.epochs:
            if trainer.budget.total:
                raise InputError(
                    f"This run has a budget of {trainer.budget.total:,} rollouts, which --epochs "
                    "would pass. To go on from its policy, start a run with init=RUN."
                )
            if epochs < trainer.epochs:
                raise InputError(
                    f"--epochs can only lengthen a run, and this one has {trainer.epochs:,}."
                )
            self.record.saved["epochs"] = trainer.epochs = epochs
            self.record.saved.pop("kept", None)
            self.saved_rollouts = None
            self.world.on_main(self.folder.reopen)

    def train(self) -> None:
        trainer = self.trainer
        world = self.world
        fresh = self.saved_epoch is None
        with _deferred_signals() as received, self._reporting(fresh):
            if fresh:
                self.record.begin()
                self._measure(None)
            self._save()
            while trainer.epoch < trainer.epochs:
                if self._advance() or trainer.epoch % world.confers_every == 0:
                    due = time.monotonic() - self.saved_at >= self.interval
                    stop, due = world.sum(np.array([len(received), due]))
                    if stop:
                        break
                    if due:
                        self._save()
            if trainer.epoch == trainer.epochs and self.record.settle():
                self.saved_rollouts = None
            self._save()
        if trainer.epoch < trainer.epochs:
            run = f"{progress.program('resume')} {progress.typed(self.folder.path)}"
            world.on_main(lambda: print(f"Stopped and saved at epoch {trainer.epoch}. Next: {run}"))
            sys.exit(128 + (received[0] if received else signal.SIGTERM))
        self._finish()

    def _advance(self) -> bool:
        """A piece of preparation, for which it returns True; or else an epoch."""
        self.cores.follow()
        trainer = self.trainer
        started = time.perf_counter()
        gradient = None if trainer.prepare() else trainer.step()
        self.record.saved["train_seconds"] += time.perf_counter() - started
        if self.outputs:
            self.outputs.progress.follow(trainer)
        if gradient is None:
            return True
        if trainer.epoch == 1:  # Only now has an optimiser any state that a save may refuse.
            checkpoints.storable(trainer.state_dict(), "trainer")
        if trainer.epoch % self.record.every == 0 or trainer.epoch == trainer.epochs:
            self._measure(gradient)
        return False

    @contextmanager
    def _reporting(self, fresh: bool) -> Iterator[None]:
        trainer = self.trainer
        if self.world.is_main:
            self.folder.note_failure(None)
            progress.announce(trainer, self.split)
            board = Board(self.folder.path, 0 if fresh else trainer.epoch + 1)
            self.outputs = _Outputs(board, progress.Progress(trainer))
        try:
            yield
        finally:
            if self.outputs:
                self.outputs.progress.close()

    def _measure(self, gradient: Tensor | None) -> None:
        scalars, clusters = self.record.point(gradient)
        if self.record.metrics_are_due():
            self.world.gather(self.trainer)
            scalars |= self.world.on_main(self.record.metrics) or {}
        if self.outputs:
            self.outputs.board.log(self.trainer.epoch, scalars, clusters)
            self.outputs.progress.show(self.trainer.epoch, scalars["return/global"])

    def _save(self) -> None:
        if self.saved_rollouts != self.trainer.rollouts_used:
            state = self.world.gather(self.trainer)
            self.world.on_main(lambda: self.folder.save_checkpoint(state, self.record.saved))
            self.saved_epoch = self.trainer.epoch
            self.saved_at = time.monotonic()
            self.saved_rollouts = self.trainer.rollouts_used

    def _finish(self) -> None:
        trainer = self.trainer
        summary = self.record.summary()
        self.world.gather(trainer)
        if not self.outputs:
            return
        result = compare(trainer.env, trainer.policy, self.record.fresh_episodes, trainer.seed)
        summary["comparison"] = result.as_dict()
        table = f"\n{result}\n"
        self.outputs.board.finish(trainer.epoch, flatten(self.config), summary["final_return"])
        self.folder.save_summary(summary)
        progress.conclude(summary, self.folder.path, table)


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM, so that the epoch can end first. A second Ctrl-C does not wait."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, note))
        yield received
