"""How the pipeline sees the components of a model that spans several tensors.

The tests of size, of cancelling and of likeness need only the inner products of the components.
For one tensor those are products over the modes. For several they are sums over the tensors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._gradients.data import SolverData
from .._holes.support import Support
from .._steps.problem import Problem
from .._utils.algebra import worst_match_cosines
from .._utils.types import RowList, Rows


class FittedTensor(NamedTuple):
    """One tensor of a joint problem: its data of norm 1, its norm there, and a relative error."""

    data: SolverData
    norm: float
    error: float


class JointProblem(Problem):
    """A problem whose factors are shared among the CP models of several tensors."""

    __slots__ = ()

    def terms(self, factors: Rows) -> RowList:
        """A CP model whose rank-1 terms have the inner products of the components."""
        raise NotImplementedError

    def fitted_tensors(self, factors: Rows) -> list[FittedTensor]:
        """Each tensor, with the error that these factors have in it."""
        raise NotImplementedError

    def supports(self, factors: Rows) -> list[Support]:
        """The support of the components in every tensor that has holes."""
        raise NotImplementedError


def terms_of(problem: Problem, factors: RowList) -> RowList:
    """A CP model that stands for these factors in the tests of `cancelling.py`."""
    return problem.terms(factors) if isinstance(problem, JointProblem) else factors


def likeness(problem: Problem, models: list[RowList], other: RowList) -> list[float]:
    """For each model, the least cosine between a component and its nearest in the `other`."""
    if not isinstance(problem, JointProblem):
        return worst_match_cosines(list(map(problem.comparable, models)), problem.comparable(other))
    rank = len(other[0])
    cosines = []
    for model in models:
        # The terms of two models are comparable only if they are found together.
        both = problem.terms([np.concatenate(pair) for pair in zip(model, other, strict=True)])
        cosines += worst_match_cosines([[x[:rank] for x in both]], [x[rank:] for x in both])
    return cosines
