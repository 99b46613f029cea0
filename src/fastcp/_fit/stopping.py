"""When a candidate stops: by tolerance, by the motion of its components, or because it diverges.

A `Rule` makes a `Check` for one candidate. The race calls that check after each step, and gets the
reason to stop, or `Stop.RUNNING`.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from .._steps.problem import Iterate, Problem
from .._utils.algebra import hadamard, row_norms, term_squares, unit_rows
from .._utils.types import Rows
from .cancelling import find_cancelling, is_oversized
from .candidate import Candidate, Stop
from .terms import terms_of
from .tuning import tuning

Check = Callable[[], Stop]
Rule = Callable[[Problem, Candidate], Check]


def by_tolerance(problem: Problem, candidate: Candidate) -> Check:
    """Stop when both the last gain and the gain expected of the next step are below `tol`.

    An exact fit and a stalled solver stop too. With tol=0 nothing stops.
    """
    precision = min(problem.data.precision, problem.loss.precision)

    def check() -> Stop:
        iterate = candidate.iterate
        if not problem.tol:
            return Stop.RUNNING
        if abs(iterate.objective) < 2 * precision:
            return Stop.EXACT
        if max(candidate.gain(), iterate.expected_gain) < problem.tol:
            return Stop.TOLERANCE
        if not iterate.stalled:
            return Stop.RUNNING
        if min(iterate.expected_gain, iterate.objective) < 1000 * precision:
            return Stop.PRECISION
        return Stop.STALLED

    return check


def when_slow(min_gain: float, stride: int = 1) -> Rule:
    """Stop when a window of iterations gains less than the fraction `min_gain` of the objective.

    This loose rule is for degenerate models, which need no accurate solution. One step of the
    stepper is `stride` iterations.
    """
    n_steps = max(tuning().window // stride, 1)
    n_windows = n_steps * stride / tuning().window

    def rule(problem: Problem, candidate: Candidate) -> Check:
        tolerance = by_tolerance(problem, candidate)

        def check() -> Stop:
            if candidate.gain(n_steps) < n_windows * min_gain * abs(candidate.iterate.objective):
                return Stop.TOLERANCE
            return tolerance()

        return check

    return rule


def by_change(problem: Problem, candidate: Candidate, is_refit: bool = False) -> Check:
    """Stop when `tol` is met and the components have hardly changed over a window of iterations.

    A refit measures how far a model moves from its start, so with `is_refit` the changes must also
    be small relative to that distance.
    """
    tolerance = by_tolerance(problem, candidate)
    start = candidate.iterate.factors
    recent = deque([start], tuning().window + 1)

    def check() -> Stop:
        factors = candidate.iterate.factors
        recent.append(factors)
        stop = tolerance()
        if stop is not Stop.TOLERANCE:
            return stop
        limit = tuning().max_change
        if is_refit:
            limit *= min(1, 1e-3 + 10 * _change(start, factors))
        n_iterations = len(recent) - 1
        if candidate.iterate.stalled or _change(recent[0], factors) < limit * n_iterations:
            return Stop.SETTLED
        return Stop.RUNNING

    return check


def by_newton_step(
    problem: Problem, candidate: Candidate, share_spent: Callable[[], float] = lambda: 0.0
) -> Check:
    """Stop when an undamped Newton step is short, since it estimates the distance to the minimum.

    `share_spent` returns the fraction of their budget that the Newton steps have used.
    """
    tolerance = by_tolerance(problem, candidate)
    n_before = len(candidate.objectives)
    # The numbers of consecutive steps, up to the last, that have stalled and that were short.
    n_stalled = 0
    n_short = 0

    def check() -> Stop:
        nonlocal n_stalled, n_short
        iterate = candidate.iterate
        n_steps = len(candidate.objectives) - n_before
        n_stalled = n_stalled + 1 if iterate.stalled else 0
        # A short step that still gains much was held back by the damping, in a very flat valley.
        is_short = iterate.motion < tuning().last_step and not _gains_much(candidate, steps=1)
        n_short = n_short + 1 if is_short else 0

        if is_nearly_exact(problem, iterate):
            if iterate.objective < 100 * problem.data.precision:
                return Stop.EXACT
            # A nearly exact fit goes on only while each step at least halves the objective.
            is_halving = candidate.gain() > iterate.objective and not n_stalled
            return Stop.RUNNING if is_halving else Stop.NEARLY_EXACT
        # In a curved valley, which takes many steps, a single short step can be chance.
        n_short_needed = 2 if n_steps > 3 else 1
        if n_short >= n_short_needed:
            return Stop.SETTLED
        if n_stalled > 2:
            return Stop.STALLED if tolerance() is Stop.STALLED else Stop.PRECISION
        if n_steps >= tuning().max_newton_steps or share_spent() > _allowed_share(candidate):
            return Stop.MOVING
        return Stop.RUNNING

    return check


def _gains_much(candidate: Candidate, steps: int) -> bool:
    return candidate.gain(steps) > 10 * tuning().slow_gain * candidate.iterate.objective


def _allowed_share(candidate: Candidate) -> float:
    """The multiple of their budget that Newton steps may use, given the gain of the last three."""
    if _gains_much(candidate, steps=3):
        # The model is leaving a swamp.
        return math.inf
    if candidate.gain(3) < tuning().rough_tol * candidate.iterate.objective:
        # The minimum is near.
        return 2.0
    return 1.0


def or_diverging(rule: Rule, window: int, stops_if_oversized: bool = False) -> Rule:
    """The `rule`, extended by the test of divergence, which is made once in `window` steps.

    A candidate diverges if over that window its progress has been slow while components that cancel
    have grown. A candidate that is leaving a swamp has larger gains or shrinking norms instead.
    With `stops_if_oversized`, an oversized model counts as diverging whatever it gains.
    """

    def with_test(problem: Problem, candidate: Candidate) -> Check:
        other_check = rule(problem, candidate)
        n_before = len(candidate.objectives)
        squares_before = term_squares(terms_of(problem, candidate.iterate.factors))

        def is_diverging() -> bool:
            nonlocal squares_before
            factors = terms_of(problem, candidate.iterate.factors)
            if stops_if_oversized and is_oversized(factors):
                return True
            squares = term_squares(factors)
            has_grown = squares > squares_before
            squares_before = squares
            if not (is_slow(candidate, window) and has_grown.any()):
                return False
            return find_cancelling([factor[has_grown] for factor in factors]) is not None

        def check() -> Stop:
            stop = other_check()
            is_due = (len(candidate.objectives) - n_before) % window == 0
            if stop is not Stop.RUNNING or not is_due:
                return stop
            if not is_nearly_exact(problem, candidate.iterate) and is_diverging():
                return Stop.DIVERGING
            return Stop.RUNNING

        return check

    return with_test


def is_slow(candidate: Candidate, window: int) -> bool:
    """Whether the last `window` steps have gained less than `slow_gain` of the objective."""
    return candidate.gain(window) < tuning().slow_gain * abs(candidate.iterate.objective)


def is_nearly_exact(problem: Problem, iterate: Iterate) -> bool:
    """Whether the objective is below `nearly_exact`, or near the rounding error of the data."""
    return abs(iterate.objective) < max(tuning().nearly_exact, 20 * problem.data.precision)


def _change(old: Rows, new: Rows) -> float:
    """The largest change of any unit column, or relative change of any weight, between two models.

    Components of negligible weight are ignored.
    """
    old_directions, old_norms = zip(*map(unit_rows, old), strict=True)
    directions, norms = zip(*map(unit_rows, new), strict=True)
    weights = hadamard(norms)
    is_alive = weights > 1e-6 * weights.max()
    changes = [row_norms(a - b) for a, b in zip(old_directions, directions, strict=True)]
    weight_ratios = hadamard(old_norms) / np.where(is_alive, weights, 1)
    changes.append(np.abs(weight_ratios - 1))
    return float(np.max(np.array(changes) * is_alive))
