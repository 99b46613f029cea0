"""Resolves the sign indeterminacy of a coupled model's factors and weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._utils.algebra import peak_phases
from .._utils.types import Array, Modes, RowList
from .layout import Layout


def with_standard_signs(layout: Layout, factors: RowList, weights: Array) -> tuple[RowList, Array]:
    """Return equivalent factors and weights, with positive weights wherever the modes allow.

    `factors` are those of the modes, and `weights` is blocks × R. As in `cp`, each component's
    largest loading is positive, except in the first modes, which take the signs of the weights.
    """
    # Modes × R: the signs that would make every largest loading positive.
    signs = np.array([peak_phases(factor)[:, 0] for factor in factors])
    for r in range(weights.shape[1]):
        signed_weights = weights[:, r] * products_by_block(layout.block_modes, signs[:, r])
        signs[_modes_to_negate(layout, signed_weights), r] *= -1
    factors = [factor * signs[mode, :, None] for mode, factor in enumerate(factors)]
    # Adding zero turns a negative zero into a plain one.
    return factors, weights * products_by_block(layout.block_modes, signs) + 0.0


def products_by_block(block_modes: Sequence[Modes], scales: Array) -> Array:
    """Return for each block the product of the `scales` of the modes of its axes.

    `scales` has a first axis over the modes, and the result has one over the blocks.
    """
    return np.array([scales[list(modes)].prod(axis=0) for modes in block_modes])


def _modes_to_negate(layout: Layout, weights: Array) -> list[int]:
    """Return the modes whose negation makes one component's weights positive, if that is possible.

    Each block gives a linear equation modulo 2: the number of its negated axes must be odd if its
    weight is negative, and even if it is positive. The system is solved by Gaussian elimination.
    Blocks enter by falling magnitude of their weight, and an equation that contradicts the earlier
    ones is dropped, so the larger weights have priority.
    """
    # Each equation is the set of its unknowns and its right-hand side. It is stored under its
    # pivot, which is the lowest of those modes.
    equations: dict[int, tuple[set[int], bool]] = {}
    by_magnitude = np.argsort(-np.abs(weights), kind="stable")
    for block_index in by_magnitude[: np.count_nonzero(weights)]:
        modes = layout.block_modes[block_index]
        # A mode that occurs an even number of times cancels, and a non-negative one cannot change.
        unknowns = {mode for mode in modes if modes.count(mode) % 2 and mode not in layout.nonneg}
        is_odd = bool(weights[block_index] < 0)
        while unknowns and min(unknowns) in equations:
            earlier_unknowns, earlier_is_odd = equations[min(unknowns)]
            unknowns = unknowns ^ earlier_unknowns
            is_odd ^= earlier_is_odd
        if unknowns:
            equations[min(unknowns)] = (unknowns, is_odd)

    # Back substitution, in which the modes that are no pivot keep their sign.
    negated: set[int] = set()
    for pivot in sorted(equations, reverse=True):
        unknowns, needs_odd = equations[pivot]
        is_odd = len(unknowns & negated) % 2 == 1
        if is_odd != needs_odd:
            negated.add(pivot)
    return sorted(negated)
