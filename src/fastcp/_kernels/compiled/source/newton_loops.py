"""`Steps.gauss_newton` and `Steps.block_diagonal` as loops. A vector holds factors end to end."""

from __future__ import annotations

from typing import Any

from numba.extending import register_jitable

from ...constants import CG_LOOSEST, CG_STEPS, CG_TIGHTEST
from ..blocking import LANES
from .addresses import ArrayObject, data_of, doubles, pointer_to, size_of
from .lanes import dot, load, root, splat, store, total


@register_jitable
def _add_blocks(blocks: ArrayObject, sizes: ArrayObject, x: Any, out: Any) -> None:
    """Add each R × R block times its factor in `x`."""
    matrices, rank, at = doubles(blocks), size_of(blocks, 1), 0
    for n in range(size_of(blocks, 0)):
        size = pointer_to(0, data_of(sizes))[n]
        for r in range(rank):
            for i in range(0, size, LANES):
                value = load(out, at + r * size + i, size - i)
                for q in range(rank):
                    value += matrices[(n * rank + r) * rank + q] * load(
                        x, at + q * size + i, size - i
                    )
                store(out, at + r * size + i, size - i, value)
        at += rank * size


@register_jitable
def _couple(cross: ArrayObject, sizes: ArrayObject, x: Any, v: Any, out: ArrayObject) -> None:
    order, rank, weights, sums, at = (
        size_of(out, 0),
        size_of(out, 1),
        doubles(cross),
        doubles(out),
        0,
    )
    _clear(sums, order * rank * rank)
    for m in range(order):
        size = pointer_to(0, data_of(sizes))[m]
        for r in range(rank):
            for q in range(rank):
                overlap = dot(x, at + r * size, v, at + q * size, size)
                for n in range(order):
                    weight = weights[((n * order + m) * rank + r) * rank + q]
                    sums[(n * rank + r) * rank + q] += weight * overlap
        at += rank * size


@register_jitable
def _clear(values: Any, count: int) -> None:
    for i in range(count):
        values[i] = 0.0


@register_jitable
def _combine(keep: float, out: Any, weight: float, x: Any, count: int) -> None:
    for i in range(0, count, LANES):
        store(out, i, count - i, keep * load(out, i, count - i) + weight * load(x, i, count - i))


def add_block_product(
    blocks: ArrayObject, sizes: ArrayObject, vector: ArrayObject, out: ArrayObject
) -> None:
    _add_blocks(blocks, sizes, doubles(vector), doubles(out))


def gauss_newton(
    own: ArrayObject,
    cross: ArrayObject,
    inverses: ArrayObject,
    couplings: ArrayObject,
    sizes: ArrayObject,
    vectors: ArrayObject,
) -> None:
    count, at = size_of(vectors, 1), data_of(vectors)
    x, residual = pointer_to(0.0, at), pointer_to(0.0, at + 8 * count)
    step, direction = pointer_to(0.0, at + 16 * count), pointer_to(0.0, at + 24 * count)
    image = pointer_to(0.0, at + 32 * count)
    _combine(-1.0, residual, 0.0, step, count)
    _add_blocks(inverses, sizes, residual, direction)
    size = dot(residual, 0, direction, 0, count)
    # Older versions of Numba would call the C library for `math.sqrt`.
    goal = size * min(CG_LOOSEST, max(total(root(splat(abs(size)))) / LANES, CG_TIGHTEST))
    for _ in range(CG_STEPS):
        if not size > goal:
            break
        _couple(cross, sizes, x, direction, couplings)
        _clear(image, count)
        _add_blocks(own, sizes, direction, image)
        _add_blocks(couplings, sizes, x, image)
        curvature = dot(direction, 0, image, 0, count)
        if not curvature > 0:
            break
        _combine(1.0, step, size / curvature, direction, count)
        _combine(1.0, residual, -size / curvature, image, count)
        _clear(image, count)
        _add_blocks(inverses, sizes, residual, image)
        size, last_size = dot(residual, 0, image, 0, count), size
        _combine(size / last_size, direction, 1.0, image, count)


EXPORTS = (add_block_product, gauss_newton)
