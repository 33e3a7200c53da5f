# The environment makes the graph. For env=pettingzoo that is the complete graph on its agents.
_target_: null
