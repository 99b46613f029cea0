"""The scaled problem that a solver minimises, and what a solver reports after each iteration."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._gradients.data import Data, NormalEquations, SolverData
from .._gradients.source import as_tensor
from .._utils.algebra import row_norms
from .._utils.types import Modes, RowList, Rows
from ..constraints._set import ConstraintSet
from ..losses._criteria import Criterion, Deviance

_TINY = float(np.finfo(float).tiny)
NOT_FINITE = "the error is no longer finite: has Y changed during the fit?"
# The squared error of a model, summed over the entries without cancellation.
SquaredErrorOf = Callable[[Rows], float]


class Problem(NamedTuple):
    """Minimise the loss plus the penalties over the free factors, under the constraints.

    Values are in the units of the `Criterion`. With the squared loss, the objective is
    ‖Y − Ŷ‖² + ridge · Σ‖X‖², for the factors X and the Y that is scaled to norm 1.
    """

    data: SolverData
    loss: Criterion
    constraints: ConstraintSet
    rank: int
    # The modes whose factors are fitted. The others are fixed.
    free: Modes
    # The stopping tolerance, which tells a stepper how accurate its reports need to be.
    tol: float = 0.0
    # Added to the objective of a compressed problem, to put it on the scale of the full one.
    offset: float = 0.0
    # Maps a model's factors to those by which two starts are judged to be the same model.
    comparable: Callable[[Rows], RowList] = list

    @property
    def entry_data(self) -> Data:
        """The data with their entries. Not for the problem of a core or of PARAFAC2's slices."""
        return as_tensor(self.data)

    @property
    def ridge(self) -> float:
        """The strength of the ridge, which is added to the diagonal of each Γ."""
        return self.constraints.ridge.strength

    def relaxed(self) -> Problem:
        """This problem without any penalty, and without any constraint but the bounds at zero."""
        return self._replace(constraints=self.constraints.relaxed())

    def normal_equations(self, order: Modes) -> NormalEquations:
        """The equations for sweeps in this order. They are those of unweighted least squares."""
        return self.data.normal_equations(order, self.rank)

    @property
    def deviance(self) -> Deviance:
        """The loss, for a problem that has weights or another loss than the squared one."""
        assert isinstance(self.loss, Deviance)
        return self.loss

    def penalties(self, stacked: Rows) -> list[float]:
        """For each of the stacked starts, the rest of its objective: penalties and `offset`."""
        if not self.constraints.shrinks:
            return [self.offset] * len(stacked[0])
        return [self.offset + value for value in self.constraints.twice_penalties(stacked)]

    def penalty(self, factors: Rows) -> float:
        """`penalties` for a single model."""
        return self.penalties([factor[None] for factor in factors])[0]

    def balanced(self, factors: Rows) -> RowList:
        """The same model or models, with each component equally long in all free modes.

        Among all ways to share out the scale, this one has the smallest ridge penalty.
        """
        norms = np.array([row_norms(factors[mode]) for mode in self.free])
        # A component that is zero in some mode is left as it is.
        logs = np.log(np.where(np.minimum.reduce(norms) > _TINY, norms, 1))
        scales = np.exp(np.add.reduce(logs) / len(logs) - logs)
        balanced = list(factors)
        for mode, scale in zip(self.free, scales, strict=True):
            balanced[mode] = factors[mode] * scale[..., None]
        return balanced


class Iterate(NamedTuple):
    """The state of one start after an iteration."""

    factors: RowList
    # The relative error ‖Y − Ŷ‖ / ‖Y‖.
    error: float
    # The square root of the loss plus the penalties: see `Criterion.progress`.
    objective: float
    # An estimate of how far `objective` may still fall in one step. A fit is not stopped while this
    # exceeds the tolerance, however small the last gain was.
    expected_gain: float = 0.0
    # Whether the solver has found that it cannot lower the objective.
    stalled: bool = False
    # The loss without the penalties, if that is not the square of `error`.
    value: float | None = None
    # The distance to the minimum before this step, as the largest relative change of a column.
    # Only Newton's steps can tell it.
    motion: float = math.inf


def gain_in_root(squares: float, gain: float) -> float:
    """√squares − √(squares − gain): a gain in the squared error, as a gain in the error."""
    return math.sqrt(max(squares, 0.0)) - math.sqrt(max(squares - gain, 0.0))


def stack_models(models: Sequence[Rows]) -> RowList:
    """The factors of S models as one S × R × I array for each mode."""
    return [np.stack(parts) for parts in zip(*models, strict=True)]


def unstack_models(factors: Rows) -> list[RowList]:
    """The inverse of `stack_models`. The models are views of the stacked factors."""
    return [list(model) for model in zip(*factors, strict=True)]


class Stepper(Protocol):
    """A solver that is running on one or more starts."""

    def step(self) -> list[Iterate]:
        """Advance every start by one iteration, and return their iterates in order."""

    def keep(self, places: list[int]) -> None:
        """Drop all starts but those at these indices in the list that `step` last returned."""
