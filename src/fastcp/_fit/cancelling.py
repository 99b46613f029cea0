"""The one test of whether components cancel each other.

Where the error has no minimum, some components grow without bound in nearly opposite directions
while their sum stays finite (de Silva and Lim 2008). None of them then has a meaning of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.algebra import gram, hadamard, unit_rows
from .._utils.types import Array, Rows
from .tuning import tuning


class Cancelling(NamedTuple):
    """A group in which one component points against the sum of the others."""

    components: list[int]
    cosine: float


def find_cancelling(rows: Rows, min_norm: float = 0.0) -> Cancelling | None:
    """The group that cancels, among the components with more than this norm, if there is one.

    At a high rank, many components can cancel a little each. Only the model's size shows that.
    """
    if is_matrix(rows):
        return None
    norms, cosines = _norms_and_cosines(rows)
    is_large = norms > min_norm
    group = _most_opposed(norms, cosines * np.outer(is_large, is_large))
    if group is None:
        return None
    if group.cosine < tuning().cancelling_cosine or _size(norms, cosines) > tuning().max_size:
        return group
    return None


def most_opposed(rows: Rows) -> Cancelling | None:
    """The group that comes nearest to cancelling, or None if no cosine is negative."""
    return _most_opposed(*_norms_and_cosines(rows))


def model_size(rows: Rows) -> float:
    """The sum of the components' squared norms over the model's own: about 1 if none cancel."""
    return _size(*_norms_and_cosines(rows))


def is_oversized(rows: Rows) -> bool:
    """Whether the components cancel so much that the model is of no use."""
    return not is_matrix(rows) and model_size(rows) > tuning().max_size


def is_matrix(rows: Rows) -> bool:
    """For a matrix, any mixture of the components fits as well, and a minimum always exists.

    A single factor is no matrix: its rows are whole components, as in `terms.py`.
    """
    return len(rows) > 1 and sum(factor.shape[1] > 1 for factor in rows) < 3


def _norms_and_cosines(rows: Rows) -> tuple[Array, Array]:
    """The norms of the rank-1 terms, and the cosines between them."""
    directions, norms = zip(*map(unit_rows, rows), strict=True)
    return hadamard(norms), hadamard([gram(factor) for factor in directions]).real


def _size(norms: Array, cosines: Array) -> float:
    shares = norms / (norms.max() or 1.0)
    return float(shares @ shares / max(shares @ cosines @ shares, 1e-300))


def _most_opposed(norms: Array, cosines: Array) -> Cancelling | None:
    """The smallest group below the cancelling cosine, or else the most opposed pair.

    Three or more components can cancel although no two are opposite. So each component is compared
    with a growing sum of those that point against it, the most opposed first.
    """
    components = np.arange(len(norms))
    opponents = cosines.argsort(axis=1)
    # Row r has the inner products of the sum for component r with every unit component.
    products = np.zeros_like(cosines)
    squared_norms = np.zeros(len(norms))
    pair = None
    # Larger groups are left to the test of size.
    for count in range(1, min((cosines < 0).sum(axis=1).max(), 16) + 1):
        added = opponents[:, count - 1]
        weights = norms[added] / norms.max() * (cosines[components, added] < 0)
        squared_norms += weights * (weights + 2 * products[components, added])
        products += weights[:, None] * cosines[added]
        with_sum = products.diagonal() / np.sqrt(np.maximum(squared_norms, 1e-300))
        worst = int(with_sum.argmin())
        members = sorted([worst, *opponents[worst, :count].tolist()])
        group = Cancelling(members, float(with_sum[worst]))
        if group.cosine < tuning().cancelling_cosine:
            return group
        pair = pair or group
    return pair
