"""What the commands share. With them, the only code that knows Hydra."""
