"""When a start stops: by `tol`, or for `cp` without one, when its components no longer move."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from .._steps.problem import Iterate, Problem
from .._utils.algebra import component_squares, gram, hadamard, row_norms, term_squares, unit_rows
from .._utils.types import RowList, Rows

_CANCELLING_COSINE = -0.85
# A step of Newton's method that changes no column by this share leaves far less to go.
_LAST_STEP = 3e-3
_FEW_STEPS, _MOST_NEWTON_STEPS = 3, 80
# No budget ends three steps that gain the first share of the error. If they gain less than the
# second, the minimum is so near that the budget doubles.
_OUT_OF_SWAMP, _NEAR = 3e-3, 1e-5
# Without such steps, the change in an iteration must be below this, on average over the last few.
_STILL, _WINDOW = 1e-5, 8
_SHARE_OF_WAY, _LEAST_CHANGE = 1e-4, 1e-8
# Components diverge if their squared norms have grown by a factor, while some steps gained less
# than a share of the error. A swamp is left with larger gains, or with smaller norms.
_DIVERGENCE = ((1.25, 2, 1e-3), (1.0, 4, 1e-4))
# Sweeps are not spent on a model that cancels once `_WINDOW` of them gain less than this share.
_SMALL_GAIN = 3e-4
# Nor are steps of L-BFGS, once so many of them gain less than this share.
_LONG_WINDOW, _FLAT_GAIN = 20, 1e-5
# Even the flattest valley that rounding lets us see leaves no room to move at this error.
_NEARLY_EXACT = 1e-7


class Stop(Enum):
    RUNNING = auto()
    TOLERANCE = auto()
    SETTLED = auto()
    EXACT = auto()
    PRECISION = auto()
    STALLED = auto()
    DIVERGING = auto()
    MOVING = auto()
    MAX_ITER = auto()
    CALLBACK = auto()
    INTERRUPTED = auto()
    DROPPED = auto()
    MERGED = auto()


CONVERGED = (Stop.TOLERANCE, Stop.SETTLED, Stop.EXACT, Stop.PRECISION)


@dataclass(eq=False)
class StartState:
    """One start and its record."""

    iterate: Iterate
    # How many starts it stands for: others that came to the same place were merged into it.
    n_merged: int = 1
    stop: Stop = Stop.RUNNING
    errors: list[float] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)

    @classmethod
    def at(cls, factors: RowList, n_merged: int = 1) -> StartState:
        return cls(Iterate(factors, math.inf, math.inf), n_merged)

    def gain(self, iterations: int = 1) -> float:
        """Of the last iterations."""
        record = self.objectives
        return record[-1 - iterations] - record[-1] if len(record) > iterations else math.inf


# Made for one start, and called after each of its iterations.
Rule = Callable[[Problem, StartState], Callable[[], Stop]]


def cancelling_group(rows: Rows, least_norm: float = 0.0) -> tuple[list[int], float] | None:
    """The fewest components above a norm of which one is nearly opposite to the sum of the others,
    and that cosine. Three or more can diverge together although no two are opposite."""
    if is_matrix(rows):
        return None
    directions, norms = zip(*map(unit_rows, rows), strict=True)
    large = (sizes := hadamard(norms)) > least_norm
    cosines = hadamard([gram(factor) for factor in directions]).real * np.outer(large, large)
    own, opposed = np.arange(len(sizes)), cosines.argsort(axis=1)
    # For each component a sum of those most opposed to it: its product with each, and with itself.
    products, squares = np.zeros_like(cosines), np.zeros(len(sizes))
    for count, added in enumerate(opposed.T[: (cosines < 0).sum(axis=1).max()], 1):
        weights = sizes[added] / sizes.max() * (cosines[own, added] < 0)
        squares += weights * (weights + 2 * products[own, added])
        products += weights[:, None] * cosines[added]
        found = products.diagonal() / np.sqrt(np.maximum(squares, 1e-300))
        if (cosine := float(found.min())) < _CANCELLING_COSINE:
            first = int(found.argmin())
            return sorted([first, *opposed[first, :count].tolist()]), cosine
    return None


def is_matrix(rows: Rows) -> bool:
    """Then any mixture of the components fits as well, and none diverge."""
    return sum(factor.shape[1] > 1 for factor in rows) < 3


def is_nearly_exact(problem: Problem, iterate: Iterate) -> bool:
    return iterate.objective < max(_NEARLY_EXACT, 20 * problem.data.precision)


def by_tolerance(problem: Problem, state: StartState) -> Callable[[], Stop]:
    precision = min(problem.data.precision, problem.loss.precision)

    def check() -> Stop:
        iterate = state.iterate
        if not problem.tol:
            return Stop.RUNNING
        if abs(iterate.objective) < 2 * precision:
            return Stop.EXACT
        if max(state.gain(), iterate.expected_gain) < problem.tol:
            return Stop.TOLERANCE
        if iterate.stalled:
            within_rounding = min(iterate.expected_gain, iterate.objective) < 1000 * precision
            return Stop.PRECISION if within_rounding else Stop.STALLED
        return Stop.RUNNING

    return check


def until_slow(problem: Problem, state: StartState) -> Callable[[], Stop]:
    """For the sweeps before Newton's steps. Those of a model that cancels end far sooner."""
    tolerance = by_tolerance(problem, state)

    def check() -> Stop:
        is_due = len(state.objectives) % _WINDOW == 1
        is_slow = is_due and state.gain(_WINDOW) < _SMALL_GAIN * state.iterate.objective
        return Stop.MOVING if is_slow and cancelling_group(state.iterate.factors) else tolerance()

    return check


