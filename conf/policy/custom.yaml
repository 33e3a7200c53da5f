# Chosen by giving policy._target_. Add its arguments as +policy.name=value.
_target_: ???
