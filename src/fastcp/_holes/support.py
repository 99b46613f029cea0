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

MANY_HOLES = 0.15
# A component is hidden if its observed share is below this multiple of that of the entries.
_LEAST_SHARE = 0.1
# So it is below this multiple, if holes are many and the whole model is below the next.
_LOW_SHARE, _LOW_SHARE_OF_MODEL = 0.4, 0.6
# Holes have left a loading open if they raise its variance this much more than their number would,
_MOST_INFLATION = 25.0
# and it is within this many standard errors of zero.
_SIGNIFICANT = 10.0
# Beyond this inflation no entry determines the loading, however exact the data are.
_SINGULAR = 1e10
# A component counts if its squared norm is this many times the variance of the noise.
_LEAST_SIZE = 10.0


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
    stacked, grams = [factor[None] for factor in rows], [gram(factor) for factor in rows]
    products = hadamard(grams)
    sizes, total = products.diagonal().real, products.sum().real
    open_parts, leverage = [], 0.0
    for mode, matrices in zip(free, data.observed_grams(stacked, free), strict=True):
        seen, spread, inflation, reach = compare_with_complete(
            matrices, hadamard(grams, (mode,)), ridge, data.precision
        )
        leverage += float(np.sum(reach * (data.coverage[mode] > 0))) * (mode not in tied)
        squares = np.abs(rows[mode]) ** 2
        vague = (squares < _SIGNIFICANT**2 * variance * spread) | (inflation > _SINGULAR)
        is_open = vague & (inflation * expected > _MOST_INFLATION) & (mode not in tied)
        open_parts.append(np.abs(unit_rows(rows[mode])[0]) ** 2 * is_open)
    ratios = (seen * squares).sum(axis=1) / np.maximum(sizes, 1e-300) / expected
    hidden, many_holes = ratios < _LEAST_SHARE, 1 - expected / (1 - data.held_out) > MANY_HOLES
    whole = inner(stacked[mode], apply_gram(matrices, stacked[mode]))
    if whole < _LOW_SHARE_OF_MODEL * expected * total:
        # A few holes over a real peak, as from saturation, can hide as much as that.
        culprit = (sizes * (1 - ratios)).argmax()
        # Components that cancel where there are data can add up in the holes.
        cancelling = whole < (_LOW_SHARE if many_holes else _LEAST_SHARE) * expected * total
        hidden[culprit] |= cancelling or (many_holes and ratios[culprit] < _LOW_SHARE)
    holes = data.size * data.observed_share * (1 / expected - 1)
    # Exact data are in no doubt, however little is observed.
    uncertainty = leverage / holes if many_holes and variance * leverage > 1e-6 else 0.0
    found, shares = [], np.array([part.sum(axis=1) for part in open_parts])
    for r in np.flatnonzero(sizes > max(_LEAST_SIZE * variance, 1e-12)).tolist():
        worst = int(shares[:, r].argmax())
        place = int(open_parts[worst][r].argmax())
        where = free[worst], float(shares[worst, r]), place
        found.append(
            Support(r, float(ratios[r] * expected), expected, *where, bool(hidden[r]), uncertainty)
        )
    return found


def open_scores(data: Data, rows: Rows, mode: int, matrices: Array) -> Array:
    """Flags, R × I, of the scores that their samples' observed entries leave open.

    `matrices` are the samples' Γ. Samples with nothing observed are not flagged.
    """
    complete = hadamard([gram(factor) for factor in rows], (mode,))
    seen, _, inflation, _ = compare_with_complete(matrices, complete, 0.0, data.precision)
    coverage = data.coverage[mode]
    hidden = seen < _LEAST_SHARE * coverage * complete.diagonal().real[:, None]
    return (hidden | (inflation * coverage > 4 * _MOST_INFLATION)) & (coverage > 0)


def compare_with_complete(
    matrices: Array, complete: Array, ridge: float, precision: float
) -> Sequence[Array]:
    """For each component and index: the observed squared norm of its other modes, the variance of
    its loading under unit noise, and how many times larger that is than without holes.
    Then for each index the sum of the variances that its loadings give the model in its holes."""
    matrices = matrices if matrices.ndim == 4 else matrices[..., None]
    seen = matrices[0].diagonal().real.T
    # A trace of the complete matrix keeps the variance finite where nothing is observed.
    both = np.concatenate([matrices, complete[None, :, :, None]], axis=3)
    both = add_to_diagonal(both + 1e-12 * np.diag(complete.diagonal())[:, :, None], ridge)
    inverses = stable_inverse(np.moveaxis(both[0], -1, 0), precision)
    variances = inverses.diagonal(0, 1, 2).real.T
    reach = np.einsum("irq,qri->i", inverses[:-1], complete[:, :, None] - matrices[0]).real
    spread, least = variances[:, :-1], variances[:, -1:]
    return seen, spread, spread / np.where(least > 0, least, 1), reach
