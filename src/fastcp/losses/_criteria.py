"""A loss bound to the data, and scaled so that solvers need not know the data's units.

The *deviance* of a model is twice the amount by which its loss exceeds that of a perfect fit. The
*value* that solvers minimise is the deviance divided by about that of the null model, which
explains nothing. Their models are the user's, divided by `Criterion.unit`. For the squared loss
without weights, the value is ‖Y − Ŷ‖² for the Y that is scaled to norm 1.

Throughout, y is an entry of the data and m the model's value there. A loss has a link if it
predicts y by a function of m, such as exp(m). `rows` are a model's factors, each R × I. `_loss.py`
documents the members of a loss, such as `least`, its minimum over m.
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

# A result's squared error is recomputed entry by entry if its relative rounding error exceeds this.
_MAX_RELATIVE_ROUNDING = 1e-8
# Curvatures hold powers of the data, which overflow or underflow for a norm beyond 10^±50.
_MAX_LOG_NORM = math.log(1e50)
_EPSILON = float(np.finfo(float).eps)
# The loss is flat in a loading if doubling that adds less than this share of one entry's deviance.
_FLAT_SHARE = 0.1


class Criterion(ABC):
    """What the pipeline needs of any loss: its value, and the way back to the user's units."""

    loss: Loss
    is_least_squares = False
    # The norm, in the user's units, of a model that has norm 1 for the solvers, and its logarithm.
    unit: float
    log_unit: float
    # The logarithm of the square root of the deviance that solvers see as a value of 1.
    log_root: float
    # The value of the null model.
    null_value = 1.0
    # The relative rounding error of a pass over the data.
    precision: float

    def progress(self, value: float) -> float:
        """The square root of a value, whose change `tol` bounds.

        For least squares this is the relative error.
        """
        return math.sqrt(max(value, 0.0))

    def explained(self, value: float) -> float:
        """The share of the null model's deviance that a model of this value explains."""
        if self.null_value > 1e-9:
            return 1 - value / self.null_value
        # The data are constant, and leave nothing to explain.
        return 1.0 if value < 1e-6 else 0.0

    @property
    def gain(self) -> float:
        """unit² over the deviance that has the value 1, for scaling the strengths of penalties."""
        return math.exp(2 * (self.log_unit - self.log_root))

    @abstractmethod
    def weights_in_units(self, weights: Array) -> Array:
        """The weights of a solver's components, converted to the user's units."""

    @abstractmethod
    def in_units(self, values: Array) -> Array:
        """Values, which may include penalties, converted to the user's objective."""

    @abstractmethod
    def value(self, rows: Rows) -> float:
        """The value of a model, without penalties."""

    @abstractmethod
    def settled(
        self, factors: Rows, error: float, returned: Callable[[], Rows]
    ) -> tuple[float, float]:
        """The value and the relative error to report for a finished fit.

        `factors` and `error` are the solver's own. `returned` gives the model as the user gets it,
        and is called only if the figures have to be recomputed.
        """

    @abstractmethod
    def noise(self, rank: int, value: float) -> float:
        """The value that noise contributes at one entry, estimated from the value of a fit."""


class SquaredError(Criterion):
    """The squared loss without weights, which the data evaluate without visiting every entry."""

    is_least_squares = True

    def __init__(self, data: ScaledData, loss: Loss) -> None:
        self._data = data
        self.loss = loss
        self.precision = data.precision
        self.unit = data.unit
        self.log_unit = data.log_norm if data.norm else 0.0
        self.log_root = self.log_unit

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
        # Solvers find the squared error as ‖Y‖² − 2⟨Y, Ŷ⟩ + ‖Ŷ‖², which cancels for a close fit.
        rounding = 4 * self.precision * (1 + component_squares(factors))
        if not rounding < _MAX_RELATIVE_ROUNDING * error**2 < math.inf:
            needs_double = error < 250 * rounding
            error = math.sqrt(self._data.squared_error(returned(), double=needs_double))
        return error**2, error

    def noise(self, rank: int, value: float) -> float:
        return noise_variance(self._data, rank, math.sqrt(value))


class Evaluation(NamedTuple):
    """What one pass over the data tells about a model."""

    # The scaled deviance, or infinity if that is not finite.
    value: float
    # The relative error of the predictions, without weights.
    error: float
    # The R × I gradients of half the value, for the modes that were asked for.
    gradient: list[Array]


