"""When PARAFAC2 stops if no `tol` is given, in terms of the pipeline's rules."""

from __future__ import annotations

from functools import partial

from .._fit.cancelling import find_cancelling, is_oversized
from .._fit.candidate import Candidate
from .._fit.settings import Settings
from .._fit.stopping import Check, Rule, by_change, or_diverging, when_slow
from .._fit.tuning import tuning
from .._steps.problem import Problem
from .search import _suits_gauss_newton


def default_rule(settings: Settings, is_refit: bool) -> Rule:
    """The rule for the iterations on the whole slices. See `by_change` for `is_refit`."""
    has_searched = isinstance(settings.init, str)
    may_add_ridge = settings.ridge is None

    def rule(problem: Problem, candidate: Candidate) -> Check:
        if problem.ridge and may_add_ridge:
            return when_slow(problem, candidate)
        until_still: Rule = partial(by_change, is_refit=is_refit)
        if problem.ridge:
            # Under a ridge there is always a minimum.
            return until_still(problem, candidate)
        factors = candidate.iterate.factors
        if may_add_ridge and has_searched and is_oversized(factors):
            # The search has found no way out, and the next stage replaces this fit.
            return or_diverging(until_still, 1, stops_if_oversized=True)(problem, candidate)
        # Single iterations gain little, so only a long window tells a swamp from divergence,
        # unless the model is of no use already, or still cancels after Gauss-Newton steps.
        took_long_steps = has_searched and _suits_gauss_newton(problem)
        is_suspect = is_oversized(factors) or (took_long_steps and find_cancelling(factors))
        window = tuning().window if is_suspect else 8 * tuning().window
        return or_diverging(until_still, window)(problem, candidate)

    return rule
