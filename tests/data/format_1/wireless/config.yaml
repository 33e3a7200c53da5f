format_version: 1
graph:
  _target_: marl_zoo.grid
  agents: 4
scale:
  agents: 4
  epochs: 10
  directions: 32
env:
  _target_: marl_zoo.Wireless
  horizon: 16
  gamma: 1.0
  arrival: 0.5
  deadline: 2
  observe: self
  seed: 0
policy:
  _target_: marl_zoo.Linear
oracle:
  _target_: marl_zoo.Antithetic
  delta: 0.5
  normalize: true
value:
  _target_: marl_zoo.LightCone
optimizer:
  _target_: torch.optim.Adam
  lr: 0.2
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