def until_settled(
    problem: Problem,
    state: StartState,
    grows_in_holes: bool = False,
    spent: Callable[[], float] = lambda: 0.0,
) -> Callable[[], Stop]:
    """For Newton's steps, whose length is the distance to the minimum.

    `spent` gives the share of their budget that they have used.
    """
    tolerance, first = by_tolerance(problem, state), len(state.objectives)
    least, stalls, short = term_squares(state.iterate.factors), 0, 0

    def check() -> Stop:
        nonlocal least, stalls, short
        iterate, stop, taken = state.iterate, tolerance(), len(state.objectives) - first
        stalls = stalls + 1 if iterate.stalled else 0
        if stop is Stop.EXACT:
            return stop
        if is_nearly_exact(problem, iterate):
            is_falling = state.gain() > iterate.objective and not stalls
            return Stop.RUNNING if is_falling else Stop.PRECISION
        short = short + 1 if iterate.motion < _LAST_STEP else 0
        # In a winding valley, which takes many steps, a single short one can be chance.
        if short >= (2 if taken > _FEW_STEPS else 1):
            return Stop.SETTLED
        if stalls > 2:
            return Stop.STALLED if stop is Stop.STALLED else Stop.PRECISION
        squares = term_squares(iterate.factors)
        least = np.minimum(least, squares)
        if state.gain() > 0:
            grown = np.zeros(len(squares), bool)
            for growth, steps, gain in _DIVERGENCE:
                if state.gain(steps) < gain * iterate.objective and taken >= steps:
                    grown |= squares > growth * least
            if grown.any() and (
                grows_in_holes or cancelling_group([x[grown] for x in iterate.factors])
            ):
                return Stop.DIVERGING
        gain = state.gain(3) / iterate.objective
        allowed = math.inf if gain > _OUT_OF_SWAMP else 1 if gain > _NEAR else 2
        gives_up = taken >= _MOST_NEWTON_STEPS or spent() > allowed
        return Stop.MOVING if gives_up else Stop.RUNNING

    return check


def until_still(problem: Problem, state: StartState, is_refit: bool) -> Callable[[], Stop]:
    """For the losses and constraints that have no such steps: `tol`, and hardly any change.

    A refit is there to tell how far a model moves, so its changes must be small beside that too.
    """
    tolerance, start = by_tolerance(problem, state), state.iterate.factors
    recent = deque([start], _WINDOW + 1)

    def check() -> Stop:
        recent.append(factors := state.iterate.factors)
        if (stop := tolerance()) is not Stop.TOLERANCE:
            return stop
        limit = _STILL
        if is_refit:
            limit = min(limit, _LEAST_CHANGE + _SHARE_OF_WAY * _change(start, factors))
        if state.iterate.stalled or _change(recent[0], factors) < limit * (len(recent) - 1):
            return Stop.SETTLED
        grows = component_squares(factors) > component_squares(recent[0])
        return Stop.DIVERGING if grows and cancelling_group(factors) else Stop.RUNNING

    return check


def until_flat(problem: Problem, state: StartState) -> Callable[[], Stop]:
    """`until_still`, which for a model that cancels ends as soon as the gains are small."""
    still = until_still(problem, state, is_refit=False)

    def check() -> Stop:
        is_flat = state.gain(_LONG_WINDOW) < _FLAT_GAIN * state.iterate.objective
        stop = still()
        if stop is Stop.RUNNING and is_flat and cancelling_group(state.iterate.factors):
            return Stop.DIVERGING
        return stop

    return check


def _change(old: Rows, new: Rows) -> float:
    """The largest change of a unit column, or of a weight as a share of itself."""
    (before, old_norms), (after, norms) = (zip(*map(unit_rows, x), strict=True) for x in (old, new))
    sizes = hadamard(norms)
    alive = sizes > 1e-6 * sizes.max()
    changes = [row_norms(a - b) for a, b in zip(before, after, strict=True)]
    changes.append(np.abs(hadamard(old_norms) / np.where(alive, sizes, 1) - 1))
    return float(np.max(np.array(changes) * alive))
