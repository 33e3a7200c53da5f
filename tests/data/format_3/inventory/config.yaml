format_version: 3
graph:
  _target_: marl_zoo.read_graph
  path: edges.csv
  nodes_path: null
  encoding: null
  decimal: null
scale:
  agents: 100
  epochs: 10
  directions: 8
  rollouts: null
env:
  _target_: marl_zoo.Inventory
  history: sales.csv
  forecast: null
  in_stock: null
  holdout: null
  missing: zero
  dates: null
  period: null
  quantity: null
  encoding: null
  decimal: null
  horizon: null
  warm_up: null
  levels: forecast
policy:
  _target_: marl_zoo.Edge
  shared: false
oracle:
  _target_: marl_zoo.Antithetic
  delta: 0.05
  normalize: true
value:
  _target_: marl_zoo.Auto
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
init: null
standardize: true
pool: true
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
