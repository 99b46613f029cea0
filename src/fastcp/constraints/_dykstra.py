"""The update of one column in a mode whose constraints include one that the user has written.

No joint minimiser is known for such a list, so Dykstra's algorithm applies the minimisers of the
single constraints in turn. It converges for convex constraints (Dykstra 1983) and for convex
penalties (Bauschke and Combettes 2008). A list for which it does not converge is refused.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._utils.types import Array
from ._constraint import Column, Constraint
from ._own import CheckedConstraint

# Dykstra's algorithm stops when no correction changes by more than this share of the largest
# entry of the unconstrained minimiser.
_TOLERANCE = 1e-10
_MAX_CYCLES = 500

# A constraint, and the S × 1 weights of its penalty. They are zero for a hard constraint.
WeightedConstraint = tuple[Constraint, Array]


def minimise_jointly(terms: Sequence[WeightedConstraint], column: Column) -> Array:
    """A column, S × I, that satisfies all of `terms` and the bound `column.nonneg`.

    If `column.current` is feasible, the result's objective is no higher than its objective.
    """
    is_curvature_uneven = column.curvature.shape[1] > 1
    if not (is_curvature_uneven and any(_is_projection(item) for item, _ in terms)):
        return _dykstra(terms, column)

    # A user's `nearest` minimises the unweighted distance, so it needs one curvature for all
    # entries. With missing data or another loss, each entry has a curvature of its own.
    curvature = column.curvature
    pull = column.pull
    max_curvature = curvature.max(axis=1, keepdims=True)

    def objective(x: Array) -> Array:
        penalties = (weight[:, 0] * item.penalty(x) for item, weight in terms if item.degree)
        return ((curvature * x / 2 - pull) * x).sum(axis=1) + sum(penalties)

    # Projecting the unconstrained minimiser is exact if the constraint acts on each entry alone.
    scaled_pull = max_curvature * pull / curvature
    guess = _dykstra(terms, column._replace(curvature=max_curvature, pull=scaled_pull))
    is_guess_better = objective(guess) < objective(column.current)
    base = np.where(is_guess_better[:, None], guess, column.current)

    # One step of majorisation-minimisation: the quadratic of the largest curvature that touches
    # the objective at `base` lies above it, so minimising that cannot raise the objective.
    majorant_pull = pull + (max_curvature - curvature) * base
    return _dykstra(terms, column._replace(curvature=max_curvature, pull=majorant_pull))


def _is_projection(item: Constraint) -> bool:
    return isinstance(item, CheckedConstraint) and item.is_projection


def _dykstra(terms: Sequence[WeightedConstraint], column: Column) -> Array:
    """Cycle through the constraints, first adding back what each one removed in the last cycle."""
    # Hard constraints come last, so that the result satisfies them exactly.
    terms = sorted(terms, key=lambda term: not term[0].degree)
    is_single = len(terms) == 1 and not column.nonneg
    x = column.pull / column.curvature
    tolerance = _TOLERANCE * np.abs(x).max()
    # One correction for each term, and a last one for the bound at zero.
    corrections = np.zeros((len(terms) + 1, *x.shape))
    for _ in range(_MAX_CYCLES):
        old_corrections = corrections.copy()
        if column.nonneg:
            shifted = x + corrections[-1]
            x = np.maximum(shifted, 0)
            corrections[-1] = shifted - x
        for index, (item, weight) in enumerate(terms):
            shifted = x + corrections[index]
            x = item.minimise(column._replace(pull=column.curvature * shifted, weight=weight))
            corrections[index] = shifted - x
        if is_single or np.abs(corrections - old_corrections).max() <= tolerance:
            return np.maximum(x, 0) if column.nonneg else x

    names = [repr(item) for item, _ in terms]
    if column.nonneg:
        names.append("NonNegative()")
    raise ValueError(
        f"constraints {' and '.join(names)} cannot be combined on one mode, since taking them in "
        "turns does not settle: write one class that does all of it"
    )
