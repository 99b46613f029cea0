"""The constrained fits of `_kernels/columns.py`, compiled as they stand, for several starts.

That module explains the names d, g, x and `work`. Here `work` has further rows after its own.
"""

from __future__ import annotations

import inspect
from typing import Any

from numba.extending import register_jitable

from ... import columns
from ...columns import (
    COLUMN_PASSES,
    PROXIMAL_WEIGHT,
    decreasing,
    increasing,
    shrunk,
    smooth,
    unimodal,
)
from ...constants import MIN_DIAGONAL
from .addresses import ArrayObject, doubles, doubles_from, ndim_of, size_of

for _, _function in inspect.getmembers(columns, inspect.isfunction):
    register_jitable(_function)


@register_jitable
def _fit(index: int, n: int, d: Any, g: Any, weight: float, nonneg: int, x: Any, work: Any) -> None:
    """Run the fit that has this index in `columns.FITS`."""
    if index == 0:
        increasing(n, d, g, weight, nonneg != 0, x, work)
    elif index == 1:
        decreasing(n, d, g, weight, nonneg != 0, x, work)
    elif index == 2:
        unimodal(n, d, g, weight, nonneg != 0, x, work)
    elif index == 3:
        shrunk(n, d, g, weight, nonneg != 0, x, work)
    else:
        smooth(n, d, g, weight, nonneg != 0, x, work)


def fit_columns(
    fit_index: int,
    nonneg: int,
    curvature: ArrayObject,
    rhs: ArrayObject,
    weights: ArrayObject,
    work: ArrayObject,
    out: ArrayObject,
) -> None:
    """`Steps.fit_columns`. On entry, `out` holds the present column of each start.

    `work` has one further row, into which the curvature is broadcast.
    """
    n = size_of(rhs, 1)
    n_curvatures = size_of(curvature, 1)
    d = doubles_from(work, columns.WORK_ROWS * n)
    for start in range(size_of(rhs, 0)):
        for i in range(n):
            d[i] = doubles(curvature)[start * n_curvatures + (i if n_curvatures > 1 else 0)]
        g = doubles_from(rhs, n * start)
        x = doubles_from(out, n * start)
        _fit(fit_index, n, d, g, doubles(weights)[start], nonneg, x, doubles(work))


def fit_factor(
    fit_index: int,
    nonneg: int,
    gram: ArrayObject,
    rhs: ArrayObject,
    weights: ArrayObject,
    work: ArrayObject,
    factor: ArrayObject,
) -> None:
    """`Steps.fit_factor`: update an S × R × I factor in place, by block coordinate descent.

    Each component in turn is fitted with the others fixed, as in `constraints/_mode.py`. `weights`
    (S × R) multiply the penalty, and `work` has two further rows, for d and g.
    """
    count = size_of(rhs, 0)
    rank = size_of(rhs, 1)
    n = size_of(rhs, 2)
    # Each index has its own Γ, or all share one.
    n_grams = n if ndim_of(gram) == 4 else 1
    d = doubles_from(work, columns.WORK_ROWS * n)
    g = doubles_from(work, (columns.WORK_ROWS + 1) * n)
    for start in range(count):
        for update in range(COLUMN_PASSES * rank):
            r = update % rank
            row = start * rank + r
            diagonal = doubles_from(gram, (row * rank + r) * n_grams)
            rhs_row = doubles_from(rhs, row * n)
            x = doubles_from(factor, row * n)

            # A small proximal term around the present column keeps d positive.
            max_diagonal = 0.0
            for i in range(n_grams):
                max_diagonal = max(max_diagonal, diagonal[i])
            proximal_weight = PROXIMAL_WEIGHT * max_diagonal + MIN_DIAGONAL
            for i in range(n):
                curvature = diagonal[i if n_grams > 1 else 0] + proximal_weight
                linear_term = rhs_row[i] + proximal_weight * x[i]
                d[i] = curvature
                g[i] = linear_term

            # The other components move to the right-hand side.
            for q in range(rank):
                coupling = doubles_from(gram, (row * rank + q) * n_grams)
                other = doubles_from(factor, (start * rank + q) * n)
                if q != r and n_grams > 1:
                    for i in range(n):
                        g[i] -= coupling[i] * other[i]
                elif q != r:
                    shared = coupling[0]
                    for i in range(n):
                        g[i] -= shared * other[i]
            _fit(fit_index, n, d, g, doubles(weights)[row], nonneg, x, doubles(work))


EXPORTS = (fit_columns, fit_factor)
