"""The test of whether components cancel each other, as in a degenerate CP solution.

Where the error has no minimum, some components grow without bound in nearly opposite directions
while their sum stays finite (de Silva and Lim 2008). None of them then has a meaning of its own.
Throughout, `rows` are a model's R × I factors, and a cosine is that between two tensors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.algebra import gram, hadamard, unit_rows
from .._utils.types import Array, Rows
from .tuning import tuning


class Cancelling(NamedTuple):
    """A group of components, with the cosine between one of them and the sum of the others."""

    components: list[int]
    cosine: float


def find_cancelling(rows: Rows, min_norm: float = 0.0) -> Cancelling | None:
    """The group that cancels among the components of norm above `min_norm`, or None.

    At a high rank, many components can cancel a little each, which only `model_size` shows. An
    oversized model therefore gives its most opposed pair, whatever their cosine.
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
    """Whether the components cancel so much that `model_size` exceeds `max_size`."""
    return not is_matrix(rows) and model_size(rows) > tuning().max_size


def is_matrix(rows: Rows) -> bool:
    """Whether fewer than three modes are longer than 1.

    A matrix always has a best approximation of each rank, so its fit cannot be degenerate. A model
    of a single factor does not count as a matrix: its rows are whole components, as in `terms.py`.
    """
    return len(rows) > 1 and sum(factor.shape[1] > 1 for factor in rows) < 3


def _norms_and_cosines(rows: Rows) -> tuple[Array, Array]:
    """The norms of the rank-1 terms, and the cosines between them."""
    directions, norms = zip(*map(unit_rows, rows), strict=True)
    return hadamard(norms), hadamard([gram(factor) for factor in directions]).real


def _size(norms: Array, cosines: Array) -> float:
    """`model_size` from the norms of the rank-1 terms and the cosines between them."""
    relative_norms = norms / (norms.max() or 1.0)
    squared_model_norm = relative_norms @ cosines @ relative_norms
    return float(relative_norms @ relative_norms / max(squared_model_norm, 1e-300))


def _most_opposed(norms: Array, cosines: Array) -> Cancelling | None:
    """The smallest group below the cancelling cosine, or else the most opposed pair.

    Three or more components can cancel although no two are opposite. So each component is compared
    with a growing sum of those that point against it, the most opposed first.
    """
    components = np.arange(len(norms))
    opponents = cosines.argsort(axis=1)
    # For each component r, a partial sum of its opponents is built up. `products[r, s]` is the
    # inner product of that sum with the unit component s, and `squared_norms[r]` its squared norm.
    products = np.zeros_like(cosines)
    squared_norms = np.zeros(len(norms))
    most_opposed_pair = None
    # Groups with more than 16 opponents are left to the test of `model_size`.
    max_opponents = min((cosines < 0).sum(axis=1).max(), 16)
    for n_opponents in range(1, max_opponents + 1):
        added = opponents[:, n_opponents - 1]
        # A component that has run out of opponents adds nothing more to its sum.
        is_opposed = cosines[components, added] < 0
        weights = norms[added] / norms.max() * is_opposed
        squared_norms += weights * (weights + 2 * products[components, added])
        products += weights[:, None] * cosines[added]

        cosines_with_sum = products.diagonal() / np.sqrt(np.maximum(squared_norms, 1e-300))
        worst = int(cosines_with_sum.argmin())
        members = sorted([worst, *opponents[worst, :n_opponents].tolist()])
        group = Cancelling(members, float(cosines_with_sum[worst]))
        if group.cosine < tuning().cancelling_cosine:
            return group
        if n_opponents == 1:
            most_opposed_pair = group
    return most_opposed_pair
