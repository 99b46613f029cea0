"""Two reasons why other components would fit the slices just as well."""

from __future__ import annotations

import numpy as np

from .._model.result import CPResult

# Below this relative error the data count as exact.
_EXACT = 1e-4
# A singular value of the model below this share of the largest is a rounding error.
_NEGLIGIBLE = 1e-6


def describe_ambiguity(small: CPResult, width: int, bounds_profiles: bool) -> str | None:
    """The warning for a model of A, H and C that is not unique, or None.

    `width` counts the columns in which anything is observed.
    """
    rank = small.rank
    if not (bounds_profiles or _can_be_unique(small.shape[0], rank, width)):
        return (
            f"too few slices or columns to pin down {rank} components: other mixtures of them fit "
            "as well. Add slices, lower the rank, or bound the profiles with nonneg=True"
        )
    if small.rel_error < _EXACT and (needed := _matrix_rank(small)) < min(rank, width):
        return (
            f"the slices are fitted exactly, and together have rank {needed}, so they do not pin "
            f"down {rank} components: lower the rank"
        )
    return None


def _can_be_unique(n_slices: int, rank: int, width: int) -> bool:
    """Only the slices' cross-products in the span of C bear on A, HᵀH and C within that span."""
    span = min(rank, width)
    n_equations = n_slices * span * (span + 1) // 2
    n_unknowns = rank * n_slices + rank * (rank - 1) // 2 + rank * (span - 1)
    return n_equations >= n_unknowns


def _matrix_rank(small: CPResult) -> int:
    """The rank of the model's slices, one below another, as far as it stands out of the error."""
    scores, mixing, columns = small.factors
    scores = scores * (small.weights / small.weights.max())
    left = (scores[:, None, :] * mixing).reshape(-1, small.rank)
    values = np.linalg.svd(np.linalg.qr(left, "r") @ columns.T, compute_uv=False)
    threshold = max(small.rel_error, _NEGLIGIBLE) * np.linalg.norm(values)
    return int(np.count_nonzero(values > threshold))
