"""What to tell the user about how a fit ended."""

from __future__ import annotations

import math

import numpy as np

from .._gradients.data import Data
from .._holes.gaps import warn_of_thin_slices
from .._holes.support import Support
from .._model.result import CPResult
from .._steps.problem import Problem
from .._utils.algebra import live_components, row_norms
from .._utils.printing import in_words
from .._utils.types import Rows
from .._utils.validate import format_first
from .._utils.warnings import ConvergenceWarning, DataWarning, DegeneracyWarning, warn
from .scaling import FROM_HIDDEN
from .settings import Settings
from .stopping import StartState, Stop, cancelling_group, is_matrix

# The share of a component that may rest on loadings which the data leave open.
_MOST_OPEN = 0.1
# A ridge has removed a component that is below this share of the data, if it outweighs the data's
# hold on the component this many times. Iterations only approach the zero.
_TRACE, _OUTWEIGHS = 1e-4, 1e3

_REASONS = {
    Stop.RUNNING: "still running",
    Stop.TOLERANCE: "the relative error changed by less than tol={tol:g}",
    Stop.SETTLED: "the components have stopped moving",
    Stop.DIVERGING: "components keep growing while the error hardly falls, so there is no "
    "minimum to converge to; try ridge, nonneg or a lower rank",
    Stop.MOVING: "the components keep moving while the error hardly falls, so the data do not "
    "pin them down; try a lower rank or a ridge, or pass this result as init to go on",
    Stop.EXACT: "the fit is exact to the precision of the data",
    Stop.PRECISION: "the error can fall no further at the precision of the data",
    Stop.STALLED: "no step lowered the error; try another start or solver, or float64 data",
    Stop.MAX_ITER: "reached max_iter={max_iter}",
    Stop.CALLBACK: "stopped by the callback",
    Stop.INTERRUPTED: "interrupted; pass this result as init to go on",
    Stop.DROPPED: "fell behind another start",
}


def stop_reason(state: StartState, settings: Settings) -> str:
    reason = _REASONS[state.stop].format(tol=settings.tol, max_iter=settings.max_iter)
    if state.stop is not Stop.MAX_ITER:
        return reason
    if state.iterate.stalled:
        return f"{reason}; the last steps found no lower error"
    if settings.tol:
        return f"{reason}; raise it, or pass this result as init to go on"
    return reason


def doubtful(found: list[Support], most_open: float = _MOST_OPEN) -> list[Support]:
    """The components that have grown where nothing is observed, the worst first."""
    flagged = [part for part in found if part.hidden or part.open_share > most_open]
    return sorted(flagged, key=lambda part: (not part.hidden, -part.open_share))


def describe_runaway(flagged: list[Support]) -> str:
    worst, *others = flagged
    if worst.hidden and worst.observed > worst.expected / 2:
        shares = "it cancels other components where there are data, but not in the holes"
    elif worst.hidden:
        shares = (
            f"{worst.observed:.1%} of it is observed, against {worst.expected:.0%} of the entries"
        )
    else:
        place = f"in mode {worst.mode}, most at index {worst.place}"
        shares = f"{worst.open_share:.0%} of it rests on loadings that no data determine, {place}"
    also = f" (so has {format_first([part.component for part in others], 5)})" if others else ""
    return f"component {worst.component} has grown where data are missing{also}: {shares}"


def warn_of_holes(
    data: Data,
    result: CPResult,
    flagged: list[Support],
    open_loadings: str | None,
    settings: Settings,
    prefix: str = "",
) -> None:
    """Of components that have grown in the holes, or else of loadings that nothing settles."""
    if flagged:
        remedy = f"a ridge above {result.ridge:.3g}" if result.ridge else 'ridge="auto"'
        advice = f"Do not trust it: try {remedy} or a lower rank"
        warn(f"{prefix}{describe_runaway(flagged)}. {advice}", DegeneracyWarning)
    elif open_loadings:
        warn(prefix + open_loadings, DataWarning)
    elif result.n_iter and not result.ridge:
        tied = {*settings.fixed, *settings.constraints.tied}
        modes = [mode for mode in range(len(data.shape)) if mode not in tied]
        warn_of_thin_slices(data, result.rank, modes, prefix)


