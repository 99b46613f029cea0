"""The search of `cp` for a list of counts that has few entries for each loading.

The Hessian of each index would then cost many times as much as a pass over the list, and least
squares says little about such counts. So the search runs on multiplicative updates.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np

from .._starts.kinds import loss_start
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .batches import MultiplicativeBatch
from .costs import SECOND, Budget, room_for_starts, sweep_cost
from .scaling import Scaling
from .search import Search
from .settings import Settings
from .space import Finalists, Space
from .tuning import tuning


def has_few_counts(problem: Problem) -> bool:
    data = problem.entry_data
    if problem.loss.loss != "poisson" or data.masked or not problem.constraints.is_simple:
        return False
    return data.n_listed < min(tuning().min_counts_per_loading * _n_loadings(problem), data.size)


def ends_on_updates(problem: Problem) -> bool:
    """Whether the loadings are too many even for a finish by L-BFGS."""
    return has_few_counts(problem) and _n_loadings(problem) > tuning().max_lbfgs_loadings


def _n_loadings(problem: Problem) -> int:
    return problem.rank * sum(problem.data.shape)


class CountSpace(Space):
    """The list itself, under the Poisson loss."""

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        problem = scaling.problem
        # Sparse counts have so many minima that even a short list is worth a second.
        effort = max(tuning().search_sweeps * sweep_cost(problem), SECOND)
        search = Search(
            problem,
            MultiplicativeBatch(problem),
            _starts(problem, settings.rng),
            settings.n_starts,
            Budget(effort, effort),
            room_for_starts(problem.data.shape, problem.data.work, problem.rank),
            settings.rng,
        )
        best = search.run(warm_starts, expand=list)[0]
        route = f"{search.describe('the list')}, by multiplicative updates"
        return Finalists([best.as_start()], search.n_tried, [route])


def _starts(problem: Problem, rng: np.random.Generator) -> Iterator[Start]:
    """In two starts of three, the components differ by only 1%.

    They then part along the clearest divisions of the data first, where random components would
    each seize the indices that they happen to favour.
    """
    for spread in cycle((0.01, 0.01, 1.0)):
        factors = loss_start(problem, rng, {}).factors
        yield Start([(1 - spread) * x.mean() + spread * x for x in factors], "random")
