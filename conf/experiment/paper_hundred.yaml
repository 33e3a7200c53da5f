# @package _global_
# Algorithm 1 on the paper's second example. The paper gives no eta or delta.
defaults:
  - override /graph: hundred
  - override /scale: paper
  - override /oracle: one_point
  - override /optimizer: sgd

schedule: constant
keep_best: false
env:
  fixed_start: true
oracle:
  normalize: false
  delta: 1.0
optimizer:
  lr: 0.01
evaluation:
  every: 10
  fresh_episodes: 64
