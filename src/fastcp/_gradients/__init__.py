"""The protocols through which solvers reach the data (`data.py`), and the public contractions.

Γ and G are the matrix and the right-hand side of the normal equations for one factor, where G is
the MTTKRP. `rows` are a model's factors as R × I matrices, and a hole is a missing entry.

Imports `_core` and what lies below.
"""
