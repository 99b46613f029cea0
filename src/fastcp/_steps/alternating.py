"""The sweep of an alternating solver (section 4), for several starts side by side.

The starts' factors are stacked, so that one pass over the tensor serves them all. With
extrapolation each factor goes on beyond its update before the next one is solved for.
A sweep that then raises the error is undone, so the error never rises.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._utils.types import Array, Modes, RowList
from .error_meter import ErrorChanges, ErrorMeter
from .extrapolation import Extrapolation
from .problem import Iterate, Problem, SquaredErrorOf, gain_in_root

# (mode, Γ, right-hand side, present factors) -> the mode's new factor.
Update = Callable[[int, Array, Array, RowList], Array]
# (Γ, right-hand side, new factor) -> for each start, the gain in squared error that is left.
Leftover = Callable[[Array, Array, Array], Array]

# Under a ridge alone the factors are balanced once in this many sweeps. Balancing replaces every
# factor, and so all Gram matrices and projections, while a drift of scale costs only its square.
_BALANCING_PERIOD = 8


class _SweepState:
    """One start's best point, and what the present sweep has found out about it."""

    def __init__(self, problem: Problem, factors: RowList) -> None:
        self.best = Iterate(factors, math.inf, math.inf)
        self.meter = ErrorMeter(problem)
        self.data_squares = 1.0
        self.extrapolation = Extrapolation()
        self.last_gain = math.inf
        # The gain in squared error that this sweep's updates have left.
        self.leftover = 0.0
        # Whether the error is followed by summing its changes: see `error_meter.py`. If so, these
        # are the change since the best point, and the distance that the model has moved for it.
        self.summing = False
        self.change = 0.0
        self.distance = 0.0


class Alternating:
    """A `Stepper` that applies `update` to each free mode in turn."""

    def __init__(
        self,
        problem: Problem,
        starts: list[RowList],
        update: Update,
        order: Modes,
        accelerate: bool = False,
        leftover: Leftover | None = None,
    ) -> None:
        self._problem = problem
        self._update = update
        self._leftover = leftover
        self._order = tuple(mode for mode in order if mode in problem.free)
        self._accelerate = accelerate and len(self._order) > 1
        self.equations = problem.normal_equations(self._order)
        self._steps = problem.data.steps(problem.rank)
        self._changes = ErrorChanges(problem, self.equations)
        self._starts = [_SweepState(problem, factors) for factors in starts]
        # The stacked factors from which the next update starts.
        self._working = [
            np.stack(parts) if len(parts) > 1 else parts[0][None]
            for parts in zip(*starts, strict=True)
        ]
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
        """Take on more starts, after those that are running."""
        self._starts += [_SweepState(self._problem, factors) for factors in starts]
        columns = zip(self._working, zip(*starts, strict=True), strict=True)
        self._working = [np.concatenate([running, parts]) for running, parts in columns]
        fresh = np.zeros((len(starts), *self._last_step.shape[1:]))
        self._last_step = np.concatenate([self._last_step, fresh])

    def step(self) -> list[Iterate]:
        problem = self._problem
        last = self._order[-1]
        gram, rhs, updated = self._sweep()
        extrapolated = self._working[last]
        # The point that is judged has the last factor as it was updated, without extrapolation.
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
                start.change = start.distance = 0.0
            else:
                quadratics = quadratics or self._changes.from_zero(last, gram, rhs, updated)
                squares = start.meter.read(start.data_squares + quadratics[place], factors)
                if start.meter.wants_changes:
                    start.summing = self._any_summing = True
            iterates.append(self._judge(start, factors, squares, penalties[place]))

        if self._accelerate:
            if self._any_summing:
                # The next sweep starts from the extrapolated factor.
                self._add_move(last, gram, rhs, updated, extrapolated)
            self._undo_failures()
        return iterates

    def _sweep(self) -> tuple[Array, Array, Array]:
        """Update each mode. Gives the last mode's Γ, right-hand side and updated factor."""
        working = self._working
        constraints = self._problem.constraints
        last = self._order[-1]
        if self._accelerate:
            amounts = np.array([start.extrapolation.amount for start in self._starts])
        for mode in self._order:
            gram, rhs = self.equations.at(mode, working)
            damped = constraints.damped(mode, gram, working)
            old = working[mode]
            working[mode] = new = self._update(mode, damped, rhs, working)
            if self._accelerate:
                extrapolated = self._steps.extrapolate(old, new, amounts)
                working[mode] = constraints.after_push(self._steps, mode, extrapolated, new)
            if self._any_summing:
                self._add_move(mode, gram, rhs, old, new if mode == last else working[mode])
            if self._leftover is not None:
                gains = self._leftover(damped, rhs, new)
                for start, gain in zip(self._starts, gains, strict=True):
                    start.leftover += gain
        if self._accelerate:
            self._note_step(new - old)
        return gram, rhs, new

    def _add_move(self, mode: int, gram: Array, rhs: Array, old: Array, new: Array) -> None:
        changes, squared_distances = self._changes.of_move(mode, gram, rhs, old, new)
        for place, start in enumerate(self._starts):
            if start.summing:
                start.change += changes[place]
                start.distance += math.sqrt(squared_distances[place])

    def _note_step(self, step: Array) -> None:
        """The angle between two successive steps of the last factor steers the extrapolation."""
        squares = self._steps.inners(step, step)
        overlaps = self._steps.inners(step, self._last_step)
        for place, start in enumerate(self._starts):
            start.extrapolation.note_step(squares[place], overlaps[place])
        self._last_step = step

    def _judge(
        self, start: _SweepState, factors: RowList, squares: float, penalty: float
    ) -> Iterate:
        """Accept the point, unless an extrapolation has made it worse than the best."""
        meter = start.meter
        total = squares + penalty
        objective = self._problem.loss.progress(total)
        gain = start.best.objective - objective
        expected_gain = meter.rounding_bound
        if start.leftover:
            expected_gain = max(expected_gain, gain_in_root(total, start.leftover))
            start.leftover = 0.0
        if start.extrapolation.active and not gain >= 0 and not meter.was_reset:
            start.extrapolation.fail()
            return start.best._replace(expected_gain=math.inf)
        if self._accelerate:
            # One short extrapolated step can be chance, so the step before must be short too.
            expected_gain = max(expected_gain, start.last_gain)
            start.last_gain = gain
            start.extrapolation.succeed()
        meter.squares = squares
        start.best = Iterate(factors, math.sqrt(squares), objective, expected_gain, meter.at_floor)
        return start.best

    def _undo_failures(self) -> None:
        """Take each start whose extrapolation has failed back to its best point."""
        failed = [pair for pair in enumerate(self._starts) if not pair[1].extrapolation.active]
        if not failed:
            return
        for mode in self._order:
            self._working[mode] = self._working[mode].copy()
        for place, start in failed:
            start.change = start.distance = 0.0
            for mode in self._order:
                self._working[mode][place] = start.best.factors[mode]
