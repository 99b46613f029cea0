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
    settings: Settings,
    problem: Problem,
    start: Candidate,
    gauss_newton_stop: Stop | None,
    is_refit: bool,
) -> Rule:
    """Return the stopping rule for the iterations on the whole slices.

    `gauss_newton_stop` tells why the Gauss-Newton steps that led to this start ended, or is None if
    there were none. See `by_change` for `is_refit`.
    """
    until_unchanged: Rule = partial(by_change, is_refit=is_refit)
    if problem.ridge:
        # A ridge ensures a minimum. If it was added automatically, a rough minimum is enough.
        if settings.ridge is None:
            return when_slow(tuning().slow_gain)
        return until_unchanged

    factors = start.iterate.factors
    if gauss_newton_stop is Stop.DIVERGING and find_cancelling(factors):
        if settings.ridge is None:
            # A fit with an automatic ridge will replace this one, of which only the error is used.
            return partial(_known_to_diverge, window=1)
        return partial(_known_to_diverge, window=tuning().window)
    # Single iterations gain little, so only a long window tells divergence from a swamp, which is a
    # long stretch of slow progress towards a true minimum.
    window = tuning().window if is_oversized(factors) else 8 * tuning().window
    return or_diverging(until_unchanged, window)


def _known_to_diverge(problem: Problem, candidate: Candidate, window: int) -> Check:
    """Return a check that reports divergence as soon as progress is slow.

    Once its components have grown large, a diverging model changes so little that the usual rule
    would report convergence.
    """

    def check() -> Stop:
        if is_nearly_exact(problem, candidate.iterate):
            return Stop.NEARLY_EXACT
        return Stop.DIVERGING if is_slow(candidate, window) else Stop.RUNNING

    return check
