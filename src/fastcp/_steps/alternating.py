"""The sweep of an alternating least-squares solver (section 4), for several starts at once.

The starts' factors are stacked, so that one pass over the tensor serves them all. With
extrapolation, each factor is moved beyond its update before the next one is solved for. A sweep
that then raises the objective is undone, so the objective never rises.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._utils.types import Array, Modes, RowList
from .error_meter import ErrorChanges, ErrorMeter
from .extrapolation import Extrapolation
from .problem import Iterate, Problem, SquaredErrorOf, gain_in_root, stack_models

# (mode, Γ, right-hand side, present factors) -> the mode's new factor.
Update = Callable[[int, Array, Array, RowList], Array]
# (Γ, right-hand side, new factor) -> for each start, an estimate of the gain in squared error that
# an inexact update has not taken.
RemainingGain = Callable[[Array, Array, Array], Array]

# Under a ridge alone, the factors are balanced once in this many sweeps. Balancing invalidates all
# Gram matrices and projections, while the cost of a small imbalance is only of second order.
_BALANCING_PERIOD = 8


class _StartState:
    """One start's best point, and what the present sweep has found out about it."""

    def __init__(self, problem: Problem, factors: RowList) -> None:
        self.best = Iterate(factors, math.inf, math.inf)
        self.meter = ErrorMeter(problem)
        # ‖Y‖² of the data that this start fits.
        self.data_squares = 1.0
        self.extrapolation = Extrapolation()
        self.last_gain = math.inf
        # The sum of `RemainingGain` over this sweep's updates.
        self.remaining_gain = 0.0
        # Whether the error is tracked by summing its changes: see `error_meter.py`. If so, `change`
        # is the change of the squared error since the best point, and `distance` is the length of
        # the path that the model has taken from there.
        self.summing = False
        self.change = 0.0
        self.distance = 0.0


