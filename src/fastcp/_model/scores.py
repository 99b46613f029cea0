"""Scores of new samples under a fitted model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._holes.gaps import warn_of_empty_slices
from .._holes.support import undetermined_scores
from .._inputs.labels import Labels
from .._inputs.naming import Names
from .._kernels.updates import numpy_steps, solve_nonneg_exactly
from .._threads.blas_hold import serial_blas
from .._utils.algebra import (
    add_to_diagonal,
    directions_and_log_norms,
    live_components,
    row_norms,
    times_power_of_two,
    unit_factors,
)
from .._utils.sizes import check_memory
from .._utils.types import Array, Rows
from .._utils.validate import format_first, format_shape
from .._utils.warnings import ConvergenceWarning, DegeneracyWarning, warn
from ..constraints._option import check_constraints
from ..constraints._set import ConstraintSet, Ridge
from ..losses import Loss
from ..losses._criteria import offers
from ..losses._option import check_real_data
from .loss_scores import scores_under_loss

# Constrained scores have converged when an update moves them by less than this share.
_TOLERANCE = 1e-11
_MAX_UPDATES = 5000
# The logarithm of a ridge is capped against overflow. Far smaller ridges already give scores of 0.
_MAX_LOG_RIDGE = 70


def project_samples(
    weights: Array,
    factors: list[Array],
    data: Data,
    mode: int,
    nonneg: bool,
    constraints: Any,
    labels: Labels,
    loss: Loss,
    ridge: Ridge,
) -> Array:
    """The I × R scores of the samples along `mode` of the data, with the other factors fixed.

    This is the work of `CPModel.project`. `weights` and the I × R `factors` are the fitted model.
    The scores include the weights, and those of dead components are 0. Plain least squares is
    solved here from the normal equations, and any other problem in `loss_scores.py`.
    """
    check_real_data(loss, data.weighted, data.dtype.kind == "c")
    if (nonneg or constraints) and data.dtype.kind == "c":
        option = "nonneg" if nonneg else "a constraint"
        raise ValueError(f"{option} has no meaning for complex scores")
    # A model that is built only for projection may have zeros in place of the samples' factor.
    # Whether a component is dead, or negligible beside the largest, then depends on the others.
    informative = factors if factors[mode].any() else factors[:mode] + factors[mode + 1 :]
    live = live_components(weights, informative)
    nonneg_modes = (mode,) if nonneg else ()
    by_mode = check_constraints(constraints, nonneg_modes, data.shape, len(weights), labels)
    if mode in by_mode and by_mode[mode].pinned is not None:
        raise ValueError(
            f"Known columns of mode {mode} belong to the samples that were fitted, not to new ones"
        )
    if loss.nonneg:
        _refuse_negative_factors(factors, live, mode, loss)
    names = Names(labels)
    warn_of_empty_slices(data, "its scores are zero", (mode,), names)
    scores = np.zeros((data.shape[mode], len(weights)), data.pass_dtype)
    live_factors = [factor[:, live] for factor in factors]
    ridges = _ridges_of_scores(ridge, weights[live], live_factors, mode)
    is_least_squares = "normal_equations" in offers(loss, data.weighted)
    if not is_least_squares:
        with serial_blas:
            found = scores_under_loss(
                data, loss, weights[live], live_factors, mode, by_mode, ridges, names
            )
            scores[:, live] = found.T
            if data.masked and live.any():
                flags = _undetermined_scores(data, live_factors, mode)
                _warn_of_undetermined_scores(flags, np.flatnonzero(live), mode, names)
    elif data.norm and live.any():
        constraint_set = ConstraintSet(by_mode, unit=data.unit)
        with serial_blas:
            found = _least_squares_scores(
                data, live_factors, mode, constraint_set, live, weights[live], ridges, names
            )
            scores[:, live] = found.T
    return scores


def _refuse_negative_factors(factors: list[Array], live: Array, mode: int, loss: Loss) -> None:
    """Raise an error if a live component has a negative loading in a mode other than `mode`."""
    for other, factor in enumerate(factors):
        if other != mode and (factor[:, live].real < 0).any():
            raise ValueError(
                f"the loss {loss!r} needs non-negative factors, but that of mode {other} has "
                "negative entries: fit the model under this loss, or with nonneg=True"
            )


def _undetermined_scores(data: Data, factors: list[Array], mode: int) -> Array:
    """R × I flags of the scores that the observed entries of each sample do not determine."""
    rows, _ = unit_factors(factors, data.dtype)
    rows[mode] = np.zeros((len(rows[0]), data.shape[mode]))
    (gram,) = data.observed_grams([factor[None] for factor in rows], (mode,))
    return undetermined_scores(data, rows, mode, gram)


def _ridges_of_scores(ridge: Ridge, weights: Array, factors: list[Array], mode: int) -> Array:
    """For each component, the ridge on its scores that is equivalent to the ridge of the fit.

    The scores are those for unit columns in the other modes. The fit's ridge λ acts on the n free
    factors, whose columns all have the norm g^(1/n), where g is the weight times their norms. On
    the scores of a component of norm c, that is the ridge λ·g^(2/n) / c².
    """
    # Without fitted scores the components have no norms, from which the ridge could be derived.
    if mode not in ridge.modes or not factors[mode].any():
        return np.zeros(len(weights))
    log_norms = directions_and_log_norms(weights, factors)[1]
    log_free_norms = directions_and_log_norms(weights, [factors[m] for m in ridge.modes])[1]
    log_ridges = math.log(ridge.strength) + 2 * log_free_norms / len(ridge.modes) - 2 * log_norms
    return np.exp(np.minimum(log_ridges, _MAX_LOG_RIDGE))


def _least_squares_scores(
    data: Data,
    factors: list[Array],
    mode: int,
    constraints: ConstraintSet,
    live: Array,
    weights: Array,
    ridges: Array,
    names: Names,
) -> Array:
    """The R × I scores of the `live` components under the squared loss, in the data's units."""
    _check_workspace(data, factors[0].shape[1], mode)
    directions, norms = unit_factors(factors, data.dtype)
    with np.errstate(over="ignore"):
        component_norms = np.exp(directions_and_log_norms(weights, factors)[1]) / data.unit
    scores = _best_factor(
        data, directions, mode, constraints, np.flatnonzero(live), component_norms, ridges, names
    )
    # The product of the norms may overflow or underflow where the scores do not, so its exponent
    # is applied separately.
    other_norms = [*norms[:mode], *norms[mode + 1 :]]
    mantissas, exponents = np.frexp(other_norms)
    # The norm of the data is `data.norm` times 2 to the power of `data.exponent`.
    scores = scores * (data.norm / mantissas.prod(axis=0))[:, None]
    return times_power_of_two(scores, data.exponent - exponents.sum(axis=0))


