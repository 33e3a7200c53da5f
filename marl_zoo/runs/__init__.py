"""Run folders: config, checkpoint, TensorBoard and progress."""

SWEEP_NOTES = "failed"  # The folder in which a sweep lists its failed jobs.
