"""The final iterations for non-negative profiles, by ADMM with a growing penalty.

Each slice gets non-negative profiles B_k as unknowns of their own, under the constraint
B_k = P_k H. The augmented Lagrangian adds ρ w_k ‖B_k − P_k H + U_k‖² to the squared error, where
the U_k are the scaled multipliers, w_k is a weight for the slice, and the penalty ρ grows during
the fit. The gap is the largest distance between a column of B_k and that of P_k H. The error may
rise while the gap closes. See Cohen and Bro 2018, and Roald and others, arXiv:2110.01278.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._steps.problem import Iterate, Problem
from .._utils.algebra import gram, row_norms, unit_rows
from .._utils.types import Array, RowList
from .holes import Holes
from .projected import ProjectedEquations, projected_data, ridge_on_scores
from .stack import Group, polar
from .state import State

# The first value of ρ, on a scale on which the curvature of the squared error is about 1.
_INITIAL_PENALTY = 0.05
# ρ grows by `_PENALTY_GROWTH` whenever an iteration leaves more than `_SLOW_GAP_RATIO` of the gap.
_PENALTY_GROWTH = 1.03
_SLOW_GAP_RATIO = 0.99
# In the last third of the iterations the gap must close, so ρ grows by this factor in each.
_LATE_PENALTY_GROWTH = 1.1
# The gap at which the constraint counts as met. The columns of P_k H have length 1.
_GAP_TOLERANCE = 1e-5


class NonNegativeProfiles:
    """The ADMM iteration, which updates the B_k, the P_k H, A and C in turn.

    The components have length 1 in H and in C, and A carries the weights. `_profiles` has the B_k,
    `_targets` the P_k H, and `_multipliers` the U_k. Each is transposed and laid out along the rows
    of the stack, as 1 × R × its height. `XC` is the stack times C, in the same layout.
    """

    def __init__(self, problem: Problem, holes: Holes, start: RowList, max_iter: int) -> None:
        data = projected_data(problem)
        self._problem = problem
        self._holes = holes
        self._max_iter = max_iter
        self._stack = data.stack
        self._steps = data.steps(problem.rank)
        self._Ht, H_norms = unit_rows(start[1])
        self._Ct, C_norms = unit_rows(start[2])
        self._At = start[0] * (H_norms * C_norms)[:, None]

        given = start.profiles if isinstance(start, State) else None
        self._targets = self._unconstrained_profiles() if given is None else given[None].copy()
        # A component can change its sign only together with its column of C.
        if 2 not in problem.constraints.nonneg:
            self._flip_negative_profiles()
        self._profiles = np.maximum(self._targets, 0)
        self._multipliers = np.zeros_like(self._targets)
        self._penalty = _INITIAL_PENALTY
        if given is not None and self._targets.min() >= 0:
            self._estimate_multipliers()

    def _unconstrained_profiles(self) -> Array:
        """Return the best profiles P_k H for the present A, H and C, which may be negative."""
        equations = ProjectedEquations(projected_data(self._problem), exact=True)
        At = self._At[None]
        Ht = self._Ht[None]
        Ct = self._Ct[None]
        equations.update_bases([At, Ht, Ct])
        return equations.scaled_profiles([np.ones_like(At), Ht, Ct])

    def _flip_negative_profiles(self) -> None:
        """Give each component the sign under which its profiles are mostly positive."""
        signed_squares = (self._targets[0] * np.abs(self._targets[0])).sum(axis=1, keepdims=True)
        signs = np.where(signed_squares < 0, -1.0, 1.0)
        self._Ht = self._Ht * signs
        self._Ct = self._Ct * signs
        self._targets *= signs

    def _estimate_multipliers(self) -> None:
        """Estimate the multipliers of a start that is an earlier fit, so that it does not drift.

        At a minimum U_k = B_k S_k for a symmetric S_k, and the multipliers balance the gradient of
        the squared error wherever a profile is positive. Each column of S_k is found from that
        condition by least squares.
        """
        XC = self._stack.times(self._Ct[None])
        slice_weights = self._slice_weights()
        for group in self._stack.groups:
            grams, rhs = self._profile_equations(group, XC)
            profiles = group.view(self._profiles)[0]
            is_positive = profiles > 0
            negative_gradient = (rhs - grams @ profiles) * is_positive
            normal_matrices = np.einsum("kri,ksi,kti->krst", is_positive, profiles, profiles)
            inverses = np.linalg.pinv(normal_matrices, 1e-8, hermitian=True)
            S = inverses @ (negative_gradient @ profiles.swapaxes(1, 2))[..., None]
            penalties = self._penalty * slice_weights[group.members, None, None]
            group.view(self._multipliers)[0] = S[..., 0] @ profiles / penalties

    def state(self) -> State:
        """Return the present iterate: balanced factors, and copies of the imputations and B_k."""
        factors = self._problem.balanced([self._At, self._Ht, self._Ct])
        return State(factors, self._holes.values(), self._profiles[0].copy())

    def iterates(self) -> Iterator[Iterate]:
        """Yield iterates without end.

        Their expected gain is infinite until the gap has closed, so the fit cannot converge sooner.
        """
        last_objective = math.inf
        last_gap = math.inf
        n_done = 0
        while True:
            XC = self._stack.times(self._Ct[None])
            slice_weights = self._slice_weights()
            self._update_profiles(XC, slice_weights)
            gap = self._update_targets(slice_weights)
            self._update_scores(XC)
            squares = self._update_columns()
            n_done += 1
            self._raise_penalty(gap, last_gap, is_late=3 * n_done > 2 * self._max_iter)

            state = self.state()
            objective = math.sqrt(squares + self._problem.penalty(state))
            change = abs(last_objective - objective) if gap <= _GAP_TOLERANCE else math.inf
            last_objective = objective
            last_gap = gap
            yield Iterate(state, math.sqrt(squares), objective, expected_gain=change)

    def _raise_penalty(self, gap: float, last_gap: float, is_late: bool) -> None:
        """Raise ρ if the gap is closing slowly, or if few iterations are left."""
        if gap <= _GAP_TOLERANCE or self._penalty > 1e12:
            return
        if is_late or gap > _SLOW_GAP_RATIO * last_gap:
            growth = _LATE_PENALTY_GROWTH if is_late else _PENALTY_GROWTH
            self._penalty *= growth
            # The multipliers are scaled by 1 / ρ.
            self._multipliers /= growth

    def _slice_weights(self) -> Array:
        """Return the w_k: each slice's mean squared score, which is the curvature of its error."""
        squares = (self._At**2).mean(axis=0)
        return np.maximum(squares, 1e-6 * squares.max() + 1e-100)

    def _profile_equations(self, group: Group, XC: Array) -> tuple[Array, Array]:
        """Return the matrices and right-hand sides of the normal equations of a group's B_kᵀ."""
        scores = self._At.T[group.members, :, None]
        grams = scores * gram(self._Ct) * scores.swapaxes(1, 2)
        return grams, scores * group.view(XC)[0]

    def _update_profiles(self, XC: Array, slice_weights: Array) -> None:
        """Update each B_k by non-negative least squares (NNLS) on the augmented Lagrangian."""
        identity = np.eye(self._problem.rank)
        for group in self._stack.groups:
            grams, rhs = self._profile_equations(group, XC)
            penalties = self._penalty * slice_weights[group.members, None, None]
            shifted = group.view(self._targets)[0] - group.view(self._multipliers)[0]
            profiles = group.view(self._profiles)[0]
            profiles[...] = self._steps.solve_nonneg(
                grams + penalties * identity, rhs + penalties * shifted, profiles
            )

    def _update_targets(self, slice_weights: Array) -> float:
        """Update the P_k, H and the multipliers, and return the gap.

        Each P_k solves the orthogonal Procrustes problem of bringing P_k H nearest to B_k + U_k.
        H is then the weighted mean of the P_kᵀ(B_k + U_k), with its columns scaled to length 1.
        """
        groups = self._stack.groups
        shifted = self._profiles + self._multipliers
        bases = [polar(self._Ht.T @ group.view(shifted)[0], exact=False) for group in groups]
        total = np.zeros_like(self._Ht)
        for group, basis in zip(groups, bases, strict=True):
            rotated = group.view(shifted)[0] @ basis.swapaxes(1, 2)
            total += np.tensordot(slice_weights[group.members], rotated, 1)
        # The columns of H keep length 1, since shrinking H and the B_k would evade the penalty.
        Ht, norms = unit_rows(total)
        self._Ht = np.where(norms[:, None] > 0, Ht, self._Ht)

        for group, basis in zip(groups, bases, strict=True):
            group.view(self._targets)[0] = self._Ht @ basis
        differences = self._profiles - self._targets
        self._multipliers += differences
        squared_gaps = [(group.view(differences) ** 2).sum(axis=3).max() for group in groups]
        return math.sqrt(max(squared_gaps))

    def _update_scores(self, XC: Array) -> None:
        """Update each slice's scores by NNLS, with its B_k and C fixed."""
        rank, n_slices = self._At.shape
        grams = np.empty((n_slices, rank, rank))
        rhs = np.empty_like(self._At)
        for group in self._stack.groups:
            profiles = group.view(self._profiles)[0]
            grams[group.members] = profiles @ profiles.swapaxes(1, 2)
            rhs[:, group.members] = (profiles * group.view(XC)[0]).sum(axis=2).T
        grams *= gram(self._Ct)
        grams += np.diag(ridge_on_scores(self._problem.ridge, row_norms(self._At)))
        grams = np.moveaxis(grams, 0, 2)
        self._At = self._steps.solve_nonneg(grams[None], rhs[None], self._At[None])[0]

    def _update_columns(self) -> float:
        """Update C by least squares, impute the holes, and return the squared error."""
        scaled_profiles = self._profiles.copy()
        for group in self._stack.groups:
            group.view(scaled_profiles)[0] *= self._At.T[group.members, :, None]
        # The ridge acts on balanced factors, in which a column of C has the cube root of the
        # component's weight as its norm.
        ridge = self._problem.ridge * row_norms(self._At) ** (2 / 3)
        grams = gram(scaled_profiles) + np.diag(ridge)
        rhs = self._stack.transposed_times(scaled_profiles)
        if 2 in self._problem.constraints.nonneg:
            Ct = self._steps.solve_nonneg(grams, rhs, self._Ct[None])[0]
        else:
            Ct = self._steps.solve(grams, rhs, self._Ct[None], 1e-16)[0]

        self._holes.fill_from_model(scaled_profiles[0], Ct)
        directions, norms = unit_rows(Ct)
        self._Ct = np.where(norms[:, None] > 0, directions, self._Ct)
        self._At = self._At * norms[:, None]
        return self._stack.squared_error(scaled_profiles[0], Ct)
