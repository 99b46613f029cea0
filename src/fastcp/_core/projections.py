"""The left and right projections of a block, and their reuse from mode to mode.

Factors are held by rows and are already conjugated. A projection is R × (its modes), so
each step after the first is one batched matrix-vector product.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

from .._algebra import khatri_rao
from .._kernels.products import multiply_stacks
from .._storage.block import Block, Projection
from .._types import Array, Modes
from .costs import best_split, first_step

Factors = Sequence[Array] | Mapping[int, Array]


def fold(projection: Projection, mode: int, factor: Array) -> Projection:
    """Contract one more mode of a projection."""
    values, modes = projection
    rank, size = factor.shape
    if mode == modes[-1]:
        # (3.20): the next right projection, from the last axis of this one.
        folded = multiply_stacks(values.reshape(rank, -1, size), factor[:, :, None])
        return Projection(folded.reshape(values.shape[:-1]), modes[:-1])
    if mode == modes[0]:
        # (3.22): the next left projection, from the first axis of this one.
        folded = multiply_stacks(factor[:, None], values.reshape(rank, size, -1))
        return Projection(folded.reshape(rank, *values.shape[2:]), modes[1:])
    axis = modes.index(mode)
    before, after = values.shape[: axis + 1], values.shape[axis + 2 :]
    folded = multiply_stacks(
        factor[:, None, None], values.reshape(rank, -1, size, math.prod(after))
    )
    return Projection(folded.reshape(before + after), modes[:axis] + modes[axis + 1 :])


def fold_all_but(projection: Projection, keep: Modes, factors: Factors) -> Projection:
    """(3.12) and (3.16): contract every other mode."""
    for mode in _fold_order(projection.modes, keep):
        projection = fold(projection, mode, factors[mode])
    return projection


@lru_cache(maxsize=4096)
def _fold_order(modes: Modes, keep: Modes) -> Modes:
    """Inwards from the ends, where the products are plain ones."""
    first_kept = min(map(modes.index, keep))
    return modes[:first_kept] + tuple(mode for mode in modes[:first_kept:-1] if mode not in keep)


def project(block: Block, keep: Modes, factors: Sequence[Array], compiled: bool) -> Projection:
    """Contract every mode of the block but those in `keep`.

    The step that reads the block is the left projection (3.9) if it contracts the first
    axes, and the right projection (3.10) if it contracts the last. The `compiled` kernel may
    contract some of each.
    """
    rank = len(factors[keep[0]])
    step = first_step(block.modes, block.values.shape, keep, rank, compiled, block.seams())
    contract = block.project_ends if step.ends else block.project
    values = contract(step.cube, khatri_rao(block.cut(factors, step.contracted)))
    projection = Projection(values.reshape(step.result_shape), step.rest)
    if len(step.rest) == len(keep):
        return projection
    parts = dict(zip(step.rest, block.cut(factors, step.rest), strict=True))
    return fold_all_but(projection, keep, parts)


def all_modes(
    block: Block, factors: Sequence[Array], squares: bool = False
) -> tuple[list[Projection], float]:
    """Algorithm 2: the product for every mode, and the sum of squares if asked for."""
    modes, shape = block.modes, block.values.shape
    split = best_split(shape, block.seams())
    parts = block.cut(factors, modes)
    # (3.9) and (3.10), in one read since the factors are fixed.
    left, right, total = block.project_both(
        khatri_rao(parts[:split]), khatri_rao(parts[split:]), squares
    )
    right_side = Projection(right.reshape(-1, *shape[:split]), modes[:split])
    left_side = Projection(left.reshape(-1, *shape[split:]), modes[split:])
    by_mode = dict(zip(modes, parts, strict=True))
    products = _each_mode(right_side, modes[:split][::-1], by_mode)
    products += _each_mode(left_side, modes[split:], by_mode)
    return sorted(products, key=lambda product: product.modes), total


def _each_mode(projection: Projection, order: Modes, factors: Factors) -> list[Projection]:
    products = []
    for mode in order[:-1]:
        products.append(fold_all_but(projection, (mode,), factors))
        projection = fold(projection, mode, factors[mode])
    return [*products, projection]
