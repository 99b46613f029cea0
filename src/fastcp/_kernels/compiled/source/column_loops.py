"""The loops of `_kernels/columns.py`, compiled as they stand, for the columns of several starts."""

from __future__ import annotations

import inspect

from numba.extending import register_jitable

from ... import columns
from ...columns import increasing, smooth, smooth_nonneg, unimodal
from .addresses import ArrayObject, data_of, doubles, pointer_to, size_of

for _, _function in inspect.getmembers(columns, inspect.isfunction):
    register_jitable(_function)


def fit_columns(
    number: int,
    curvature: ArrayObject,
    pull: ArrayObject,
    weights: ArrayObject,
    work: ArrayObject,
    out: ArrayObject,
) -> None:
    """`work` has room for one more column, which takes a curvature that all entries share."""
    n, length, spare = size_of(pull, 1), size_of(curvature, 1), doubles(work)
    d = pointer_to(0.0, data_of(work) + 8 * columns.WORK * n)
    for start in range(size_of(pull, 0)):
        for i in range(n):
            d[i] = doubles(curvature)[start * length + (i if length > 1 else 0)]
        g = pointer_to(0.0, data_of(pull) + 8 * n * start)
        x, weight = pointer_to(0.0, data_of(out) + 8 * n * start), doubles(weights)[start]
        if number == 0:
            increasing(n, d, g, weight, x, spare)
        elif number == 1:
            unimodal(n, d, g, weight, x, spare)
        elif number == 2:
            smooth(n, d, g, weight, x, spare)
        else:
            smooth_nonneg(n, d, g, weight, x, spare)


EXPORTS = (fit_columns,)
