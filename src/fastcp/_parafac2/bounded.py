"""The finish for non-negative profiles, by the method of multipliers.

Each slice has bounded profiles B_k of its own, and a growing penalty draws them to the nearest
P_k H. The gap is the largest distance between a profile and its column of P_k H. The error may rise
while the gap closes. See Cohen and Bro 2018, and Roald and others, arXiv:2110.01278.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._steps.problem import Iterate, Problem
from .._utils.algebra import gram, row_norms, unit_rows
from .._utils.types import Array, RowList
from .holes import Holes
from .projected import Equations, ridge_on_scores, slices_of
from .stack import Group, polar
from .state import State

# The first weight of the penalty, where the data have a weight of about 1.
_FIRST_PENALTY = 0.05
# The penalty grows by `_GROWTH` whenever an iteration leaves more than `_SLOW_CLOSING` of the gap.
_GROWTH = 1.03
_SLOW_CLOSING = 0.99
# In the last third of the iterations the gap must close, so the penalty grows by this in each.
_LATE_GROWTH = 1.1
# The distance between a unit profile and its P_k H at which the two count as one.
_CLOSED_GAP = 1e-5


class BoundedProfiles:
    """The iteration that updates the profiles, P_k H, the scores and C in turn.

    The scores, H (`_mixing`) and C (`_columns`) have a row for each component. The rows of H and C
    have length 1, and the scores carry the weights. The non-negative profiles, the `_targets` P_k H
    that they are drawn to, and the scaled multipliers are each 1 × R × the stack's rows.
    """

    def __init__(self, problem: Problem, holes: Holes, start: RowList, max_iter: int) -> None:
        data = slices_of(problem)
        self._problem = problem
        self._holes = holes
        self._max_iter = max_iter
        self._stack = data.stack
        self._steps = data.steps(problem.rank)
        self._mixing, mixing_norms = unit_rows(start[1])
        self._columns, column_norms = unit_rows(start[2])
        self._scores = start[0] * (mixing_norms * column_norms)[:, None]

        given = start.profiles if isinstance(start, State) else None
        self._targets = self._free_profiles() if given is None else given[None].copy()
        if 2 not in problem.constraints.nonneg:
            self._turn_profiles_up()
        self._profiles = np.maximum(self._targets, 0)
        self._multipliers = np.zeros_like(self._targets)
        self._penalty = _FIRST_PENALTY
        if given is not None and self._targets.min() >= 0:
            self._recover_multipliers()

    def _free_profiles(self) -> Array:
        """The best profiles P_k H without the bound."""
        equations = Equations(slices_of(self._problem), exact=True)
        stacked = [self._scores[None], self._mixing[None], self._columns[None]]
        equations.project(stacked)
        return equations.scaled_profiles([np.ones_like(stacked[0]), *stacked[1:]])

    def _turn_profiles_up(self) -> None:
        """Give each component the sign under which its profiles are mostly positive."""
        signed_squares = (self._targets[0] * np.abs(self._targets[0])).sum(axis=1, keepdims=True)
        signs = np.where(signed_squares < 0, -1.0, 1.0)
        self._mixing = self._mixing * signs
        self._columns = self._columns * signs
        self._targets *= signs

    def _recover_multipliers(self) -> None:
        """Estimate the multipliers of an earlier fit, without which it would first move away.

        At a minimum they are S_k B_k, for a symmetric S_k, and they balance the gradient of the
        loss wherever a profile is positive. Each row of S_k is found by least squares from that.
        """
        reduced = self._stack.times(self._columns[None])
        weights = self._slice_weights()
        for group in self._stack.groups:
            grams, rhs = self._profile_equations(group, reduced)
            profiles = group.of(self._profiles)[0]
            is_positive = profiles > 0
            descent = (rhs - grams @ profiles) * is_positive
            normal = np.einsum("kri,ksi,kti->krst", is_positive, profiles, profiles)
            inverse = np.linalg.pinv(normal, 1e-8, hermitian=True)
            rows = inverse @ (descent @ profiles.swapaxes(1, 2))[..., None]
            penalties = self._penalty * weights[group.members, None, None]
            group.of(self._multipliers)[0] = rows[..., 0] @ profiles / penalties

    def state(self) -> State:
        """The present iterate, with balanced factors and copies of the holes and the profiles."""
        factors = self._problem.balanced([self._scores, self._mixing, self._columns])
        return State(factors, self._holes.values(), self._profiles[0].copy())

    def iterates(self) -> Iterator[Iterate]:
        """Iterate without end. While the gap is open the expected gain is infinite."""
        last_objective = math.inf
        last_gap = math.inf
        n_done = 0
        while True:
            reduced = self._stack.times(self._columns[None])
            weights = self._slice_weights()
            self._update_profiles(reduced, weights)
            gap = self._update_targets(weights)
            self._update_scores(reduced)
            squares = self._update_columns()
            n_done += 1
            self._raise_penalty(gap, last_gap, is_late=3 * n_done > 2 * self._max_iter)

            state = self.state()
            objective = math.sqrt(squares + self._problem.penalty(state))
            change = abs(last_objective - objective) if gap <= _CLOSED_GAP else math.inf
            last_objective = objective
            last_gap = gap
            yield Iterate(state, math.sqrt(squares), objective, expected_gain=change)

    def _raise_penalty(self, gap: float, last_gap: float, is_late: bool) -> None:
        if gap <= _CLOSED_GAP or self._penalty > 1e12:
            return
        if is_late or gap > _SLOW_CLOSING * last_gap:
            growth = _LATE_GROWTH if is_late else _GROWTH
            self._penalty *= growth
            # The multipliers are held as multiples of the penalty.
            self._multipliers /= growth

    def _slice_weights(self) -> Array:
        """Each slice's factor on the penalty, in proportion to the curvature that its data give."""
        squares = (self._scores**2).mean(axis=0)
        return np.maximum(squares, 1e-6 * squares.max() + 1e-100)

    def _profile_equations(self, group: Group, reduced: Array) -> tuple[Array, Array]:
        """The normal equations of each slice's profiles. `reduced` is the stack times C."""
        scores = self._scores.T[group.members, :, None]
        grams = scores * gram(self._columns) * scores.swapaxes(1, 2)
        return grams, scores * group.of(reduced)[0]

    def _update_profiles(self, reduced: Array, weights: Array) -> None:
        """Solve each slice's non-negative least-squares problem with the penalty added."""
        identity = np.eye(self._problem.rank)
        for group in self._stack.groups:
            grams, rhs = self._profile_equations(group, reduced)
            penalties = self._penalty * weights[group.members, None, None]
            shifted = group.of(self._targets)[0] - group.of(self._multipliers)[0]
            profiles = group.of(self._profiles)[0]
            profiles[...] = self._steps.solve_nonneg(
                grams + penalties * identity, rhs + penalties * shifted, profiles
            )

    def _update_targets(self, weights: Array) -> float:
        """Find the nearest P_k H. Returns the largest distance of a profile from its target."""
        groups = self._stack.groups
        shifted = self._profiles + self._multipliers
        bases = [polar(self._mixing.T @ group.of(shifted)[0], exact=False) for group in groups]
        total = np.zeros_like(self._mixing)
        for group, basis in zip(groups, bases, strict=True):
            rotated = group.of(shifted)[0] @ basis.swapaxes(1, 2)
            total += np.tensordot(weights[group.members], rotated, 1)
        # If H were free to shrink, that would evade the penalty.
        mixing, norms = unit_rows(total)
        self._mixing = np.where(norms[:, None] > 0, mixing, self._mixing)

        for group, basis in zip(groups, bases, strict=True):
            group.of(self._targets)[0] = self._mixing @ basis
        gaps = self._profiles - self._targets
        self._multipliers += gaps
        return math.sqrt(max((group.of(gaps) ** 2).sum(axis=3).max() for group in groups))

    def _update_scores(self, reduced: Array) -> None:
        """Solve for each slice's non-negative scores, with its profiles and C held."""
        rank, n_slices = self._scores.shape
        grams = np.empty((n_slices, rank, rank))
        rhs = np.empty_like(self._scores)
        for group in self._stack.groups:
            profiles = group.of(self._profiles)[0]
            grams[group.members] = profiles @ profiles.swapaxes(1, 2)
            rhs[:, group.members] = (profiles * group.of(reduced)[0]).sum(axis=2).T
        grams *= gram(self._columns)
        grams += np.diag(ridge_on_scores(self._problem.ridge, row_norms(self._scores)))
        grams = np.moveaxis(grams, 0, 2)
        self._scores = self._steps.solve_nonneg(grams[None], rhs[None], self._scores[None])[0]

    def _update_columns(self) -> float:
        """Update C and the holes. Returns the squared error."""
        scaled_profiles = self._profiles.copy()
        for group in self._stack.groups:
            group.of(scaled_profiles)[0] *= self._scores.T[group.members, :, None]
        # The ridge is on balanced factors, in which C has the cube root of the weight.
        ridge = self._problem.ridge * row_norms(self._scores) ** (2 / 3)
        grams = gram(scaled_profiles) + np.diag(ridge)
        rhs = self._stack.back(scaled_profiles)
        if 2 in self._problem.constraints.nonneg:
            columns = self._steps.solve_nonneg(grams, rhs, self._columns[None])[0]
        else:
            columns = self._steps.solve(grams, rhs, self._columns[None], 1e-16)[0]

        self._holes.fill_from(scaled_profiles[0], columns)
        directions, norms = unit_rows(columns)
        self._columns = np.where(norms[:, None] > 0, directions, self._columns)
        self._scores = self._scores * norms[:, None]
        return self._stack.squared_error(scaled_profiles[0], columns)
