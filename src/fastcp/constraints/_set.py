"""All that bounds or penalises the factors of a fit: the ridge, and each mode's constraints."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._kernels.updates import Steps
from .._utils.algebra import add_to_diagonal, hadamard, inner, row_norms
from .._utils.memo import Memo
from .._utils.types import Array, Modes, RowList, Rows
from ._constraint import Constraint
from ._mode import ModeConstraints
from ._non_negative import NonNegative

# A ridge too small to show in the objective. Without it, the next mode would make up for a
# component that a constraint has nearly removed, and overflow single precision.
_TRACE = 1e-18


class Ridge(NamedTuple):
    """½ · strength · Σ‖X‖² over some modes."""

    strength: float = 0.0
    modes: Modes = ()

    def twice(self, factors: Rows) -> float:
        return self.strength * sum(inner(factors[m], factors[m]) for m in self.modes)


class ConstraintSet:
    """For a problem in which a model of norm 1 has the norm `unit` in the user's units, and a
    value of 1 is unit² / `gain`. The ridge is given for that problem.

    Factors are by rows. Several starts stack to S × R × I.
    """

    def __init__(
        self,
        modes: Mapping[int, ModeConstraints],
        ridge: Ridge | None = None,
        unit: float = 1.0,
        gain: float = 1.0,
    ) -> None:
        ridge = ridge or Ridge()
        self.modes, self.ridge, self._unit, self._gain = dict(modes), ridge, unit, gain
        self._memo = Memo()
        self.nonneg = tuple(sorted(mode for mode, group in modes.items() if group.nonneg))
        self._penalties = [(m, item) for m, group in modes.items() for item in group.penalties]
        # The modes with more than a bound at zero. Without any, only a ridge can shrink the model.
        self.tied = tuple(mode for mode, group in modes.items() if not group.is_simple)
        self.is_simple = not self.tied
        # Whether anything pulls the model towards zero.
        self.shrinks = bool(ridge.strength or self._penalties)
        # Whether anything depends on the single entries of a factor, so that it must keep them.
        self.is_entrywise = bool(self.nonneg) or not self.is_simple

    def with_ridge(self, strength: float) -> ConstraintSet:
        return ConstraintSet(
            self.modes, self.ridge._replace(strength=strength), self._unit, self._gain
        )

    def for_norm(self, norm: float) -> ConstraintSet:
        """For data of this norm, divided by it."""
        strength = self.ridge.strength * norm ** (2 / len(self.ridge.modes) - 2)
        return ConstraintSet(self.modes, self.ridge._replace(strength=strength), self._unit * norm)

    def relaxed(self) -> ConstraintSet:
        """With only the bounds at zero."""
        bounds = {mode: ModeConstraints(mode, [NonNegative()]) for mode in self.nonneg}
        return ConstraintSet(bounds, self.ridge._replace(strength=0.0))

    def with_places_from(self, rows: Rows) -> ConstraintSet:
        """With each pinned direction given to the component of `rows` that is most like it."""
        modes = dict(self.modes)
        for mode, group in self.modes.items():
            if group.pinned is not None:
                modes[mode] = copy.copy(group)
                modes[mode].places = _best_pairs(group.likeness(rows[mode]))
        return ConstraintSet(modes, self.ridge, self._unit, self._gain)

    def is_symmetric(self, mode: int) -> bool:
        """Whether a component may change its sign in this mode."""
        return mode not in self.modes or self.modes[mode].symmetric

    def twice_penalties(self, factors: Rows) -> list[float]:
        """Twice the penalties of each of the stacked models: the scale of the squared error."""
        totals = [0.0] * len(factors[0])
        if self.ridge.strength:
            totals = [self.ridge.twice([x[s] for x in factors]) for s in range(len(totals))]
        for mode, item in self._penalties:
            terms = self._penalty(mode, item, factors) * self._weights(item, factors, (mode,))
            totals = [
                total + 2 * sum(row) for total, row in zip(totals, terms.tolist(), strict=True)
            ]
        return totals

    def needs_balancing(self, factors: Rows) -> bool:
        """A ridge is least for balanced factors. Under a constraint, a component that shrinks
        in one mode can grow in another without bound. Balancing ends the reuse of projections."""
        if self.ridge.strength or self.is_simple:
            return self.shrinks
        return any(self._squares(mode, factors).max() > 1e8 for mode in self.ridge.modes)

    def _penalty(self, mode: int, item: Constraint, factors: Rows) -> Array:
        return self._memo.get((mode, id(item)), (factors[mode],), item.penalty, factors[mode])

    def _squares(self, mode: int, factors: Rows) -> Array:
        return self._memo.get(mode, (factors[mode],), _squared_norms, factors[mode])

    def _weights(self, item: Constraint, factors: Rows, skip: Modes) -> Array:
        """The strength, times the norms in all modes but some, to the penalty's degree."""
        # Long before this bound, the best model is zero.
        strength = min(self._gain * item.strength / self._unit ** (2 - item.degree), 1e30)
        others = [self._squares(m, factors) for m in range(len(factors)) if m not in skip]
        squares = hadamard(others) if others else np.ones(factors[0].shape[:2])
        return strength * (squares if item.degree == 2 else squares ** (item.degree / 2))

    def damped(self, mode: int, gram: Array, factors: Rows) -> Array:
        """Γ with what the ridge and the other modes' penalties add to its diagonal.

        Those penalties are multiples of ‖x‖² or of ‖x‖. The second is bounded from above by the
        parabola that touches it at the present factor, so the objective still cannot rise.
        """
        if self.is_simple and not self.shrinks:
            return gram
        extra: float | Array = self.ridge.strength + (0.0 if self.is_simple else _TRACE)
        if others := [(m, item) for m, item in self._penalties if m != mode]:
            for other, item in others:
                term = self._penalty(other, item, factors) * self._weights(
                    item, factors, (mode, other)
                )
                if item.degree != 2:
                    term *= np.maximum(self._squares(mode, factors), 1e-120) ** (
                        item.degree / 2 - 1
                    )
                extra = extra + item.degree * term
        return add_to_diagonal(gram, extra)

    def update(
        self, steps: Steps, mode: int, gram: Array, target: Array, factors: Rows
    ) -> Array | None:
        """A better factor for a `damped` Γ, or None if plain least squares gives it."""
        if (group := self.modes.get(mode)) is None:
            return None
        if group.is_simple:
            return steps.solve_nonneg(gram, target, factors[mode]) if group.nonneg else None
        weights = {item: self._weights(item, factors, (mode,)) for item in group.penalties}
        return group.update(steps, gram, target, factors[mode], weights)

    def after_push(self, steps: Steps, mode: int, pushed: Array, new: Array) -> Array:
        group = self.modes.get(mode)
        return pushed if group is None else group.after_push(steps, pushed, new)

    def nearest(self, steps: Steps, factors: Rows, free: Modes) -> RowList:
        """A model near this one that keeps every constraint. Bounds at zero must hold already."""
        factors, signs = list(factors), np.ones((len(factors[0]), 1))
        special = {m: g for m, g in self.modes.items() if m in free and not g.is_simple}
        pinning = {mode: group for mode, group in special.items() if group.pinned is not None}
        if pinning and len(free) == len(factors):
            factors = _in_order(factors, pinning)
        for mode, group in special.items():
            rows = group.nearest(steps, factors[mode]).copy()
            if not (group.symmetric or group.nonneg):
                turned = group.nearest(steps, -factors[mode])
                sign = np.where(row_norms(turned) > row_norms(rows), -1.0, 1.0)[:, None]
                if group.pinned is not None:
                    along = np.add.reduce(factors[mode][group.places] * group.pinned, 1)
                    sign[group.places, 0] = np.where(along < 0, -1.0, 1.0)
                rows, signs = np.where(sign < 0, turned, rows), signs * sign
            if group.pinned is not None:
                lengths = np.maximum(row_norms(factors[mode][group.places]), 1e-30)
                rows[group.places] = group.pinned * lengths[:, None]
            factors[mode] = rows
        # With no mode left to carry an odd sign, the component is the solver's to mend.
        if loose := [mode for mode in free if self.is_symmetric(mode)]:
            factors[loose[0]] = factors[loose[0]] * signs
        return factors


def _squared_norms(factor: Array) -> Array:
    return np.add.reduce(factor * factor, -1)


def _in_order(factors: RowList, pinning: Mapping[int, ModeConstraints]) -> RowList:
    """The components reordered so that those most like the pinned directions have their places."""
    likeness = np.zeros((len(factors[0]),) * 2)
    for mode, group in pinning.items():
        likeness[group.places] += group.likeness(factors[mode])
    order = _best_pairs(likeness)
    return [factor[order] for factor in factors]


def _best_pairs(likeness: Array) -> Array:
    """A different column for each row, taking the most alike pairs first."""
    likeness, columns = likeness.copy(), np.zeros(len(likeness), int)
    for _ in columns:
        row, column = np.unravel_index(likeness.argmax(), likeness.shape)
        columns[row], likeness[row], likeness[:, column] = column, -1, -1
    return columns
