"""The small steps of the solvers, in NumPy. `compiled/updates.py` does the same, faster.

Most concern ½⟨X, ΓX⟩ − ⟨G, X⟩, the loss as a function of one factor X. For S starts side by
side, X and G are S × R × I, and Γ is S × R × R, or S × R × R × I when data are missing. Only NumPy
is used: SciPy has a BLAS of its own, whose threads would compete with NumPy's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._utils.algebra import apply_gram, gram_diagonal, inner
from .._utils.buffers import temporary
from .._utils.types import Array, Bases, Modes, Shape
from . import columns
from .cholesky import Cholesky, invert
from .constants import HALS_PASSES, SMALLEST_SCALE

# Up to this many numbers are compared faster by Python than by NumPy.
_FEW = 32
# Up to this length a column is smoothed sooner by two products than by loops in Python.
_MOST_WAVES = 600
# Up to this rank the small steps are mostly the cost of their calls, so they take the fewest calls
# and do not try to save arithmetic.
SMALL_RANK = 48
# Up to this rank, NumPy inverts Γ sooner than a factorisation's many calls can solve with it.
_MAX_INVERTED_RANK = 80
_CHOLESKY_BLOCK = 48
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)

Operator = Callable[[Array], Array]


class Limits(NamedTuple):
    """When Γ counts as singular, and what is done then."""

    # A smaller entry on the diagonal is a component of zero. Solving for it would overflow.
    smallest: float
    # The smallest share of a diagonal entry that elimination leaves of a regular Γ.
    min_pivot: float
    # The share by which the diagonal of a singular one is raised.
    shift: float
    # The same as `min_pivot` for a solve in single precision, or infinity if none is tried.
    min_single_pivot: float


@lru_cache(maxsize=64)
def singularity_limits(rank: int, precision: float) -> Limits:
    """For right-hand sides with the relative error `precision`."""
    min_pivot = max(1e-7, 100 * precision)
    shift = max(4 * rank**0.5 * precision, 1e-12)
    if precision < 1e-10:
        return Limits(SMALLEST_SCALE, min_pivot, shift, math.inf)
    # The right-hand side is in single precision already. A solve in single precision adds an
    # error of the same order, for as long as elimination leaves half the digits of each pivot.
    min_single_pivot = _SINGLE_EPSILON**0.5 if rank > SMALL_RANK else math.inf
    return Limits(float(np.finfo(np.float32).tiny) ** 0.5, min_pivot, shift, min_single_pivot)


class Steps:
    """The statement of each step. It serves every type, and any rank."""

    # How much longer a sweep of a small tensor takes than with compiled steps.
    slowdown = 2

    def solve(
        self, gram: Array, rhs: Array, current: Array, precision: float, singular: bool = False
    ) -> Array:
        """The minimiser. Where Γ is singular to `precision`, the one nearest to `current`.

        Saying that Γ is known to be `singular` only saves time.
        """
        limits = singularity_limits(rhs.shape[-2], precision)
        if not singular and (solution := _solve_regular(gram, rhs, limits)) is not None:
            return solution
        # Solving for the change keeps the error of an ill-conditioned solve relative to it.
        gradient = apply_gram(gram, current) - rhs
        if gram.ndim == rhs.ndim:
            return current - _shifted_solve(gram, gradient, precision)
        columns = gradient.swapaxes(-1, -2)[..., None]
        change = _shifted_solve(np.moveaxis(gram, -1, -3), columns, precision)
        return current - change[..., 0].swapaxes(-1, -2)

    def solve_nonneg(self, gram: Array, rhs: Array, current: Array) -> Array:
        """HALS: passes over the components, each set to its best non-negative value."""
        (count, rank, size), diagonal = rhs.shape, gram_diagonal(gram, rhs)
        alive = diagonal > SMALLEST_SCALE
        scale = alive / np.where(alive, diagonal, 1)
        # Each component is contiguous over all starts, since short loops are slow in NumPy.
        rows, zeros = np.ones((rank + 1, count, size)), np.zeros((count, size))
        rows[:rank], pulls = current.swapaxes(0, 1), (rhs * scale).swapaxes(0, 1)
        # Row r of the coupling gives component r from the others; an idle one keeps its value.
        if gram.ndim == rhs.ndim:
            stacked, coupling = rows[:rank].swapaxes(0, 1), np.eye(rank) - gram * scale
            parts = list(zip(coupling.swapaxes(0, 1)[:, :, None], pulls.copy(), rows, strict=False))
            for weights, pull, row in parts * HALS_PASSES:
                value = (weights @ stacked)[:, 0]
                value += pull
                np.maximum(value, zeros, out=row)
        else:
            # The last column holds the pull, and meets a row of ones.
            coupling, own = np.empty((rank, rank + 1, count, size)), np.arange(rank)
            np.multiply(gram, -scale[:, :, None], out=coupling[:, :rank].transpose(2, 0, 1, 3))
            coupling[own, own], coupling[:, rank] = ~alive.swapaxes(0, 1), pulls
            for weights, row in list(zip(coupling, rows, strict=False)) * HALS_PASSES:
                np.maximum(np.einsum("qsi,qsi->si", weights, rows), zeros, out=row)
        return rows[:rank].swapaxes(0, 1).copy()

    def changes(self, gram: Array, rhs: Array, old: Array | None, new: Array) -> list[float]:
        """How the squared error of each start changes when a factor moves. None stands for zero."""
        if old is not None:
            return self.moves(gram, rhs, old, new)[0]
        slope = apply_gram(gram, new)
        slope -= rhs
        slope -= rhs
        return self.inners(new, slope)

    def moves(self, gram: Array, rhs: Array, old: Array, new: Array) -> list[list[float]]:
        """The `changes`, and for each start about how far the components move, squared.

        That distance ignores any cancelling. The rounding error of a change is in proportion to it.
        """
        step = new - old
        slope = apply_gram(gram, old + new)
        slope -= rhs
        slope -= rhs
        return [self.inners(step, slope), self.squared_distances(gram, step)]

    def squared_distances(self, gram: Array, step: Array) -> list[float]:
        """The second half of `moves`, for a step of the factor."""
        diagonals = gram_diagonal(gram, step).reshape(len(step), -1)
        pairs = zip(np.add.reduce(diagonals, 1).tolist(), self.inners(step, step), strict=True)
        return [abs(trace) / diagonals.shape[1] * squares for trace, squares in pairs]

    def inners(self, first: Array, second: Array) -> list[float]:
        """The real inner product of two factors, for each start."""
        return [inner(first[s], second[s]) for s in range(len(first))]

    def grams(self, factor: Array) -> Array:
        """The Gram matrix of each start's factor."""
        count, rank, _ = factor.shape
        out = temporary((count, rank, rank), factor.dtype)
        return np.matmul(factor.conj(), factor.swapaxes(1, 2), out=out)

    def extrapolate(self, old: Array, new: Array, amounts: Array) -> Array:
        """Go on beyond `new`, by some share of the step from `old` for each start."""
        extrapolated = new - old
        extrapolated *= amounts[:, None, None]
        extrapolated += new
        return extrapolated

    def fit_columns(
        self,
        name: str,
        nonneg: bool,
        curvature: Array,
        pull: Array,
        weights: Array,
        current: Array,
        leans: Array | None = None,
    ) -> Array:
        """A fit of `columns.py` for each start. See `constraints.Column` for the arguments."""
        fit, size = columns.FITS[name], pull.shape[1]
        is_plain = not nonneg and leans is None and curvature.shape[1] == 1
        if name == "smooth" and is_plain and size <= _MOST_WAVES:
            bends, waves = _bending_waves(size)
            return (pull @ waves / (curvature + weights * bends)) @ waves.T
        fitted, work = current.tolist(), column_work(columns.WORK, size, leans).tolist()
        curvatures, scales = np.broadcast_to(curvature, pull.shape).tolist(), weights[:, 0].tolist()
        for d, g, weight, x in zip(curvatures, pull.tolist(), scales, fitted, strict=True):
            fit(size, d, g, weight, nonneg, x, work)
        return np.array(fitted)

    def fit_factor(
        self,
        name: str,
        nonneg: bool,
        gram: Array,
        rhs: Array,
        weights: Array,
        current: Array,
        leans: Array | None = None,
    ) -> Array | None:
        """All the `fit_columns` of an update as one step, where a kernel has that."""
        return None

    def small_sweeps(
        self, core: Array, mask: Array | None, bases: Bases, rank: int, nonneg: Modes
    ) -> Any:
        """Whole sweeps of ALS as one step, where a kernel has that. NumPy would gain nothing."""
        return None

    def block_diagonal(self, blocks: Array, sizes: Shape) -> Operator:
        """The product of one R × R matrix with each of the factors that a vector holds."""
        split = _splitter(blocks.shape[-1], sizes)

        def product(vector: Array) -> Array:
            pairs = zip(blocks, split(vector), strict=True)
            return np.concatenate([(block @ part).ravel() for block, part in pairs])

        return product


