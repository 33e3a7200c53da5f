# @package _global_
defaults:
  - override /graph: from_env
  - override /scale: simulator

# Add arguments for the scenario as +env.name=value.
env:
  _target_: marl_zoo.VMAS
  scenario: balance
  horizon: 100
  gamma: 1.0
  continuous_actions: true
# A step is slow and a wider batch costs little, so evaluation is rare and not narrow.
evaluation:
  every: 25
  episodes: 128
  curve_episodes: 32
  fresh_episodes: 128
