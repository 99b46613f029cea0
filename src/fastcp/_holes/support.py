"""How much of each component the observed entries show.

The loss sees only those entries, so a component can grow in the holes at no cost. It does so
in two ways: nearly all of it lies in the holes, or it has large loadings at indices whose
observed entries say nothing about it.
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

# Holes count as many from this share of the entries on.
MANY_HOLES = 0.15
# The relative support of a component, or of a model, is the observed share of its squared norm over
# the observed share of the entries. A component is hidden if its relative support is below this.
_MIN_SUPPORT = 0.1
# Where holes are many, a component is hidden already below `_LOW_SUPPORT`, if that of the whole
# model is below `_LOW_MODEL_SUPPORT`.
_LOW_SUPPORT = 0.4
_LOW_MODEL_SUPPORT = 0.6
# The inflation of a loading is how much more holes raise its variance than their number would.
# A loading is open if that is above `_MAX_INFLATION`, and the loading is within `_SIGNIFICANT`
# standard errors of zero.
_MAX_INFLATION = 25.0
_SIGNIFICANT = 10.0
# Beyond this inflation no entry determines the loading, however exact the data are.
_SINGULAR = 1e10
# A component counts if its squared norm is this many times the variance of the noise.
_MIN_SIZE = 10.0


class Support(NamedTuple):
    """The evidence on one component."""

    component: int
    # The share of its squared norm that is observed, and the same share of the entries.
    observed: float
    expected: float
    # The mode with the largest share of the component on loadings that are open, and that share.
    mode: int
    open_share: float
    # The index of the largest of those loadings.
    place: int
    hidden: bool
    # For the whole model: the variance of its values in the holes, over that of the noise.
    uncertainty: float


def doubtful(found: list[Support], max_open_share: float = 0.1) -> list[Support]:
    """The components that have grown where nothing is observed, the worst first.

    They are hidden, or more than this share of them rests on loadings that the data leave open.
    """
    flagged = [part for part in found if part.hidden or part.open_share > max_open_share]
    return sorted(flagged, key=lambda part: (not part.hidden, -part.open_share))


def noise_variance(data: SolverData, rank: int, error: float) -> float:
    """The variance of an entry's noise, from the relative error of a fit, for data of norm 1."""
    observed = data.size * data.observed_share
    parameters = rank * (sum(data.shape) - len(data.shape) + 1)
    return error**2 / max(observed - parameters, 0.2 * observed)


def noise_gain(shape: Shape) -> float:
    """About the most that one component explains of white noise of variance 1: (Σ√I)²."""
    return sum(size**0.5 for size in shape if size > 1) ** 2


def supports(
    data: Data, rows: Rows, free: Modes, tied: Sequence[int], ridge: float, variance: float
) -> list[Support]:
    """The support of each component that is larger than the noise, for a fit to data with holes.

    `variance` is that of the noise. In the `tied` modes a constraint settles what is left open.
    """
    # Slices with nothing observed have a warning of their own.
    rows = [factor * (share > 0) for factor, share in zip(rows, data.coverage, strict=True)]
    expected = data.observed_share / math.prod(float(np.mean(s > 0)) for s in data.coverage)
    stacked = [factor[None] for factor in rows]
    grams = [gram(factor) for factor in rows]
    products = hadamard(grams)
    sizes = products.diagonal().real
    total = products.sum().real

    open_parts = []
    variance_in_holes = 0.0
    for mode, matrices in zip(free, data.observed_grams(stacked, free), strict=True):
        seen, spread, inflation, reach = compare_with_complete(
            matrices, hadamard(grams, (mode,)), ridge, data.precision
        )
        if mode not in tied:
            variance_in_holes += float(np.sum(reach * (data.coverage[mode] > 0)))
        squares = np.abs(rows[mode]) ** 2
        vague = (squares < _SIGNIFICANT**2 * variance * spread) | (inflation > _SINGULAR)
        is_open = vague & (inflation * expected > _MAX_INFLATION) & (mode not in tied)
        open_parts.append(np.abs(unit_rows(rows[mode])[0]) ** 2 * is_open)

    # Any mode gives the observed part of each component, so the last one serves.
    ratios = (seen * squares).sum(axis=1) / np.maximum(sizes, 1e-300) / expected
    hidden = ratios < _MIN_SUPPORT
    many_holes = 1 - expected / (1 - data.held_out) > MANY_HOLES
    whole = inner(stacked[mode], apply_gram(matrices, stacked[mode]))
    if whole < _LOW_MODEL_SUPPORT * expected * total:
        # Only many holes convict a component with a low support, since a few holes over a real
        # peak, as from saturation, can hide as much.
        culprit = (sizes * (1 - ratios)).argmax()
        # Components that cancel where there are data can add up in the holes.
        cancelling = whole < (_LOW_SUPPORT if many_holes else _MIN_SUPPORT) * expected * total
        hidden[culprit] |= cancelling or (many_holes and ratios[culprit] < _LOW_SUPPORT)

    n_holes = data.size * data.observed_share * (1 / expected - 1)
    # Exact data are in no doubt, however little is observed.
    uncertainty = 0.0
    if many_holes and variance * variance_in_holes > 1e-6:
        uncertainty = variance_in_holes / n_holes

    shares = np.array([part.sum(axis=1) for part in open_parts])
    found = []
    for r in np.flatnonzero(sizes > max(_MIN_SIZE * variance, 1e-12)).tolist():
        worst = int(shares[:, r].argmax())
        support = Support(
            component=r,
            observed=float(ratios[r] * expected),
            expected=expected,
            mode=free[worst],
            open_share=float(shares[worst, r]),
            place=int(open_parts[worst][r].argmax()),
            hidden=bool(hidden[r]),
            uncertainty=uncertainty,
        )
        found.append(support)
    return found


def open_scores(data: Data, rows: Rows, mode: int, matrices: Array) -> Array:
    """Flags, R × I, of the scores that their samples' observed entries leave open.

    `matrices` are the samples' Γ. Samples with nothing observed are not flagged.
    """
    complete = hadamard([gram(factor) for factor in rows], (mode,))
    seen, _, inflation, _ = compare_with_complete(matrices, complete, 0.0, data.precision)
    coverage = data.coverage[mode]
    hidden = seen < _MIN_SUPPORT * coverage * complete.diagonal().real[:, None]
    return (hidden | (inflation * coverage > 4 * _MAX_INFLATION)) & (coverage > 0)


def compare_with_complete(
    matrices: Array, complete: Array, ridge: float, precision: float
) -> Sequence[Array]:
    """Compare the Gram matrices of one mode's observed entries with the `complete` one.

    Returns three R × I arrays: the observed squared norm of each component's other modes, the
    variance of each loading under unit noise, and the ratio of that to its variance without holes.
    The fourth array has, for each index, the summed variance of the model in that slice's holes.
    """
    matrices = matrices if matrices.ndim == 4 else matrices[..., None]
    seen = matrices[0].diagonal().real.T
    # A trace of the complete matrix keeps the variance finite where nothing is observed.
    both = np.concatenate([matrices, complete[None, :, :, None]], axis=3)
    both = add_to_diagonal(both + 1e-12 * np.diag(complete.diagonal())[:, :, None], ridge)
    inverses = stable_inverse(np.moveaxis(both[0], -1, 0), precision)
    variances = inverses.diagonal(0, 1, 2).real.T
    reach = np.einsum("irq,qri->i", inverses[:-1], complete[:, :, None] - matrices[0]).real
    spread = variances[:, :-1]
    without_holes = variances[:, -1:]
    return seen, spread, spread / np.where(without_holes > 0, without_holes, 1), reach
