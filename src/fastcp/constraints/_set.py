"""Everything that bounds or penalises the factors of a fit: the ridge and each mode's constraints.

A penalty on mode n is strength · Σ w**degree · penalty(a), for the unit columns a of that mode and
the weights w. Solvers keep the weights inside the factors, so for a column x of mode n the term is

    strength · penalty(x) · Π ‖column of mode m‖**degree,  over all modes m ≠ n.

A penalty on one mode therefore also acts on the lengths of the columns in every other mode.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._kernels.updates import Steps
from .._utils.algebra import add_to_diagonal, hadamard, inner, row_norms
from .._utils.memo import Memo
from .._utils.types import Array, Modes, RowList, Rows
from ._constraint import MIN_NORM, Constraint
from ._mode import ModeConstraints
from ._non_negative import NonNegative

# A ridge that is too small to show in the objective. Without it, the next mode would make up for a
# component that a constraint has nearly removed, and overflow single precision.
_TINY_RIDGE = 1e-18
# A scaled strength is capped here to prevent overflow. Far weaker ones already make the model zero.
_MAX_STRENGTH = 1e30
# Under a constraint, the factors are balanced once the squared norm of a column exceeds this.
_MAX_SQUARED_NORM = 1e8


class Ridge(NamedTuple):
    """The penalty ½ · strength · Σ‖X‖², summed over the factors X of some modes."""

    strength: float = 0.0
    modes: Modes = ()

    def twice_penalty(self, factors: Rows) -> float:
        return self.strength * sum(inner(factors[mode], factors[mode]) for mode in self.modes)


class ConstraintSet:
    """The ridge and the constraints of all modes, for the scaled problem that solvers work on.

    A model of norm 1 in that problem has the norm `unit` in the user's units, and an objective of 1
    there is unit² / `gain`. The penalties' strengths are in the user's units, and are converted
    with these two numbers. The ridge is already scaled.

    Factors are stacked for S starts, S × R × I, except in `nearest` and `with_known_matched`.

    Attributes
    ----------
    nonneg
        The modes that are bounded at zero.
    tied
        The modes that have a constraint or a penalty other than that bound.
    is_simple
        Whether no mode has one, so that every update is plain or non-negative least squares.
    shrinks
        Whether a ridge or a penalty pulls the model towards zero.
    is_entrywise
        Whether any mode is constrained at all. Constraints concern a factor's own entries, and
        cannot be applied to its coordinates in a compressed basis.
    """

    def __init__(
        self,
        modes: Mapping[int, ModeConstraints],
        ridge: Ridge | None = None,
        unit: float = 1.0,
        gain: float = 1.0,
    ) -> None:
        self.modes = dict(modes)
        self.ridge = ridge or Ridge()
        self._unit = unit
        self._gain = gain
        self._memo = Memo()
        self._penalties = [
            (mode, item) for mode, group in modes.items() for item in group.penalties
        ]
        self.nonneg = tuple(sorted(mode for mode, group in modes.items() if group.nonneg))
        self.tied = tuple(mode for mode, group in modes.items() if not group.is_simple)
        self.is_simple = not self.tied
        self.shrinks = bool(self.ridge.strength or self._penalties)
        self.is_entrywise = bool(self.nonneg) or not self.is_simple

    def with_ridge(self, strength: float) -> ConstraintSet:
        ridge = self.ridge._replace(strength=strength)
        return ConstraintSet(self.modes, ridge, self._unit, self._gain)

    def for_norm(self, norm: float) -> ConstraintSet:
        """The equivalent constraints for least squares on data that are divided by `norm`."""
        strength = self.ridge.strength * norm ** (2 / len(self.ridge.modes) - 2)
        return ConstraintSet(self.modes, self.ridge._replace(strength=strength), self._unit * norm)

    def relaxed(self) -> ConstraintSet:
        """The bounds at zero alone, without the ridge or any other constraint."""
        bounds = {mode: ModeConstraints(mode, [NonNegative()]) for mode in self.nonneg}
        return ConstraintSet(bounds, self.ridge._replace(strength=0.0))

    def with_known_matched(self, rows: Rows) -> ConstraintSet:
        """A copy that assigns each known column to the most similar component of one model."""
        modes = dict(self.modes)
        for mode, group in self.modes.items():
            if group.pinned is not None:
                modes[mode] = copy.copy(group)
                modes[mode].pinned_components = _greedy_matching(group.pinned_cosines(rows[mode]))
        return ConstraintSet(modes, self.ridge, self._unit, self._gain)

    def is_symmetric(self, mode: int) -> bool:
        """Whether a component may change its sign in this mode."""
        return mode not in self.modes or self.modes[mode].symmetric

    def twice_penalties(self, factors: Rows) -> list[float]:
        """For each start, twice the sum of the ridge and the penalties.

        Solvers minimise twice the user's objective, such as ‖Y − Ŷ‖² without the ½.
        """
        n_starts = len(factors[0])
        totals = [0.0] * n_starts
        if self.ridge.strength:
            for start in range(n_starts):
                totals[start] = self.ridge.twice_penalty([factor[start] for factor in factors])
        for mode, item in self._penalties:
            terms = self._penalty(mode, item, factors) * self._weights(item, factors, (mode,))
            for start, row in enumerate(terms.tolist()):
                totals[start] += 2 * sum(row)
        return totals

    def needs_balancing(self, factors: Rows) -> bool:
        """Whether each component should be rescaled to have the same length in all free modes.

        Balancing minimises a ridge, and stops a component that a constraint shrinks in one mode
        from growing without bound in another. It is otherwise avoided, since it invalidates the
        cached projections of the tensor.
        """
        if self.ridge.strength or self.is_simple:
            return self.shrinks
        return any(
            self._squared_norms(mode, factors).max() > _MAX_SQUARED_NORM
            for mode in self.ridge.modes
        )

    def _penalty(self, mode: int, item: Constraint, factors: Rows) -> Array:
        """`item.penalty` of each column of a mode, S × R. It is cached until the factor changes."""
        return self._memo.get((mode, id(item)), (factors[mode],), item.penalty, factors[mode])

    def _squared_norms(self, mode: int, factors: Rows) -> Array:
        return self._memo.get(mode, (factors[mode],), _squared_row_norms, factors[mode])

    def _weights(self, item: Constraint, factors: Rows, skip: Modes) -> Array:
        """The scaled strength times Π ‖column‖**degree over the modes not in `skip`: S × R."""
        strength = self._gain * item.strength / self._unit ** (2 - item.degree)
        strength = min(strength, _MAX_STRENGTH)
        others = [self._squared_norms(m, factors) for m in range(len(factors)) if m not in skip]
        squares = hadamard(others) if others else np.ones(factors[0].shape[:2])
        if item.degree == 2:
            return strength * squares
        return strength * squares ** (item.degree / 2)

    def penalised_gram(self, mode: int, gram: Array, factors: Rows) -> Array:
        """The matrix Γ of a mode's normal equations, plus the ridge and other modes' penalties.

        For a column x of this mode, those penalties are multiples of ‖x‖² or of ‖x‖. The first kind
        adds to the diagonal of Γ. The second is majorised by the quadratic that touches it at the
        present factor, so the update still cannot raise the objective.
        """
        if self.is_simple and not self.shrinks:
            return gram
        shift: float | Array = self.ridge.strength
        if not self.is_simple:
            shift += _TINY_RIDGE
        for other, item in self._penalties:
            if other == mode:
                continue
            penalty = self._penalty(other, item, factors)
            term = penalty * self._weights(item, factors, (mode, other))
            if item.degree != 2:
                squares = np.maximum(self._squared_norms(mode, factors), 1e-120)
                term *= squares ** (item.degree / 2 - 1)
            shift = shift + item.degree * term
        return add_to_diagonal(gram, shift)

    def update(
        self, steps: Steps, mode: int, gram: Array, rhs: Array, factors: Rows
    ) -> Array | None:
        """The constrained update of a factor, or None if the mode needs plain least squares.

        `gram` must come from `penalised_gram`.
        """
        group = self.modes.get(mode)
        if group is None:
            return None
        if group.is_simple:
            return steps.solve_nonneg(gram, rhs, factors[mode]) if group.nonneg else None
        weights = {item: self._weights(item, factors, (mode,)) for item in group.penalties}
        return group.update(steps, gram, rhs, factors[mode], weights)

    def after_extrapolation(
        self, steps: Steps, mode: int, extrapolated: Array, updated: Array
    ) -> Array:
        """Make a factor that was extrapolated beyond `updated` feasible again."""
        group = self.modes.get(mode)
        if group is None:
            return extrapolated
        return group.after_extrapolation(steps, extrapolated, updated)

    def nearest(self, steps: Steps, factors: Rows, free: Modes) -> RowList:
        """A feasible model near the given one, which must satisfy the bounds at zero already.

        Only the `free` modes are changed.
        """
        factors = list(factors)
        groups = {mode: self.modes[mode] for mode in self.tied if mode in free}
        pinning = {mode: group for mode, group in groups.items() if group.pinned is not None}
        # A fixed factor determines the order of the components.
        if pinning and len(free) == len(factors):
            factors = _ordered_for_known_columns(factors, pinning)

        signs = np.ones((len(factors[0]), 1))
        for mode, group in groups.items():
            factor = factors[mode]
            projected = group.nearest(steps, factor).copy()
            if not (group.symmetric or group.nonneg):
                # The negative of a column may be closer to feasible, as under `Monotone`.
                negated = group.nearest(steps, -factor)
                sign = np.where(row_norms(negated) > row_norms(projected), -1.0, 1.0)[:, None]
                if group.pinned is not None:
                    overlaps = np.add.reduce(factor[group.pinned_components] * group.pinned, 1)
                    sign[group.pinned_components, 0] = np.where(overlaps < 0, -1.0, 1.0)
                projected = np.where(sign < 0, negated, projected)
                signs = signs * sign
            if group.pinned is not None:
                lengths = np.maximum(row_norms(factor[group.pinned_components]), MIN_NORM)
                projected[group.pinned_components] = group.pinned * lengths[:, None]
            factors[mode] = projected

        # Another mode makes up for the changes of sign. If none may, the solver has to refit the
        # components that were negated.
        symmetric = [mode for mode in free if self.is_symmetric(mode)]
        if symmetric:
            factors[symmetric[0]] = factors[symmetric[0]] * signs
        return factors


def _squared_row_norms(factor: Array) -> Array:
    return np.add.reduce(factor * factor, -1)


def _ordered_for_known_columns(factors: RowList, pinning: Mapping[int, ModeConstraints]) -> RowList:
    """Permute the components, so that each known column replaces the one that is most like it."""
    rank = len(factors[0])
    similarity = np.zeros((rank, rank))
    for mode, group in pinning.items():
        similarity[group.pinned_components] += group.pinned_cosines(factors[mode])
    order = _greedy_matching(similarity)
    return [factor[order] for factor in factors]


def _greedy_matching(similarity: Array) -> Array:
    """A different column for each row of a non-negative matrix, taking large entries first."""
    remaining = similarity.copy()
    columns = np.zeros(len(similarity), int)
    for _ in range(len(columns)):
        row, column = np.unravel_index(remaining.argmax(), remaining.shape)
        columns[row] = column
        remaining[row] = -1
        remaining[:, column] = -1
    return columns
