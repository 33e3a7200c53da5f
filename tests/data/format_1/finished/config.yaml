format_version: 1
graph:
  _target_: marl_zoo.read_graph
  path: edges.csv
  nodes_path: nodes.csv
  encoding: null
  decimal: null
scale:
  agents: 100
  epochs: 10
  directions: 64
env:
  _target_: marl_zoo.Supply
  horizon: 16
  gamma: 1.0
  observe: both
policy:
  _target_: marl_zoo.Edge
oracle:
  _target_: marl_zoo.Antithetic
  delta: 0.15
  normalize: true
value:
  _target_: marl_zoo.Downstream
optimizer:
  _target_: torch.optim.Adam
  lr: 0.04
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
