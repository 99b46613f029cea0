"""`contract_axis` of `_kernels/products.py` for doubles, and its two matrix-vector products."""

from __future__ import annotations

from typing import Any

from numba.extending import register_jitable

from ..sizes import LANES
from .addresses import ArrayObject, doubles, doubles_from, pointer_to, size_of
from .lanes import dot, lane_sum, load, splat, store

# At most this many rows are read side by side. The hardware's prefetcher would lose track of more.
_MAX_STREAMS = 8


@register_jitable
def dot_rows(y: Any, y_start: int, rows: int, size: int, w: Any, w_start: int, out: Any) -> None:
    """out = Y w, for a rows × size matrix that begins at y[y_start], and w from w_start on."""
    # Four rows at a time share each load of w.
    for p in range(0, rows - 3, 4):
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        for k in range(0, size, LANES):
            count = size - k
            weights = load(w, w_start + k, count)
            index = y_start + p * size + k
            sum0 += weights * load(y, index, count)
            sum1 += weights * load(y, index + size, count)
            sum2 += weights * load(y, index + 2 * size, count)
            sum3 += weights * load(y, index + 3 * size, count)
        out[p] = lane_sum(sum0)
        out[p + 1] = lane_sum(sum1)
        out[p + 2] = lane_sum(sum2)
        out[p + 3] = lane_sum(sum3)
    for p in range(rows - rows % 4, rows):
        out[p] = dot(y, y_start + p * size, w, w_start, size)


@register_jitable
def add_rows(y: Any, y_start: int, rows: int, size: int, w: Any, w_start: int, out: Any) -> None:
    """out = Yᵀw, for a rows × size matrix that begins at y[y_start], and w from w_start on."""
    whole = size - size % LANES
    for top in range(0, rows, _MAX_STREAMS):
        for s in range(0, whole, LANES):
            sums = load(out, s, LANES) if top else splat(0.0)
            for c in range(top, min(top + _MAX_STREAMS, rows)):
                sums += w[w_start + c] * load(y, y_start + c * size + s, LANES)
            store(out, s, LANES, sums)
    # The last columns do not fill a vector.
    if whole < size:
        sums = splat(0.0)
        for c in range(rows):
            sums += w[w_start + c] * load(y, y_start + c * size + whole, size - whole)
        store(out, whole, size - whole, sums)


@register_jitable
def _contract(values: ArrayObject, factor: ArrayObject, out: ArrayObject, r: int) -> None:
    """`contract_axis` for component r."""
    before = size_of(values, 1)
    size = size_of(values, 2)
    after = size_of(values, 3)
    y = doubles(values)
    w = doubles(factor)
    if after == 1:
        dot_rows(y, r * before * size, before, size, w, r * size, doubles_from(out, r * before))
        return
    for p in range(r * before, (r + 1) * before):
        add_rows(y, p * size * after, size, after, w, r * size, doubles_from(out, p * after))


def contract_axis(values: ArrayObject, factor: ArrayObject, out: ArrayObject) -> None:
    """out[r, p, s] = Σ_c values[r, p, c, s] · factor[r, c]."""
    for r in range(size_of(values, 0)):
        _contract(values, factor, out, r)


def contract_component(record: int, r: int, worker_id: int) -> None:
    """`contract_axis` as a task with a part for each component. The record is its three arrays."""
    arrays = pointer_to(0, record)
    _contract(arrays[0], arrays[1], arrays[2], r)


EXPORTS = (contract_axis, contract_component)
