"""All the constraints of one mode, and the update of that mode's factor under them.

A factor is stored by rows, so what users call a column is a row here. Shapes are given for S
starts, rank R and a mode of length I. Γ is the matrix of the mode's normal equations: S × R × R,
or S × R × R × I if each index has its own.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._kernels.columns import COLUMN_PASSES, PROXIMAL_WEIGHT
from .._kernels.constants import MIN_DIAGONAL
from .._kernels.updates import Steps
from .._utils.algebra import gram_diagonal, row_norms
from .._utils.types import Array
from ._constraint import MIN_NORM, Column, Constraint
from ._dykstra import WeightedConstraint, minimise_jointly
from ._own import CheckedConstraint, for_solvers

# An update leaves a known column at least this share of its length. At zero it would lose its
# direction.
_MIN_KEPT_SHARE = 0.01


class ModeConstraints:
    """The constraints of one mode. Raises ValueError for a list that has no exact update.

    Attributes
    ----------
    items
        The constraints as the user gave them, without repeats of a hard constraint.
    penalties
        The penalties of non-zero strength, with those of one built-in class merged.
    nonneg, symmetric
        Whether some constraint forbids negative entries, and whether all allow a change of sign.
    pinned, pinned_components
        The K × I unit directions of a `Known` constraint or None, and the component of each.
    is_simple
        Whether the update is plain or non-negative least squares.
    """

    def __init__(self, mode: int, items: Sequence[Constraint], size: int = 0) -> None:
        """`size` is the length of the mode, which is needed to test a user's own constraints."""
        self.items = tuple(_without_repeats(items))
        merged = _with_summed_strengths([for_solvers(item, size) for item in self.items])
        active = [item for item in merged if item.strength or not item.degree]
        self.nonneg = any(item.nonneg for item in active)
        self.symmetric = all(item.symmetric for item in active)
        self.penalties = [item for item in active if item.degree]

        # On non-negative columns the L1 penalty is linear, so it only shifts the right-hand side.
        self._linear = [item for item in active if self.nonneg and item.is_sum_if_nonneg]
        updating = [item for item in active if item.has_own_update and item not in self._linear]
        pinning = [item for item in active if item.pinned is not None]
        _check_combination(mode, active, updating, pinning)

        # The constraints whose minimisers are combined by Dykstra's algorithm. Without a user's
        # own among them there is at most one, `_updater`, and it is used directly.
        has_own = any(isinstance(item, CheckedConstraint) for item in updating)
        self._joint = updating if has_own else []
        self._updater = updating[0] if updating else None
        self._shaping = (*self._linear, *updating)
        self.pinned = pinning[0].pinned if pinning else None
        self.pinned_components = np.arange(0 if self.pinned is None else len(self.pinned))
        self.is_simple = not (updating or pinning or self._linear)

    def update(
        self,
        steps: Steps,
        gram: Array,
        rhs: Array,
        current: Array,
        weights: dict[Constraint, Array],
    ) -> Array:
        """A feasible factor, S × R × I, whose objective is no higher than that of `current`.

        `weights` holds the S × R multipliers of each penalty, one for each component.
        """
        updater = self._updater
        if updater is not None:
            factor = updater.update(gram, rhs, current)
            if factor is not None:
                return factor

        for item in self._linear:
            rhs = rhs - weights[item][..., None]
        if updater in weights:
            weight = weights[updater][..., None]
        else:
            weight = np.zeros(current.shape[:2])[..., None]

        if self.pinned is None and not self._joint:
            factor = self._update_in_kernel(steps, gram, rhs, weight, current)
            if factor is not None:
                return factor
        return self._update_by_columns(steps, gram, rhs, current, weight, weights)

    def _update_in_kernel(
        self, steps: Steps, gram: Array, rhs: Array, weight: Array, current: Array
    ) -> Array | None:
        """The compiled twin of `_update_by_columns`, or None if there is none for this case."""
        updater = self._updater
        if updater is None:
            # Soft thresholding with a weight of zero is least squares.
            return steps.fit_factor("shrunk", self.nonneg, gram, rhs, weight, current, None)
        if updater.loop is None:
            return None
        spacing = updater._leans
        return steps.fit_factor(updater.loop, self.nonneg, gram, rhs, weight, current, spacing)

    def _update_by_columns(
        self,
        steps: Steps,
        gram: Array,
        rhs: Array,
        current: Array,
        weight: Array,
        weights: dict[Constraint, Array],
    ) -> Array:
        """Block coordinate descent: set each column in turn to its minimiser, as HALS does."""
        n_starts, rank, _ = current.shape
        diagonal = gram_diagonal(gram, rhs)
        # A small proximal term keeps the curvature positive at indices that have no data.
        proximal = PROXIMAL_WEIGHT * np.maximum.reduce(diagonal, 2, keepdims=True) + MIN_DIAGONAL
        curvature = diagonal + proximal
        # The linear term of column r is its right-hand side less row r of `coupling` times the
        # factor.
        coupling = gram.copy()
        coupling.reshape(n_starts, rank * rank, -1)[:, :: rank + 1] -= curvature
        is_gram_shared = gram.ndim == 3
        known: dict[int, Array] = {}
        if self.pinned is not None:
            known = dict(zip(self.pinned_components.tolist(), self.pinned, strict=True))

        factor = current.copy()
        for _ in range(COLUMN_PASSES):
            for r in range(rank):
                if is_gram_shared:
                    coupled = (coupling[:, r, None] @ factor)[:, 0]
                else:
                    coupled = np.add.reduce(coupling[:, r] * factor, 1)
                pull = rhs[:, r] - coupled
                column = Column(
                    curvature[:, r], pull, weight[:, r], factor[:, r], self.nonneg, steps
                )
                if r in known:
                    factor[:, r] = _best_multiple(known[r], column, self._terms(r, column, weights))
                elif self._joint:
                    factor[:, r] = minimise_jointly(self._terms(r, column, weights), column)
                else:
                    factor[:, r] = self._minimise(column)
        return factor

    def _terms(
        self, r: int, column: Column, weights: dict[Constraint, Array]
    ) -> list[WeightedConstraint]:
        """The constraints that have a minimiser, each with its weights for component `r`."""
        if self._joint:
            return [
                (item, weights[item][:, r, None] if item.degree else 0 * column.weight)
                for item in self._joint
            ]
        return [(self._updater, column.weight)] if self._updater else []

    def _minimise(self, column: Column) -> Array:
        if self._updater is not None:
            return self._updater.minimise(column)
        if self.nonneg:
            return np.maximum(column.pull, 0) / column.curvature
        return column.pull / column.curvature

    def after_extrapolation(self, steps: Steps, extrapolated: Array, updated: Array) -> Array:
        """Make an extrapolated factor feasible again. The array may be changed in place.

        `updated` is the feasible factor from which it was extrapolated.
        """
        for item in self._shaping:
            if isinstance(item, CheckedConstraint):
                continue
            repaired = item.after_push(extrapolated, updated)
            extrapolated = self.nearest(steps, extrapolated) if repaired is None else repaired
        if self._joint:
            extrapolated = self.nearest(steps, extrapolated)
        if self.nonneg:
            np.maximum(extrapolated, 0, out=extrapolated)
        if self.pinned is not None:
            extrapolated[:, self.pinned_components] = updated[:, self.pinned_components]
        return extrapolated

    def nearest(self, steps: Steps, rows: Array) -> Array:
        """The projection of a factor onto the hard constraints, ignoring known columns."""
        hard = [item for item in self._shaping if not item.degree]
        if not hard:
            return np.maximum(rows, 0) if self.nonneg else rows
        if not hard[0].takes_bound:
            # `Orthogonal` couples the columns, and its `after_push` projects the whole factor.
            return hard[0].after_push(rows, rows)  # type: ignore[return-value]

        # With a curvature of 1 and no penalty, the minimiser of a `Column` is the projection.
        flat = rows.reshape(-1, rows.shape[-1])
        ones = np.ones((len(flat), 1))
        column = Column(ones, flat, 0 * ones, flat, self.nonneg, steps)
        if self._joint:
            projected = minimise_jointly([(item, 0 * ones) for item in hard], column)
        else:
            projected = hard[0].minimise(column)
        return projected.reshape(rows.shape)

    def holds_for(self, steps: Steps, rows: Array) -> bool:
        """Whether components satisfy the hard constraints to six digits, and the bound exactly."""
        distances = row_norms(self.nearest(steps, rows) - rows)
        if self.nonneg and rows.min() < 0:
            return False
        return bool((distances <= 1e-6 * row_norms(rows)).all())

    def pinned_cosines(self, rows: Array) -> Array:
        """The absolute cosine of each known column with each row of an R × I factor: K × R."""
        assert self.pinned is not None
        return np.abs(self.pinned @ rows.T) / np.maximum(row_norms(rows), MIN_NORM)


