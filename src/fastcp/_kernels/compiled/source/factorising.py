"""The LDLᵀ factorisation of eight small matrices at once, one in each SIMD lane."""

from __future__ import annotations

from typing import Any

from numba.extending import register_jitable

from .lanes import get, lane_sum, maximum, put, splat, where


@register_jitable
def factorise(
    matrix: Any, rank: int, min_diagonal: float, shift: float, min_pivot: float, out: Any
) -> bool:
    """Factorise Γ + shift · diag(Γ) = L D Lᵀ, and tell whether it is regular in all lanes.

    `matrix` and `out` are tables of R × R vectors. `out` gets L below its diagonal, 1/D on it, and
    D Lᵀ above. A matrix is regular if its diagonal entries exceed `min_diagonal`, and its pivots
    exceed `min_pivot` times those entries. A component with a smaller diagonal entry gets 1/D = 0.
    """
    zero = splat(0.0)
    n_failures = splat(0.0)
    for r in range(rank):
        diagonal = get(matrix, r * rank + r)
        pivot = diagonal * (1 + shift)
        for k in range(r):
            pivot -= get(out, r * rank + k) * get(out, k * rank + r)
        is_nonzero = diagonal > min_diagonal
        # Comparisons give 1 or 0 in each lane, so their product is a logical and.
        is_regular = is_nonzero * (pivot > min_pivot * diagonal)
        n_failures += 1.0 - is_regular
        inverse = where(is_nonzero, 1.0 / maximum(pivot, shift * diagonal), zero)
        put(out, r * rank + r, inverse)
        for q in range(r + 1, rank):
            value = get(matrix, r * rank + q)
            for k in range(r):
                value -= get(out, r * rank + k) * get(out, k * rank + q)
            put(out, r * rank + q, value)
            put(out, q * rank + r, value * inverse)
    return lane_sum(n_failures) == 0
