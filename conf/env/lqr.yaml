# @package _global_
defaults:
  - override /policy: linear

env:
  _target_: marl_zoo.LQR
  horizon: 16
  gamma: 1.0
  states: 2
  controls: 1
  radius: 0.9
  coupling: 0.3
  control_cost: 0.1
  noise_std: 0.1
  observe: upstream
  seed: 0
fallback:
  delta: 0.03
  lr: 0.03
