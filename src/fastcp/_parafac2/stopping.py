"""When PARAFAC2 stops if no `tol` is given, in terms of the pipeline's rules."""

from __future__ import annotations

from functools import partial

from .._fit.cancelling import find_cancelling, is_oversized
from .._fit.candidate import Candidate, Stop
from .._fit.settings import Settings
from .._fit.stopping import (
    Check,
    Rule,
    by_change,
    is_nearly_exact,
    is_slow,
    or_diverging,
    when_slow,
)
from .._fit.tuning import tuning
from .._steps.problem import Problem


def default_rule(
    settings: Settings, problem: Problem, start: Candidate, verdict: Stop | None, is_refit: bool
) -> Rule:
    """The rule for the iterations on the whole slices.

    The `verdict` is how Gauss-Newton steps ended on the way to this start, if any were taken.
    See `by_change` for `is_refit`.
    """
    until_still: Rule = partial(by_change, is_refit=is_refit)
    if problem.ridge:
        # A ridge ensures a minimum. If the user asked for no ridge, a rough minimum is enough.
        if settings.ridge is None:
            return when_slow(tuning().slow_gain)
        return until_still

    factors = start.iterate.factors
    if verdict is Stop.DIVERGING and find_cancelling(factors):
        # If the ridge stage is going to replace this fit, it needs only its error.
        return partial(_known_to_diverge, window=1 if settings.ridge is None else tuning().window)
    # Single iterations gain little, so only a long window tells a swamp from divergence.
    window = tuning().window if is_oversized(factors) else 8 * tuning().window
    return or_diverging(until_still, window)


def _known_to_diverge(problem: Problem, candidate: Candidate, window: int) -> Check:
    """Stop when progress is slow. Far out in its valley, such a model would seem to be at rest."""

    def check() -> Stop:
        if is_nearly_exact(problem, candidate.iterate):
            return Stop.NEARLY_EXACT
        return Stop.DIVERGING if is_slow(candidate, window) else Stop.RUNNING

    return check
