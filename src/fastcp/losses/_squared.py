"""The squared loss."""

from __future__ import annotations

import math

import numpy as np

from .._gradients.data import Data, NormalEquations, SweepData
from .._utils.types import Array, Modes, Rows
from ._loss import Loss


class Squared(Loss):
    """½(m − y)² for each observed entry y of the data and m of the model."""

    name = "squared"

    def gradient(
        self, data: Data, rows: Rows, exact: bool, double: bool
    ) -> tuple[float, list[Array]]:
        return data.gradient(rows, exact, double)

    def normal_equations(self, data: SweepData, order: Modes, rank: int) -> NormalEquations:
        """The loss is quadratic in each factor, which the alternating solvers need."""
        return data.normal_equations(order, rank)

    def progress(self, value: float) -> float:
        """The relative error, if there is no penalty."""
        return math.sqrt(max(value, 0.0))

    def in_units(self, data: Data, value: float) -> float:
        with np.errstate(over="ignore"):
            return float(data.in_units(np.array([value / 2]) ** 0.5)[0] ** 2)
