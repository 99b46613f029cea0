"""What a solver minimises, free of the data's units, and what it reports at each step."""

from __future__ import annotations

import math
from collections.abc import Callable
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

    Values are in the units of the `Criterion`: with the squared loss,
    ‖Y − Ŷ‖² + ridge · Σ‖X‖² for the Y of norm 1.
    """

    data: SolverData
    loss: Criterion
    constraints: ConstraintSet
    rank: int
    free: Modes
    tol: float = 0.0
    # Added to the objective of a compressed problem, to put it on the scale of the full one.
    offset: float = 0.0
    # What of its factors identifies a model, when starts are compared.
    comparable: Callable[[Rows], RowList] = list

    @property
    def entry_data(self) -> Data:
        """The data, for a caller that needs their entries: never a core or PARAFAC2's slices."""
        return as_tensor(self.data)

    @property
    def ridge(self) -> float:
        """The curvature that the ridge adds in every direction."""
        return self.constraints.ridge.strength

    def relaxed(self) -> Problem:
        """With no penalty, and no constraint but the bounds at zero."""
        return self._replace(constraints=self.constraints.relaxed())

    def normal_equations(self, order: Modes) -> NormalEquations:
        """For a solver that lists "normal_equations" among its needs."""
        return self.data.normal_equations(order, self.rank)

    @property
    def deviance(self) -> Deviance:
        """The loss, for a problem that has weights or another loss than the squared one."""
        assert isinstance(self.loss, Deviance)
        return self.loss

    def penalties(self, stacked: Rows) -> list[float]:
        """What the objective of each start holds besides the loss."""
        if not self.constraints.shrinks:
            return [self.offset] * len(stacked[0])
        return [self.offset + value for value in self.constraints.twice_penalties(stacked)]

    def penalty(self, factors: Rows) -> float:
        return self.penalties([factor[None] for factor in factors])[0]

    def balanced(self, factors: Rows) -> RowList:
        """The same model with each component equally long in all free modes: the least penalty."""
        norms = np.array([row_norms(factors[mode]) for mode in self.free])
        logs = np.log(np.where(np.minimum.reduce(norms) > _TINY, norms, 1))
        scales = dict(zip(self.free, np.exp(np.add.reduce(logs) / len(logs) - logs), strict=True))
        return [x * scales[m][..., None] if m in scales else x for m, x in enumerate(factors)]


class Iterate(NamedTuple):
    """Where one start stands after an iteration."""

    factors: RowList
    error: float
    # What is minimised, as `Criterion.progress` measures it.
    objective: float
    # How far the objective may yet fall at once, though the last step was short.
    expected_gain: float = 0.0
    # Whether the solver has found that it can get no lower.
    stalled: bool = False
    # The loss without the penalties, if that is not the square of the error.
    value: float | None = None
    # How far the minimum was before this step, as a share of a column's length, if that is known.
    motion: float = math.inf


def gain_in_root(squares: float, gain: float) -> float:
    """How far the root of `squares` falls when they fall by `gain`."""
    return math.sqrt(max(squares, 0.0)) - math.sqrt(max(squares - gain, 0.0))


class Stepper(Protocol):
    """A solver at work on one or more starts. Each call advances them all by an iteration."""

    def step(self) -> list[Iterate]: ...

    def keep(self, places: list[int]) -> None:
        """Go on with only these starts, given by their places in the last step."""
