"""Apply a formula to each entry of a matrix, and multiply the result from both sides.

This is the pass over the data for a general loss: the formula gives the derivative by each entry
of the model, and the two products lead to the gradients of the factors. `compiled/entrywise.py`
is the compiled twin. All arithmetic is in double precision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.buffers import temporary
from .._utils.types import Array
from .choice import uses_compiled
from .formulas import ENTRY_WEIGHTS, LOSSES, MINIMA, Formula

Pair = tuple[Array, Array]

# A formula is evaluated on this many entries at a time. Its temporaries then stay in cache, and
# are small enough for malloc to reuse their memory.
_BATCH_SIZE = 2**13


class Projected(NamedTuple):
    """The products of D, the P × Q matrix of a formula's weighted values.

    For a loss, D holds the derivatives.
    """

    # operands[1] @ D.T and operands[0] @ D, or None if they were not asked for.
    by_row: Array | None
    by_column: Array | None
    # For a loss: the weighted sum of the excess loss, and the unweighted sum of (y − expected)².
    excess: float = 0.0
    squares: float = 0.0


def is_compiled(policy: str, formula: Formula) -> bool:
    """Whether the compiled kernel is in use and has a twin of this formula."""
    has_twin = formula.function in LOSSES + ENTRY_WEIGHTS and formula.added in (None, *MINIMA)
    return has_twin and uses_compiled(policy, np.dtype(float))


def project_formula(
    policy: str,
    formula: Formula,
    matrix: Array,
    weights: Array | None,
    model: Pair,
    operands: Pair,
    wanted: tuple[bool, bool],
) -> Projected:
    """Evaluate a formula on P × Q data and their model, and multiply the result by the operands.

    `model` and `operands` are each a pair of matrices with P and Q columns, and the model's values
    are model[0].T @ model[1]. `weights` is a P × Q mask, P × Q doubles or None. `wanted` tells
    whether `by_row` and `by_column` are needed.
    """
    if is_compiled(policy, formula):
        from .compiled import entrywise

        return Projected(
            *entrywise.project_formula(formula, matrix, weights, model, operands, wanted)
        )
    # `terms` holds the model's values at first, and the formula's after `apply_formula`.
    terms = np.matmul(model[0].T, model[1], out=temporary(matrix.shape))
    flat_weights = None if weights is None else weights.reshape(-1)
    excess, squares = apply_formula(formula, matrix.reshape(-1), flat_weights, terms.reshape(-1))
    by_row = operands[1] @ terms.T if wanted[0] else None
    by_column = operands[0] @ terms if wanted[1] else None
    return Projected(by_row, by_column, excess, squares)


def apply_formula(
    formula: Formula, values: Array, weights: Array | None, model: Array
) -> tuple[float, float]:
    """Overwrite the vector `model` with the formula's weighted values.

    Returns the `excess` and `squares` of `Projected`, which are 0 unless the formula is a loss.
    """
    excess = squares = 0.0
    for start in range(0, len(values), _BATCH_SIZE):
        batch = slice(start, start + _BATCH_SIZE)
        batch_weights = None if weights is None else weights[batch]
        excesses, terms, residuals = evaluate(formula, values[batch], batch_weights, model[batch])
        if excesses is not None and residuals is not None:
            excess += float(excesses.sum())
            squares += float(residuals @ residuals)
        model[batch] = terms
    return excess, squares


def evaluate(
    formula: Formula, values: Array, weights: Array | None, model: Array
) -> tuple[Array | None, Array, Array | None]:
    """For each entry: the weighted excess loss, the weighted derivative, and y − expected.

    All three are zero where the weight is zero. A formula that is not a loss gives its weighted
    value in the second place, and None in the others.
    """
    y = np.asarray(values, float)
    with np.errstate(all="ignore"):
        if formula.is_loss:
            excess, terms, expected = formula.function(y, model, formula.parameter)
        else:
            excess = expected = None
            terms = formula.function(y, model, formula.parameter)
        if formula.added is not None:
            excess = excess + formula.added(y, formula.parameter)
        residuals = None if expected is None else y - expected
        if weights is None:
            return excess, terms, residuals
        is_mask = weights.dtype == np.bool_
        observed = weights if is_mask else weights > 0

        def weighted(part: Array) -> Array:
            # A formula may be NaN in the holes, which a weight of zero would not clear.
            return np.where(observed, part if is_mask else part * weights, 0.0)

        if excess is None or residuals is None:
            return None, weighted(terms), None
        return weighted(excess), weighted(terms), np.where(observed, residuals, 0.0)
