"""The error of an alternating sweep, without a further pass over the tensor.

At first the squared error is ‖Y‖² − 2⟨Y, Ŷ⟩ + ‖Ŷ‖², from the last mode's normal equations. These
terms cancel and leave a rounding error of about the machine precision ε, which hides the progress
of a close or single-precision fit. From then on the changes are summed instead: moving a factor by
Δ = new − old changes the squared error by ⟨Δ, Γ(old + new) − 2G⟩, whose rounding error is only
ε‖Δ‖. When that sum is no longer good to its first digit, it is reset by a pass over the residual.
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
_MIN_GAIN_IN_ROUNDINGS = 1000
# In single precision the sum is also reset after this many sweeps, and after each doubling of that.
_FIRST_PERIODIC_RESET = 32
# A precision above this is single, and one below it is double.
_SINGLE_PRECISION_THRESHOLD = 1e-10


class ErrorChanges:
    """How the squared error of each start depends on one factor X: by ⟨X, ΓX⟩ − 2⟨X, G⟩.

    At a high rank the product ΓX costs as much as the solve. But ⟨X, ΓX⟩ is also the inner product
    of Γ with the Gram matrix of X, which the equations of the other modes need anyway.
    """

    def __init__(self, problem: Problem, equations: NormalEquations) -> None:
        self._steps = problem.data.steps(problem.rank)
        self._is_single = problem.data.precision > _SINGLE_PRECISION_THRESHOLD
        self._factor_gram = None
        is_worthwhile = problem.rank > SMALL_RANK and not problem.data.masked
        if is_worthwhile and isinstance(equations, SweepEquations):
            self._factor_gram = equations.factor_gram

    def from_zero(self, mode: int, gram: Array, rhs: Array, new: Array) -> list[float]:
        """For each start, its squared error less that of the zero model: ‖Ŷ‖² − 2⟨Y, Ŷ⟩."""
        if self._factor_gram is None:
            return self._steps.changes(gram, rhs, None, new)
        return self._from_gram(gram, rhs, self._factor_gram(mode, new), new)

    def of_move(
        self, mode: int, gram: Array, rhs: Array, old: Array, new: Array
    ) -> list[list[float]]:
        """For each start, the change of its squared error and the squared length of the move."""
        # A difference of Gram matrices loses digits. They are in double precision, so the loss is
        # harmless only if the data are in single precision.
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
    """Tracks the squared error of one start, and the rounding error of that figure.

    Attributes
    ----------
    squared_error
        The function that recomputes the squared error by a pass over the data.
    squares
        The squared error of the last accepted sweep. The stepper sets it.
    rounding_bound
        How far rounding alone may have moved the last reading of the error from the one before.
    wants_changes
        Whether gains have become too small for `read`, so that the stepper should use `add`.
    was_reset
        Whether the last reading was recomputed by a pass.
    at_floor
        Whether the last recomputed error was no lower than the one before it, so that the fit is
        as close as rounding allows.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._precision = problem.data.precision
        self.squared_error: SquaredErrorOf = problem.data.squared_error
        self.squares = math.inf
        self.rounding_bound = 0.0
        self.wants_changes = False
        self.was_reset = False
        self.at_floor = False
        # The estimated rounding error of the squared error.
        self._uncertainty = 0.0
        self._last_exact = math.inf
        self._n_summed = 0

    def read(self, squares: float, factors: RowList) -> float:
        """The squared error, given its value `squares` from the normal equations."""
        gain = abs(self.squares - squares)
        to_resolve = min(gain, squares)
        # The rounding error grows with the components. Their norms are computed only if it matters.
        if to_resolve < self._precision**0.5:
            self._uncertainty = 4 * self._precision * (1 + component_squares(factors))
        else:
            self._uncertainty = 8 * self._precision
        self.wants_changes = to_resolve < _MIN_GAIN_IN_ROUNDINGS * self._uncertainty
        self.rounding_bound = gain_in_root(max(squares, self._uncertainty), self._uncertainty)
        return self._reset_if_needed(squares, factors, is_due=False)

    def add(self, change: float, distance: float, factors: RowList) -> float:
        """The squared error, given its change and the path length since the last accepted sweep."""
        self._uncertainty = math.hypot(self._uncertainty, self._precision * distance)
        self.rounding_bound = 0.0
        self._n_summed += 1
        # Each update also fits the rounding errors of its products, which looks like a gain. In
        # single precision the sum therefore drifts, and is reset now and then.
        is_single = self._precision > _SINGLE_PRECISION_THRESHOLD
        is_power_of_two = self._n_summed.bit_count() == 1
        is_due = is_single and is_power_of_two and self._n_summed >= _FIRST_PERIODIC_RESET
        return self._reset_if_needed(self.squares + change, factors, is_due)

    def _reset_if_needed(self, squares: float, factors: RowList, is_due: bool) -> float:
        """The estimate `squares`, or the recomputed value if a reset is due or it is unreliable."""
        if not self._problem.tol and self._last_exact < (100 * self._precision) ** 2:
            # With no stopping rule to serve, an exact fit is not worth a pass in each sweep.
            self.was_reset = False
            return self._last_exact
        is_unreliable = self._uncertainty > 0.1 * squares
        self.was_reset = (is_due and self._problem.tol > 0) or is_unreliable
        if not self.was_reset:
            return squares
        exact = self.squared_error(factors)
        correction = abs(gain_in_root(exact, exact - squares))
        self.rounding_bound = correction + gain_in_root(exact, self._uncertainty)
        # Under a penalty the error may rise while the objective still falls.
        self.at_floor = exact >= self._last_exact and not self._problem.constraints.shrinks
        self._last_exact = exact
        self._uncertainty = self._precision * exact**0.5
        return exact