class Deviance(Criterion):
    """The criterion for any loss, with or without weights, evaluated entry by entry.

    The constructor reads the data, and raises ValueError for those that the loss does not allow.

    Attributes
    ----------
    constant
        The value of m in the null model.
    total_weight
        The sum of the weights of the observed entries.
    gradient_scale
        Converts an MTTKRP of the loss's derivative to the gradient of half the value.
    rounding
        The rounding error of a value near 0.
    """

    precision = _EPSILON

    def __init__(self, data: Data, loss: Loss) -> None:
        if data.norm and abs(data.log_norm) > _MAX_LOG_NORM:
            raise ValueError(
                f"Y has a norm of about 1e{data.log_norm / math.log(10):+.0f}, too far from 1 for "
                f"weights or the loss {loss!r}: multiply Y by a constant"
            )
        self._data = data
        self.loss = loss
        self._formula = loss.formula()
        self._models = Memo()
        data.check_formula(self._formula, f"the loss {loss!r}")
        total_weight, sum_y, sum_y_squared, self._perfect_loss = checked_sums(data, loss)
        n_observed = data.size * data.observed_share
        self.total_weight = total_weight
        self._mean_weight = total_weight / n_observed
        # Subtracting this from the sum of the formula leaves half the deviance.
        self._formula_offset = self._perfect_loss if loss.includes_least else 0.0

        self.constant = 0.0
        if not loss.is_uncentred:
            mean = sum_y / total_weight
            self.constant = loss.best_constant(mean, sum_y_squared / total_weight, n_observed)
        null_sums = data.summarise(partial(_sums_at_constant, loss, self.constant))
        null_loss, curvature = null_sums.tolist()
        null_deviance = 2 * (null_loss - self._formula_offset)
        self._mean_curvature = curvature / data.size if math.isfinite(curvature) else 0.0

        # About how much the null model's deviance rises if m doubles, or under a link grows by 1.
        # A small share of it gives constant data, whose null deviance is 0, a unit too.
        sensitivity = curvature * self.constant**2 if loss.has_data_units else curvature
        value_unit = 0.0
        if math.isfinite(null_deviance + sensitivity):
            value_unit = abs(null_deviance) + 1e-4 * sensitivity
        self._value_unit = value_unit or total_weight
        self.null_value = null_deviance / self._value_unit
        self.log_root = math.log(self._value_unit) / 2
        cancelling_terms = abs(self._formula_offset) + sensitivity / n_observed**0.5
        self.rounding = _EPSILON * cancelling_terms / self._value_unit

        # Under a link, the values of m are of order 1 whatever the size of the data.
        self.unit = data.unit if loss.has_data_units and data.norm else math.sqrt(n_observed)
        self.log_unit = math.log(self.unit)
        self._factor_unit = self.unit ** (1 / len(data.shape))
        self.gradient_scale = self._factor_unit / self._value_unit

    def progress(self, value: float) -> float:
        """The signed square root. The minimum of a user's loss is a guess, so values can be < 0."""
        return math.copysign(abs(value) ** 0.5, value)

    def weights_in_units(self, weights: Array) -> Array:
        return weights * self.unit

    def in_units(self, values: Array) -> Array:
        return values * (self._value_unit / 2) + self._perfect_loss

    def model(self, rows: Rows) -> RowList:
        """A solver's factors in the user's units.

        An unchanged factor gives the same object again, so that what is cached for it stays valid.
        """
        rescale = partial(np.multiply, self._factor_unit)
        return [self._models.get(mode, [x], rescale, x) for mode, x in enumerate(rows)]

    def value(self, rows: Rows) -> float:
        return self.evaluate(rows).value

    def evaluate(self, rows: Rows, modes: Modes = ()) -> Evaluation:
        """The value and the relative error of a model, and its gradient in `modes`."""
        data = self._data
        model = self.model(rows)
        products, total, squares = data.formula_products(self._formula, model, model, modes)
        value = 2 * (total - self._formula_offset) / self._value_unit
        if not math.isfinite(value):
            value = math.inf
        error = math.sqrt(squares) / data.unit if data.norm else 0.0
        return Evaluation(value, error, [product * self.gradient_scale for product in products])

    def products(self, formula: Formula, rows: Rows, mode: int) -> Array:
        """The MTTKRP of the values of another formula, in the user's units.

        The result is R × I, or perhaps R × 1 if it is the same for all indices.
        """
        model = self.model(rows)
        return self._data.formula_products(formula, model, model, (mode,)).products[0]

    def curvatures(self, rows: Rows, modes: Modes, damping: float = 0.0) -> list[Array]:
        """For each of `modes`, the diagonal blocks of an approximate Hessian: 1 × R × R × I.

        The Hessian is that of half the value, like the gradient of `evaluate`.

        Where the loss is flat, these blocks would allow steps of any length. The curvature of every
        entry is therefore raised by `damping` times a mean curvature, unless the quadratic model
        majorises the loss as it is.
        """
        model = self.model(rows)
        formula = Formula(self.loss.curvature, self.loss.parameter)
        pairs = [pair_products(factor[None], factor[None], True) for factor in model]
        blocks, _, _ = self._data.formula_products(formula, model, pairs, modes)
        if damping and "bounding_parabola" not in self.loss.offers:
            # A curvature of 1 at every entry would give the Gram matrices Γ of ALS.
            factor_grams = [part.sum(axis=1, keepdims=True) for part in pairs]
            grams = [hadamard(factor_grams, (mode,)) for mode in modes]
            mean_here = np.abs(blocks[0]).mean(axis=1).sum() / (np.abs(grams[0]).sum() or 1.0)
            shift = damping * min(self._mean_curvature, mean_here)
            blocks = [block + shift * gram for block, gram in zip(blocks, grams, strict=True)]
        scale = self._factor_unit**2 / self._value_unit
        shape = (1, len(rows[0]), 0)
        return [unpack_pairs(block * scale, shape, True) for block in blocks]

    def flat_effects(self, rows: Rows, modes: Modes) -> list[Array]:
        """For each of `modes`, an R × I array that shows which loadings grow without bound.

        For a loading that could double at almost no cost in deviance, it holds the most that the
        loading contributes to m at any entry. For every other loading it holds 0.
        """
        peaks = [np.abs(factor).max(axis=1, keepdims=True) for factor in rows]
        results = []
        for mode, hessians in zip(modes, self.curvatures(rows, modes), strict=True):
            effects = np.abs(rows[mode]) * hadamard(peaks, (mode,)) * self.unit
            doubling_costs = rows[mode] ** 2 * gram_diagonal(hessians[0], rows[mode])
            is_flat = doubling_costs < _FLAT_SHARE * self.noise(len(rows[0]), 1.0)
            results.append(effects * is_flat)
        return results

    def settled(
        self, factors: Rows, error: float, returned: Callable[[], Rows]
    ) -> tuple[float, float]:
        evaluation = self.evaluate(returned())
        return evaluation.value, evaluation.error

    def noise(self, rank: int, value: float) -> float:
        # The class must declare a dispersion, since a user's object may use the name otherwise.
        if type(self.loss).dispersion is not None and self.loss.dispersion:
            return self.loss.dispersion * self._mean_weight / self._value_unit
        return noise_variance(self._data, rank, math.sqrt(max(value, 0.0)))


