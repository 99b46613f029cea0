"""PARAFAC2: slice k of K is X_k ≈ P_k H diag(a_k) Cᵀ, where P_k has orthonormal columns.

For the rank R and J columns, the symbols of this package are:

- A, K × R: the scores, whose row k is a_k. They are never negative.
- B_k = P_k H: the profiles of slice k. H is R × R, so B_kᵀB_k = HᵀH is the same for all slices.
- C, J × R: the loadings of the columns.

For given P_k, the factors A, H and C are a CP model of the K × R × J tensor of the projected slices
P_kᵀX_k. That is the "small" model, with the modes 0, 1 and 2. `projected.py` presents it to the
pipeline of `_fit`, and `run.py` ties the two together. See docs/method.md.

The solvers transpose their factors, to a row for each component. Those are named `At`, `Ht` and
`Ct`, and a list of `factors` has them in that order. A "hole" is a missing entry.
"""
