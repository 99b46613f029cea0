"""The solvers. `problem.py` states what they minimise, and each folder says what it holds.

They import `_model` and what lies below, but reach the data only through `_gradients`.
"""
