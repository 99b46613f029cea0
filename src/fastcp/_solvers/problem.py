"""What a solver minimises, free of the data's units, and what it reports at each step."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from .._gradients.data import Data
from .._utils.algebra import inner, row_norms
from .._utils.types import Modes, RowList, Rows

_TINY = float(np.finfo(float).tiny)


class Problem(NamedTuple):
    """Minimise ‖Y − Ŷ‖² + ridge · Σ‖X‖² over the free factors, for the Y of norm 1."""

    data: Data
    rank: int
    free: Modes
    nonneg: Modes = ()
    ridge: float = 0.0
    tol: float = 0.0
    # Added to the objective of a compressed problem, to put it on the scale of the full one.
    offset: float = 0.0

    def penalty(self, factors: Rows) -> float:
        """What the objective holds besides the squared error."""
        if not self.ridge:
            return self.offset
        return self.offset + self.ridge * sum(inner(factors[m], factors[m]) for m in self.free)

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
    # The root of what is minimised: the error itself, unless there is a ridge.
    objective: float
    # How far the objective may yet fall at once, though the last step was short.
    expected_gain: float = 0.0
    # Whether the solver has found that it can get no lower.
    stalled: bool = False


def gain_in_root(squares: float, gain: float) -> float:
    """How far the root of `squares` falls when they fall by `gain`."""
    return math.sqrt(max(squares, 0.0)) - math.sqrt(max(squares - gain, 0.0))


class Stepper(Protocol):
    """A solver at work on one or more starts. Each call advances them all by an iteration."""

    def step(self) -> list[Iterate]: ...

    def keep(self, places: list[int]) -> None:
        """Go on with only these starts, given by their places in the last step."""
