"""The slices as the solvers see them: the tensor of the P_kᵀX_k, for the best P_k of each model.

Its modes are the slices, the R directions of H, and the columns. Since the P_k are at their
optimum, the gradient of PARAFAC2 is that of a CP model of this tensor (Kiers, ten Berge and Bro
1999), so the solvers' search, sweeps and L-BFGS serve as they are.

Throughout this package slice k is X_k ≈ P_k H diag(a_k) Cᵀ, where P_k has orthonormal columns. A is
called `scores`, H `mixing`, C `columns`, and P_k H are the `profiles` of slice k.
"""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from .._kernels.choice import current_policy
from .._kernels.twins import steps_for
from .._kernels.updates import Steps
from .._steps.problem import Problem
from .._utils.algebra import gram, hadamard, peak_phases
from .._utils.types import Array, Modes, RowList, Rows, Shape
from .stack import Stack, polar

# A score of zero would leave a column of P_k undetermined, so `lifted` raises it to this share.
_MIN_SCORE = 1e-5
# The time of one polar factor, counted in multiplications: a fixed part, and a part for each R².
_POLAR_FIXED_COST = 1e5
_POLAR_COST_PER_ENTRY = 5e3


class Projected:
    """`ScaledData` for a stack whose norm is about 1, where that of the user's slices is `norm`.

    With a `basis`, the stack has the slices' coordinates in it, while the factors keep all columns.
    """

    def __init__(self, stack: Stack, rank: int, norm: float, basis: Array | None = None) -> None:
        self.stack = stack
        self.basis = basis
        n_columns = stack.width if basis is None else basis.shape[1]
        self.shape: Shape = (len(stack.lengths), rank, n_columns)
        self.size = math.prod(self.shape)
        polar_cost = _POLAR_FIXED_COST + _POLAR_COST_PER_ENTRY * rank**2
        polar_work = self.shape[0] * polar_cost / (2 * rank)
        basis_work = 0 if basis is None else basis.size
        self.work = int(stack.values.size + polar_work + basis_work)
        # The sum of squares that compression has discarded, which adds to every squared error.
        self.left_out = 0.0

        self.norm = norm
        self.unit = norm
        self.log_norm = math.log(norm)
        self.dtype: np.dtype[Any] = np.dtype(float)
        self.pass_dtype = self.dtype
        self.precision = float(np.finfo(float).eps)
        self.has_quick_gradient = True
        self._policy = current_policy()

        # Any holes have been filled, so the solvers see complete data.
        self.masked = False
        self.observed_share = 1.0
        self.mask_shape: Shape = (1, 1, 1)
        self.coverage: list[Array] = []

    def count_entries(self, n_observed: int, n_rows: int) -> None:
        """Make `size` the degrees of freedom that the P_k leave, from which noise is estimated."""
        n_slices, rank, _ = self.shape
        in_bases = n_rows * rank - n_slices * rank * (rank + 1) // 2
        self.size = max(self.size, n_observed - in_bases)

    def in_double(self) -> Self:
        return self

    def in_units(self, values: Array) -> Array:
        return values * self.norm

    def steps(self, rank: int) -> Steps:
        return steps_for(self._policy, self.dtype, rank)

    def normal_equations(self, order: Modes, rank: int) -> Equations:
        return Equations(self, exact=False)

    def gradient(self, rows: Rows, exact: bool, double: bool) -> tuple[float, list[Array]]:
        stacked = [factor[None] for factor in rows]
        equations = Equations(self, exact)
        equations.project(stacked)
        grams = [gram(factor) for factor in rows]
        rhs = [equations.rhs(mode, stacked)[0] for mode in range(3)]
        gradient = [hadamard(grams, (mode,)) @ rows[mode] - rhs[mode] for mode in range(3)]
        # ‖X‖² − 2⟨X, M⟩ + ‖M‖² for the model M. It cancels near an exact fit, so with `exact`
        # the residual itself is summed below.
        squares = 1 + float(np.vdot(gradient[2] - rhs[2], rows[2]))
        if exact and self.basis is None and math.isfinite(squares):
            squares = self.stack.squared_error(equations.scaled_profiles(stacked)[0], rows[2])
            squares += self.left_out
        return squares, gradient

    def squared_error(self, rows: Rows, double: bool = False) -> float:
        return max(self.gradient(rows, True, True)[0], 0.0)


