"""The sweep of an alternating solver (section 4), for several starts side by side.

The starts' factors are stacked, so that one pass over the tensor serves them all. With
extrapolation each factor is pushed beyond its update before the next one is solved for.
A sweep that then raises the error is undone, so the error never rises.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._utils.types import Array, Modes, RowList
from .error_meter import ErrorMeter
from .extrapolation import Extrapolation
from .problem import Iterate, Problem, gain_in_root

# (mode, Γ, G, present factors) -> the mode's new factor.
Update = Callable[[int, Array, Array, RowList], Array]
# (Γ, G, new factor) -> for each start, the gain in squared error that the update has left.
Leftover = Callable[[Array, Array, Array], Array]


class _SweepState:
    """One start's best point, and what the present sweep has found out about it."""

    def __init__(self, problem: Problem, factors: RowList) -> None:
        self.best = Iterate(factors, math.inf, math.inf)
        self.set_data(problem, 1.0)
        self.extrapolation = Extrapolation()
        self.last_gain = math.inf
        # The squared error, or its change from the best point once changes are summed.
        self.reading = 0.0
        # What the push of the last factor adds to that. The next sweep starts from there.
        self.lead = 0.0
        self.leftover = 0.0
        self.step_size = 0.0
        # Whether the error is followed by summing its changes.
        self.summing = False

    def set_data(self, problem: Problem, squares: float) -> None:
        """Its data, and their sum of squares."""
        self.meter, self.data_squares = ErrorMeter(problem), squares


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
        self._problem, self._update, self._leftover = problem, update, leftover
        self._order = tuple(mode for mode in order if mode in problem.free)
        self._accelerate = accelerate and len(self._order) > 1
        self.equations = problem.normal_equations(self._order)
        self._steps = problem.data.steps(problem.rank)
        self._starts = [_SweepState(problem, factors) for factors in starts]
        self._working = [
            np.stack(parts) if len(parts) > 1 else parts[0][None]
            for parts in zip(*starts, strict=True)
        ]
        self._last_step = np.zeros_like(self._working[self._order[-1]])

    def keep(self, places: list[int]) -> None:
        self._starts = [self._starts[place] for place in places]
        self._working = [factor[places] for factor in self._working]
        self._last_step = self._last_step[places]

    def set_data(self, place: int, problem: Problem, squares: float) -> None:
        """One start's own data, and their sum of squares."""
        self._starts[place].set_data(problem, squares)

    def add(self, starts: list[RowList]) -> None:
        """Take on more starts, after those that are running."""
        self._starts += [_SweepState(self._problem, factors) for factors in starts]
        columns = zip(self._working, zip(*starts, strict=True), strict=True)
        self._working = [np.concatenate([running, parts]) for running, parts in columns]
        fresh = np.zeros((len(starts), *self._last_step.shape[1:]))
        self._last_step = np.concatenate([self._last_step, fresh])

    def step(self) -> list[Iterate]:
        point = self._sweep()
        if self._problem.constraints.needs_balancing(point):
            point, self._working = map(self._problem.balanced, (point, self._working))
        models, penalties = map(list, zip(*point, strict=True)), self._problem.penalties(point)
        iterates = list(map(self._judge, self._starts, models, penalties))
        if self._accelerate and not all(start.extrapolation.active for start in self._starts):
            self._undo_failures()
        return iterates

    def _sweep(self) -> RowList:
        """Update each mode. The point returned leaves the last factor without its push."""
        working, last, starts = self._working, self._order[-1], self._starts
        for start in starts:
            start.reading = start.lead
            start.lead = start.leftover = start.step_size = 0.0
        self._summing = [start.summing for start in starts]
        if self._accelerate:
            self._amounts = np.array([start.extrapolation.push for start in starts])
        for mode in self._order[:-1]:
            self._update_mode(mode, is_last=False)
        new = self._update_mode(last, is_last=True)
        return [*working[:last], new, *working[last + 1 :]]

    def _update_mode(self, mode: int, is_last: bool) -> Array:
        starts, steps = self._starts, self._steps
        gram, target = self.equations.at(mode, self._working)
        damped = self._problem.constraints.damped(mode, gram, self._working)
        old = self._working[mode]
        new = self._update(mode, damped, target, self._working)
        pushed = self._push(mode, old, new, is_last) if self._accelerate else new
        self._working[mode] = pushed

        if self._leftover is not None:
            for start, gain in zip(starts, self._leftover(damped, target, new), strict=True):
                start.leftover += gain
        if any(self._summing):
            moves = steps.changes(gram, target, old, new if is_last else pushed)
            sizes = steps.step_squares(gram, old, pushed)
            for start, change, size in zip(starts, moves, sizes, strict=True):
                start.reading += change
                start.step_size += size**0.5
        if is_last and not all(self._summing):
            for start, change in zip(starts, steps.changes(gram, target, None, new), strict=True):
                if not start.summing:
                    start.reading = start.data_squares + change
        if is_last and self._accelerate:
            for start, lead in zip(starts, steps.changes(gram, target, new, pushed), strict=True):
                start.lead = lead
        return new

    def _push(self, mode: int, old: Array, new: Array, is_last: bool) -> Array:
        starts, steps = self._starts, self._steps
        if is_last:
            step, before = new - old, self._last_step
            products = zip(
                starts, steps.inners(step, step), steps.inners(step, before), strict=True
            )
            for start, squares, overlap in products:
                start.extrapolation.note_step(squares, overlap)
            self._last_step = step
        pushed = steps.extrapolate(old, new, self._amounts)
        return self._problem.constraints.after_push(steps, mode, pushed, new)

    def _judge(self, start: _SweepState, factors: RowList, penalty: float) -> Iterate:
        meter = start.meter
        if start.summing:
            squares = meter.add(start.reading, start.step_size, factors)
        else:
            squares = meter.read(start.reading, factors)
            start.summing = meter.wants_changes
        total = squares + penalty
        objective = self._problem.loss.progress(total)
        gain = start.best.objective - objective
        if start.extrapolation.active and not gain >= 0 and not meter.was_reset:
            start.extrapolation.fail()
            start.lead = 0.0
            return start.best._replace(expected_gain=math.inf)
        expected_gain = max(meter.rounding_bound, gain_in_root(total, start.leftover))
        if self._accelerate:
            # One short extrapolated step can be chance.
            expected_gain, start.last_gain = max(expected_gain, start.last_gain), gain
            start.extrapolation.succeed()
        meter.squares = squares
        start.best = Iterate(factors, math.sqrt(squares), objective, expected_gain, meter.at_floor)
        return start.best

    def _undo_failures(self) -> None:
        failed = [pair for pair in enumerate(self._starts) if not pair[1].extrapolation.active]
        for mode in self._order:
            self._working[mode] = factor = self._working[mode].copy()
            for place, start in failed:
                factor[place] = start.best.factors[mode]
