# @package _global_
# Algorithm 1 on the paper's first example. The paper gives no eta or delta.
defaults:
  - override /graph: nine
  - override /scale: paper
  - override /oracle: one_point
  - override /optimizer: sgd

schedule: constant
keep_best: false
env:
  fixed_start: true
# The first figure is for oracles whose rollouts share no noise (one_point, residual).
oracle:
  normalize: false
  delta: ${by_oracle:0.3,0.1}
optimizer:
  lr: ${by_oracle:0.003,0.01}
evaluation:
  every: 10
  fresh_episodes: 64
