"""Values, oracles, rollouts and the trainer. Nothing here knows files or Hydra."""