def offers(loss: Loss, weighted: bool) -> set[str]:
    """The structure that solvers may use: "gradient", and what `Loss.offers` lists."""
    offered = {"gradient", *loss.offers}
    if weighted:
        # The normal equations of `Data` ignore the weights.
        offered.discard("normal_equations")
    return offered


def zero_model_fits_zeros(loss: Loss) -> bool:
    """Whether m = 0 is the best model for y = 0. Under a logarithmic link, for one, it is not."""
    slopes = loss.terms(np.zeros(1), np.zeros(1), loss.parameter)[1]
    return bool(slopes[0] == 0 or (slopes[0] > 0 and loss.nonneg))


def allows_negative(loss: Loss) -> bool:
    """Whether the loss accepts negative data."""
    return not _is_outside_domain(loss, np.array([-1.0]), np.ones(1))[0]


def checked_sums(data: Data, loss: Loss) -> list[float]:
    """The weighted sums of 1, y, y² and the loss of a perfect fit, over the observed entries.

    Raises ValueError, with the index, for a bad weight or an entry outside the loss's domain.
    """
    has_bad_weights, has_bad_values, *sums = data.summarise(partial(_block_sums, loss)).tolist()
    if has_bad_weights:
        index, _, weight = data.find_fault(_has_bad_weight)
        raise ValueError(
            f"entry_weights must be finite and at least 0, but is {weight:g} for Y{list(index)}"
        )
    if has_bad_values:
        index, value, _ = data.find_fault(partial(_is_outside_domain, loss))
        raise ValueError(
            f"with the loss {loss!r} the entries of Y must be {loss.domain}, but Y{list(index)} is "
            f"{value:.10g}. Set an entry to NaN to leave it out"
        )
    return list(sums)


def _has_bad_weight(y: Array, weights: Array) -> Array:
    return ~((weights >= 0) & (weights < math.inf))


def _is_outside_domain(loss: Loss, y: Array, weights: Array) -> Array:
    with np.errstate(all="ignore"):
        return ~np.isfinite(loss.least(y, loss.parameter))


def _block_sums(loss: Loss, y: Array, weights: Array, _: Array | None) -> Array:
    """One block's part of `checked_sums`: two flags for faults, and then the four sums."""
    perfect_loss = loss.least(y, loss.parameter)
    weighted_y = weights * y
    has_bad_weights = _has_bad_weight(y, weights).any()
    has_bad_values = not np.isfinite(perfect_loss).all()
    sums = weights.sum(), weighted_y.sum(), weighted_y @ y, weights @ perfect_loss
    return np.array([has_bad_weights, has_bad_values, *sums])


def _sums_at_constant(
    loss: Loss, constant: float, y: Array, weights: Array, _: Array | None
) -> Array:
    """One block's weighted sums of the loss and of its curvature, for a constant model."""
    m = np.full(y.shape, constant)
    values = loss.terms(y, m, loss.parameter)[0]
    curvatures = loss.curvature(y, m, loss.parameter)
    return np.array([weights @ values, weights @ curvatures])
