"""A Newton step in one factor, under any loss, with the other factors held fixed.

The problem then separates over the indices of the mode, each with an R × R Hessian. That is the
form of the normal equations of ALS with missing data, so the updates of ALS serve here too, with
all their constraints. A step that raises the objective is tried again with a multiple of the
Hessian, which shortens it, so the objective never rises.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._utils.algebra import apply_gram, gram_diagonal
from .._utils.types import Array, Modes, RowList, Rows
from ._criteria import Deviance, Evaluation

# (mode, Γ, right-hand side, factors) -> the mode's new factor. Every array has a leading axis of
# length 1, for the one start.
Update = Callable[[int, Array, Array, RowList], Array]

_MAX_TRIES = 12
# The `damping` of `Deviance.curvatures`.
_DAMPING = 0.003
# Under a loss that needs m ≥ 0, a step leaves at least this share of each loading.
_MIN_KEPT_SHARE = 0.25
# A loading below this share of its factor's mean may go to zero all the same.
_NEGLIGIBLE_SHARE = 1e-6
# Each diagonal entry of a Hessian is raised by these shares of itself, and of the median of its
# component over all indices, so that the matrix is not singular.
_OWN_SHARE = 1e-6
_MEDIAN_SHARE = 1e-6


class Position(NamedTuple):
    """A model, with its loss and the gradient of the mode that is updated next."""

    factors: RowList
    evaluation: Evaluation
    # The value of the loss plus the penalties.
    total: float


def regularise(hessians: Array, factor: Array, gradient: Array, bounded: bool) -> None:
    """Raise the diagonals in place, so that steps stay finite where the loss is linear or flat.

    `hessians` is 1 × R × R × I, and `factor` and `gradient` are R × I. `bounded` says whether the
    factor must be non-negative.
    """
    rank = len(factor)
    diagonal = gram_diagonal(hessians[0], factor)
    shift = _OWN_SHARE * diagonal + _MEDIAN_SHARE * np.median(diagonal, axis=1, keepdims=True)
    if bounded:
        # A step towards zero is limited to ten times the loading's distance from zero.
        max_step = 10 * np.maximum(factor, 1e-3 * factor.mean() + 1e-100)
        shift += np.maximum(np.abs(gradient) / max_step - diagonal, 0) * (gradient > 0)
    hessians.reshape(rank * rank, -1)[:: rank + 1] += shift


def kept_positive(new: Array, old: Array, share: float) -> Array:
    """Clip `new` from below at a share of `old`, or at zero where `old` is negligible.

    A loss that needs m ≥ 0 is so steep near m = 0 that a fit would need many steps to leave it.
    """
    is_significant = old > _NEGLIGIBLE_SHARE * old.mean()
    return np.maximum(new, share * old * is_significant)


class NewtonSteps:
    """Takes Newton steps in single modes, for one start.

    `update` solves the quadratic model of a mode under its constraints, and `penalty` gives twice
    the penalties of a model. The `tied` modes have constraints that `kept_positive` could break, so
    it is not applied to them.
    """

    def __init__(
        self, criterion: Deviance, update: Update, penalty: Callable[[Rows], float], tied: Modes
    ) -> None:
        self._criterion = criterion
        self._update = update
        self._penalty = penalty
        self._tied = tied
        # For each mode, the multiple of the Hessian with which its last step succeeded.
        self._multipliers: dict[int, float] = {}
        # If the quadratic model majorises the loss, the first try cannot raise the objective.
        self._is_majorised = "bounding_parabola" in criterion.loss.offers

    def at(self, factors: RowList, mode: int) -> Position:
        """Evaluate a model, with the gradient of `mode`."""
        evaluation = self._criterion.evaluate(factors, (mode,))
        return Position(factors, evaluation, evaluation.value + self._penalty(factors))

    def minimise(
        self, factors: RowList, mode: int, tolerance: float, max_steps: int
    ) -> tuple[Position, bool]:
        """Step in one mode until the relative gain is at most `tolerance`.

        Returns the last position, and whether that happened within `max_steps`.
        """
        position = self.at(factors, mode)
        for _ in range(max_steps):
            old_total = position.total
            position = self.step(position, mode, mode)
            if not old_total - position.total > tolerance * abs(position.total):
                return position, True
        return position, False

    def step(self, position: Position, mode: int, next_mode: int) -> Position:
        """One step in `mode`, whose gradient `position` must hold.

        The result holds the gradient of `next_mode`. If every try fails, its model is the old one.
        """
        criterion = self._criterion
        factors = position.factors
        stacked = [factor[None] for factor in factors]
        (gradient,) = position.evaluation.gradient
        (hessians,) = criterion.curvatures(factors, (mode,), _DAMPING)
        n_tries = 1
        if not self._is_majorised:
            regularise(hessians, factors[mode], gradient, criterion.loss.nonneg)
            n_tries = _MAX_TRIES

        multiplier = max(self._multipliers.get(mode, 1.0) / 2, 1.0)
        for _ in range(n_tries):
            gram = hessians if multiplier == 1 else multiplier * hessians
            rhs = apply_gram(gram, stacked[mode]) - gradient
            new = self._update(mode, gram, rhs, stacked)[0]
            if criterion.loss.nonneg and mode not in self._tied:
                new = kept_positive(new, factors[mode], _MIN_KEPT_SHARE)
            trial = self.at([*factors[:mode], new, *factors[mode + 1 :]], next_mode)
            if trial.total <= position.total:
                self._multipliers[mode] = multiplier
                return trial
            rounding = criterion.rounding + 1e-15 * abs(position.total)
            if trial.total - position.total <= rounding:
                break
            multiplier *= 3
        return position if mode == next_mode else self.at(factors, next_mode)
