"""Measures how well the observed entries support each component of a fit.

The loss depends only on the observed entries, so a component can grow in the holes at no cost. That
takes two forms:

- The component is "hidden": nearly all of it lies in the holes. The measure is its relative
  support, the observed fraction of its squared norm divided by the observed fraction of the
  entries.
- It has large loadings at indices whose observed entries do not determine them. The measure is the
  variance inflation of a loading, its variance with the holes divided by that with complete data.
  The excess inflation is that times the observed fraction of the entries.

The relative support and the excess inflation are both about 1 if the holes are scattered at random.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._gradients.data import Data, SolverData
from .._kernels.updates import stable_inverse
from .._utils.algebra import add_to_diagonal, apply_gram, gram, hadamard, inner, unit_rows
from .._utils.types import Array, Modes, Rows, Shape

# Holes count as many if they are more than this fraction of the entries.
MANY_HOLES = 0.15
# A component is hidden if its relative support is below this.
_MIN_SUPPORT = 0.1
# If the whole model's relative support is below `_LOW_MODEL_SUPPORT` and holes are many, the
# component with the most excess in the holes must reach `_MIN_SUPPORT_WITH_MANY_HOLES`.
_LOW_MODEL_SUPPORT = 0.6
_MIN_SUPPORT_WITH_MANY_HOLES = 0.4
# A loading is undetermined if its excess inflation is above `_MAX_INFLATION`, and it is within
# `_MIN_STANDARD_ERRORS` standard errors of zero.
_MAX_INFLATION = 25.0
_MIN_STANDARD_ERRORS = 10.0
# The limit on the excess inflation of a new sample's score. Unlike a loading, a score beyond its
# limit is flagged however many standard errors it is from zero.
_MAX_SCORE_INFLATION = 4 * _MAX_INFLATION
# Beyond this variance inflation Γ counts as singular, so that even exact data leave a loading free.
_SINGULAR_INFLATION = 1e10
# A component is examined only if its squared norm exceeds this multiple of the noise's variance.
_MIN_SIGNAL_TO_NOISE = 10.0
# Data of norm 1 count as exact if the model's variance, summed over the holes, is at most this.
_EXACT_VARIANCE_IN_HOLES = 1e-6


class Support(NamedTuple):
    """How well the observed entries support one component."""

    component: int
    # The observed fraction of the component's squared norm.
    observed: float
    # The observed fraction of the entries outside empty slices, which random holes would give.
    expected: float
    # The mode in which undetermined loadings have the largest fraction of the component's squared
    # norm, that fraction, and the index of the largest such loading.
    mode: int
    undetermined_fraction: float
    place: int
    # Whether the component's relative support is too low.
    hidden: bool
    # The mean variance of the whole model's values in the holes, divided by that of the noise. It
    # is zero if the holes are few or the data are exact.
    uncertainty: float


class HoleEffect(NamedTuple):
    """What the holes do to the regressions for the loadings of one mode.

    The last axis of each array is over the mode's I indices, or has length 1 if they share one Γ.
    """

    # R × I: the diagonal of Γ, which is the observed squared norm of a component at a loading of 1.
    observed_squares: Array
    # R × I: the variance of each loading, under noise of variance 1.
    unit_variances: Array
    # R × I: the variance inflation of each loading.
    inflation: Array
    # I: the variance of the model's values, summed over the slice's holes, under the same noise.
    variances_in_holes: Array


def grown_in_holes(found: list[Support], max_undetermined_fraction: float = 0.1) -> list[Support]:
    """Return the supports of the components that have grown in the holes, the worst first.

    Such a component is hidden, or has over `max_undetermined_fraction` in undetermined loadings.
    """
    flagged = [
        support
        for support in found
        if support.hidden or support.undetermined_fraction > max_undetermined_fraction
    ]
    return sorted(flagged, key=lambda support: (not support.hidden, -support.undetermined_fraction))


def noise_variance(data: SolverData, rank: int, error: float) -> float:
    """Estimate the variance of an entry's noise from a fit's relative error, for data of norm 1.

    The residual sum of squares is divided by its degrees of freedom, which are taken to be at
    least a fifth of the observed entries.
    """
    n_observed = data.size * data.observed_share
    n_parameters = rank * (sum(data.shape) - len(data.shape) + 1)
    return error**2 / max(n_observed - n_parameters, 0.2 * n_observed)


def noise_gain(shape: Shape) -> float:
    """Return about the largest sum of squares that one component explains of noise of variance 1.

    That is (Σ√I)² over the lengths I of the modes. For a matrix of white noise it is the square of
    the largest singular value.
    """
    return sum(size**0.5 for size in shape if size > 1) ** 2


def zero_in_empty_slices(data: Data, factors: Rows) -> list[Array]:
    """Return the factors with zero loadings for empty slices, which have a warning of their own."""
    pairs = zip(factors, data.coverage, strict=True)
    return [factor * (coverage > 0) for factor, coverage in pairs]


def supports(
    data: Data, factors: Rows, free: Modes, tied: Sequence[int], ridge: float, variance: float
) -> list[Support]:
    """Return the support of each component that is larger than the noise.

    The data have holes, and the `free` modes, at least one, were fitted to them. In the `tied`
    modes a constraint, or another tensor, determines the loadings that these data do not.
    `variance` is that of the noise.
    """
    factors = zero_in_empty_slices(data, factors)
    nonempty_fraction = math.prod(float(np.mean(coverage > 0)) for coverage in data.coverage)
    observed_fraction = data.observed_share / nonempty_fraction
    stacked = [factor[None] for factor in factors]
    grams = [gram(factor) for factor in factors]
    component_products = hadamard(grams)
    squared_norms = component_products.diagonal().real
    model_squares = component_products.sum().real

    # For each free mode, R × I: the fraction of the component's squared norm that each loading has
    # if it is undetermined, and otherwise zero.
    undetermined_fractions = []
    variance_in_holes = 0.0
    for mode, observed_grams in zip(free, data.observed_grams(stacked, free), strict=True):
        effect = effect_of_holes(observed_grams, hadamard(grams, (mode,)), ridge, data.precision)
        if mode not in tied:
            has_data = data.coverage[mode] > 0
            variance_in_holes += float(np.sum(effect.variances_in_holes * has_data))
        squares = np.abs(factors[mode]) ** 2
        is_insignificant = squares < _MIN_STANDARD_ERRORS**2 * variance * effect.unit_variances
        is_singular = effect.inflation > _SINGULAR_INFLATION
        is_inflated = effect.inflation * observed_fraction > _MAX_INFLATION
        is_undetermined = (is_insignificant | is_singular) & is_inflated & (mode not in tied)
        unit_factor, _ = unit_rows(factors[mode])
        undetermined_fractions.append(np.abs(unit_factor) ** 2 * is_undetermined)

    # The Γ of any mode gives the observed sums of squares, so those of the loop's last mode serve.
    observed_squares = (effect.observed_squares * squares).sum(axis=1)
    observed_model_squares = inner(stacked[mode], apply_gram(observed_grams, stacked[mode]))
    relative_supports = observed_squares / np.maximum(squared_norms, 1e-300) / observed_fraction
    is_hidden = relative_supports < _MIN_SUPPORT
    # Entries that are held out for validation do not count towards many holes.
    has_many_holes = 1 - observed_fraction / (1 - data.held_out) > MANY_HOLES
    if observed_model_squares < _LOW_MODEL_SUPPORT * observed_fraction * model_squares:
        # The whole model is too large in the holes. The component with most excess there is blamed.
        culprit = (squared_norms * (1 - relative_supports)).argmax()
        # A few holes over a real peak, as from saturation, can lower the support a good deal, so
        # the stricter limit applies only where holes are many.
        min_support = _MIN_SUPPORT_WITH_MANY_HOLES if has_many_holes else _MIN_SUPPORT
        # Components that cancel where there are data can add up in the holes.
        is_cancelling = observed_model_squares < min_support * observed_fraction * model_squares
        if is_cancelling or relative_supports[culprit] < min_support:
            is_hidden[culprit] = True

    n_holes = data.size * data.observed_share * (1 / observed_fraction - 1)
    # Exact data leave no uncertainty, however little is observed.
    uncertainty = 0.0
    if has_many_holes and variance * variance_in_holes > _EXACT_VARIANCE_IN_HOLES:
        uncertainty = variance_in_holes / n_holes

    totals_by_mode = np.array([fractions.sum(axis=1) for fractions in undetermined_fractions])
    is_significant = squared_norms > max(_MIN_SIGNAL_TO_NOISE * variance, 1e-12)
    found = []
    for r in np.flatnonzero(is_significant).tolist():
        worst = int(totals_by_mode[:, r].argmax())
        support = Support(
            component=r,
            observed=float(relative_supports[r] * observed_fraction),
            expected=observed_fraction,
            mode=free[worst],
            undetermined_fraction=float(totals_by_mode[worst, r]),
            place=int(undetermined_fractions[worst][r].argmax()),
            hidden=bool(is_hidden[r]),
            uncertainty=uncertainty,
        )
        found.append(support)
    return found


def undetermined_scores(data: Data, factors: Rows, mode: int, observed_grams: Array) -> Array:
    """Return an R × I Boolean mask of the scores that their samples' entries leave undetermined.

    The samples lie along `mode`, and `observed_grams` are their Γ, as for `effect_of_holes`.
    Samples with nothing observed are not flagged.
    """
    complete_gram = hadamard([gram(factor) for factor in factors], (mode,))
    effect = effect_of_holes(observed_grams, complete_gram, ridge=0.0, precision=data.precision)
    coverage = data.coverage[mode]
    complete_squares = complete_gram.diagonal().real[:, None]
    is_hidden = effect.observed_squares < _MIN_SUPPORT * coverage * complete_squares
    is_inflated = effect.inflation * coverage > _MAX_SCORE_INFLATION
    return (is_hidden | is_inflated) & (coverage > 0)


def effect_of_holes(
    observed_grams: Array, complete_gram: Array, ridge: float, precision: float
) -> HoleEffect:
    """Compare the Γ of one mode's observed entries with the Γ that complete data would give.

    `observed_grams` is for a batch of one model: 1 × R × R × I, or 1 × R × R if all indices share
    one Γ. `precision` is the machine epsilon of the data.
    """
    observed_grams = _with_index_axis(observed_grams)
    # The complete Γ is inverted along with the others, as one more index. A tiny multiple of its
    # diagonal keeps the variance finite where nothing is observed.
    all_grams = np.concatenate([observed_grams, complete_gram[None, :, :, None]], axis=3)
    all_grams = all_grams + 1e-12 * np.diag(complete_gram.diagonal())[:, :, None]
    all_grams = add_to_diagonal(all_grams, ridge)
    inverses = stable_inverse(np.moveaxis(all_grams[0], -1, 0), precision)
    variances = inverses.diagonal(0, 1, 2).real.T
    with_holes = variances[:, :-1]
    without_holes = variances[:, -1:]
    inflation = with_holes / np.where(without_holes > 0, without_holes, 1)

    # The variances of a regression's predictions add up to trace(Γ⁻¹ G), where G is the Gram matrix
    # of the regressors at the predicted entries.
    grams_of_holes = complete_gram[:, :, None] - observed_grams[0]
    variances_in_holes = np.einsum("irq,qri->i", inverses[:-1], grams_of_holes).real
    return HoleEffect(diagonals_by_index(observed_grams), with_holes, inflation, variances_in_holes)


def diagonals_by_index(observed_grams: Array) -> Array:
    """Return the diagonals, R × I or R × 1, of Γ that are shaped as for `effect_of_holes`."""
    return _with_index_axis(observed_grams)[0].diagonal().real.T


def _with_index_axis(grams: Array) -> Array:
    """Give a Γ that all indices share, 1 × R × R, a last axis of length 1."""
    return grams if grams.ndim == 4 else grams[..., None]
