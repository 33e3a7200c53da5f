format_version: 3
graph:
  _target_: marl_zoo.grid
  agents: 4
scale:
  agents: 4
  epochs: 10
  directions: 16
  rollouts: null
env:
  _target_: marl_zoo.Traffic
  horizon: 16
  gamma: 1.0
  saturation: 4.0
  lost: 0.4
  inflow: 1.2
  local: 0.15
policy:
  _target_: marl_zoo.LinearRBF
  shared: false
oracle:
  _target_: auto
  delta: null
  normalize: true
value:
  _target_: marl_zoo.Auto
optimizer:
  _target_: torch.optim.Adam
  lr: null
  betas:
  - 0.0
  - 0.999
  weight_decay: 0.0
seed: 0
device: cpu
backend: auto
schedule: cosine
init: null
standardize: null
pool: null
keep_best: true
fallback:
  delta: 0.1
  lr: 0.1
threads: null
memory_gb: null
evaluation:
  every: null
  episodes: 16
  curve_episodes: null
  fresh_episodes: 4
logging:
  cluster_tags: 16
checkpoint:
  seconds: 30.0
distributed:
  timeout_seconds: 120.0
code: {}
...
