"""How much of each component the observed entries show.

The loss sees only those entries, so a component can grow in the holes at no cost. It does so
in two ways: nearly all of it lies in the holes, or it has large loadings at indices whose
observed entries say nothing about it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._algebra import add_to_diagonal, gram, hadamard, unit_rows
from .._kernels.steps import stable_inverse
from .._types import Array, Modes, Rows
from .data import Data

# A component is hidden if its observed share is below this multiple of that of the entries.
_LEAST_SHARE = 0.1
# Holes have left a loading open if they raise its variance this much more than their number would,
_MOST_INFLATION = 25.0
# and it is within this many standard errors of zero.
_SIGNIFICANT = 5.0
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
    index: int

    @property
    def is_hidden(self) -> bool:
        return self.observed < _LEAST_SHARE * self.expected


def noise_variance(data: Data, rank: int, error: float) -> float:
    """The variance of an entry's noise, from the relative error of a fit, for data of norm 1."""
    observed = data.size * data.observed_share
    parameters = rank * (sum(data.shape) - len(data.shape) + 1)
    return error**2 / max(observed - parameters, 0.2 * observed)


def supports(data: Data, rows: Rows, free: Modes, ridge: float, error: float) -> list[Support]:
    """The support of each component that is larger than the noise, for a fit to data with holes."""
    rows = [factor * (share > 0) for factor, share in zip(rows, data.coverage, strict=True)]
    squares = [np.abs(factor) ** 2 for factor in rows]
    sizes = hadamard([part.sum(axis=1) for part in squares])
    variance = noise_variance(data, len(sizes), error)
    present = np.prod([np.mean(share > 0) for share in data.coverage])
    expected, loose = data.observed_share / present, []
    for mode, (seen, spread, inflation) in zip(free, _evidence(data, rows, free, ridge), strict=True):
        observed = (seen * squares[mode]).sum(axis=1)
        vague = squares[mode] < _SIGNIFICANT**2 * variance * spread
        is_open = vague & (inflation * expected > _MOST_INFLATION)
        loose.append(np.abs(unit_rows(rows[mode])[0]) ** 2 * is_open)
    shares = np.array([part.sum(axis=1) for part in loose])
    found = []
    for r in np.flatnonzero(sizes > max(_LEAST_SIZE * variance, 1e-12)).tolist():
        worst = int(shares[:, r].argmax())
        where = free[worst], float(shares[worst, r]), int(loose[worst][r].argmax())
        found.append(Support(r, float(observed[r] / sizes[r]), float(expected), *where))
    return found


def open_scores(data: Data, rows: Rows, mode: int, matrices: Array) -> Array:
    """Flags, R × I, of the scores that their samples' observed entries leave open.

    `matrices` are the samples' Γ. Samples with nothing observed are not flagged.
    """
    complete = hadamard([gram(factor) for factor in rows], (mode,))
    seen, _, inflation = _compare(matrices, complete, 0.0, data.precision)
    coverage = data.coverage[mode]
    hidden = seen < _LEAST_SHARE * coverage * complete.diagonal().real[:, None]
    return (hidden | (inflation * coverage > 4 * _MOST_INFLATION)) & (coverage > 0)


def _evidence(data: Data, rows: Rows, modes: Modes, ridge: float) -> Iterator[Sequence[Array]]:
    stacked, grams = [factor[None] for factor in rows], [gram(factor) for factor in rows]
    for mode, matrices in zip(modes, data.observed_grams(stacked, modes), strict=True):
        yield _compare(matrices, hadamard(grams, (mode,)), ridge, data.precision)


def _compare(matrices: Array, complete: Array, ridge: float, precision: float) -> Sequence[Array]:
    """For each component and index: the observed squared norm of its other modes, the variance of
    its loading under unit noise, and how many times larger that is than without holes."""
    matrices = matrices if matrices.ndim == 4 else matrices[..., None]
    seen = matrices[0].diagonal().real.T
    # The trace of the complete matrix keeps the variance finite where nothing is observed.
    both = np.concatenate([matrices, complete[None, :, :, None]], axis=3)
    both = add_to_diagonal(both + 1e-12 * np.diag(complete.diagonal())[:, :, None], ridge)
    variances = stable_inverse(np.moveaxis(both[0], -1, 0), precision).diagonal(0, 1, 2).real.T
    spread, least = variances[:, :-1], variances[:, -1:]
    return seen, spread, spread / np.where(least > 0, least, 1)
