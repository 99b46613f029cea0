"""A formula over a matrix of entries, and both projections of what it gives, in one read.

The model is the product of two thin matrices, R × P and R × Q. `compiled/entrywise.py` does the
same in strips that stay in the first-level cache. All arithmetic is in double precision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.buffers import temporary
from .._utils.types import Array
from .choice import uses_compiled
from .formulas import LEASTS, LOSSES, WEIGHTS, Formula

Pair = tuple[Array, Array]

# Entries that go through a formula together. Its temporaries then stay in cache, and are small
# enough for the C library to keep their memory.
_BATCH = 2**13


class Projected(NamedTuple):
    """For the matrix D of weighted derivatives, or of whatever else the formula gives."""

    # operands[1] @ D.T and operands[0] @ D, or None if they were not asked for.
    by_row: Array | None
    by_column: Array | None
    # For a loss: the weighted sum of the excess, and the plain one of (y − expected)².
    excess: float = 0.0
    squares: float = 0.0


def is_compiled(policy: str, formula: Formula) -> bool:
    known = formula.function in LOSSES + WEIGHTS and formula.added in (None, *LEASTS)
    return known and uses_compiled(policy, np.dtype(float))


def project_formula(
    policy: str,
    formula: Formula,
    matrix: Array,
    weights: Array | None,
    model: Pair,
    operands: Pair,
    wanted: tuple[bool, bool],
) -> Projected:
    """`weights` are flags or doubles. `wanted` tells which of the two projections are needed."""
    if is_compiled(policy, formula):
        from .compiled import entrywise

        return Projected(
            *entrywise.project_formula(formula, matrix, weights, model, operands, wanted)
        )
    # The model's values, which the formula's then replace.
    terms = np.matmul(model[0].T, model[1], out=temporary(matrix.shape))
    flat_weights = None if weights is None else weights.reshape(-1)
    excess, squares = apply_formula(formula, matrix.reshape(-1), flat_weights, terms.reshape(-1))
    by_row = operands[1] @ terms.T if wanted[0] else None
    by_column = operands[0] @ terms if wanted[1] else None
    return Projected(by_row, by_column, excess, squares)


def apply_formula(
    formula: Formula, values: Array, weights: Array | None, model: Array
) -> tuple[float, float]:
    """Replace a vector of the model's values by the formula's, and give the two sums of a loss."""
    excess = squares = 0.0
    for start in range(0, len(values), _BATCH):
        batch = slice(start, start + _BATCH)
        some_weights = None if weights is None else weights[batch]
        parts, terms, errors = evaluate(formula, values[batch], some_weights, model[batch])
        if parts is not None and errors is not None:
            excess += float(parts.sum())
            squares += float(errors @ errors)
        model[batch] = terms
    return excess, squares


def evaluate(
    formula: Formula, values: Array, weights: Array | None, model: Array
) -> tuple[Array | None, Array, Array | None]:
    """The weighted excess and derivative, and y − expected: all zero where the weight is.

    A formula that is not a loss gives only the second.
    """
    y = np.asarray(values, float)
    with np.errstate(all="ignore"):
        found = formula.function(y, model, formula.parameter)
        excess, terms, expected = found if formula.is_loss else (None, found, None)
        if formula.added is not None:
            excess = excess + formula.added(y, formula.parameter)
        errors = None if expected is None else y - expected
        if weights is None:
            return excess, terms, errors
        observed = weights if weights.dtype == np.bool_ else weights > 0

        def weighted(part: Array) -> Array:
            # A formula need not be finite in the holes.
            return np.where(observed, part if weights is observed else part * weights, 0.0)

        if excess is None or errors is None:
            return None, weighted(terms), None
        return weighted(excess), weighted(terms), np.where(observed, errors, 0.0)
