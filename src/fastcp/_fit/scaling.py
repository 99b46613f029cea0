"""Between the user's models and the scaled problem that solvers work on."""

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

# A start further than this from the data's scale says nothing about the weights.
_PLAUSIBLE_LOG_SCALE = math.log(1e6)


class RidgeSource(StrEnum):
    """How a ridge was chosen, if the user gave no number. The values go into the route."""

    NOISE = "from the noise"
    HIDDEN_ENTRIES = "from hidden entries"
    CANCELLING = "to bound the components"


class Scaling:
    """The scaled problem for some data and settings, and the way there and back.

    The model is divided by the unit of the `Criterion`, as a rule the norm of Y, and each fixed
    factor by the norm of its longest column. The free factors absorb both, which rescales the
    ridge.
    """

    def __init__(self, data: ScaledData, rank: int, settings: Settings) -> None:
        loss: Criterion
        if "normal_equations" in settings.offers:
            loss = SquaredError(data, settings.loss)
        else:
            loss = Deviance(as_tensor(data), settings.loss)
        self._criterion = loss
        self._result_type = data.pass_dtype
        self._given: Mapping[int, Array] = settings.fixed
        given_rows = to_rows(list(self._given.values()), data.dtype)
        self.fixed = dict(zip(self._given, given_rows, strict=True))
        self._divisors = [float(row_norms(rows).max()) or 1.0 for rows in self.fixed.values()]
        for rows, divisor in zip(self.fixed.values(), self._divisors, strict=True):
            rows /= divisor
        free = tuple(mode for mode in range(len(data.shape)) if mode not in self.fixed)
        # In the units of the data.
        self.ridge = settings.ridge if isinstance(settings.ridge, float) else 0.0
        self.ridge_source: RidgeSource | None = None
        ridge = self._scaled_ridge(self.ridge, len(free))
        constraints = ConstraintSet(
            settings.constraints.modes, Ridge(ridge, free), loss.unit, loss.gain
        )
        self.problem = Problem(data, loss, constraints, rank, free, settings.tol)

    def at_rank(self, rank: int) -> Scaling:
        """For a problem without fixed modes."""
        other = copy.copy(self)
        other.problem = self.problem._replace(rank=rank)
        return other

    def with_ridge(self, scaled: float, source: RidgeSource | None = None) -> Scaling:
        """The same with a ridge that is given for the scaled problem."""
        other, log_root = copy.copy(self), self._criterion.log_root
        other.ridge_source = source
        other.problem = self.problem._replace(
            constraints=self.problem.constraints.with_ridge(scaled)
        )
        with np.errstate(over="ignore"):
            unit = np.exp(2 * (log_root - self._log_unit() / len(self.problem.free)))
        other.ridge = float(scaled * unit) if scaled else 0.0
        return other

    def _scaled_ridge(self, ridge: float, n_free: int) -> float:
        if not ridge:
            return 0.0
        log_ridge = math.log(ridge) + 2 * (self._log_unit() / n_free - self._criterion.log_root)
        # Long before this bound, the best model is zero.
        return math.exp(min(log_ridge, math.log(1e30)))

    def _log_unit(self) -> float:
        """The logarithm of a weight that is 1 in the scaled problem."""
        return self._criterion.log_unit - sum(map(math.log, self._divisors))

    def from_user(self, weights: Array, factors: list[Array], rescale: bool = True) -> RowList:
        """A given model as a start, with its weights spread over the free factors."""
        problem, dtype = self.problem, self.problem.data.dtype
        rows = [self.fixed.get(mode, part) for mode, part in enumerate(to_rows(factors, dtype))]
        weights = np.asarray(weights, dtype)[:, None]
        logs = self._take_out_scale(weights, rows)
        alive = np.isfinite(logs)
        if rescale and alive.any() and abs(logs.max()) > _PLAUSIBLE_LOG_SCALE:
            logs -= logs.max()
        # A component of weight zero keeps directions, so that it can come back.
        for mode in problem.free[1:]:
            rows[mode] *= np.exp(np.where(alive, logs, 0) / len(problem.free))
        rows[problem.free[0]] *= np.exp(logs / len(problem.free))
        rows[self._sign_mode()] *= peak_phases(weights)
        return rows

    def _take_out_scale(self, weights: Array, rows: RowList) -> Array:
        """Make the free factors' components unit, and return the logs of the scaled weights."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.abs(weights)) - self._log_unit()
            for mode in self.problem.free:
                rows[mode], norms = unit_rows(rows[mode])
                logs += np.log(norms)[:, None]
                if not norms.all():
                    rows[mode][norms == 0] = _some_directions(rows[mode][norms == 0].shape, mode)
        return logs

    def to_user(self, rows: RowList) -> tuple[Array, list[Array]]:
        """Unit columns, falling weights and the signs of the rule; fixed factors as they came."""
        problem, order, rows = self.problem, self.order(rows), list(rows)
        weights = np.ones(problem.rank)
        for mode in problem.free:
            rows[mode], norms = unit_rows(rows[mode])
            rows[mode][norms == 0] = rows[mode].shape[1] ** -0.5
            weights *= norms
        self._apply_sign_rule(rows)
        dtype = self._result_type
        factors = [
            self._given[mode] if mode in self.fixed else part[order].T.astype(dtype, copy=False)
            for mode, part in enumerate(rows)
        ]
        return self.weights_to_user(weights[order]), factors

    def order(self, rows: RowList) -> Array:
        """The component that takes each place in the user's model."""
        if self.fixed:
            return np.arange(self.problem.rank)
        return np.argsort(-hadamard([row_norms(factor) for factor in rows]), kind="stable")

    def weights_to_user(self, weights: Array) -> Array:
        dtype = self._result_type
        if not np.iscomplexobj(weights):
            dtype = np.finfo(dtype).dtype
        with np.errstate(over="ignore"):
            weights = self._criterion.weights_in_units(weights)
            for divisor in self._divisors:
                weights /= divisor
            weights = weights.astype(dtype)
        if not np.isfinite(weights).all():
            raise ValueError(f"the weights of the model overflow {dtype}: divide Y by a constant")
        return weights

    def _apply_sign_rule(self, rows: RowList) -> None:
        """Make each component's largest entry positive, where it may turn and carries no sign."""
        carrier = self._sign_mode()
        for mode in self.problem.free:
            if mode != carrier and self.problem.constraints.is_symmetric(mode):
                phases = peak_phases(rows[mode])
                rows[mode] *= phases.conj()
                rows[carrier] *= phases

    def _sign_mode(self) -> int:
        """The mode that carries each component's sign: the first that is free to."""
        free = self.problem.free
        return next((mode for mode in free if self.problem.constraints.is_symmetric(mode)), free[0])


def _some_directions(shape: Shape, seed: int) -> Array:
    return unit_rows(np.random.default_rng(seed).random(shape))[0]
