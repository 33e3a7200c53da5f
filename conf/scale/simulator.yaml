# For simulators. With few agents, an epoch needs many episodes to see all that varies among them.
agents: 100
epochs: 100
directions: 64
rollouts: null
