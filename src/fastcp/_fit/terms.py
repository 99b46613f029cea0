"""How the pipeline sees the components of a model that spans several tensors.

The tests of size, cancelling and congruence need only the inner products of the components.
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
    """One tensor of a joint problem, and how well it is fitted."""

    # The tensor, scaled to norm 1.
    data: SolverData
    # The norm that the tensor has within the joint problem.
    norm: float
    # The relative error of the model in this tensor.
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
        """How well the observed entries support each component, in every tensor with holes."""
        raise NotImplementedError


def terms_of(problem: Problem, factors: RowList) -> RowList:
    """A CP model that stands for these factors in the tests of `cancelling.py`."""
    return problem.terms(factors) if isinstance(problem, JointProblem) else factors


def min_congruences(problem: Problem, models: list[RowList], other: RowList) -> list[float]:
    """For each model, the lowest Tucker congruence of a component with its match in `other`.

    The congruence is the cosine between two rank-1 terms, and a component's match is its nearest.
    """
    if not isinstance(problem, JointProblem):
        comparable = [problem.comparable(model) for model in models]
        return worst_match_cosines(comparable, problem.comparable(other))
    rank = len(other[0])
    cosines = []
    for model in models:
        # The terms of two models are comparable only if they are found together.
        both = problem.terms([np.concatenate(pair) for pair in zip(model, other, strict=True)])
        model_terms = [factor[:rank] for factor in both]
        other_terms = [factor[rank:] for factor in both]
        cosines += worst_match_cosines([model_terms], other_terms)
    return cosines
