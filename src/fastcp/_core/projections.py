"""The left and right projections of a block, and their reuse from mode to mode.

Factors are held by rows and are already conjugated. A projection is R × (its modes), so
each step after the first is one batched matrix-vector product.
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

Factors = Sequence[Array] | Mapping[int, Array]


class _Chain(NamedTuple):
    """Modes to contract in turn, each with the shape R × P × C × S in which it is the axis C."""

    steps: tuple[tuple[int, Shape], ...]
    # What is left.
    modes: Modes
    shape: Shape


# For each mode in turn: the way to its product, and to the projection that serves the later ones.
_Reuses = tuple[tuple[int, _Chain, _Chain | None], ...]


@lru_cache(maxsize=4096)
def _chain(modes: Modes, shape: Shape, keep: Modes) -> _Chain:
    """Inwards from the ends, where the products are plain ones. `shape` begins with the rank."""
    first_kept, (rank, *sizes), left = min(map(modes.index, keep)), shape, list(modes)
    steps = []
    for mode in (*modes[:first_kept], *(m for m in modes[:first_kept:-1] if m not in keep)):
        axis = left.index(mode)
        before, after = math.prod(sizes[:axis]), math.prod(sizes[axis + 1 :])
        steps.append((left.pop(axis), (rank, before, sizes.pop(axis), after)))
    return _Chain(tuple(steps), tuple(left), (rank, *sizes))


def _follow(chain: _Chain, values: Array, factors: Factors, policy: str) -> Array:
    for mode, stacked in chain.steps:
        values = contract_axis(policy, values.reshape(stacked), factors[mode])
    return values.reshape(chain.shape)


def contract_all_but(
    projection: Projection, keep: Modes, factors: Factors, policy: str
) -> Projection:
    """Contract every other mode.

    With one mode kept this is (3.12) or (3.16). Without the last mode it gives the next right
    projection, (3.20), and without the first the next left projection, (3.22).
    """
    values, modes = projection
    if len(modes) == len(keep):
        return projection
    chain = _chain(modes, values.shape, keep)
    return Projection(_follow(chain, values, factors, policy), chain.modes)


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
    block: Block, factors: Sequence[Array], split: Split, squares: bool = False
) -> tuple[list[Array], float]:
    """Algorithm 2: the product for every mode, and the sum of squares if asked for."""
    modes = block.modes
    parts = block.cut(factors, modes)
    products = parts.copy()
    if split.parts:
        task = split.axis, split.parts, split.threads
        by_axis, total = compiled_all_modes()(block.values, parts, squares, *task)
        for axis, mode in enumerate(modes):
            products[mode] = by_axis[axis]
        return products, total
    by_mode = dict(zip(modes, parts, strict=True))
    if split.is_around:
        return _around_mode(block, modes[split.axis], factors, by_mode, squares)
    # (3.9) and (3.10), in one read since the factors are fixed.
    left_weights = khatri_rao(parts[: split.axis])
    right_weights = khatri_rao(parts[split.axis :])
    matrix = block.values.reshape(left_weights.shape[1], right_weights.shape[1])
    left, right, total = project_both(block.policy, matrix, left_weights, right_weights, squares)
    from_right, from_left = _sides(modes, block.values.shape, len(left), split.axis)
    _serve(from_right, right, by_mode, block.policy, products)
    _serve(from_left, left, by_mode, block.policy, products)
    return products, total


@lru_cache(maxsize=4096)
def _sides(modes: Modes, shape: Shape, rank: int, split: int) -> tuple[_Reuses, _Reuses]:
    """How the right and the left projection serve their modes, from the split outwards."""
    right = _reuses(modes[:split], (rank, *shape[:split]), modes[:split][::-1])
    return right, _reuses(modes[split:], (rank, *shape[split:]), modes[split:])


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
    """The product for each of a projection's modes, from one end to the other."""
    (values, modes), products = projection, dict[int, Array]()
    _serve(_reuses(modes, values.shape, order), values, factors, policy, products)
    return products


@lru_cache(maxsize=4096)
def _reuses(modes: Modes, shape: Shape, order: Modes) -> _Reuses:
    product = _chain(modes, shape, order[:1])
    if len(order) == 1:
        return ((order[0], product, None),)
    rest = _chain(modes, shape, order[1:])
    return (order[0], product, rest), *_reuses(rest.modes, rest.shape, order[1:])


def _serve(reuses: _Reuses, values: Array, factors: Factors, policy: str, products: Any) -> None:
    for mode, product, rest in reuses:
        if rest is None:
            products[mode] = values
        else:
            products[mode] = _follow(product, values, factors, policy)
            values = _follow(rest, values, factors, policy)
