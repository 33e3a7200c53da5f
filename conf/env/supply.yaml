# @package _global_
defaults:
  - override /scale: supply
  - override /policy: edge
  - override /value: local

env:
  _target_: marl_zoo.Supply
  horizon: null
  gamma: 1.0
  observe: both
# Rates that are found do better on some networks, and worse on others.
oracle:
  delta: 0.15
optimizer:
  lr: 0.04
