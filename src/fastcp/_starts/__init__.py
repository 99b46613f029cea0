"""The models that solvers start from, and the leading subspaces of the data that some come from.

Factors are stored by rows, R × I. The notation is that of `_steps`.
"""
