format_version: 1
graph:
  _target_: marl_zoo.chain
  agents: 3
scale:
  agents: 3
  epochs: 10
  directions: 16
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
  _target_: marl_zoo.MLP
  hidden:
  - 2
  seed: 0
oracle:
  _target_: marl_zoo.Antithetic
  delta: 0.03
  normalize: true
value:
  _target_: marl_zoo.Local
optimizer:
  _target_: torch.optim.Adam
  lr: 0.03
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
