"""PARAFAC2: slice k is P_k H diag(a_k) Cᵀ, for a P_k with orthonormal columns.

For given P_k that is a CP model of a small tensor, which `projected.py` serves to the pipeline of
`_fit`. `run.py` ties the two together. See docs/method.md.
"""
