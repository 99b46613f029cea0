"""A loss together with the data, in units that leave the solvers free of the data's scale.

Solvers see twice the loss, less the least that it could be, over `value_unit`. Their models are
in `unit`. For the plain squared loss that makes it ‖Y − Ŷ‖² for the Y of norm 1.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._gradients.data import Data, ScaledData
from .._holes.support import noise_variance
from .._kernels.formulas import Formula
from .._utils.algebra import component_squares, gram_diagonal, hadamard, pair_products, unpack_pairs
from .._utils.memo import Memo
from .._utils.types import Array, Modes, RowList, Rows
from ._loss import Loss

# A result's squared error must be good to this share of itself, or it is computed afresh.
_TRUSTED_SHARE = 1e-8
# Curvatures hold powers of the data, which leave the range of floats beyond this.
_LARGEST_LOG = math.log(1e50)
_DOUBLE = float(np.finfo(float).eps)
# A loading can as well double if that adds less to the deviance than this share of an entry's.
_FLAT = 0.1


class Criterion(ABC):
    """What the driver needs of any loss."""

    loss: Loss
    is_least_squares = False
    # A model of norm 1 for the solvers has the norm `unit`, and a value of 1 is root², each
    # with its logarithm.
    unit: float
    log_unit: float
    log_root: float
    # The value of the model that explains nothing, and the rounding error of a value's root.
    null_value = 1.0
    precision: float

    def progress(self, value: float) -> float:
        """The number whose change `tol` bounds: for least squares, the relative error."""
        return math.sqrt(max(value, 0.0))

    def explained(self, value: float) -> float:
        """The share of the deviance that a model of this value explains."""
        if self.null_value > 1e-9:
            return 1 - value / self.null_value
        # The data are constant, and leave nothing to explain.
        return 1.0 if value < 1e-6 else 0.0

    @property
    def gain(self) -> float:
        """See `ConstraintSet`."""
        return math.exp(2 * (self.log_unit - self.log_root))

    @abstractmethod
    def weights_in_units(self, weights: Array) -> Array: ...

    @abstractmethod
    def in_units(self, values: Array) -> Array:
        """Values, with any penalties, as the user's objective."""

    @abstractmethod
    def value(self, rows: Rows) -> float: ...

    @abstractmethod
    def settled(
        self, factors: Rows, error: float, returned: Callable[[], Rows]
    ) -> tuple[float, float]:
        """The true value and relative error of the model that is `returned` for these factors."""

    @abstractmethod
    def noise(self, rank: int, value: float) -> float:
        """The value that noise gives one entry, from that of a fit."""


