# Chosen by giving oracle._target_. Add its arguments as +oracle.name=value.
_target_: ???
delta: null
normalize: true
