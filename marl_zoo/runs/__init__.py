"""Run folders: config, checkpoint, TensorBoard and progress."""

SWEEP_NOTES = "failed"  # The folder in which a sweep lists its failed jobs.
SWEEP_NOTE_END = "\nin "  # In each note, the job's own folder follows this.


class RunWarning(UserWarning):
    """A saved run opens, but is not quite what it may be taken for."""