def warn_of_trouble(
    result: CPResult, stop: Stop, settings: Settings, trouble: str | None, has_runaway: bool
) -> None:
    # The warning that names the components says more.
    is_named = stop in (Stop.DIVERGING, Stop.MOVING) and (trouble or has_runaway)
    if settings.tol and not (result.converged or stop is Stop.CALLBACK or is_named):
        warn(f"{result.solver} did not converge: {result.stop_reason}", ConvergenceWarning)
    warn_of_removed(result)
    if trouble:
        warn(trouble, DegeneracyWarning)


def describe_degeneracy(
    problem: Problem, result: CPResult, rows: Rows, value: float, stop: Stop, flat: list[int]
) -> str | None:
    """What is wrong with a fit whose components have no limit, or no one place, if anything is."""
    if (growing := _unbounded_component(problem, rows)) is not None:
        return (
            f"component {growing} grows without bound, since the loss {result.loss!r} keeps "
            'falling as it predicts some entries ever more surely: try a ridge, such as "auto"'
        )
    error = math.sqrt(max(value, 0.0) / problem.loss.gain)
    # Components that are small beside the residual, and at rest, are only fitting noise.
    least = 0 if stop is Stop.DIVERGING else max(min(error, 1.0), 0.05)
    if found := cancelling_group(rows, least):
        group, cosine = found
        return (
            f"components {in_words(group)} are large and cancel each other "
            f"(cosine {cosine:.3f}), so {'none' if len(group) > 2 else 'neither'} has a meaning: "
            "try ridge, nonneg or a lower rank"
        )
    if not describe_removed(result) and (dead := _removed_by_ridge(problem, rows)):
        is_best = any(step.endswith(FROM_HIDDEN) for step in result.route)
        advice = "it predicts best, so lower the rank" if is_best else "lower it, or the rank"
        return f"{_subject(dead)} zero under the ridge {result.ridge:.3g}: {advice}"
    if not (result.weights.any() or describe_removed(result)):
        return (
            "the model is zero, although the data are not: try init='random' with several starts, "
            "and check that the signs of the data suit the constraints"
        )
    if flat and not is_matrix(rows):
        return (
            f"the data do not pin down components {format_first(flat, 10)}: other mixtures of "
            "them fit as well. Try a lower rank, or a constraint"
        )
    return None


def _removed_by_ridge(problem: Problem, rows: Rows) -> list[int]:
    sizes = np.prod([row_norms(factor) for factor in rows], axis=0)
    # The curvature that the data give one of the component's free factors.
    hold = np.minimum(sizes, _TRACE) ** (2 - 2 / len(problem.free))
    return list(np.flatnonzero((sizes < _TRACE) & (_OUTWEIGHS * hold < problem.ridge)).tolist())


def _subject(components: list[int]) -> str:
    listed = format_first(components, 10)
    return f"components {listed} are" if len(components) > 1 else f"component {listed} is"


def _unbounded_component(problem: Problem, rows: Rows) -> int | None:
    """One with a loading that takes m to where the loss is flat, and that could as well double."""
    if problem.loss.loss.saturation == math.inf or problem.constraints.shrinks:
        return None
    effects = problem.deviance.flat_effects(rows, problem.free)
    largest = np.max([part.max(axis=1) for part in effects], axis=0)
    return int(largest.argmax()) if largest.max() > problem.loss.loss.saturation else None


def warn_of_removed(result: CPResult, prefix: str = "") -> None:
    if removed := describe_removed(result):
        warn(prefix + removed, DegeneracyWarning)


def describe_removed(result: CPResult) -> str | None:
    """Say so if a penalty, or a known column that the data lack, has left a component zero."""
    items = [(mode, item) for mode, group in (result.constraints or {}).items() for item in group]
    causes = [(mode, item) for mode, item in items if item.strength or item.pinned is not None]
    if not (causes and (dead := np.flatnonzero(~live_components(*result)).tolist())):
        return None
    under = " and ".join(f"{item!r} on mode {mode}" for mode, item in causes)
    penalised = any(item.strength for _, item in causes)
    remedy = "lower the strength" if penalised else "check the known columns and their signs"
    if result.ridge:
        under, remedy = f"{under} and the ridge {result.ridge:.3g}", f"{remedy}, lower the ridge"
    return f"{_subject(dead)} zero under {under}: {remedy}, or lower the rank"
