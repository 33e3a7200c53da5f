# Chosen by giving graph._target_. Add its arguments as +graph.name=value.
_target_: ???
