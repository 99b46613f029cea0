"""Scores of new samples under entry weights or a loss other than the squared one.

The scores are the factor of the samples' mode, fitted to new data with all other factors fixed.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._gradients.data import Data
from .._inputs.naming import Names
from .._utils.algebra import directions_and_log_norms, unit_factors
from .._utils.types import Array, RowList, Rows
from .._utils.warnings import ConvergenceWarning, DegeneracyWarning, warn
from ..constraints._mode import ModeConstraints
from ..constraints._set import ConstraintSet
from ..losses import Loss
from ..losses._criteria import Deviance, checked_sums, zero_model_fits_zeros
from ..losses._newton import NewtonSteps

# Newton's method stops when a step lowers the objective by less than this share.
_TOLERANCE = 1e-15
_MAX_NEWTON_STEPS = 500
# If a parameter of the loss is open, such as Huber's δ, estimating it from the residuals of all the
# new samples and fitting the scores alternate this often. A fit's own loss has none open.
_MAX_LOSS_ESTIMATES = 4


def scores_under_loss(
    data: Data,
    loss: Loss,
    weights: Array,
    factors: list[Array],
    mode: int,
    by_mode: Mapping[int, ModeConstraints],
    ridges: Array,
    names: Names,
) -> Array:
    """The R × I scores that minimise the loss, with the components' weights included.

    `data` are the new samples, which lie along `mode`. `weights` and the I × R `factors` are the
    fitted model, whose own factor of `mode` serves only to find the norms of the components.
    `by_mode` has the constraints of each mode, and `ridges` the ridge on each component's scores.
    `names` gives the samples' labels for warnings. No component of the model is zero.
    """
    if not len(weights) or not data.norm:
        # This call checks that the data suit the loss, which the early return would skip.
        checked_sums(data, loss)
        if not len(weights) or zero_model_fits_zeros(loss):
            return np.zeros((len(weights), data.shape[mode]))
    rows, norms = unit_factors(factors, data.dtype)
    component_norms = np.exp(directions_and_log_norms(weights, factors)[1])
    current_loss = loss.estimated(data, None)
    factor = None
    for _ in range(_MAX_LOSS_ESTIMATES):
        criterion = Deviance(data, current_loss)
        scaled_norms = component_norms / criterion.unit
        factor = _best_factor(
            data, criterion, rows, mode, by_mode, scaled_norms, ridges, factor, names
        )
        rows[mode] = factor * criterion.unit
        current_loss = loss.estimated(data, rows)
        if current_loss is loss:
            # The loss has no parameter to estimate.
            break
    other_norms = np.prod(norms[:mode] + norms[mode + 1 :], axis=0)
    return rows[mode] / other_norms[:, None]


def _best_factor(
    data: Data,
    criterion: Deviance,
    rows: Rows,
    mode: int,
    by_mode: Mapping[int, ModeConstraints],
    component_norms: Array,
    ridges: Array,
    start: Array | None,
    names: Names,
) -> Array:
    """The R × I factor of `mode` by Newton's method, with the other, normalised factors fixed.

    The result, the `start` and the fitted `component_norms` are the user's, divided by
    `criterion.unit`. `criterion.gain` converts the strength of a ridge to that scale.
    """
    constraints = ConstraintSet(by_mode, unit=criterion.unit, gain=criterion.gain)
    rank = len(component_norms)
    steps = data.steps(rank)
    if mode in by_mode:
        on_scores = ConstraintSet({mode: by_mode[mode]}, unit=criterion.unit, gain=criterion.gain)
    else:
        on_scores = ConstraintSet({}, unit=criterion.unit)
    if start is None:
        # A loss that needs a non-negative model starts inside its domain, and any other at zero.
        level = 1 / rank if criterion.loss.nonneg else 0.0
        start = np.full((rank, data.shape[mode]), level)
        start *= 1 / data.shape[mode] ** 0.5
        if data.masked:
            start[:, data.counts[mode] == 0] = 0
    factors = constraints.nearest(steps, [*rows[:mode], start, *rows[mode + 1 :]], (mode,))

    # The penalties of other modes act on the scores as a ridge. It is computed from the norms of
    # the fitted components, so that a sample's scores do not depend on the rest of its batch.
    fitted = [factor[None] for factor in factors]
    # A 1 × R × 1 factor with those norms stands in for the scores.
    fitted[mode] = np.where(component_norms > 0, component_norms, 1.0)[None, :, None]
    # Given a Gram matrix of zeros, `penalised_gram` returns the penalty alone, which is diagonal.
    penalty_matrix = constraints.penalised_gram(mode, np.zeros((1, rank, rank)), fitted)[0]
    penalty_matrix = penalty_matrix + np.diag(criterion.gain * ridges)

    def update(mode: int, gram: Array, rhs: Array, stacked: RowList) -> Array:
        """The minimiser of Newton's quadratic model, which has one Hessian for each sample."""
        gram = gram + penalty_matrix[:, :, None]
        new = constraints.update(steps, mode, gram, rhs, stacked)
        if new is not None:
            return new
        return steps.solve(gram, rhs, stacked[mode], criterion.precision)

    def penalty(model: Rows) -> float:
        """Twice the penalties on the scores, which is the scale of the deviance."""
        quadratic = float(penalty_matrix.diagonal() @ (model[mode] ** 2).sum(axis=1))
        return quadratic + on_scores.twice_penalties([factor[None] for factor in model])[0]

    newton = NewtonSteps(criterion, update, penalty, constraints.tied)
    position, converged = newton.minimise(factors, mode, _TOLERANCE, _MAX_NEWTON_STEPS)
    # A ridge or a penalty keeps the scores finite.
    is_bounded = constraints.shrinks or ridges.any()
    samples = [] if is_bounded else _unbounded_samples(criterion, position.factors, mode)
    if samples:
        warn(
            f"the scores of {names.items('sample', mode, samples)} grow without bound, since the "
            f"loss {criterion.loss!r} keeps falling as they do: ignore their size, or fit the "
            "model with a ridge",
            DegeneracyWarning,
        )
    elif not converged:
        warn("the scores did not converge: some may have no finite best value", ConvergenceWarning)
    return position.factors[mode]


def _unbounded_samples(criterion: Deviance, rows: Rows, mode: int) -> list[int]:
    """The samples with a score so large that the loss has become flat in it."""
    if criterion.loss.saturation == np.inf:
        return []
    (effects,) = criterion.flat_effects(rows, (mode,))
    return list(np.flatnonzero(effects.max(axis=0) > criterion.loss.saturation).tolist())
