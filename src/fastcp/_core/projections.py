"""The left and right projections of a block, and their reuse from mode to mode.

Factors are held by rows and are already conjugated. A projection is R × (its modes), so
each step after the first is one batched matrix-vector product.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

from .._kernels.products import contract_axis
from .._storage.block import Block, Projection
from .._utils.algebra import khatri_rao
from .._utils.types import Array, Modes
from .costs import best_split, first_step

Factors = Sequence[Array] | Mapping[int, Array]


def contract_mode(projection: Projection, mode: int, factor: Array, policy: str) -> Projection:
    """Contract one more mode of a projection.

    From its last axis this gives the next right projection, (3.20), and from its first the next
    left projection, (3.22).
    """
    values, modes = projection
    axis = modes.index(mode)
    before, after = values.shape[: axis + 1], values.shape[axis + 2 :]
    stacked = values.reshape(len(values), -1, factor.shape[1], math.prod(after))
    contracted = contract_axis(policy, stacked, factor)
    return Projection(contracted.reshape(before + after), modes[:axis] + modes[axis + 1 :])


def contract_all_but(
    projection: Projection, keep: Modes, factors: Factors, policy: str
) -> Projection:
    """(3.12) and (3.16): contract every other mode."""
    for mode in _contraction_order(projection.modes, keep):
        projection = contract_mode(projection, mode, factors[mode], policy)
    return projection


@lru_cache(maxsize=4096)
def _contraction_order(modes: Modes, keep: Modes) -> Modes:
    """Inwards from the ends, where the products are plain ones."""
    first_kept = min(map(modes.index, keep))
    return modes[:first_kept] + tuple(mode for mode in modes[:first_kept:-1] if mode not in keep)


def project_block(
    block: Block, keep: Modes, factors: Sequence[Array], compiled: bool
) -> Projection:
    """Contract every mode of the block but those in `keep`.

    The step that reads the block is the left projection (3.9) if it contracts the first
    axes, and the right projection (3.10) if it contracts the last. The `compiled` kernel may
    contract some of each.
    """
    rank = len(factors[keep[0]])
    step = first_step(block.modes, block.values.shape, keep, rank, compiled, block.stride_breaks())
    contract = block.contract_ends if step.ends else block.contract_middle
    values = contract(step.cube, khatri_rao(block.cut(factors, step.contracted)))
    projection = Projection(values.reshape(step.result_shape), step.rest)
    if len(step.rest) == len(keep):
        return projection
    parts = dict(zip(step.rest, block.cut(factors, step.rest), strict=True))
    return contract_all_but(projection, keep, parts, block.policy)


def all_modes(
    block: Block, factors: Sequence[Array], squares: bool = False
) -> tuple[list[Projection], float]:
    """Algorithm 2: the product for every mode, and the sum of squares if asked for."""
    modes, shape = block.modes, block.values.shape
    split = best_split(shape, block.stride_breaks())
    parts = block.cut(factors, modes)
    # (3.9) and (3.10), in one read since the factors are fixed.
    left, right, total = block.project_both(
        khatri_rao(parts[:split]), khatri_rao(parts[split:]), squares
    )
    right_side = Projection(right.reshape(-1, *shape[:split]), modes[:split])
    left_side = Projection(left.reshape(-1, *shape[split:]), modes[split:])
    by_mode = dict(zip(modes, parts, strict=True))
    products = each_mode(right_side, modes[:split][::-1], by_mode, block.policy)
    products += each_mode(left_side, modes[split:], by_mode, block.policy)
    return sorted(products, key=lambda product: product.modes), total


def around_mode(block: Block, mode: int, factors: Sequence[Array]) -> list[Projection]:
    """`all_modes` for the compiled kernel, with `mode` as one side and all others as the other."""
    others = tuple(other for other in block.modes if other != mode)
    by_mode = dict(zip(block.modes, block.cut(factors, block.modes), strict=True))
    products = each_mode(project_block(block, others, factors, True), others, by_mode, block.policy)
    products.append(project_block(block, (mode,), factors, True))
    return sorted(products, key=lambda product: product.modes)


def each_mode(
    projection: Projection, order: Modes, factors: Factors, policy: str
) -> list[Projection]:
    """The product for each of a projection's modes, from one end to the other."""
    products = []
    for mode in order[:-1]:
        products.append(contract_all_but(projection, (mode,), factors, policy))
        projection = contract_mode(projection, mode, factors[mode], policy)
    return [*products, projection]
