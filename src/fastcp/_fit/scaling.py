"""Conversion between the user's models and the scaled problem that solvers work on.

The user's model has weights and I × R factors with unit columns, in the units of the data. A
solver's model, called `rows`, has R × I factors that contain the weights, for data of norm about 1.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from enum import StrEnum

import numpy as np

from .._gradients.data import ScaledData
from .._gradients.source import as_tensor
from .._steps.problem import Problem
from .._utils.algebra import hadamard, peak_phases, row_norms, to_rows, unit_rows
from .._utils.types import Array, RowList, Shape
from ..constraints._set import ConstraintSet, Ridge
from ..losses._criteria import Criterion, Deviance, SquaredError
from .settings import Settings

# A start is rescaled if its largest weight is further than this factor from the scale of the data.
_PLAUSIBLE_LOG_SCALE = math.log(1e6)


class RidgeSource(StrEnum):
    """How a ridge was chosen, if the user gave no number. The values go into the route."""

    NOISE = "from the noise"
    HIDDEN_ENTRIES = "from hidden entries"
    CANCELLING = "to bound the components"


class Scaling:
    """The scaled problem for some data and settings, with the conversions of models and ridges.

    The model is divided by the unit of the `Criterion`, as a rule the norm of Y, and each fixed
    factor by the norm of its longest column. The free factors absorb both, which rescales the
    ridge.

    `ridge` is in the user's units and `problem.ridge` in the solvers'. `fixed` maps each fixed mode
    to its scaled R × I factor.
    """

    def __init__(self, data: ScaledData, rank: int, settings: Settings) -> None:
        loss: Criterion
        if "normal_equations" in settings.offers:
            loss = SquaredError(data, settings.loss)
        else:
            loss = Deviance(as_tensor(data), settings.loss)
        self._criterion = loss
        self._result_type = data.pass_dtype

        self._given_fixed: Mapping[int, Array] = settings.fixed
        fixed_rows = to_rows(list(settings.fixed.values()), data.dtype)
        self.fixed = dict(zip(settings.fixed, fixed_rows, strict=True))
        self._fixed_norms: list[float] = []
        for rows in fixed_rows:
            largest_norm = float(row_norms(rows).max()) or 1.0
            rows /= largest_norm
            self._fixed_norms.append(largest_norm)
        free = tuple(mode for mode in range(len(data.shape)) if mode not in self.fixed)
        self.ridge = settings.ridge if isinstance(settings.ridge, float) else 0.0
        self.ridge_source: RidgeSource | None = None
        ridge = self._scaled_ridge(self.ridge, len(free))
        constraints = ConstraintSet(
            settings.constraints.modes, Ridge(ridge, free), loss.unit, loss.gain
        )
        self.problem = Problem(data, loss, constraints, rank, free, settings.tol)

    def at_rank(self, rank: int) -> Scaling:
        """A copy with another rank. The problem must have no fixed modes."""
        other = copy.copy(self)
        other.problem = self.problem._replace(rank=rank)
        return other

    def with_ridge(self, scaled: float, source: RidgeSource | None = None) -> Scaling:
        """A copy whose problem has the ridge `scaled`, which is in the solvers' units."""
        other = copy.copy(self)
        other.ridge_source = source
        constraints = self.problem.constraints.with_ridge(scaled)
        other.problem = self.problem._replace(constraints=constraints)
        with np.errstate(over="ignore"):
            unit = np.exp(self._log_ridge_unit(len(self.problem.free)))
        other.ridge = float(scaled * unit) if scaled else 0.0
        return other

    def _scaled_ridge(self, ridge: float, n_free: int) -> float:
        """The user's ridge in the solvers' units."""
        if not ridge:
            return 0.0
        log_ridge = math.log(ridge) - self._log_ridge_unit(n_free)
        # The cap prevents overflow, and changes no result: the best model is zero long before it.
        return math.exp(min(log_ridge, math.log(1e30)))

    def _log_ridge_unit(self, n_free: int) -> float:
        """The logarithm of the user's ridge that is 1 in the scaled problem.

        A ridge has the unit of the loss over that of a squared factor, and each of the `n_free`
        factors carries an equal part of the unit of the weights.
        """
        return 2 * (self._criterion.log_root - self._log_unit() / n_free)

    def _log_unit(self) -> float:
        """The logarithm of the user's weight that is 1 in the scaled problem."""
        return self._criterion.log_unit - sum(map(math.log, self._fixed_norms))

    def from_user(self, weights: Array, factors: list[Array], rescale: bool = True) -> RowList:
        """A user's model as a solver's, with its weights spread evenly over the free factors.

        With `rescale`, a model that is far from the scale of the data is brought to that scale.
        """
        free = self.problem.free
        dtype = self.problem.data.dtype
        rows = [self.fixed.get(mode, part) for mode, part in enumerate(to_rows(factors, dtype))]
        weights = np.asarray(weights, dtype)[:, None]
        log_weights = self._normalise_free_factors(weights, rows)
        is_nonzero = np.isfinite(log_weights)
        if rescale and is_nonzero.any() and abs(log_weights.max()) > _PLAUSIBLE_LOG_SCALE:
            log_weights -= log_weights.max()

        # A component of weight zero is made zero only in the first free mode. It keeps its
        # directions in the others, so that an update can revive it.
        for mode in free[1:]:
            rows[mode] *= np.exp(np.where(is_nonzero, log_weights, 0) / len(free))
        rows[free[0]] *= np.exp(log_weights / len(free))
        rows[self._sign_mode()] *= peak_phases(weights)
        return rows

    def _normalise_free_factors(self, weights: Array, rows: RowList) -> Array:
        """Replace the free factors in `rows` by ones with unit rows. Zero rows become random.

        Returns the logarithms of the components' absolute weights in the scaled problem, R × 1.
        """
        with np.errstate(divide="ignore"):
            log_weights = np.log(np.abs(weights)) - self._log_unit()
            for mode in self.problem.free:
                rows[mode], norms = unit_rows(rows[mode])
                log_weights += np.log(norms)[:, None]
                if not norms.all():
                    is_zero = norms == 0
                    rows[mode][is_zero] = _random_unit_rows(rows[mode][is_zero].shape, seed=mode)
        return log_weights

    def to_user(self, rows: RowList) -> tuple[Array, list[Array]]:
        """A solver's model as the user's weights and I × R factors.

        The free factors get unit columns and the signs of `_apply_sign_rule`, and the components
        are sorted by `order`. Fixed factors are returned as they were given.
        """
        order = self.order(rows)
        rows = list(rows)
        weights = np.ones(self.problem.rank)
        for mode in self.problem.free:
            rows[mode], norms = unit_rows(rows[mode])
            # A zero column becomes a constant unit vector, and its component gets the weight 0.
            rows[mode][norms == 0] = rows[mode].shape[1] ** -0.5
            weights *= norms
        self._apply_sign_rule(rows)

        factors = []
        for mode, factor in enumerate(rows):
            if mode in self.fixed:
                factors.append(self._given_fixed[mode])
            else:
                factors.append(factor[order].T.astype(self._result_type, copy=False))
        return self.weights_to_user(weights[order]), factors

    def order(self, rows: RowList) -> Array:
        """The permutation that sorts the components by falling weight, unless a mode is fixed."""
        if self.fixed:
            return np.arange(self.problem.rank)
        weights = hadamard([row_norms(factor) for factor in rows])
        return np.argsort(-weights, kind="stable")

    def weights_to_user(self, weights: Array) -> Array:
        """Weights of the scaled problem in the user's units and precision. Raises on overflow."""
        dtype = self._result_type
        if not np.iscomplexobj(weights):
            dtype = np.finfo(dtype).dtype
        with np.errstate(over="ignore"):
            weights = self._criterion.weights_in_units(weights)
            for norm in self._fixed_norms:
                weights /= norm
            weights = weights.astype(dtype)
        if not np.isfinite(weights).all():
            raise ValueError(f"the weights of the model overflow {dtype}: divide Y by a constant")
        return weights

    def _apply_sign_rule(self, rows: RowList) -> None:
        """Make the largest entry, by magnitude, of each row of a free factor positive, in place.

        The `_sign_mode` absorbs the signs, or the phases of complex data. A mode whose constraints
        forbid a change of sign is left alone.
        """
        sign_mode = self._sign_mode()
        for mode in self.problem.free:
            if mode != sign_mode and self.problem.constraints.is_symmetric(mode):
                phases = peak_phases(rows[mode])
                rows[mode] *= phases.conj()
                rows[sign_mode] *= phases

    def _sign_mode(self) -> int:
        """The first free mode whose constraints allow either sign, or else the first free mode."""
        for mode in self.problem.free:
            if self.problem.constraints.is_symmetric(mode):
                return mode
        return self.problem.free[0]


def _random_unit_rows(shape: Shape, seed: int) -> Array:
    return unit_rows(np.random.default_rng(seed).random(shape))[0]
