"""The search of `cp` for a sparse tensor of counts that has few entries for each loading.

A loading is an entry of a factor. For such data, the Hessian block of each index would cost many
times as much as a pass over the listed entries, and a least-squares fit is a poor start. The search
therefore runs on multiplicative updates.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np

from .._starts.kinds import loss_start
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .batches import MultiplicativeBatch
from .costs import SECOND, Budget, max_starts_in_memory, sweep_cost
from .scaling import Scaling
from .search import Search
from .settings import Settings
from .space import Finalists, Space
from .tuning import tuning


def has_few_counts(problem: Problem) -> bool:
    """Whether this is a Poisson fit of complete sparse data with few listed entries per loading."""
    data = problem.entry_data
    if problem.loss.loss != "poisson" or data.masked or not problem.constraints.is_simple:
        return False
    return data.n_listed < min(tuning().min_counts_per_loading * _n_loadings(problem), data.size)


def finishes_with_multiplicative_updates(problem: Problem) -> bool:
    """Whether sparse counts have too many loadings for a finish by L-BFGS."""
    return has_few_counts(problem) and _n_loadings(problem) > tuning().max_lbfgs_loadings


def _n_loadings(problem: Problem) -> int:
    return problem.rank * sum(problem.data.shape)


class CountSpace(Space):
    """A search on the sparse tensor itself, under the Poisson loss."""

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        problem = scaling.problem
        # Sparse counts have so many local minima that even a small tensor gets a nominal second.
        effort = max(tuning().search_sweeps * sweep_cost(problem), SECOND)
        search = Search(
            problem,
            MultiplicativeBatch(problem),
            _starts(problem, settings.rng),
            settings.n_starts,
            Budget(effort, effort),
            max_starts_in_memory(problem.data.shape, problem.data.work, problem.rank),
            settings.rng,
        )
        best = search.run(warm_starts, expand=list)[0]
        route = f"{search.describe('the list')}, by multiplicative updates"
        return Finalists([best.as_start()], search.n_tried, [route])


def _starts(problem: Problem, rng: np.random.Generator) -> Iterator[Start]:
    """An endless supply of random starts. In two of three, the components differ by only 1%.

    Nearly equal components separate along the clearest divisions of the data first, whereas random
    components each take over the indices that they happen to favour.
    """
    for spread in cycle((0.01, 0.01, 1.0)):
        factors = loss_start(problem, rng, {}).factors
        flattened = [(1 - spread) * factor.mean() + spread * factor for factor in factors]
        yield Start(flattened, "random")
