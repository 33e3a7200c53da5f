# Chosen by giving value._target_. Add its arguments as +value.name=value.
_target_: ???
