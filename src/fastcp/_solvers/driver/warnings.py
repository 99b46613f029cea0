"""What to tell the user about how a fit ended."""

from __future__ import annotations

import numpy as np

from ..._gradients.support import Support
from ..._model.result import CPResult
from ..._utils.algebra import directions_and_log_norms, gram, hadamard, live_components, peak_phases
from ..._utils.validate import format_first
from ..._utils.warnings import ConvergenceWarning, DegeneracyWarning, warn
from .iteration import StartState, Stop
from .settings import Settings

CONVERGED = (Stop.TOLERANCE, Stop.EXACT, Stop.PRECISION)
_CANCELLING_COSINE = -0.85
# The share of a component that may rest on loadings which the data leave open.
_MOST_OPEN = 0.1

_REASONS = {
    Stop.RUNNING: "still running",
    Stop.TOLERANCE: "the relative error changed by less than tol={tol:g}",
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
    if worst.hidden:
        shares = (
            f"{worst.observed:.1%} of it is observed, against {worst.expected:.0%} of the entries"
        )
    else:
        place = f"in mode {worst.mode}, most at index {worst.place}"
        shares = f"{worst.open_share:.0%} of it rests on loadings that no data determine, {place}"
    also = f" (so has {format_first([part.component for part in others], 5)})" if others else ""
    return f"component {worst.component} has grown where data are missing{also}: {shares}"


def warn_of_runaway(flagged: list[Support], ridge: float, prefix: str = "") -> None:
    remedy = f"a ridge above {ridge:.3g}" if ridge else 'ridge="auto"'
    message = f"{prefix}{describe_runaway(flagged)}. Do not trust it: try {remedy} or a lower rank"
    warn(message, DegeneracyWarning)


def warn_of_trouble(result: CPResult, stop: Stop, settings: Settings, log_norm: float) -> None:
    if settings.tol and stop in (Stop.MAX_ITER, Stop.STALLED):
        warn(f"{result.solver} did not converge: {result.stop_reason}", ConvergenceWarning)
    warn_of_removed(result)
    if result.n_iter and (pair := cancelling_pair(result, log_norm)):
        warn(
            "components {} and {} are large and cancel each other (cosine {:.3f}), so neither "
            "has a meaning: try ridge, nonneg or a lower rank".format(*pair),
            DegeneracyWarning,
        )


def warn_of_removed(result: CPResult, prefix: str = "") -> None:
    """Say so if a penalty of some mode has taken a component to zero."""
    items = (result.constraints or {}).items()
    penalties = [f"{item!r} on mode {m}" for m, group in items for item in group if item.strength]
    if penalties and (dead := np.flatnonzero(~live_components(*result)).tolist()):
        warn(
            f"{prefix}component {format_first(dead, 10)} is zero under {' and '.join(penalties)}: "
            "lower the strength, or the rank",
            DegeneracyWarning,
        )


def cancelling_pair(result: CPResult, log_norm: float) -> tuple[int, int, float] | None:
    if sum(size > 1 for size in result.shape) < 3 or result.rank < 2:
        return None
    rows, logs = directions_and_log_norms(*result)
    # A pair that is small beside the residual is only fitting noise.
    large = np.exp(logs - log_norm) > max(result.rel_error, 0.05)
    rows[0] *= peak_phases(result.weights[:, None])
    cosines = hadamard([gram(factor) for factor in rows]).real * np.outer(large, large)
    first, second = sorted(np.unravel_index(cosines.argmin(), cosines.shape))
    cosine = float(cosines[first, second])
    return (int(first), int(second), cosine) if cosine < _CANCELLING_COSINE else None
