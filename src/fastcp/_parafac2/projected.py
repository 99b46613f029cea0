"""The slices as the solvers see them: the tensor of the P_kᵀX_k, for the best P_k of each model.

Its modes are the slices, the R directions of H, and the columns. Since the P_k are at their
optimum, the gradient of PARAFAC2 is that of a CP model of this tensor (Kiers, ten Berge and Bro
1999), so the solvers' search, sweeps and L-BFGS serve as they are.
"""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from .._kernels.choice import current_policy
from .._kernels.twins import steps_for
from .._kernels.updates import Steps
from .._steps.problem import Problem
from .._utils.algebra import peak_phases
from .._utils.types import Array, Modes, RowList, Rows, Shape
from .stack import Stack, polar

# A score of zero leaves a direction of P_k open. This share of the others settles it for the best.
_LEAST_SCORE = 1e-5
# The multiplications that take as long as a polar factor: some for any, and some for each R².
_POLAR_COST = 1e5, 5e3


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
        polars = self.shape[0] * (_POLAR_COST[0] + _POLAR_COST[1] * rank**2) / (2 * rank)
        self.work = int(stack.values.size + polars + (0 if basis is None else basis.size))
        # What the stack lacks of a sum of squares of 1.
        self.left_out = 0.0

        self.norm = self.unit = norm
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

    def in_double(self) -> Self:
        return self

    def in_units(self, values: Array) -> Array:
        return values * self.norm

    def steps(self, rank: int) -> Steps:
        return steps_for(self._policy, self.dtype, rank)

    def normal_equations(self, order: Modes, rank: int) -> Equations:
        return Equations(self, exact=False)

    def gradient(self, rows: Rows, exact: bool, double: bool) -> tuple[float, list[Array]]:
        equations, stacked = Equations(self, exact), [factor[None] for factor in rows]
        equations.project(stacked)
        targets = [equations.target(mode, stacked)[0] for mode in range(3)]
        first, second, third = (x @ x.T for x in rows)
        grams = second * third, first * third, first * second
        gradient = [gram @ x - target for gram, x, target in zip(grams, rows, targets, strict=True)]
        squares = 1 + float(np.vdot(gradient[2] - targets[2], rows[2]))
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
        self._data, self._exact, self._steps = data, exact, data.steps(data.shape[1])
        # For each group the P_kᵀ, and for each start and slice Cᵀ X_kᵀ P_k.
        self.bases: list[Array] = []
        self._small = np.empty(0)

    def at(self, mode: int, factors: Rows) -> tuple[Array, Array]:
        if mode == 0:
            self.project(factors)
        first, second = (self._steps.grams(x) for other, x in enumerate(factors) if other != mode)
        return first * second, self.target(mode, factors)

    def scale_slices(self, mode: int, scales: Array) -> None:
        raise NotImplementedError("the projected slices change with the model")

    def target(self, mode: int, factors: Rows) -> Array:
        if mode == 0:
            return np.einsum("skrc,src->srk", self._small, factors[1])
        if mode == 1:
            return np.einsum("skrc,srk->src", self._small, factors[0])
        target, basis = self._data.stack.back(self.scaled_profiles(factors)), self._data.basis
        return target if basis is None else target @ basis

    def project(self, factors: Rows) -> None:
        data, (scores, mixing, columns) = self._data, factors
        self.bases, (count, rank, _) = [], scores.shape
        reduced = data.stack.times(columns if data.basis is None else columns @ data.basis.T)
        weights = lifted(scores).swapaxes(1, 2)[:, :, None, :] * mixing.swapaxes(1, 2)[:, None]
        self._small = np.empty((count, data.shape[0], rank, rank))
        for group in data.stack.groups:
            own, members = group.of(reduced), _chosen(group.members, data.shape[0])
            self.bases.append(polar(weights[:, members] @ own, self._exact))
            self._small[:, members] = own @ self.bases[-1].swapaxes(2, 3)

    def scaled_profiles(self, factors: Rows) -> Array:
        """S × R × the stack's rows: each profile times its score."""
        stack, (scores, mixing, _) = self._data.stack, factors
        weights = scores.swapaxes(1, 2)[..., None] * mixing[:, None]
        rows = np.empty((*scores.shape[:2], stack.height))
        for group, bases in zip(stack.groups, self.bases, strict=True):
            np.matmul(
                weights[:, _chosen(group.members, scores.shape[2])], bases, out=group.of(rows)
            )
        return rows


def _chosen(members: Array, count: int) -> Any:
    return slice(None) if len(members) == count else members


def lifted(scores: Array) -> Array:
    """With no score of exactly zero. They are … × R × K."""
    if scores.min() > _LEAST_SCORE * scores.max():
        return scores
    shares = scores / np.maximum(scores.max(axis=-1, keepdims=True), 1e-150)
    least = _LEAST_SCORE * shares.max(axis=-2, keepdims=True) * scores.max(axis=-1, keepdims=True)
    return np.maximum(scores, least)


def comparable(rows: Rows) -> RowList:
    """H can be rotated, so only the signs that it takes from C are left of it."""
    return [rows[0], peak_phases(rows[2]), rows[2]]
