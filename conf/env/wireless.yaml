# @package _global_
defaults:
  - override /graph: grid
  - override /scale: wireless
  - override /policy: linear
  - override /value: light_cone

env:
  _target_: marl_zoo.Wireless
  horizon: 16
  gamma: 1.0
  arrival: 0.5
  deadline: 2
  observe: self
  seed: 0
# The rates that are found deliver about 1% fewer packets.
oracle:
  delta: 0.5
optimizer:
  lr: 0.2
