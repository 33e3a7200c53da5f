# @package _global_
defaults:
  - override /graph: from_env
  - override /scale: simulator

# Add arguments for `make` as +env.name=value.
env:
  _target_: marl_zoo.PettingZoo
  make: mpe2.simple_spread_v4.parallel_env
  horizon: null
  gamma: 1.0
fallback:
  delta: 1.0
  lr: 0.35
# Episodes are played one by one in Python, so evaluation uses few.
evaluation:
  every: 10
  episodes: 128
  curve_episodes: 16
  fresh_episodes: 256