def _check_workspace(data: Data, rank: int, mode: int) -> None:
    """Refuse a projection whose R × R Gram matrices would not fit in memory."""
    n_matrices = len(data.shape) + 3
    if data.masked:
        # With missing entries each slice has an R × R matrix of its own.
        n_matrices = sum(data.shape) + 3 * data.shape[mode]
    what = f"projecting shape {format_shape(data.shape)} at rank {rank}"
    check_memory(what, n_matrices * rank**2 * data.dtype.itemsize)


def _best_factor(
    data: Data,
    rows: Rows,
    mode: int,
    constraints: ConstraintSet,
    component_numbers: Array,
    component_norms: Array,
    ridges: Array,
    names: Names,
) -> Array:
    """The R × I least-squares factor of `mode`, with the other, normalised factors fixed.

    `component_numbers` name the components in warnings, and `component_norms` are those of the fit.
    """
    # The normal equations take a stack of S models, S × R × I in each mode. Here S is 1.
    zero = np.zeros((1, len(rows[0]), data.shape[mode]), data.dtype)
    stacked = [zero if other == mode else factor[None] for other, factor in enumerate(rows)]
    gram, rhs = data.normal_equations((mode,), len(rows[0])).at(mode, stacked)
    if data.masked:
        _warn_of_undetermined_scores(
            undetermined_scores(data, rows, mode, gram), component_numbers, mode, names
        )
    gram = add_to_diagonal(gram, ridges[None])
    if mode in constraints.nonneg:
        best = solve_nonneg_exactly(gram[0], rhs[0])
    else:
        # The solver regularises towards its start, to keep a singular system stable. A second
        # solve from the first solution (iterated Tikhonov) makes the bias of second order.
        biased = numpy_steps.solve(gram, rhs, zero, data.precision)
        best = numpy_steps.solve(gram, rhs, biased, data.precision)[0]
    # The scores are final unless they have a constraint besides non-negativity, or a penalty acts.
    is_simple = mode not in constraints.modes or constraints.modes[mode].is_simple
    if is_simple and not constraints.shrinks:
        return best

    # Other constraints and penalties need iterations, from the nearest feasible scores.
    steps = data.steps(len(best))
    feasible = constraints.nearest(steps, [*rows[:mode], best, *rows[mode + 1 :]], (mode,))
    stacked[mode] = feasible[mode][None]
    # The penalties of other modes act on the scores as a ridge. It is computed from the norms of
    # the fitted components, so that a sample's scores do not depend on the rest of its batch.
    # Only a model without fitted scores has no such norms, and takes them from the batch.
    fitted_norms = np.where(component_norms > 0, component_norms, row_norms(best))
    fitted = [*stacked[:mode], fitted_norms[None, :, None], *stacked[mode + 1 :]]
    penalised = constraints.penalised_gram(mode, gram, fitted)
    for _ in range(_MAX_UPDATES):
        old = stacked[mode]
        new = constraints.update(steps, mode, penalised, rhs, stacked)
        if new is None:
            # The scores themselves are unconstrained.
            new = steps.solve(penalised, rhs, old, data.precision)
        stacked[mode] = new
        if np.abs(stacked[mode] - old).max() <= _TOLERANCE * np.abs(best).max():
            break
    else:
        warn(
            "the constrained scores did not converge, since components are too much alike: fit a "
            "lower rank",
            ConvergenceWarning,
        )
    return stacked[mode][0]


def _warn_of_undetermined_scores(
    flags: Array, component_numbers: Array, mode: int, names: Names
) -> None:
    """Warn of the scores, marked in the R × I `flags`, that the data do not determine."""
    if flags.any():
        components = format_first(component_numbers[flags.any(axis=1)].tolist(), 5)
        samples = names.items("sample", mode, np.flatnonzero(flags.any(axis=0)))
        warn(
            f"the signal of component {components} was hardly measured in {samples}, so those "
            "scores cannot be trusted: measure more of the sample, or fit the model with a lower "
            "rank or a larger ridge",
            DegeneracyWarning,
        )
