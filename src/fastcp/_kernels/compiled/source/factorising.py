"""Factorising eight small matrices at once, one in each lane."""

from __future__ import annotations

from typing import Any

from numba.extending import register_jitable

from .lanes import at_least, get, put, splat, total, where


@register_jitable
def factorise(
    matrix: Any, rank: int, smallest: float, shift: float, least_pivot: float, out: Any
) -> bool:
    """LDLᵀ of Γ with its diagonal raised by the share `shift`. Tells whether no pivot was small.

    `out` gets L below its diagonal, 1/D on it, and DLᵀ above.
    """
    zero, small = splat(0.0), splat(0.0)
    for r in range(rank):
        diagonal = get(matrix, r * rank + r)
        pivot = diagonal * (1 + shift)
        for k in range(r):
            pivot -= get(out, r * rank + k) * get(out, k * rank + r)
        alive = diagonal > smallest
        small += 1.0 - alive * (pivot > least_pivot * diagonal)
        inverse = where(alive, 1.0 / at_least(pivot, shift * diagonal), zero)
        put(out, r * rank + r, inverse)
        for q in range(r + 1, rank):
            value = get(matrix, r * rank + q)
            for k in range(r):
                value -= get(out, r * rank + k) * get(out, k * rank + q)
            put(out, r * rank + q, value)
            put(out, q * rank + r, value * inverse)
    return total(small) == 0