class Alternating:
    """A `Stepper` that applies `update` to each free mode, in the given order.

    `accelerate` turns extrapolation on. An `update` that takes short steps, as the multiplicative
    one does, comes with `remaining_gain`, so that a slow fit is not taken for a converged one.
    """

    def __init__(
        self,
        problem: Problem,
        starts: list[RowList],
        update: Update,
        order: Modes,
        accelerate: bool = False,
        remaining_gain: RemainingGain | None = None,
    ) -> None:
        self._problem = problem
        self._update = update
        self._remaining_gain = remaining_gain
        self._order = tuple(mode for mode in order if mode in problem.free)
        self._accelerate = accelerate and len(self._order) > 1
        self.equations = problem.normal_equations(self._order)
        self._steps = problem.data.steps(problem.rank)
        self._changes = ErrorChanges(problem, self.equations)
        self._starts = [_StartState(problem, factors) for factors in starts]
        # The stacked factors from which the next update starts. A single start is not copied.
        if len(starts) > 1:
            self._working = stack_models(starts)
        else:
            self._working = [factor[None] for factor in starts[0]]
        # The last mode's step in the previous sweep.
        self._last_step = np.zeros_like(self._working[self._order[-1]])
        self._balancing_period = _BALANCING_PERIOD if problem.constraints.is_simple else 1
        self._n_sweeps = 0
        self._any_summing = False

    def keep(self, places: list[int]) -> None:
        self._starts = [self._starts[place] for place in places]
        self._working = [factor[places] for factor in self._working]
        self._last_step = self._last_step[places]

    def set_data(self, place: int, squared_error: SquaredErrorOf, squares: float) -> None:
        """Give one start data of its own, by their squared error and their sum of squares."""
        self._starts[place].meter.squared_error = squared_error
        self._starts[place].data_squares = squares

    def add(self, starts: list[RowList]) -> None:
        """Append more starts to those that are running."""
        self._starts += [_StartState(self._problem, factors) for factors in starts]
        self._working = [
            np.concatenate([running, [start[mode] for start in starts]])
            for mode, running in enumerate(self._working)
        ]
        no_steps = np.zeros((len(starts), *self._last_step.shape[1:]))
        self._last_step = np.concatenate([self._last_step, no_steps])

    def step(self) -> list[Iterate]:
        problem = self._problem
        last = self._order[-1]
        gram, rhs, updated = self._sweep()
        extrapolated = self._working[last]
        # The error is measured with the last factor as it was updated, before its extrapolation.
        point = self._working.copy()
        point[last] = updated
        self._n_sweeps += 1
        is_due = self._n_sweeps % self._balancing_period == 0
        if is_due and problem.constraints.needs_balancing(point):
            point = problem.balanced(point)
            self._working = problem.balanced(self._working) if self._accelerate else point.copy()
        penalties = problem.penalties(point)

        iterates = []
        # ‖Ŷ‖² − 2⟨Y, Ŷ⟩, which only the starts that do not sum their changes need.
        quadratics: list[float] = []
        for place, start in enumerate(self._starts):
            factors = [factor[place] for factor in point]
            if start.summing:
                squares = start.meter.add(start.change, start.distance, factors)
                start.change = 0.0
                start.distance = 0.0
            else:
                if not quadratics:
                    quadratics = self._changes.from_zero(last, gram, rhs, updated)
                squares = start.meter.read(start.data_squares + quadratics[place], factors)
                if start.meter.wants_changes:
                    start.summing = True
                    self._any_summing = True
            iterates.append(self._accept_or_reject(start, factors, squares, penalties[place]))

        if self._accelerate:
            if self._any_summing:
                # The next sweep starts from the extrapolated factor.
                self._add_move(last, gram, rhs, updated, extrapolated)
            self._undo_failures()
        return iterates

    def _sweep(self) -> tuple[Array, Array, Array]:
        """Update each mode. Returns the last mode's Γ, right-hand side and updated factor."""
        working = self._working
        constraints = self._problem.constraints
        last = self._order[-1]
        if self._accelerate:
            amounts = np.array([start.extrapolation.amount for start in self._starts])
        for mode in self._order:
            gram, rhs = self.equations.at(mode, working)
            penalised = constraints.penalised_gram(mode, gram, working)
            old = working[mode]
            new = self._update(mode, penalised, rhs, working)
            working[mode] = new
            if self._accelerate:
                ahead = self._steps.extrapolate(old, new, amounts)
                working[mode] = constraints.after_extrapolation(self._steps, mode, ahead, new)
            if self._any_summing:
                # `step` adds the extrapolation of the last mode after it has measured the error.
                self._add_move(mode, gram, rhs, old, new if mode == last else working[mode])
            if self._remaining_gain is not None:
                gains = self._remaining_gain(penalised, rhs, new)
                for start, gain in zip(self._starts, gains, strict=True):
                    start.remaining_gain += gain
        if self._accelerate:
            self._note_step(new - old)
        return gram, rhs, new

    def _add_move(self, mode: int, gram: Array, rhs: Array, old: Array, new: Array) -> None:
        """Account for the move of a factor, in each start that sums the changes of its error."""
        changes, squared_distances = self._changes.of_move(mode, gram, rhs, old, new)
        for place, start in enumerate(self._starts):
            if start.summing:
                start.change += changes[place]
                start.distance += math.sqrt(squared_distances[place])

    def _note_step(self, step: Array) -> None:
        """Steer each extrapolation by the angle between two successive steps of the last factor."""
        squares = self._steps.inners(step, step)
        overlaps = self._steps.inners(step, self._last_step)
        for place, start in enumerate(self._starts):
            start.extrapolation.note_step(squares[place], overlaps[place])
        self._last_step = step

    def _accept_or_reject(
        self, start: _StartState, factors: RowList, squares: float, penalty: float
    ) -> Iterate:
        """Accept the point, unless an extrapolation has made it worse than the best."""
        meter = start.meter
        total = squares + penalty
        objective = self._problem.loss.progress(total)
        gain = start.best.objective - objective
        expected_gain = meter.rounding_bound
        if start.remaining_gain:
            expected_gain = max(expected_gain, gain_in_root(total, start.remaining_gain))
            start.remaining_gain = 0.0
        # An error that has just been recomputed cannot be compared with the earlier estimate.
        if start.extrapolation.active and not gain >= 0 and not meter.was_reset:
            start.extrapolation.fail()
            return start.best._replace(expected_gain=math.inf)
        if self._accelerate:
            # One small gain can be chance, so a fit stops only if the gain before it was small too.
            expected_gain = max(expected_gain, start.last_gain)
            start.last_gain = gain
            start.extrapolation.succeed()
        meter.squares = squares
        start.best = Iterate(factors, math.sqrt(squares), objective, expected_gain, meter.at_floor)
        return start.best

    def _undo_failures(self) -> None:
        """Take each start whose extrapolation has failed back to its best point."""
        failed = [n for n, start in enumerate(self._starts) if not start.extrapolation.active]
        if not failed:
            return
        # Cached results are keyed by the identity of a factor, so it must not be changed in place.
        for mode in self._order:
            self._working[mode] = self._working[mode].copy()
        for place in failed:
            start = self._starts[place]
            start.change = 0.0
            start.distance = 0.0
            for mode in self._order:
                self._working[mode][place] = start.best.factors[mode]
