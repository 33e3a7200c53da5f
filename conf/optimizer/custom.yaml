# Chosen by giving optimizer._target_. Add its arguments as +optimizer.name=value.
_target_: ???
lr: 0.1
