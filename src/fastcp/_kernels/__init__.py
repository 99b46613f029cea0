"""The arithmetic, in NumPy and compiled: products with the tensor, and the solvers' small steps.

Imports `_threads` and `_utils`.
"""
