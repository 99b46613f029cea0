"""`contract_axis` of `_kernels/products.py` as loops, for doubles."""

from __future__ import annotations

from typing import Any

from numba.extending import register_jitable

from ..sizes import LANES
from .addresses import ArrayObject, data_of, doubles, pointer_to, size_of
from .lanes import dot, load, splat, store, total

# Rows that are read side by side. With more, the hardware would lose track of them.
_STREAMS = 8


@register_jitable
def dot_rows(y: Any, at: int, rows: int, size: int, weights: Any, first: int, out: Any) -> None:
    """out[p] = Σ_c y[p, c] · weights[c], four rows at a time."""
    for p in range(0, rows - 3, 4):
        a = b = c = d = splat(0.0)
        for k in range(0, size, LANES):
            w, place, left = load(weights, first + k, size - k), at + p * size + k, size - k
            a += w * load(y, place, left)
            b += w * load(y, place + size, left)
            c += w * load(y, place + 2 * size, left)
            d += w * load(y, place + 3 * size, left)
        out[p], out[p + 1], out[p + 2], out[p + 3] = total(a), total(b), total(c), total(d)
    for p in range(rows - rows % 4, rows):
        out[p] = dot(y, at + p * size, weights, first, size)


@register_jitable
def add_rows(y: Any, at: int, rows: int, size: int, weights: Any, first: int, out: Any) -> None:
    """out[s] = Σ_c weights[c] · y[c, s]."""
    whole = size - size % LANES
    for top in range(0, rows, _STREAMS):
        for s in range(0, whole, LANES):
            sums = load(out, s, LANES) if top else splat(0.0)
            for c in range(top, min(top + _STREAMS, rows)):
                sums += weights[first + c] * load(y, at + c * size + s, LANES)
            store(out, s, LANES, sums)
    if whole < size:
        sums = splat(0.0)
        for c in range(rows):
            sums += weights[first + c] * load(y, at + c * size + whole, size - whole)
        store(out, whole, size - whole, sums)


@register_jitable
def _contract(values: ArrayObject, factor: ArrayObject, out: ArrayObject, r: int) -> None:
    before, size, after = size_of(values, 1), size_of(values, 2), size_of(values, 3)
    y, weights = doubles(values), doubles(factor)
    if after == 1:
        dot_rows(y, r * before * size, before, size, weights, r * size, _from(out, r * before))
        return
    for p in range(r * before, (r + 1) * before):
        add_rows(y, p * size * after, size, after, weights, r * size, _from(out, p * after))


@register_jitable
def _from(array: ArrayObject, index: int) -> Any:
    return pointer_to(0.0, data_of(array) + 8 * index)


def contract_axis(values: ArrayObject, factor: ArrayObject, out: ArrayObject) -> None:
    for r in range(size_of(values, 0)):
        _contract(values, factor, out, r)


def contract_rank(record: int, r: int, worker_id: int) -> None:
    """One part of the same. The record holds its three arrays."""
    arrays = pointer_to(0, record)
    _contract(arrays[0], arrays[1], arrays[2], r)


EXPORTS = (contract_axis, contract_rank)
