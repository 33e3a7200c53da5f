"""Run folders: config, checkpoint, TensorBoard and progress."""

from marl_zoo.errors import Note

SWEEP_NOTES = "failed"  # The folder in which a sweep lists its failed jobs.
SWEEP_NOTE_END = "\nin "  # In each note, the job's own folder follows this.


class RunWarning(Note):
    """A saved run opens, but is not quite what it may be taken for."""
