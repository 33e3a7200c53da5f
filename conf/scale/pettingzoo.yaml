agents: 100
epochs: 60
directions: 16