class SquaredError(Criterion):
    """The squared loss without weights, for which `Data` has quicker ways."""

    is_least_squares = True

    def __init__(self, data: ScaledData, loss: Loss) -> None:
        self._data, self.loss, self.unit, self.precision = data, loss, data.unit, data.precision
        self.log_unit = self.log_root = data.log_norm if data.norm else 0.0

    def weights_in_units(self, weights: Array) -> Array:
        return self._data.in_units(weights)

    def in_units(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return self._data.in_units((values / 2) ** 0.5) ** 2

    def value(self, rows: Rows) -> float:
        return self._data.squared_error(rows)

    def settled(
        self, factors: Rows, error: float, returned: Callable[[], Rows]
    ) -> tuple[float, float]:
        rounding = 4 * self.precision * (1 + component_squares(factors))
        if not rounding < _TRUSTED_SHARE * error**2 < math.inf:
            error = math.sqrt(self._data.squared_error(returned(), double=error < 250 * rounding))
        return error**2, error

    def noise(self, rank: int, value: float) -> float:
        return noise_variance(self._data, rank, math.sqrt(value))


class Evaluation(NamedTuple):
    value: float
    # Of the expected values, without weights.
    error: float
    # Of half the value, for the modes that were asked for.
    gradient: list[Array]


class Deviance(Criterion):
    """Any loss, with or without weights. Raises ValueError for data that it does not allow."""

    precision = _DOUBLE

    def __init__(self, data: Data, loss: Loss) -> None:
        if data.norm and abs(data.log_norm) > _LARGEST_LOG:
            raise ValueError(
                f"Y has a norm of about 1e{data.log_norm / math.log(10):+.0f}, too far from 1 for "
                f"weights or the loss {loss!r}: multiply Y by a constant"
            )
        self._data, self.loss, self._formula = data, loss, loss.formula()
        self._models = Memo()
        data.check_formula(self._formula, f"the loss {loss!r}")
        total, first, second, self._least = checked_sums(data, loss)
        count = data.size * data.observed_share
        self.constant = 0.0
        if not loss.is_uncentred:
            self.constant = loss.best_constant(first / total, second / total, count)
        null, curvature = data.summarise(partial(_at_constant, loss, self.constant)).tolist()
        # About what a change of m by its own size, or by 1, adds to that.
        bend = curvature * (self.constant**2 if loss.has_data_units else 1.0)
        # What is taken from the sum of the formula to leave the excess.
        self._included = self._least if loss.includes_least else 0.0
        null = 2 * (null - self._included)
        # Data that are constant still need a unit.
        self._value_unit = abs(null) + 1e-4 * bend if math.isfinite(null + bend) else 0.0
        self._value_unit = self._value_unit or total
        self.null_value, self.log_root = null / self._value_unit, math.log(self._value_unit) / 2
        self._mean_curvature = curvature / data.size if math.isfinite(curvature) else 0.0
        self.total_weight, self._mean_weight = total, total / count
        self.unit = data.unit if loss.has_data_units and data.norm else math.sqrt(count)
        self.log_unit, self._share = math.log(self.unit), self.unit ** (1 / len(data.shape))
        self.gradient_scale = self._share / self._value_unit
        # The rounding error of a value of 0, from the terms that cancel.
        self.rounding = _DOUBLE * (abs(self._included) + bend / count**0.5) / self._value_unit

    def progress(self, value: float) -> float:
        """A `Custom` loss can fall below what was taken for its least."""
        return math.copysign(abs(value) ** 0.5, value)

    def weights_in_units(self, weights: Array) -> Array:
        return weights * self.unit

    def in_units(self, values: Array) -> Array:
        return values * (self._value_unit / 2) + self._least

    def model(self, rows: Rows) -> RowList:
        """In the units of the data. A factor that has not changed gives the same object again."""
        scaled = partial(np.multiply, self._share)
        return [self._models.get(mode, [x], scaled, x) for mode, x in enumerate(rows)]

    def value(self, rows: Rows) -> float:
        return self.evaluate(rows).value

    def evaluate(self, rows: Rows, modes: Modes = ()) -> Evaluation:
        model, data = self.model(rows), self._data
        products, excess, squares = data.formula_products(self._formula, model, model, modes)
        value, scale = 2 * (excess - self._included) / self._value_unit, self.gradient_scale
        error = math.sqrt(squares) / data.unit if data.norm else 0.0
        return Evaluation(
            value if math.isfinite(value) else math.inf, error, [p * scale for p in products]
        )

    def products(self, formula: Formula, rows: Rows, mode: int) -> Array:
        """The MTTKRP of another formula. Times `gradient_scale`, it compares with the gradient.

        If it is the same for all indices, it may have one column.
        """
        model = self.model(rows)
        return self._data.formula_products(formula, model, model, (mode,)).products[0]

    def curvatures(self, rows: Rows, modes: Modes, caution: float = 0.0) -> list[Array]:
        """For each of the modes, the 1 × R × R × I matrices that stand in for the Hessian.

        Where the loss is flat they would allow steps of any length. So every entry gets `caution`
        times a mean curvature on top, unless the curvature is safe as it is.
        """
        model, formula = self.model(rows), Formula(self.loss.curvature, self.loss.parameter)
        pairs = [pair_products(factor[None], factor[None], True) for factor in model]
        sums, _, _ = self._data.formula_products(formula, model, pairs, modes)
        scale, shape = self._share**2 / self._value_unit, (1, len(rows[0]), 0)
        if caution and "bounding_parabola" not in self.loss.offers:
            totals = [part.sum(axis=1, keepdims=True) for part in pairs]
            plain = [hadamard(totals, (mode,)) for mode in modes]
            own = np.abs(sums[0]).mean(axis=1).sum() / (np.abs(plain[0]).sum() or 1.0)
            extra = caution * min(self._mean_curvature, own)
            sums = [part + extra * other for part, other in zip(sums, plain, strict=True)]
        return [unpack_pairs(part * scale, shape, True) for part in sums]

    def flat_effects(self, rows: Rows, modes: Modes) -> list[Array]:
        """For each mode, the most that each loading adds to m if it could as well double, or 0."""
        peaks, found = [np.abs(factor).max(axis=1, keepdims=True) for factor in rows], []
        for mode, matrices in zip(modes, self.curvatures(rows, modes), strict=True):
            effects = np.abs(rows[mode]) * hadamard(peaks, (mode,)) * self.unit
            costs = rows[mode] ** 2 * gram_diagonal(matrices[0], rows[mode])
            found.append(effects * (costs < _FLAT * self.noise(len(rows[0]), 1.0)))
        return found

    def settled(
        self, factors: Rows, error: float, returned: Callable[[], Rows]
    ) -> tuple[float, float]:
        return self.evaluate(returned())[:2]

    def noise(self, rank: int, value: float) -> float:
        # Ask the class: a user's loss may have a parameter of this name.
        if type(self.loss).dispersion is not None and (dispersion := self.loss.dispersion):
            return dispersion * self._mean_weight / self._value_unit
        return noise_variance(self._data, rank, math.sqrt(max(value, 0.0)))


def offers(loss: Loss, weighted: bool) -> set[str]:
    """What a solver can count on. With weights, the quick normal equations of `Data` are wrong."""
    return {"gradient", *loss.offers} - ({"normal_equations"} if weighted else set())


def zero_suits_zeros(loss: Loss) -> bool:
    """Under some losses data that are all zero need a model that is not."""
    slope = loss.terms(np.zeros(1), np.zeros(1), loss.parameter)[1][0]
    return bool(slope == 0 or (slope > 0 and loss.nonneg))


def allows_negative(loss: Loss) -> bool:
    return not _is_outside(loss, np.array([-1.0]), np.ones(1))[0]


def checked_sums(data: Data, loss: Loss) -> list[float]:
    """The weighted sums of 1, y, y² and the least loss, once weights and data are checked."""
    bad_weights, bad_values, *sums = data.summarise(partial(_sums, loss)).tolist()
    if bad_weights:
        index, _, weight = data.find_fault(_has_bad_weight)
        raise ValueError(
            f"entry_weights must be finite and at least 0, but is {weight:g} for Y{list(index)}"
        )
    if bad_values:
        index, value, _ = data.find_fault(partial(_is_outside, loss))
        raise ValueError(
            f"with the loss {loss!r} the entries of Y must be {loss.domain}, but Y{list(index)} is "
            f"{value:.10g}. Set an entry to NaN to leave it out"
        )
    return list(sums)


def _has_bad_weight(y: Array, weights: Array) -> Array:
    return ~((weights >= 0) & (weights < math.inf))


def _is_outside(loss: Loss, y: Array, weights: Array) -> Array:
    with np.errstate(all="ignore"):
        return ~np.isfinite(loss.least(y, loss.parameter))


def _sums(loss: Loss, y: Array, weights: Array, _: Array | None) -> Array:
    least, weighted = loss.least(y, loss.parameter), weights * y
    faults = _has_bad_weight(y, weights).any(), not np.isfinite(least).all()
    return np.array([*faults, weights.sum(), weighted.sum(), weighted @ y, weights @ least])


def _at_constant(loss: Loss, constant: float, y: Array, weights: Array, _: Array | None) -> Array:
    """The sums of the loss and of its curvature."""
    m = np.full(y.shape, constant)
    value, bend = loss.terms(y, m, loss.parameter)[0], loss.curvature(y, m, loss.parameter)
    return np.array([weights @ value, weights @ bend])
