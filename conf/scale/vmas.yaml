# A wider batch costs VMAS little.
agents: 100
epochs: 150
directions: 32
rollouts: null
