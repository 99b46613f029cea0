"""The normal equations Γ X = G of one factor within `sweep_loops.py`, with a start in each lane.

Matrices and factors are tables: arrays of vectors, each with one number for every start. The
solves take four indices of the mode at a time, since four independent sums hide the latency of
adding.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ...constants import HALS_PASSES, MIN_DIAGONAL
from ..sizes import CACHE_LINE
from .addresses import pointer_to
from .factorising import factorise
from .lanes import get, maximum, put, splat, where

# A solve raises Γ's diagonal by this fraction of itself, so that a singular Γ can be factorised.
_SHIFT = 1e-12
# Subtracting the holes' terms from Γ leaves rounding errors. Adding this fraction of the complete
# data's diagonal outweighs them.
_ROUNDING_MARGIN = 1e-12


class System(NamedTuple):
    """Γ X = G for `span` consecutive indices that share their Γ.

    G and the old and the new X are R × `size` tables, given by the address of the span's first
    index in their first row.
    """

    # The R × R matrix Γ is followed by room for its factorisation.
    gram_at: int
    rank: int
    size: int
    span: int
    rhs_at: int
    old_at: int
    new_at: int


@register_jitable
def table_at(address: int, index: int) -> Any:
    """The table that begins `index` vectors after an address."""
    return pointer_to(0.0, address + index * CACHE_LINE)


@register_jitable
def table_dot(first: Any, second: Any, count: int) -> Any:
    """In each lane, the dot product of two tables of `count` vectors."""
    even = splat(0.0)
    odd = splat(0.0)
    for i in range(0, count - 1, 2):
        even += get(first, i) * get(second, i)
        odd += get(first, i + 1) * get(second, i + 1)
    if count & 1:
        even += get(first, count - 1) * get(second, count - 1)
    return even + odd


@register_jitable(forceinline=True)
def _get_four(table: Any, index: int, remaining: int) -> Any:
    """Four vectors from `index` on. If fewer are `remaining`, the last is repeated."""
    second = min(1, remaining - 1)
    third = min(2, remaining - 1)
    fourth = min(3, remaining - 1)
    return (
        get(table, index),
        get(table, index + second),
        get(table, index + third),
        get(table, index + fourth),
    )


@register_jitable(forceinline=True)
def _put_four(table: Any, index: int, remaining: int, a: Any, b: Any, c: Any, d: Any) -> None:
    """Write four vectors back to where `_get_four` read them."""
    put(table, index, a)
    put(table, index + min(1, remaining - 1), b)
    put(table, index + min(2, remaining - 1), c)
    put(table, index + min(3, remaining - 1), d)


@register_jitable(forceinline=True)
def _subtract_rows(
    base: Any, weights: Any, x: Any, first: int, stop: int, system: System, i: int
) -> Any:
    """base − Σ weights[q] · x[q, i : i + 4] over q from `first` up to `stop`, as four vectors."""
    a, b, c, d = base
    for q in range(first, stop):
        weight = get(weights, q)
        x0, x1, x2, x3 = _get_four(x, q * system.size + i, system.span - i)
        a -= weight * x0
        b -= weight * x1
        c -= weight * x2
        d -= weight * x3
    return a, b, c, d


@register_jitable
def solve(system: System) -> None:
    """new = old + Γ⁻¹ (G − Γ old), with the diagonal slightly raised in the inverse.

    Solving for the change serves a singular Γ too, so the lanes need no second path.
    """
    gram_at, rank, size, span, rhs_at, old_at, new_at = system
    rhs = table_at(rhs_at, 0)
    old = table_at(old_at, 0)
    new = table_at(new_at, 0)
    ldl_at = gram_at + rank * rank * CACHE_LINE
    factorise(table_at(gram_at, 0), rank, MIN_DIAGONAL, _SHIFT, 0.0, table_at(ldl_at, 0))
    # The residual G − Γ old, and forward substitution with L.
    for r in range(rank):
        gram_row = table_at(gram_at, r * rank)
        lower_row = table_at(ldl_at, r * rank)
        for i in range(0, span, 4):
            rhs_values = _get_four(rhs, r * size + i, span - i)
            residuals = _subtract_rows(rhs_values, gram_row, old, 0, rank, system, i)
            a, b, c, d = _subtract_rows(residuals, lower_row, new, 0, r, system, i)
            _put_four(new, r * size + i, span - i, a, b, c, d)
    # Back substitution with D Lᵀ.
    for r in range(rank - 1, -1, -1):
        upper_row = table_at(ldl_at, r * rank)
        for i in range(0, span, 4):
            index = r * size + i
            scale = get(upper_row, r)
            values = _get_four(new, index, span - i)
            a, b, c, d = _subtract_rows(values, upper_row, new, r + 1, rank, system, i)
            _put_four(new, index, span - i, scale * a, scale * b, scale * c, scale * d)
    for r in range(rank):
        for index in range(r * size, r * size + span):
            put(new, index, get(new, index) + get(old, index))


@register_jitable
def solve_nonneg(system: System) -> None:
    """Improve the old X subject to X ≥ 0, by a few passes of hierarchical ALS (HALS)."""
    gram_at, rank, size, span, rhs_at, old_at, new_at = system
    rhs = table_at(rhs_at, 0)
    old = table_at(old_at, 0)
    new = table_at(new_at, 0)
    for r in range(rank):
        for index in range(r * size, r * size + span):
            put(new, index, get(old, index))
    for _ in range(HALS_PASSES):
        for r in range(rank):
            gram_row = table_at(gram_at, r * rank)
            zero = splat(0.0)
            # A component whose diagonal entry is zero takes no step.
            scale = where(get(gram_row, r) > MIN_DIAGONAL, 1.0 / get(gram_row, r), zero)
            for i in range(0, span, 4):
                index = r * size + i
                remaining = span - i
                rhs_values = _get_four(rhs, index, remaining)
                a, b, c, d = _subtract_rows(rhs_values, gram_row, new, 0, rank, system, i)
                x0, x1, x2, x3 = _get_four(new, index, remaining)
                x0 = maximum(x0 + scale * a, zero)
                x1 = maximum(x1 + scale * b, zero)
                x2 = maximum(x2 + scale * c, zero)
                x3 = maximum(x3 + scale * d, zero)
                _put_four(new, index, remaining, x0, x1, x2, x3)


@register_jitable
def change_from_zero(system: System) -> Any:
    """⟨X, ΓX⟩ − 2⟨G, X⟩ for the new X: the change in the objective from X = 0."""
    gram_at, rank, size, span, rhs_at, _, new_at = system
    change = splat(0.0)
    for r in range(rank):
        component = table_at(new_at, r * size)
        gram_row = table_at(gram_at, r * rank)
        change -= 2.0 * table_dot(table_at(rhs_at, r * size), component, span)
        for q in range(r + 1):
            overlap = table_dot(component, table_at(new_at, q * size), span)
            # An entry below the diagonal stands for its mirror image too.
            multiplicity = 1.0 if q == r else 2.0
            change += multiplicity * get(gram_row, q) * overlap
    return change


@register_jitable
def observed_gram(
    slices_at: int, i: int, n_modes: int, rank: int, factors_at: int, parts_at: int, out_at: int
) -> None:
    """Write the Γ of slice i's observed entries, from the lists of `sweeps._slice_lists`.

    The mask varies along `n_modes` of the other modes, at least one, and is constant along the
    rest. `parts_at` holds the Hadamard product of the Gram matrices of the constant modes, then
    that of the varying modes, and then room for 4 R vectors.
    """
    list_at, n_listed, lists_holes = _slice_fields(slices_at, i)
    constant_part = table_at(parts_at, 0)
    complete_part = table_at(parts_at, rank**2)
    out = table_at(out_at, 0)
    rows = table_at(parts_at, 2 * rank**2)
    for entry in range(rank * rank):
        put(out, entry, splat(0.0))
    for start in range(0, n_listed, 4):
        # The rows of the Khatri-Rao product at four entries. Those past the list's end are zero.
        for e in range(4):
            # For each mode: the index of the entry's first loading, and the stride to the next.
            fields = pointer_to(np.int32(0), list_at + 8 * n_modes * min(start + e, n_listed - 1))
            x = table_at(factors_at, fields[0])
            x_stride = fields[1]
            weight = 1.0 if start + e < n_listed else 0.0
            if n_modes == 1:
                for r in range(rank):
                    put(rows, 4 * r + e, weight * get(x, r * x_stride))
            else:
                y = table_at(factors_at, fields[2])
                y_stride = fields[3]
                for r in range(rank):
                    put(rows, 4 * r + e, weight * get(x, r * x_stride) * get(y, r * y_stride))
            for m in range(2, n_modes):
                x = table_at(factors_at, fields[2 * m])
                x_stride = fields[2 * m + 1]
                for r in range(rank):
                    put(rows, 4 * r + e, get(rows, 4 * r + e) * get(x, r * x_stride))
        # Add their outer products to the lower triangle.
        for r in range(rank):
            r0, r1, r2, r3 = _get_four(rows, 4 * r, 4)
            for q in range(r + 1):
                q0, q1, q2, q3 = _get_four(rows, 4 * q, 4)
                value = get(out, r * rank + q) + r0 * q0 + r1 * q1 + r2 * q2 + r3 * q3
                put(out, r * rank + q, value)
    for r in range(rank):
        for q in range(r + 1):
            complete = get(complete_part, r * rank + q)
            value = get(out, r * rank + q)
            if lists_holes:
                value = complete - value
            value += complete * (_ROUNDING_MARGIN if q == r else 0.0)
            value *= get(constant_part, r * rank + q)
            put(out, r * rank + q, value)
            put(out, q * rank + r, value)


@register_jitable
def _slice_fields(slices_at: int, i: int) -> tuple[int, int, int]:
    """The address of slice i's list, the length of that list, and 1 if it lists holes."""
    fields = pointer_to(0, slices_at + 3 * 8 * i)
    return fields[0], fields[1], fields[2]


EXPORTS = ()
