"""The route of `cp` for a list of counts that has few entries for each loading.

The curvature of each index would then cost many times as much as a pass over the list, and least
squares says little about such counts. So the search runs on multiplicative updates.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._starts.kinds import loss_start
from .._steps.least_squares import Start
from .._steps.problem import Problem
from . import effort
from .guesses import InitialGuesses
from .search import StartSearch
from .settings import Settings

# The share of its size by which a loading of a close start differs from the others.
_SPREAD = 0.01


def has_few_counts(problem: Problem) -> bool:
    data, loadings = problem.data, problem.rank * sum(problem.data.shape)
    is_short = data.n_listed < min(effort.COUNTS_PER_LOADING * loadings, data.size)
    suits = problem.loss.loss == "poisson" and problem.constraints.is_simple and not data.masked
    return is_short and suits


def ends_on_updates(problem: Problem) -> bool:
    """Whether the loadings are too many even for a finish by L-BFGS."""
    return has_few_counts(problem) and problem.rank * sum(problem.data.shape) > effort.MANY_LOADINGS


def count_guesses(problem: Problem, settings: Settings) -> InitialGuesses:
    rng, budget = settings.rng, effort.counts_budget(problem)
    starts, shape = _starts(problem, rng), problem.data.shape
    search = StartSearch(problem, problem, shape, starts, settings.n_starts, budget, rng)
    (best,) = search.run(with_newton=False).finalists(1, 0.0)
    route = f"starts: {search.describe('the list')}, by multiplicative updates"
    return InitialGuesses([Start(best.factors, "given", best.n_agreeing)], search.n_tried, [route])


def _starts(problem: Problem, rng: np.random.Generator) -> Iterator[Start]:
    """In most, the components are nearly equal. They then part along the clearest divisions of
    the data first, where random ones would each seize the indices that they happen to favour."""
    while True:
        for spread in (_SPREAD, _SPREAD, 1.0):
            factors = loss_start(problem, rng, {}).factors
            yield Start([(1 - spread) * x.mean() + spread * x for x in factors], "random")
