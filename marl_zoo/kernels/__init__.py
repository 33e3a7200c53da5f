"""Numba versions of the hot operations. Private: they take NumPy arrays and check nothing.

A ragged axis is described by `start`: agent i owns rows `start[i]:start[i + 1]`.
"""