@lru_cache(maxsize=4)
def _bending_waves(size: int) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of DᵀD, where D takes second differences."""
    differences = np.diff(np.eye(size), 2, axis=0)
    bends, waves = np.linalg.eigh(differences.T @ differences)
    # Straight lines do not bend. A strong penalty would magnify the rounding.
    bends[:2] = 0
    return bends, waves


def _splitter(rank: int, sizes: Shape) -> Callable[[Array], list[Array]]:
    spans = list(pairwise(accumulate((rank * size for size in sizes), initial=0)))
    return lambda vector: [vector[start:stop].reshape(rank, -1) for start, stop in spans]


def _solve_regular(gram: Array, rhs: Array, limits: Limits) -> Array | None:
    """Γ⁻¹ G, or None if some Γ is singular."""
    if gram.size == 1 and limits.smallest < (scale := gram.item().real) < math.inf:
        return rhs / scale
    if gram.ndim > rhs.ndim:
        return _eliminate(gram, rhs, limits)
    if gram.shape[-1] <= _MAX_INVERTED_RANK:
        inverse = _plain_inverse(gram, limits)
        return None if inverse is None else inverse @ rhs
    diagonal = gram.diagonal(0, -2, -1).real
    if not diagonal.min() > limits.smallest:
        return None
    if limits.min_single_pivot < 1:
        with np.errstate(over="ignore"):
            narrow = gram.astype(np.complex64 if gram.dtype.kind == "c" else np.float32)
        solution = _solve_by_cholesky(narrow, rhs, limits.min_single_pivot * diagonal)
        if solution is not None:
            return solution
    return _solve_by_cholesky(gram, rhs, limits.min_pivot * diagonal)


def _solve_by_cholesky(gram: Array, rhs: Array, min_pivots: Array) -> Array | None:
    """In the precision of Γ, or None if a pivot is too small."""
    rank, size = rhs.shape[-2:]
    try:
        cholesky = Cholesky(gram.reshape(-1, rank, rank), _CHOLESKY_BLOCK)
    except np.linalg.LinAlgError:
        return None
    if not (cholesky.pivots > min_pivots).all():
        return None
    solution = cholesky.solve(rhs.reshape(-1, rank, size))
    return np.asarray(solution, rhs.dtype).reshape(rhs.shape)


def _eliminate(gram: Array, rhs: Array, limits: Limits) -> Array | None:
    """Symmetric elimination for all indices at once, or None if some Γ is singular.

    LAPACK would take them one by one, which is several times slower for such small matrices.
    """
    (count, rank, size), own = rhs.shape, np.arange(rhs.shape[1])
    work = np.empty((rank, rank + 1, count, size), np.result_type(gram, rhs))
    work[:, :rank], work[:, rank] = gram.transpose(1, 2, 0, 3), rhs.swapaxes(0, 1)
    pivots, x = work[own, own].real, work[:, rank]
    floor = np.maximum(limits.min_pivot * pivots, limits.smallest)
    with np.errstate(all="ignore"):
        for r in range(1, rank):
            multiples = work[:r, r].conj() / pivots[:r]
            work[r, r:] -= np.einsum("ksi,kqsi->qsi", multiples, work[:r, r:])
            pivots[r] = work[r, r].real
        x[-1] /= pivots[-1]
        for r in range(rank - 2, -1, -1):
            x[r] -= np.einsum("qsi,qsi->si", work[r, r + 1 : rank], x[r + 1 :])
            x[r] /= pivots[r]
    return x.swapaxes(0, 1).copy() if (pivots > floor).all() else None


def _plain_inverse(gram: Array, limits: Limits) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            inverse, diagonal = invert(gram), gram.diagonal(0, -2, -1).real
            inflation = diagonal * inverse.diagonal(0, -2, -1).real
    except np.linalg.LinAlgError:
        return None
    # Each inflation is at least 1 if Γ is positive definite, and large if it is nearly singular.
    if inflation.size <= _FEW:
        values = inflation.ravel().tolist()
        low, high, scale = min(values), sum(values), min(diagonal.ravel().tolist())
    else:
        low, high, scale = inflation.min(), inflation.max(), diagonal.min()
    regular = low > 0.5 and high * limits.min_pivot < 1 and scale > limits.smallest
    return inverse if regular else None


def stable_inverse(gram: Array, precision: float) -> Array:
    """The inverse of Γ with its diagonal raised a little; zero for a component of zero."""
    shifted, scale = _scaled_and_shifted(gram, precision)
    return np.linalg.inv(shifted) * (scale[..., :, None] * scale[..., None, :])


def _shifted_solve(gram: Array, rhs: Array, precision: float) -> Array:
    """`stable_inverse` times the right-hand sides."""
    shifted, scale = _scaled_and_shifted(gram, precision)
    rank, size = rhs.shape[-2:]
    scaled = rhs * scale[..., None]
    solution = None
    if rank > _MAX_INVERTED_RANK:
        solution = _solve_by_cholesky(shifted, scaled, np.zeros(1))
    if solution is None and size > rank:
        solution = np.linalg.inv(shifted) @ scaled
    elif solution is None:
        solution = np.linalg.solve(shifted, scaled)
    return solution * scale[..., None]


def _scaled_and_shifted(gram: Array, precision: float) -> tuple[Array, Array]:
    rank, diagonal = gram.shape[-1], gram.diagonal(0, -2, -1).real
    limits = singularity_limits(rank, precision)
    alive = diagonal > limits.smallest
    scale = alive / np.sqrt(np.where(alive, diagonal, 1))
    scales = scale[..., :, None] * scale[..., None, :]
    return gram * scales + limits.shift * np.eye(rank), scale


def solve_nonneg_exactly(gram: Array, rhs: Array) -> Array:
    """The non-negative minimiser for one model, by an active-set method, index by index."""
    from scipy.optimize import nnls

    values, vectors = np.linalg.eigh(gram if gram.ndim == 2 else np.moveaxis(gram, -1, 0))
    roots = np.sqrt(np.maximum(values, 1e-14 * values[..., -1:] + np.finfo(float).tiny))
    rank, size = rhs.shape
    # With Γ = MᵀM and G = Mᵀb the problem is ordinary non-negative least squares.
    matrices = np.broadcast_to(roots[..., None] * vectors.swapaxes(-1, -2), (size, rank, rank))
    sides = (rhs.T[:, None, :] @ vectors)[:, 0] / roots
    pairs = zip(matrices, sides, strict=True)
    return np.stack([nnls(matrix, side, maxiter=30 * rank)[0] for matrix, side in pairs], axis=1)


numpy_steps = Steps()


def column_work(rows: int, size: int, leans: Array | None) -> Array:
    """Scratch for the fits of `columns.py`, with the spacing of an uneven grid in its place."""
    work = np.zeros(rows * size)
    if leans is not None:
        work[columns.LEANS * size : (columns.LEANS + 1) * size - 1] = [1, *leans]
    return work
