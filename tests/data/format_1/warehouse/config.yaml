format_version: 1
graph:
  _target_: marl_zoo.nine
scale:
  agents: 100
  epochs: 10
  directions: 16
env:
  _target_: marl_zoo.Warehouse
  horizon: 8
  gamma: 1.0
  observe: upstream
  noise_std: 0.01
  stock_jitter: 0.01
  demand: example
  fixed_start: false
policy:
  _target_: marl_zoo.RBF
  centres: 5
  damp_hubs: true
oracle:
  _target_: marl_zoo.Residual
  delta: 0.3
  normalize: true
value:
  _target_: marl_zoo.Local
optimizer:
  _target_: torch.optim.Adam
  lr: 0.02
  betas:
  - 0.0
  - 0.999
  weight_decay: 0.0
seed: 0
device: cpu
backend: auto
schedule: cosine
threads: null
memory_gb: null
evaluation:
  every: 5
  episodes: 16
  curve_episodes: null
  fresh_episodes: 16
logging:
  cluster_tags: 16
checkpoint:
  seconds: 0.0
distributed:
  timeout_seconds: 120.0
...
