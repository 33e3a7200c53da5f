agents: 100
epochs: 150
directions: 16
rollouts: null