def slices_of(problem: Problem) -> Projected:
    """The data of a PARAFAC2 problem."""
    assert isinstance(problem.data, Projected)
    return problem.data


class Equations:
    """`NormalEquations` for the modes 0, 1 and 2 in turn. Mode 0 renews the P_k."""

    def __init__(self, data: Projected, exact: bool) -> None:
        self._data = data
        self._exact = exact
        self._steps = data.steps(data.shape[1])
        # For each group of the stack, the P_kᵀ.
        self._bases: list[Array] = []
        # For each start and slice, Cᵀ X_kᵀ P_k.
        self._products = np.empty(0)

    def at(self, mode: int, factors: Rows) -> tuple[Array, Array]:
        if mode == 0:
            self.project(factors)
        first, second = (self._steps.grams(x) for other, x in enumerate(factors) if other != mode)
        return first * second, self.rhs(mode, factors)

    def scale_slices(self, mode: int, scales: Array) -> None:
        raise NotImplementedError("the projected slices change with the model")

    def rhs(self, mode: int, factors: Rows) -> Array:
        """The right-hand side of a mode, for the P_k of the last call of `project`."""
        if mode == 0:
            return np.einsum("skrc,src->srk", self._products, factors[1])
        if mode == 1:
            return np.einsum("skrc,srk->src", self._products, factors[0])
        rhs = self._data.stack.back(self.scaled_profiles(factors))
        basis = self._data.basis
        return rhs if basis is None else rhs @ basis

    def project(self, factors: Rows) -> None:
        """Find the best P_k for each start: the polar factors of X_k C diag(a_k) Hᵀ."""
        data = self._data
        scores, mixing, columns = factors
        n_starts, rank, n_slices = scores.shape
        if data.basis is not None:
            columns = columns @ data.basis.T
        reduced = data.stack.times(columns)
        scaled_mixing = lifted(scores).swapaxes(1, 2)[:, :, None] * mixing.swapaxes(1, 2)[:, None]
        self._bases = []
        self._products = np.empty((n_starts, n_slices, rank, rank))
        for group in data.stack.groups:
            own = group.of(reduced)
            members = _index_of(group.members, n_slices)
            bases = polar(scaled_mixing[:, members] @ own, self._exact)
            self._bases.append(bases)
            self._products[:, members] = own @ bases.swapaxes(2, 3)

    def scaled_profiles(self, factors: Rows) -> Array:
        """Each profile times its score, as starts × R × the stack's rows."""
        stack = self._data.stack
        scores, mixing, _ = factors
        n_starts, rank, n_slices = scores.shape
        scaled_mixing = scores.swapaxes(1, 2)[..., None] * mixing[:, None]
        profiles = np.empty((n_starts, rank, stack.height))
        for group, bases in zip(stack.groups, self._bases, strict=True):
            members = _index_of(group.members, n_slices)
            np.matmul(scaled_mixing[:, members], bases, out=group.of(profiles))
        return profiles


def _index_of(members: Array, n_slices: int) -> Any:
    """An index for some slices, which makes no copy if they are all."""
    return slice(None) if len(members) == n_slices else members


def lifted(scores: Array) -> Array:
    """The scores, … × R × K, with those of zero raised to a trace of their slice's others."""
    if scores.min() > _MIN_SCORE * scores.max():
        return scores
    largest = scores.max(axis=-1, keepdims=True)
    shares = scores / np.maximum(largest, 1e-150)
    return np.maximum(scores, _MIN_SCORE * shares.max(axis=-2, keepdims=True) * largest)


def best_profiles(reduced: Array, scores: Array, mixing: Array) -> Array:
    """The best P H for a slice whose product with C is `reduced`. Factors are by columns here."""
    return polar(mixing @ (reduced * scores).T, exact=True).T @ mixing


def ridge_on_scores(ridge: float, weights: Array) -> Array:
    """For each component, the ridge on scores that carry its weight, with unit H and C.

    The ridge itself is on balanced factors, whose norms are the cube root of the weight.
    """
    return ridge / np.where(weights > 0, weights, 1) ** (4 / 3)


def comparable(rows: Rows) -> RowList:
    """The factors by which two starts are compared.

    H is determined only up to a rotation, so the signs of the peaks of C stand in its place.
    """
    return [rows[0], peak_phases(rows[2]), rows[2]]
