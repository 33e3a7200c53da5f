format_version: 3
graph:
  _target_: marl_zoo.nine
scale:
  agents: 100
  epochs: null
  directions: 16
  rollouts: 256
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
policy:
  _target_: marl_zoo.LinearRBF
  centres: null
  shared: true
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
  delta: 0.03
  lr: 0.03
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
