"""The fused backend: the built-in environments and policies again, on the Numba kernels.

The torch modules are the definition. An environment's twin here keeps a table of signals, which
the policy's twin reads through an index, so any pair of twins works together.
"""
