"""A ridge that follows the noise: on request, or when a fit of `cp` grows in the holes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from .._steps.problem import Problem
from .._utils.algebra import row_norms
from .._utils.types import Array
from .fitting import Fit
from .guesses import InitialGuesses, pilot_fit
from .hidden_entries import best_for_hidden
from .scaling import FROM_HIDDEN, Scaling
from .settings import Settings
from .warnings import describe_runaway, doubtful

# The automatic ridge is up to this many times the one that a Gaussian prior on the factors gives,
_MOST_PRIORS = 10
# while the error of its shrinking stays below this share of the error that the noise causes.
_MOST_BIAS = 0.1
# Even exact data need some ridge, to settle the loadings that no entry determines.
_LEAST_SHRINKING = 1e-8
# The share of the data that the loadings may fit of the noise, for the formula to be trusted.
_MOST_NOISE_FITTED = 0.05
_PILOT_SWEEPS = 50
_RIDGE_ESTIMATES = 4
# A ridge costs so little that it is added well before a warning would be due.
_MOST_OPEN_WITHOUT_RIDGE, _MOST_UNCERTAINTY = 0.03, 0.25
# A ridge that does not suffice is raised, unless that makes the error this many times larger.
_RIDGE_RAISES, _RIDGE_RAISE, _MOST_LOSS = 2, 5, 1.05


def automatic_ridge(problem: Problem, value: float, fixed: Iterable[Array]) -> float:
    """The ridge for the noise that a fit with this value has left. See docs/method.md."""
    data, rank, sizes = problem.data, problem.rank, [problem.data.shape[m] for m in problem.free]
    variance = problem.loss.noise(rank, value)
    # The squared norm in each free mode of R equal components that have the data's mean square.
    others = math.prod(float(np.mean(row_norms(factor) ** 2)) or 1.0 for factor in fixed)
    squares = (rank * data.observed_share * others) ** (-1 / len(sizes))
    # The ridge shrinks such a component by the share rank · ridge · squares.
    prior = variance * rank * math.prod(sizes) ** (1 / len(sizes))
    harmless = (_MOST_BIAS * variance * rank * sum(sizes)) ** 0.5
    share = min(max(harmless, prior), _MOST_PRIORS * prior)
    return max(share, _LEAST_SHRINKING) / (rank * squares)


def _is_in_doubt(problem: Problem, value: float) -> bool:
    """The formula takes the model's size from that of the data, which must be mostly signal."""
    loadings = problem.rank * sum(problem.data.shape[mode] for mode in problem.free)
    noise_fitted = loadings * problem.loss.noise(problem.rank, value)
    return not problem.loss.loss.has_data_units or noise_fitted > _MOST_NOISE_FITTED


def with_automatic_ridge(
    run: Callable[..., Fit],
    scaling: Scaling,
    settings: Settings,
    value: float,
    route: list[str],
    guesses: InitialGuesses | None = None,
) -> Fit:
    """A fit whose ridge suits its own residual. `value` is a first estimate of its loss."""
    ridge = automatic_ridge(scaling.problem, value, scaling.fixed.values())
    if _is_in_doubt(scaling.problem, value) and (best := best_for_hidden(scaling, settings, ridge)):
        return run(scaling.with_ridge(best, FROM_HIDDEN), route, guesses)
    for _ in range(_RIDGE_ESTIMATES):
        done = run(scaling.with_ridge(ridge), route, guesses)
        ridge = automatic_ridge(scaling.problem, done.value, scaling.fixed.values())
        if not done.ran_its_course or ridge >= done.problem.ridge / 2:
            break
        guesses = done.resumption()
    return done


def reason_for_ridge(plain: Fit) -> str | None:
    """What is wrong in the holes with a fit that has no ridge, if anything is."""
    if flagged := doubtful(plain.supports, _MOST_OPEN_WITHOUT_RIDGE):
        return describe_runaway(flagged)
    uncertainty = max((part.uncertainty for part in plain.supports), default=0.0)
    if uncertainty > _MOST_UNCERTAINTY:
        return f"the standard error in the holes is {uncertainty**0.5:.2g} times the noise"
    return None


def guarded(run: Callable[..., Fit], plain: Fit) -> Fit:
    """The plain fit if it is sound. Otherwise one with the least ridge that makes it so."""
    if not (plain.ran_its_course and (reason := reason_for_ridge(plain))):
        return plain
    route = [f"without a ridge, {reason}"]
    refit = partial(_refit, run, plain)
    first = done = with_automatic_ridge(refit, plain.scaling, plain.settings, plain.value, route)
    for _ in range(_RIDGE_RAISES):
        if not (doubtful(done.supports) and done.ran_its_course):
            break
        done = refit(plain.scaling.with_ridge(_RIDGE_RAISE * done.problem.ridge), route)
    costly = done.value > _MOST_LOSS**2 * first.value
    return first if done.ran_its_course and (costly or doubtful(done.supports)) else done


def _refit(
    run: Callable[..., Fit],
    plain: Fit,
    scaling: Scaling,
    route: list[str],
    guesses: InitialGuesses | None = None,
) -> Fit:
    """If a ridge hardly raises the least error that a search has found, another would find the
    same model. If it does, that model owed its place to what grew in the holes."""
    if guesses is None and (found := plain.guesses_for_ridge()) is not None:
        done = run(scaling, route, found)
        if not done.ran_its_course or done.value**0.5 / (1 + found.most_rise) <= plain.value**0.5:
            return done
    return run(scaling, route, guesses)


def pilot_value(scaling: Scaling, settings: Settings) -> float:
    """The loss of a short fit without a ridge."""
    end = pilot_fit(scaling, settings, scaling.problem, 1, _PILOT_SWEEPS)
    return end.error**2 if end.value is None else end.value
