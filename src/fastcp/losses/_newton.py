"""A step of Newton's method in one factor, under any loss, with the other factors held.

Each index of the mode then has a small problem of its own, whose quadratic model is the one that
ALS solves for data with holes. So the same updates serve, with all their constraints. A step that
does not lower the objective is taken again with more curvature, so the objective never rises.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._utils.algebra import apply_gram, gram_diagonal
from .._utils.types import Array, Modes, RowList, Rows
from ._criteria import Deviance, Evaluation

# (mode, Γ, G, factors) -> the mode's new factor, all stacked as for one start.
Update = Callable[[int, Array, Array, RowList], Array]

_MOST_TRIES, _CAUTION = 12, 0.003
_KEPT_SHARE, _NEGLIGIBLE = 0.25, 1e-6
# Shares of a loading's own curvature, and of its component's mean, that keep a matrix regular.
_OWN_SHARE, _MEAN_SHARE = 1e-6, 1e-6


class Position(NamedTuple):
    factors: RowList
    evaluation: Evaluation
    # The value with the penalties.
    total: float


def regular(matrices: Array, factor: Array, gradient: Array, bounded: bool) -> Array:
    """The matrices, changed in place so that steps stay finite where the loss is linear or flat."""
    rank, diagonal = len(factor), gram_diagonal(matrices[0], factor)
    extra = _OWN_SHARE * diagonal + _MEAN_SHARE * np.median(diagonal, axis=1, keepdims=True)
    if bounded:
        # No more than it takes to go ten times as far as the bound.
        reach = 10 * np.maximum(factor, 1e-3 * factor.mean() + 1e-100)
        extra += np.maximum(np.abs(gradient) / reach - diagonal, 0) * (gradient > 0)
    matrices.reshape(rank * rank, -1)[:: rank + 1] += extra
    return matrices


def kept_positive(new: Array, old: Array, share: float) -> Array:
    """A step that leaves this share of each loading, unless the loading is negligible.

    Near m = 0 such a loss is so steep that steps would take long to leave it again.
    """
    return np.maximum(new, share * old * (old > _NEGLIGIBLE * old.mean()))


class NewtonSteps:
    """For one start. In the `tied` modes the result of `update` must be left as it is."""

    def __init__(
        self, criterion: Deviance, update: Update, penalty: Callable[[Rows], float], tied: Modes
    ) -> None:
        self._criterion, self._update, self._penalty = criterion, update, penalty
        self._tied = tied
        # By mode: how many times the curvature was taken in the last step.
        self._stiffness: dict[int, float] = {}
        self._is_bound = "bounding_parabola" in criterion.loss.offers

    def at(self, factors: RowList, mode: int) -> Position:
        """With the gradient of the mode that is next."""
        evaluation = self._criterion.evaluate(factors, (mode,))
        return Position(factors, evaluation, evaluation.value + self._penalty(factors))

    def minimise(
        self, factors: RowList, mode: int, tolerance: float, most_steps: int
    ) -> tuple[Position, bool]:
        """Steps in one mode, and whether the last gained no more than a share of the total."""
        position = self.at(factors, mode)
        for _ in range(most_steps):
            before, position = position, self.step(position, mode, mode)
            if not before.total - position.total > tolerance * abs(position.total):
                return position, True
        return position, False

    def step(self, position: Position, mode: int, next_mode: int) -> Position:
        factors, (gradient,) = position.factors, position.evaluation.gradient
        (matrices,), stacked = (
            self._criterion.curvatures(factors, (mode,), _CAUTION),
            [f[None] for f in factors],
        )
        if not self._is_bound:
            matrices = regular(matrices, factors[mode], gradient, self._criterion.loss.nonneg)
        stiffness = max(self._stiffness.get(mode, 1.0) / 2, 1.0)
        for _ in range(1 if self._is_bound else _MOST_TRIES):
            gram = matrices if stiffness == 1 else stiffness * matrices
            new = self._update(mode, gram, apply_gram(gram, stacked[mode]) - gradient, stacked)[0]
            if self._criterion.loss.nonneg and mode not in self._tied:
                new = kept_positive(new, factors[mode], _KEPT_SHARE)
            trial = self.at([*factors[:mode], new, *factors[mode + 1 :]], next_mode)
            if trial.total <= position.total:
                self._stiffness[mode] = stiffness
                return trial
            if trial.total - position.total <= self._criterion.rounding + 1e-15 * abs(
                position.total
            ):
                break
            stiffness *= 3
        return position if mode == next_mode else self.at(factors, next_mode)
