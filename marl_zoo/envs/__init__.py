"""Batched dynamics and rewards, one file an environment."""
