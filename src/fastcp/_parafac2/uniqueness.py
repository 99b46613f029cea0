"""Two tests of whether other components would fit the slices just as well.

One counts equations and unknowns. The other finds exact data whose rank is below the model's.
"""

from __future__ import annotations

import numpy as np

from .._model.result import CPResult

# Below this relative error the data count as exact.
_EXACT = 1e-4
# A singular value of the model below this fraction of the largest is a rounding error.
_NEGLIGIBLE = 1e-6


def describe_ambiguity(small: CPResult, width: int, nonneg_profiles: bool) -> str | None:
    """Return the warning for a model of A, H and C that is not unique, or None.

    `width` counts the columns in which anything is observed. Non-negative profiles can remove a
    rotational ambiguity, so the count of equations is not applied to them.
    """
    rank = small.rank
    if not (nonneg_profiles or _can_be_unique(small.shape[0], rank, width)):
        return (
            f"too few slices or columns to pin down {rank} components: other mixtures of them fit "
            "as well. Add slices, lower the rank, or bound the profiles with nonneg=True"
        )
    if small.rel_error < _EXACT:
        matrix_rank = _matrix_rank(small)
        if matrix_rank < min(rank, width):
            return (
                f"the slices are fitted exactly, and together have rank {matrix_rank}, so they do "
                f"not pin down {rank} components: lower the rank"
            )
    return None


def _can_be_unique(n_slices: int, rank: int, width: int) -> bool:
    """Whether there are at least as many equations as unknowns, which uniqueness needs.

    The equations are the entries of the symmetric X_kᵀX_k within the span of C. The unknowns are A,
    HᵀH with a unit diagonal, and the unit columns of C within that span.
    """
    dimension = min(rank, width)
    n_equations = n_slices * dimension * (dimension + 1) // 2
    n_unknowns = rank * n_slices + rank * (rank - 1) // 2 + rank * (dimension - 1)
    return n_equations >= n_unknowns


def _matrix_rank(small: CPResult) -> int:
    """Return the numerical rank of the model's stacked slices, to within the fit's error."""
    A, H, C = small.factors
    A = A * (small.weights / small.weights.max())
    # The P_k leave the singular values unchanged, so the H diag(a_k) Cᵀ are stacked instead.
    left = (A[:, None, :] * H).reshape(-1, small.rank)
    values = np.linalg.svd(np.linalg.qr(left, "r") @ C.T, compute_uv=False)
    threshold = max(small.rel_error, _NEGLIGIBLE) * np.linalg.norm(values)
    return int(np.count_nonzero(values > threshold))
