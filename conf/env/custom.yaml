# Chosen by giving env._target_. Add its arguments as +env.name=value.
_target_: ???
