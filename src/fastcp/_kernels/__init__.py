"""The arithmetic: products with the tensor, and the small steps of the solvers.

Every algorithm is written here in NumPy. `compiled/` has a faster twin of the hot ones, and
`choice.py` and `twins.py` pick between the two. This folder imports only `_threads` and `_utils`.
"""
