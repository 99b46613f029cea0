"""The left and right projections of a block, and their reuse from mode to mode.

Factors are R × I and already conjugated. A projection is R × (the sizes of its modes), so each step
after the first is one batched matrix-vector product. Which steps to take depends only on shapes, so
that is worked out once and cached, as a `_Chain` or as `_Reuses`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from .._kernels.choice import compiled_all_modes
from .._kernels.products import contract_axis, project_both
from .._storage.block import Block, Projection
from .._utils.algebra import khatri_rao
from .._utils.types import Array, Modes, Shape
from .costs import first_step
from .split import Split

# Factors indexed by mode: all of them in a list, or only the needed ones in a mapping.
Factors = Sequence[Array] | Mapping[int, Array]


class _Chain(NamedTuple):
    """A sequence of contractions that takes a projection to a smaller one."""

    # Each step is a mode, and the shape R × P × C × S of the projection with that mode as axis C.
    steps: tuple[tuple[int, Shape], ...]
    # The modes and the shape of the projection that results.
    modes: Modes
    shape: Shape


# For each mode in turn: the mode, the chain to its MTTKRP, and the chain to the projection that
# serves the later modes. The last mode has None there, since that projection is its MTTKRP.
_Reuses = tuple[tuple[int, _Chain, _Chain | None], ...]


@lru_cache(maxsize=4096)
def _chain(modes: Modes, shape: Shape, keep: Modes) -> _Chain:
    """The chain that contracts all `modes` but `keep`. `shape` begins with the rank.

    It works inwards from both ends, where a contraction is a plain matrix-vector product.
    """
    rank, *sizes = shape
    remaining = list(modes)
    first_kept = min(map(modes.index, keep))
    from_front = modes[:first_kept]
    from_back = [mode for mode in reversed(modes[first_kept:]) if mode not in keep]
    steps = []
    for mode in (*from_front, *from_back):
        axis = remaining.index(mode)
        before = math.prod(sizes[:axis])
        after = math.prod(sizes[axis + 1 :])
        steps.append((mode, (rank, before, sizes[axis], after)))
        del remaining[axis]
        del sizes[axis]
    return _Chain(tuple(steps), tuple(remaining), (rank, *sizes))


def _run_chain(chain: _Chain, values: Array, factors: Factors, policy: str) -> Array:
    for mode, stacked in chain.steps:
        values = contract_axis(policy, values.reshape(stacked), factors[mode])
    return values.reshape(chain.shape)


def contract_all_but(
    projection: Projection, keep: Modes, factors: Factors, policy: str
) -> Projection:
    """Contract every mode of a projection that is not in `keep`.

    With one mode kept this is (3.12) or (3.16). Without the last mode it gives the next right
    projection, (3.20), and without the first the next left projection, (3.22).
    """
    values, modes = projection
    if len(modes) == len(keep):
        return projection
    chain = _chain(modes, values.shape, keep)
    return Projection(_run_chain(chain, values, factors, policy), chain.modes)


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
    projection = Projection(values.reshape(step.result_shape), step.remaining)
    if len(step.remaining) == len(keep):
        return projection
    parts = dict(zip(step.remaining, block.cut(factors, step.remaining), strict=True))
    return contract_all_but(projection, keep, parts, block.policy)


def all_modes(
    block: Block, factors: Sequence[Array], split: Split, squares: bool = False
) -> tuple[list[Array], float]:
    """Algorithm 2: a block's MTTKRP for every mode, and with `squares` its sum of squares."""
    modes = block.modes
    parts = block.cut(factors, modes)
    # This list only has the right length so far. Every item is replaced by its mode's MTTKRP.
    products = parts.copy()
    if split.parts:
        task = compiled_all_modes()
        by_axis, total = task(block.values, parts, squares, split.axis, split.parts, split.threads)
        for axis, mode in enumerate(modes):
            products[mode] = by_axis[axis]
        return products, total
    by_mode = dict(zip(modes, parts, strict=True))
    if split.is_around:
        return _around_mode(block, modes[split.axis], factors, by_mode, squares)
    # Both projections, (3.9) and (3.10), come from one read, since the factors are fixed.
    left_weights = khatri_rao(parts[: split.axis])
    right_weights = khatri_rao(parts[split.axis :])
    matrix = block.values.reshape(left_weights.shape[1], right_weights.shape[1])
    left, right, total = project_both(block.policy, matrix, left_weights, right_weights, squares)
    from_right, from_left = _sides(modes, block.values.shape, len(left), split.axis)
    _fill_products(from_right, right, by_mode, block.policy, products)
    _fill_products(from_left, left, by_mode, block.policy, products)
    return products, total


@lru_cache(maxsize=4096)
def _sides(modes: Modes, shape: Shape, rank: int, split: int) -> tuple[_Reuses, _Reuses]:
    """How the right and the left projection serve their modes, from the split outwards.

    The right projection has contracted the modes right of the split, and so keeps the left ones.
    """
    left_modes = modes[:split]
    right_modes = modes[split:]
    from_right = _reuses(left_modes, (rank, *shape[:split]), left_modes[::-1])
    from_left = _reuses(right_modes, (rank, *shape[split:]), right_modes)
    return from_right, from_left


def _around_mode(
    block: Block, mode: int, factors: Sequence[Array], parts: Factors, squares: bool
) -> tuple[list[Array], float]:
    """`all_modes` for the compiled kernel, with `mode` as one side and all others as the other."""
    others = tuple(other for other in block.modes if other != mode)
    products = each_mode(project_block(block, others, factors, True), others, parts, block.policy)
    products[mode] = project_block(block, (mode,), factors, True).values
    total = block.squared_norm() if squares else 0.0
    return [products[other] for other in range(len(factors))], total


def each_mode(
    projection: Projection, order: Modes, factors: Factors, policy: str
) -> dict[int, Array]:
    """The MTTKRP of each mode of a projection. `order` runs from one end of it to the other."""
    values, modes = projection
    products: dict[int, Array] = {}
    _fill_products(_reuses(modes, values.shape, order), values, factors, policy, products)
    return products


@lru_cache(maxsize=4096)
def _reuses(modes: Modes, shape: Shape, order: Modes) -> _Reuses:
    """The chains that give the MTTKRPs of a projection's modes, one after another in `order`."""
    product = _chain(modes, shape, order[:1])
    if len(order) == 1:
        return ((order[0], product, None),)
    rest = _chain(modes, shape, order[1:])
    return (order[0], product, rest), *_reuses(rest.modes, rest.shape, order[1:])


def _fill_products(
    reuses: _Reuses, values: Array, factors: Factors, policy: str, products: Any
) -> None:
    """Store the MTTKRP of each mode of the projection `values` in `products`, a list or a dict."""
    for mode, to_product, to_next_projection in reuses:
        if to_next_projection is None:
            products[mode] = values
        else:
            products[mode] = _run_chain(to_product, values, factors, policy)
            values = _run_chain(to_next_projection, values, factors, policy)
