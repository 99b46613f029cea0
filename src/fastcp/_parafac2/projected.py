"""The slices as the solvers see them: the tensor of the P_kᵀX_k, for the best P_k of each model.

Since the P_k are at their optimum, the gradient of PARAFAC2 in A, H and C is that of a CP model of
this K × R × J tensor (Kiers, ten Berge and Bro 1999). The search, the sweeps of ALS and L-BFGS of
`cp` therefore apply unchanged. In the shapes below, S is the number of starts fitted together.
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

# A score of zero would leave a column of P_k undetermined, so scores have this relative floor.
_SCORE_FLOOR = 1e-5
# The time of one polar factor, counted in multiplications: a fixed part, and a part for each R².
_POLAR_FIXED_COST = 1e5
_POLAR_COST_PER_ENTRY = 5e3


class ProjectedData:
    """The `ScaledData` of the projected slices.

    The stack has a norm of about 1, and is the user's slices divided by `norm`. If there is a
    `column_basis`, n × J with orthonormal rows, the stack has only the n coordinates of each row in
    that basis, while C keeps all its J rows.
    """

    def __init__(
        self, stack: Stack, rank: int, norm: float, column_basis: Array | None = None
    ) -> None:
        self.stack = stack
        self.column_basis = column_basis
        n_columns = stack.width if column_basis is None else column_basis.shape[1]
        self.shape: Shape = (len(stack.lengths), rank, n_columns)
        self.size = math.prod(self.shape)
        # The polar factors are counted in `work` as the entries of data that would cost as much.
        polar_cost = _POLAR_FIXED_COST + _POLAR_COST_PER_ENTRY * rank**2
        polar_work = self.shape[0] * polar_cost / (2 * rank)
        basis_work = 0 if column_basis is None else column_basis.size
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

    def set_degrees_of_freedom(self, n_observed: int, n_rows: int) -> None:
        """Make `size` the number of observed entries less the parameters of the P_k.

        The pipeline estimates the noise from `size`. The slices have `n_rows` rows in all.
        """
        n_slices, rank, _ = self.shape
        n_parameters_in_bases = n_rows * rank - n_slices * rank * (rank + 1) // 2
        self.size = max(self.size, n_observed - n_parameters_in_bases)

    def in_double(self) -> Self:
        return self

    def in_units(self, values: Array) -> Array:
        return values * self.norm

    def steps(self, rank: int) -> Steps:
        return steps_for(self._policy, self.dtype, rank)

    def normal_equations(self, order: Modes, rank: int) -> ProjectedEquations:
        return ProjectedEquations(self, exact=False)

    def gradient(self, rows: Rows, exact: bool, double: bool) -> tuple[float, list[Array]]:
        stacked = [factor[None] for factor in rows]
        equations = ProjectedEquations(self, exact)
        equations.update_bases(stacked)
        grams = [gram(factor) for factor in rows]
        rhs = [equations.rhs(mode, stacked)[0] for mode in range(3)]
        gradient = [hadamard(grams, (mode,)) @ rows[mode] - rhs[mode] for mode in range(3)]
        # The squared error is ‖X‖² − 2⟨X, M⟩ + ‖M‖² for the model M. Those terms cancel near an
        # exact fit, so with `exact` the residual itself is summed below.
        squares = 1 + float(np.vdot(gradient[2] - rhs[2], rows[2]))
        if exact and self.column_basis is None and math.isfinite(squares):
            squares = self.stack.squared_error(equations.scaled_profiles(stacked)[0], rows[2])
            squares += self.left_out
        return squares, gradient

    def squared_error(self, rows: Rows, double: bool = False) -> float:
        return max(self.gradient(rows, True, True)[0], 0.0)


def projected_data(problem: Problem) -> ProjectedData:
    """Return the data of a PARAFAC2 problem, with their exact type."""
    assert isinstance(problem.data, ProjectedData)
    return problem.data


class ProjectedEquations:
    """The `NormalEquations` for the modes 0, 1 and 2, which must be asked for in that order.

    Those of mode 0 first update the P_k. See `polar` for `exact`.
    """

    def __init__(self, data: ProjectedData, exact: bool) -> None:
        self._data = data
        self._exact = exact
        self._steps = data.steps(data.shape[1])
        # For each group of the stack, the P_kᵀ: S × members × R × the group's length.
        self._bases: list[Array] = []
        # For each start and slice, Cᵀ X_kᵀ P_k: S × K × R × R.
        self._products = np.empty(0)

    def at(self, mode: int, factors: Rows) -> tuple[Array, Array]:
        if mode == 0:
            self.update_bases(factors)
        grams = [self._steps.grams(factor) for n, factor in enumerate(factors) if n != mode]
        return grams[0] * grams[1], self.rhs(mode, factors)

    def scale_slices(self, mode: int, scales: Array) -> None:
        raise NotImplementedError("the projected slices change with the model")

    def rhs(self, mode: int, factors: Rows) -> Array:
        """Return the right-hand side (MTTKRP) of a mode, for the P_k of the last `update_bases`."""
        if mode == 0:
            return np.einsum("skrc,src->srk", self._products, factors[1])
        if mode == 1:
            return np.einsum("skrc,srk->src", self._products, factors[0])
        rhs = self._data.stack.transposed_times(self.scaled_profiles(factors))
        column_basis = self._data.column_basis
        return rhs if column_basis is None else rhs @ column_basis

    def update_bases(self, factors: Rows) -> None:
        """Find the best P_k for each start.

        Each solves an orthogonal Procrustes problem, and is the polar factor of X_k C diag(a_k) Hᵀ.
        """
        data = self._data
        At, Ht, Ct = factors
        n_starts, rank, n_slices = At.shape
        if data.column_basis is not None:
            Ct = Ct @ data.column_basis.T
        XC = data.stack.times(Ct)
        A = floored_scores(At).swapaxes(1, 2)
        # H diag(a_k) for each start and slice: S × K × R × R.
        scaled_H = A[:, :, None] * Ht.swapaxes(1, 2)[:, None]
        self._bases = []
        self._products = np.empty((n_starts, n_slices, rank, rank))
        for group in data.stack.groups:
            group_XC = group.view(XC)
            members = _member_index(group.members, n_slices)
            bases = polar(scaled_H[:, members] @ group_XC, self._exact)
            self._bases.append(bases)
            self._products[:, members] = group_XC @ bases.swapaxes(2, 3)

    def scaled_profiles(self, factors: Rows) -> Array:
        """Return the (P_k H diag(a_k))ᵀ along the rows of the stack: S × R × its height."""
        stack = self._data.stack
        At, Ht, _ = factors
        n_starts, rank, n_slices = At.shape
        scaled_Ht = At.swapaxes(1, 2)[..., None] * Ht[:, None]
        profiles = np.empty((n_starts, rank, stack.height))
        for group, bases in zip(stack.groups, self._bases, strict=True):
            members = _member_index(group.members, n_slices)
            np.matmul(scaled_Ht[:, members], bases, out=group.view(profiles))
        return profiles


def _member_index(members: Array, n_slices: int) -> Any:
    """Return an index that selects these slices, and makes no copy if they are all the slices."""
    return slice(None) if len(members) == n_slices else members


def floored_scores(At: Array) -> Array:
    """Return the scores, … × R × K, raised to a small floor so that every P_k is determined.

    The floor is `_SCORE_FLOOR` times the component's largest score, times the slice's size. That
    size is the largest of the slice's scores, each relative to the largest of its component.
    """
    if At.min() > _SCORE_FLOOR * At.max():
        return At
    component_maxima = At.max(axis=-1, keepdims=True)
    relative_scores = At / np.maximum(component_maxima, 1e-150)
    slice_sizes = relative_scores.max(axis=-2, keepdims=True)
    return np.maximum(At, _SCORE_FLOOR * slice_sizes * component_maxima)


def best_profiles(XC: Array, scores: Array, H: Array) -> Array:
    """Return the best profiles P H, rows × R, of a slice X with these scores, given X C."""
    P = polar(H @ (XC * scores).T, exact=True).T
    return P @ H


def ridge_on_scores(ridge: float, weights: Array) -> Array:
    """Return each component's ridge on scores that include its weight w, with unit H and C.

    The fit's ridge acts on balanced factors, whose norms are w^(1/3). A score that includes the
    weight is w^(2/3) times a balanced one, so its square is penalised by ridge / w^(4/3).
    """
    return ridge / np.where(weights > 0, weights, 1) ** (4 / 3)


def comparable_factors(rows: Rows) -> RowList:
    """Return the factors by which the search judges whether two starts have found the same model.

    H is determined only up to a rotation, so the signs of the peaks of C take its place.
    """
    return [rows[0], peak_phases(rows[2]), rows[2]]
