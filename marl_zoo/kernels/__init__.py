"""Machine code for the hot operations. Private: kernels take raw arrays and check nothing.

A ragged axis is described by `start`: agent i owns rows `start[i]:start[i + 1]`.
"""
