"""Scores of new samples under a fitted model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._holes.gaps import warn_of_empty_slices
from .._holes.support import open_scores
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

# Constrained scores are updated until they move by less than this share, or this many times.
_TOLERANCE, _MOST_UPDATES = 1e-11, 5000
# Long before this logarithm of a ridge, the scores are zero.
_LARGEST_LOG = 70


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
    """See `CPModel.project`."""
    check_real_data(loss, data.weighted, data.dtype.kind == "c")
    if (nonneg or constraints) and data.dtype.kind == "c":
        raise ValueError(
            f"{'nonneg' if nonneg else 'a constraint'} has no meaning for complex scores"
        )
    # A factor of zeros in the samples' mode only stands in for the scores that are sought.
    telling = factors if factors[mode].any() else factors[:mode] + factors[mode + 1 :]
    live = live_components(weights, telling)
    groups = check_constraints(constraints, (mode,) * nonneg, data.shape, len(weights), labels)
    if mode in groups and groups[mode].pinned is not None:
        raise ValueError(
            f"Known columns of mode {mode} belong to the samples that were fitted, not to new ones"
        )
    negative = [n for n, x in enumerate(factors) if n != mode and (x[:, live].real < 0).any()]
    if loss.nonneg and negative:
        raise ValueError(
            f"the loss {loss!r} needs non-negative factors, but that of mode {negative[0]} has "
            "negative entries: fit the model under this loss, or with nonneg=True"
        )
    names = Names(labels)
    warn_of_empty_slices(data, "its scores are zero", (mode,), names)
    scores = np.zeros((data.shape[mode], len(weights)), data.pass_dtype)
    parts = [factor[:, live] for factor in factors]
    ridges = _ridges_of_scores(ridge, weights[live], parts, mode)
    if "normal_equations" not in offers(loss, data.weighted):
        with serial_blas:
            found = scores_under_loss(data, loss, weights[live], parts, mode, groups, ridges, names)
            scores[:, live] = found.T
            if data.masked and live.any():
                rows = unit_factors(parts, data.dtype)[0]
                rows[mode] = np.zeros((len(rows[0]), data.shape[mode]))
                (gram,) = data.observed_grams([factor[None] for factor in rows], (mode,))
                flags = open_scores(data, rows, mode, gram)
                _warn_of_open_scores(flags, np.flatnonzero(live), mode, names)
    elif data.norm and live.any():
        limits = ConstraintSet(groups, unit=data.unit)
        with serial_blas:
            found = _scores(data, parts, mode, limits, live, weights[live], ridges, names)
            scores[:, live] = found.T
    return scores


def _ridges_of_scores(ridge: Ridge, weights: Array, factors: list[Array], mode: int) -> Array:
    """What the fit's ridge charges for the square of a score along unit columns.

    It acts on the free factors, which share each weight equally. Fixed ones keep their own scale.
    """
    if mode not in ridge.modes or not len(weights):
        return np.zeros(len(weights))
    whole = directions_and_log_norms(weights, factors)[1]
    free = directions_and_log_norms(weights, [factors[m] for m in ridge.modes])[1]
    logs = math.log(ridge.strength) + 2 * free / len(ridge.modes) - 2 * whole
    return np.exp(np.minimum(logs, _LARGEST_LOG))


def _scores(
    data: Data,
    factors: list[Array],
    mode: int,
    constraints: ConstraintSet,
    live: Array,
    weights: Array,
    ridges: Array,
    names: Names,
) -> Array:
    _check_workspace(data, factors[0].shape[1], mode)
    directions, norms = unit_factors(factors, data.dtype)
    with np.errstate(over="ignore"):
        sizes = np.exp(directions_and_log_norms(weights, factors)[1]) / data.unit
    numbers = np.flatnonzero(live)
    scores = _best_factor(data, directions, mode, constraints, numbers, sizes, ridges, names)
    # The product of the norms may be out of range where the scores are not.
    mantissas, exponents = np.frexp(norms[:mode] + norms[mode + 1 :])
    scores = scores * (data.norm / mantissas.prod(axis=0))[:, None]
    return times_power_of_two(scores, data.exponent - exponents.sum(axis=0))


def _check_workspace(data: Data, rank: int, mode: int) -> None:
    # With missing entries each sample has an R × R matrix of its own.
    matrices = sum(data.shape) + 3 * data.shape[mode] if data.masked else len(data.shape) + 3
    what = f"projecting shape {format_shape(data.shape)} at rank {rank}"
    check_memory(what, matrices * rank**2 * data.dtype.itemsize)


def _best_factor(
    data: Data,
    rows: Rows,
    mode: int,
    constraints: ConstraintSet,
    numbers: Array,
    sizes: Array,
    ridges: Array,
    names: Names,
) -> Array:
    """The best factor for `mode`, with the others held. `sizes` are the fitted norms."""
    zero = np.zeros((1, len(rows[0]), data.shape[mode]), data.dtype)
    stacked = [zero if other == mode else factor[None] for other, factor in enumerate(rows)]
    gram, target = data.normal_equations((mode,), len(rows[0])).at(mode, stacked)
    if data.masked:
        _warn_of_open_scores(open_scores(data, rows, mode, gram), numbers, mode, names)
    gram = add_to_diagonal(gram, ridges[None])
    if mode in constraints.nonneg:
        best = solve_nonneg_exactly(gram[0], target[0])
    else:
        # The second solve removes the bias that keeps a singular system stable.
        biased = numpy_steps.solve(gram, target, zero, data.precision)
        best = numpy_steps.solve(gram, target, biased, data.precision)[0]
    if not constraints.shrinks and (
        mode not in constraints.modes or constraints.modes[mode].is_simple
    ):
        return best
    steps = data.steps(len(best))
    stacked[mode] = constraints.nearest(steps, [*rows[:mode], best, *rows[mode + 1 :]], (mode,))[
        mode
    ][None]
    # With the fitted norms, other modes' penalties shrink a sample alike in any batch.
    fitted = np.where(sizes > 0, sizes, row_norms(best))[None, :, None]
    damped = constraints.damped(mode, gram, [*stacked[:mode], fitted, *stacked[mode + 1 :]])
    for _ in range(_MOST_UPDATES):
        old = stacked[mode]
        new = constraints.update(steps, mode, damped, target, stacked)
        stacked[mode] = steps.solve(damped, target, old, data.precision) if new is None else new
        if np.abs(stacked[mode] - old).max() <= _TOLERANCE * np.abs(best).max():
            break
    else:
        warn(
            "the constrained scores did not converge, since components are too much alike: fit a "
            "lower rank",
            ConvergenceWarning,
        )
    return stacked[mode][0]


def _warn_of_open_scores(flags: Array, numbers: Array, mode: int, names: Names) -> None:
    """`numbers` are those of the components in the model."""
    if flags.any():
        components = format_first(numbers[flags.any(axis=1)].tolist(), 5)
        samples = names.items("sample", mode, np.flatnonzero(flags.any(axis=0)))
        warn(
            f"component {components} lies almost wholly where {samples} has no data, so "
            "those scores cannot be trusted: measure more of the sample, or fit the model with "
            "a lower rank or a larger ridge",
            DegeneracyWarning,
        )
