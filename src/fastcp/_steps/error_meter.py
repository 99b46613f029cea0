"""The error of an alternating sweep, without a further pass over the tensor.

At first it is ‖Y‖² − 2⟨Y, Ŷ⟩ + ‖Ŷ‖², from the last mode's normal equations. That has a
rounding error of about ε, which hides the progress of a close or single-precision fit. From
then on the changes are summed instead: moving a factor by Δ changes the squared error by
⟨Δ, Γ(old + new) − 2G⟩, whose rounding error is only ε‖Δ‖. The sum is reset from a true
residual on the few occasions when it is no longer good to its first digit.
"""

from __future__ import annotations

import math

import numpy as np

from .._gradients.data import NormalEquations
from .._gradients.normal_equations import SweepEquations
from .._kernels.updates import SMALL_RANK
from .._utils.algebra import component_squares
from .._utils.buffers import temporary_like
from .._utils.types import Array, RowList
from .problem import Problem, SquaredErrorOf, gain_in_root

# Start to sum changes when a sweep gains less than this many rounding errors.
_SAFETY = 1000
_FIRST_AUDIT = 32
# Between the rounding errors of double and of single precision.
_DOUBLE_PRECISION = 1e-10


class ErrorChanges:
    """How the squared error of each start depends on one factor X: by ⟨X, ΓX⟩ − 2⟨X, G⟩.

    At a high rank the product ΓX costs as much as the solve. But ⟨X, ΓX⟩ is also the inner product
    of Γ with the Gram matrix of X, which the equations of the other modes need anyway.
    """

    def __init__(self, problem: Problem, equations: NormalEquations) -> None:
        self._steps = problem.data.steps(problem.rank)
        self._is_single = problem.data.precision > _DOUBLE_PRECISION
        self._factor_gram = None
        is_worthwhile = problem.rank > SMALL_RANK and not problem.data.masked
        if is_worthwhile and isinstance(equations, SweepEquations):
            self._factor_gram = equations.factor_gram

    def from_zero(self, mode: int, gram: Array, rhs: Array, new: Array) -> list[float]:
        """The squared error less the data's sum of squares."""
        if self._factor_gram is None:
            return self._steps.changes(gram, rhs, None, new)
        return self._from_gram(gram, rhs, self._factor_gram(mode, new), new)

    def of_move(
        self, mode: int, gram: Array, rhs: Array, old: Array, new: Array
    ) -> list[list[float]]:
        """See `Steps.moves`."""
        # A difference of Gram matrices cancels, which only data in single precision cannot see.
        if self._factor_gram is None or not self._is_single:
            return self._steps.moves(gram, rhs, old, new)
        old_gram = self._factor_gram(mode, old)
        difference = np.subtract(self._factor_gram(mode, new), old_gram, out=temporary_like(gram))
        step = np.subtract(new, old, out=temporary_like(new))
        changes = self._from_gram(gram, rhs, difference, step)
        return [changes, self._steps.squared_distances(gram, step)]

    def _from_gram(self, gram: Array, rhs: Array, factor_gram: Array, factor: Array) -> list[float]:
        quadratic_terms = self._steps.inners(gram, factor_gram.conj())
        linear_terms = self._steps.inners(factor, rhs)
        return [x - 2 * y for x, y in zip(quadratic_terms, linear_terms, strict=True)]


class ErrorMeter:
    """The squared error of one start."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._precision = problem.data.precision
        self.squared_error: SquaredErrorOf = problem.data.squared_error
        self.squares = math.inf
        # How far the last reading of the error may be from the one before, by rounding alone.
        self.rounding_bound = 0.0
        self.wants_changes = False
        self.was_reset = False
        self.at_floor = False
        self._uncertainty = 0.0
        self._last_exact = math.inf
        self._summed = 0

    def read(self, squares: float, factors: RowList) -> float:
        """Take a value from the formula that cancels."""
        self._uncertainty = 8 * self._precision
        gain = abs(self.squares - squares)
        if min(gain, squares) < self._precision**0.5:
            self._uncertainty = 4 * self._precision * (1 + component_squares(factors))
        self.wants_changes = min(gain, squares) < _SAFETY * self._uncertainty
        self.rounding_bound = gain_in_root(max(squares, self._uncertainty), self._uncertainty)
        return self._checked(squares, factors, audit=False)

    def add(self, change: float, distance: float, factors: RowList) -> float:
        """Take the change since the last accepted sweep, and how far the model moved for it."""
        self._uncertainty = math.hypot(self._uncertainty, self._precision * distance)
        self.rounding_bound = 0.0
        self._summed += 1
        # Each step also fits the rounding errors of its products, which looks like a gain.
        audit = self._summed >= _FIRST_AUDIT and self._summed.bit_count() == 1
        is_single = self._precision > _DOUBLE_PRECISION
        return self._checked(self.squares + change, factors, audit and is_single)

    def _checked(self, squares: float, factors: RowList, audit: bool) -> float:
        if not self._problem.tol and self._last_exact < (100 * self._precision) ** 2:
            # With no stopping rule to serve, an exact fit is not worth a pass in each sweep.
            self.was_reset = False
            return self._last_exact
        self.was_reset = (audit and self._problem.tol > 0) or self._uncertainty > 0.1 * squares
        if not self.was_reset:
            return squares
        exact = self.squared_error(factors)
        correction = abs(gain_in_root(exact, exact - squares))
        self.rounding_bound = correction + gain_in_root(exact, self._uncertainty)
        self.at_floor = exact >= self._last_exact and not self._problem.constraints.shrinks
        self._last_exact = exact
        self._uncertainty = self._precision * exact**0.5
        return exact
