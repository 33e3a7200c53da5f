"""Run folders: config, checkpoint, TensorBoard and progress."""
