"""Steps that lower ½⟨X, ΓX⟩ − ⟨G, X⟩, the loss as a function of one factor X (R × I).

Γ is R × R, or I × R × R when data are missing; leading axes are batches. Only NumPy is
used: SciPy has a BLAS of its own, whose threads would compete with NumPy's.
"""

from __future__ import annotations

import math

import numpy as np

from ._algebra import apply_gram
from ._types import Array

_HALS_MAX_PASSES = 4
# A component with a smaller entry on the diagonal of Γ counts as zero.
_SMALLEST_SCALE = float(np.finfo(float).tiny) ** 0.5
# Up to this many numbers are compared faster by Python than by NumPy.
_FEW = 32
# The routine inside numpy.linalg.inv, whose checks take most of the time for a small matrix.
_invert = getattr(getattr(np.linalg, "_umath_linalg", None), "inv", np.linalg.inv)


def solve(
    gram: Array, target: Array, current: Array, precision: float, singular: bool = False
) -> Array:
    """The minimiser. Where Γ is singular to `precision`, the one nearest to `current`.

    Saying that Γ is known to be `singular` only saves time.
    """
    if gram.size == 1 and _SMALLEST_SCALE < (scale := gram.item().real) < math.inf:
        return target / scale
    inverse = None if singular else _plain_inverse(gram, min(1e7, 0.01 / precision))
    if inverse is not None:
        return apply_gram(inverse, target)
    # Solving for the change keeps the error of an ill-conditioned inverse relative to it.
    gradient = apply_gram(gram, current) - target
    rank, size = target.shape[-2:]
    if gram.ndim > target.ndim or size > rank:
        return current - apply_gram(stable_inverse(gram, precision), gradient)
    # With few right-hand sides an inverse would be several times the work.
    shifted, scale = _scaled_and_shifted(gram, precision)
    return current - np.linalg.solve(shifted, gradient * scale[..., None]) * scale[..., None]


def _plain_inverse(gram: Array, most_inflation: float) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            inverse = _invert(gram)
            inflation = (gram.diagonal(0, -2, -1) * inverse.diagonal(0, -2, -1)).real
    except np.linalg.LinAlgError:
        return None
    # Each is at least 1 if Γ is positive definite, and large if it is nearly singular.
    if inflation.size <= _FEW:
        values = inflation.ravel().tolist()
        return inverse if min(values) > 0.5 and sum(values) < most_inflation else None
    return inverse if inflation.min() > 0.5 and inflation.max() < most_inflation else None


def stable_inverse(gram: Array, precision: float) -> Array:
    """The inverse of Γ with its diagonal raised a little; zero for a component of zero."""
    shifted, scale = _scaled_and_shifted(gram, precision)
    return np.linalg.inv(shifted) * (scale[..., :, None] * scale[..., None, :])


def _scaled_and_shifted(gram: Array, precision: float) -> tuple[Array, Array]:
    rank = gram.shape[-1]
    diagonal = gram.diagonal(0, -2, -1).real
    alive = diagonal > _SMALLEST_SCALE
    scale = alive / np.sqrt(np.where(alive, diagonal, 1))
    scales = scale[..., :, None] * scale[..., None, :]
    shift = max(4 * rank**0.5 * precision, 1e-12)
    return gram * scales + shift * np.eye(rank), scale


def solve_nonneg(
    gram: Array, target: Array, current: Array, passes: int = _HALS_MAX_PASSES
) -> Array:
    """HALS: passes over the components, each set to its best non-negative value."""
    diagonal = gram.diagonal(0, -2, -1)
    alive = diagonal > _SMALLEST_SCALE
    scale = alive / np.where(alive, diagonal, 1)
    # Row r of the coupling gives component r from the others; an idle one keeps its value.
    coupling = np.eye(gram.shape[-1]) - gram * scale[..., None]
    shared = gram.ndim == current.ndim
    if shared:
        pull, rows = target * scale[..., None], current.copy()
    else:
        pull, rows = (target.swapaxes(-1, -2) * scale)[..., None], current.swapaxes(-1, -2)
        rows = rows[..., None].copy()
    slices = [np.s_[..., r : r + 1, :] for r in range(gram.shape[-1])]
    views = [(coupling[s], pull[s], rows[s]) for s in slices]
    for _ in range(passes):
        for weights, offset, component in views:
            value = weights @ rows
            value += offset
            np.maximum(value, 0, out=component)
    return rows if shared else np.ascontiguousarray(rows[..., 0].swapaxes(-1, -2))


def solve_nonneg_exactly(gram: Array, target: Array) -> Array:
    """The non-negative minimiser for one model, by an active-set method, index by index."""
    from scipy.optimize import nnls

    values, vectors = np.linalg.eigh(gram)
    roots = np.sqrt(np.maximum(values, 1e-14 * values[..., -1:] + np.finfo(float).tiny))
    rank, size = target.shape
    # With Γ = MᵀM and G = Mᵀb the problem is ordinary non-negative least squares.
    matrices = np.broadcast_to(roots[..., None] * vectors.swapaxes(-1, -2), (size, rank, rank))
    sides = (target.T[:, None, :] @ vectors)[:, 0] / roots
    pairs = zip(matrices, sides, strict=True)
    return np.stack([nnls(matrix, side, maxiter=30 * rank)[0] for matrix, side in pairs], axis=1)
