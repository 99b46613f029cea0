"""The rule for the signs of a coupled model's factors and weights."""

from __future__ import annotations

import numpy as np

from .._utils.algebra import peak_phases
from .._utils.types import Array, RowList
from .layout import Layout


def with_standard_signs(layout: Layout, rows: RowList, weights: Array) -> tuple[RowList, Array]:
    """The same model, with as few negative weights as its names allow. `weights` is blocks × R.

    As in `cp`, each component's largest loading is positive, except in the first modes, which
    carry the signs of the blocks.
    """
    signs = np.array([peak_phases(factor)[:, 0] for factor in rows])
    for r in range(weights.shape[1]):
        turned = weights[:, r] * _of_blocks(layout, signs[:, r])
        signs[_names_to_negate(layout, turned), r] *= -1
    rows = [factor * own[:, None] for factor, own in zip(rows, signs, strict=True)]
    # Adding zero turns a negative zero into a plain one.
    return rows, weights * _of_blocks(layout, signs) + 0.0


def _of_blocks(layout: Layout, signs: Array) -> Array:
    """What these signs on the names do to each block."""
    return np.array([signs[list(own)].prod(axis=0) for own in layout.modes])


def _names_to_negate(layout: Layout, weights: Array) -> list[int]:
    """Names whose negation makes one component's weights positive, the largest above all.

    Each block gives a linear equation modulo 2. Gaussian elimination keeps each equation as the
    set of its unknowns, and leaves out one that contradicts those before it.
    """
    equations: list[tuple[set[int], bool]] = []
    for block in np.argsort(-np.abs(weights), kind="stable")[: np.count_nonzero(weights)]:
        own = layout.modes[block]
        names = {name for name in own if own.count(name) % 2 and name not in layout.nonneg}
        is_negative = bool(weights[block] < 0)
        while earlier := [x for x in equations if names and min(x[0]) == min(names)]:
            names = names ^ earlier[0][0]
            is_negative ^= earlier[0][1]
        if names:
            equations.append((names, is_negative))

    negated: set[int] = set()
    for names, is_negative in sorted(equations, key=lambda equation: -min(equation[0])):
        if len(names & negated) % 2 != is_negative:
            negated.add(min(names))
    return sorted(negated)
