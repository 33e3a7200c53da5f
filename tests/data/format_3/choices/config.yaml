format_version: 3
graph:
  _target_: marl_zoo.grid
  agents: 9
scale:
  agents: 9
  epochs: 10
  directions: 16
  rollouts: null
env:
  _target_: marl_zoo.Epidemic
  horizon: 16
  gamma: 1.0
  beta: 0.25
  recovery: 0.3
  start: 0.3
policy:
  _target_: marl_zoo.LinearRBF
  memory: true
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