def _without_repeats(items: Sequence[Constraint]) -> list[Constraint]:
    """Drop each hard constraint that equals an earlier one. A repeated penalty counts twice."""
    kept = []
    for index, item in enumerate(items):
        # A user's class may be a dataclass, whose own == fails on attributes that are arrays.
        if item.degree or not any(Constraint.__eq__(item, other) for other in items[:index]):
            kept.append(item)
    return kept


def _with_summed_strengths(items: Sequence[Constraint]) -> list[Constraint]:
    """The hard constraints, then the penalties, with those of one built-in class merged."""
    hard = []
    penalties: dict[Any, Constraint] = {}
    for item in items:
        if not item.degree:
            hard.append(item)
            continue
        # Two penalties of a user's class may differ in more than their strength.
        key = item if isinstance(item, CheckedConstraint) else type(item)
        if key in penalties:
            strength = penalties[key].strength + item.strength
            item = copy.copy(item)
            vars(item)["strength"] = strength
        penalties[key] = item
    return hard + list(penalties.values())


def _check_combination(
    mode: int, active: list[Constraint], updating: list[Constraint], pinning: list[Constraint]
) -> None:
    """Refuse a list of `active` constraints for which no exact update is known.

    `updating` are those that need a minimiser of their own, and `pinning` those with known columns.
    """
    built_in = [item for item in updating if not isinstance(item, CheckedConstraint)]
    needs_mode_alone = any(not item.takes_bound for item in updating)
    if len(built_in) > 1:
        clashing = built_in
    elif len(pinning) > 1:
        clashing = pinning
    elif needs_mode_alone and len(active) > 1:
        clashing = active
    else:
        return
    hint = ""
    if not needs_mode_alone and any(item.is_sum_if_nonneg for item in clashing):
        hint = "; L1 combines with others if the mode is also NonNegative()"
    raise ValueError(
        f"constraints {' and '.join(map(repr, clashing))} cannot be combined on mode {mode}, "
        f"since no exact update is known for them together{hint}"
    )


def _best_multiple(direction: Array, column: Column, terms: Sequence[WeightedConstraint]) -> Array:
    """The positive multiple of a unit direction that minimises a column's objective: S × I."""
    # For the multiple t, the objective is ½ · quadratic · t² − linear · t.
    linear = column.pull @ direction
    quadratic = np.add.reduce(column.curvature * direction**2, 1)
    for item, weight in terms:
        if not item.degree:
            continue
        cost = weight[:, 0] * item.penalty(direction)
        if item.degree == 1:
            linear = linear - cost
        else:
            quadratic = quadratic + 2 * cost
    min_length = np.maximum(_MIN_KEPT_SHARE * (column.current @ direction), MIN_NORM)
    return np.maximum(linear / quadratic, min_length)[:, None] * direction
