"""The loops of `_kernels/columns.py`, compiled as they stand, for the columns of several starts."""

from __future__ import annotations

import inspect
from typing import Any

from numba.extending import register_jitable

from ... import columns
from ...columns import INERTIA, PASSES, decreasing, increasing, shrunk, smooth, unimodal
from ...constants import SMALLEST_SCALE
from .addresses import ArrayObject, data_of, doubles, ndim_of, pointer_to, size_of

for _, _function in inspect.getmembers(columns, inspect.isfunction):
    register_jitable(_function)


@register_jitable
def _fit(number: int, n: int, d: Any, g: Any, weight: float, bound: int, x: Any, work: Any) -> None:
    if number == 0:
        increasing(n, d, g, weight, bound != 0, x, work)
    elif number == 1:
        decreasing(n, d, g, weight, bound != 0, x, work)
    elif number == 2:
        unimodal(n, d, g, weight, bound != 0, x, work)
    elif number == 3:
        shrunk(n, d, g, weight, bound != 0, x, work)
    else:
        smooth(n, d, g, weight, bound != 0, x, work)


@register_jitable
def _from(array: ArrayObject, place: int) -> Any:
    return pointer_to(0.0, data_of(array) + 8 * place)


def fit_columns(
    number: int,
    nonneg: int,
    curvature: ArrayObject,
    pull: ArrayObject,
    weights: ArrayObject,
    work: ArrayObject,
    out: ArrayObject,
) -> None:
    """`work` has room for one more column, which takes a curvature that all entries share."""
    n, length = size_of(pull, 1), size_of(curvature, 1)
    d = _from(work, columns.WORK * n)
    for start in range(size_of(pull, 0)):
        for i in range(n):
            d[i] = doubles(curvature)[start * length + (i if length > 1 else 0)]
        g, x = _from(pull, n * start), _from(out, n * start)
        _fit(number, n, d, g, doubles(weights)[start], nonneg, x, doubles(work))


def fit_factor(
    number: int,
    nonneg: int,
    gram: ArrayObject,
    target: ArrayObject,
    weights: ArrayObject,
    work: ArrayObject,
    rows: ArrayObject,
) -> None:
    """`rows` is changed in place. `work` has room for two more columns."""
    count, rank, n = size_of(target, 0), size_of(target, 1), size_of(target, 2)
    length = n if ndim_of(gram) == 4 else 1
    d, g = _from(work, columns.WORK * n), _from(work, (columns.WORK + 1) * n)
    for start in range(count):
        for turn in range(PASSES * rank):
            r = turn % rank
            place = start * rank + r
            own, aim = _from(gram, (place * rank + r) * length), _from(target, place * n)
            x, most = _from(rows, place * n), 0.0
            for i in range(length):
                most = max(most, own[i])
            inertia = INERTIA * most + SMALLEST_SCALE
            for i in range(n):
                d[i], g[i] = own[i if length > 1 else 0] + inertia, aim[i] + inertia * x[i]
            for q in range(rank):
                coupling = _from(gram, (place * rank + q) * length)
                other = _from(rows, (start * rank + q) * n)
                if q != r and length > 1:
                    for i in range(n):
                        g[i] -= coupling[i] * other[i]
                elif q != r:
                    shared = coupling[0]
                    for i in range(n):
                        g[i] -= shared * other[i]
            _fit(number, n, d, g, doubles(weights)[place], nonneg, x, doubles(work))


EXPORTS = (fit_columns, fit_factor)
