"""The small steps of the solvers, in NumPy. `compiled/updates.py` is the compiled twin.

Most concern ½⟨X, ΓX⟩ − ⟨G, X⟩, the loss as a function of one factor X. Its normal equations are
ΓX = G, with the Gram matrix Γ (`gram`) and the right-hand side G (`rhs`). For S starts side by
side, X and G are S × R × I. Γ is S × R × R, or S × R × R × I if missing data give each index its
own.

The steps of an iteration use NumPy alone: SciPy has its own BLAS, whose threads would compete.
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
from .constants import HALS_PASSES, MIN_DIAGONAL

# Up to this many numbers are compared faster by Python than by NumPy.
_MAX_PYTHON_COMPARISONS = 32
# Up to this length, a column is smoothed faster in the penalty's eigenbasis than by Python loops.
_MAX_DIAGONALISED_LENGTH = 600
# Up to this rank the overhead of calls dominates the small steps, so they minimise the number of
# calls and not the arithmetic.
SMALL_RANK = 48
# Up to this rank, one call that inverts Γ is faster than the many calls of a `Cholesky` solve.
_MAX_INVERTED_RANK = 80
_CHOLESKY_BLOCK = 48
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)

Operator = Callable[[Array], Array]


class SingularityLimits(NamedTuple):
    """When Γ counts as singular, and what is done then."""

    # A component with a smaller diagonal entry counts as zero. Solving for it would overflow.
    min_diagonal: float
    # Γ is singular if a pivot is below this fraction of its diagonal entry.
    min_pivot: float
    # The diagonal of a singular Γ is raised by this fraction of itself.
    shift: float
    # `min_pivot` for a solve in single precision, or infinity if none is to be tried.
    min_single_pivot: float


@lru_cache(maxsize=64)
def singularity_limits(rank: int, precision: float) -> SingularityLimits:
    """The limits for right-hand sides whose relative error is `precision`."""
    min_pivot = max(1e-7, 100 * precision)
    shift = max(4 * rank**0.5 * precision, 1e-12)
    if precision < 1e-10:
        return SingularityLimits(MIN_DIAGONAL, min_pivot, shift, math.inf)
    # The right-hand side is in single precision already. A solve in single precision adds an
    # error of the same order, for as long as elimination leaves half the digits of each pivot.
    min_single_pivot = _SINGLE_EPSILON**0.5 if rank > SMALL_RANK else math.inf
    min_diagonal = float(np.finfo(np.float32).tiny) ** 0.5
    return SingularityLimits(min_diagonal, min_pivot, shift, min_single_pivot)


class Steps:
    """The steps in NumPy, for every dtype and rank. `CompiledSteps` overrides most of them."""

    # The time of a sweep over a small tensor with these steps, relative to the compiled ones.
    slowdown = 2

    def solve(
        self, gram: Array, rhs: Array, current: Array, precision: float, singular: bool = False
    ) -> Array:
        """The solution of ΓX = G. If Γ is singular to `precision`, the one nearest to `current`.

        `singular` says that Γ is known to be singular, which skips the attempt at a regular solve.
        """
        if not singular:
            solution = _solve_regular(gram, rhs, singularity_limits(rhs.shape[-2], precision))
            if solution is not None:
                return solution
        # Solving for the change makes the error of an ill-conditioned solve proportional to that
        # change, and not to the factor.
        gradient = apply_gram(gram, current) - rhs
        if gram.ndim == rhs.ndim:
            return current - _shifted_solve(gram, gradient, precision)
        # Each index has its own Γ, and one column as its right-hand side.
        gradient_columns = gradient.swapaxes(-1, -2)[..., None]
        change = _shifted_solve(np.moveaxis(gram, -1, -3), gradient_columns, precision)
        return current - change[..., 0].swapaxes(-1, -2)

    def solve_nonneg(self, gram: Array, rhs: Array, current: Array) -> Array:
        """Improve `current` subject to X ≥ 0, by a few passes of hierarchical ALS (HALS).

        Each pass sets one component after another to max(0, (G[r] − Σ Γ[r, q] X[q]) / Γ[r, r]),
        where the sum is over q ≠ r. A component whose Γ[r, r] is zero is only clipped at zero.
        """
        count, rank, size = rhs.shape
        diagonal = gram_diagonal(gram, rhs)
        is_nonzero = diagonal > MIN_DIAGONAL
        scale = is_nonzero / np.where(is_nonzero, diagonal, 1)
        scaled_rhs = (rhs * scale).swapaxes(0, 1)
        # Each component is contiguous over all starts, since short loops are slow in NumPy.
        rows = np.ones((rank + 1, count, size))
        rows[:rank] = current.swapaxes(0, 1)
        zeros = np.zeros((count, size))
        # In both branches, row r of `coupling` holds the weights −Γ[r, q] / Γ[r, r] of the others.
        if gram.ndim == rhs.ndim:
            factor = rows[:rank].swapaxes(0, 1)
            coupling = (np.eye(rank) - gram * scale).swapaxes(0, 1)[:, :, None]
            one_pass = list(zip(coupling, scaled_rhs.copy(), rows, strict=False))
            for weights, constant, row in one_pass * HALS_PASSES:
                value = (weights @ factor)[:, 0]
                value += constant
                np.maximum(value, zeros, out=row)
        else:
            coupling = np.empty((rank, rank + 1, count, size))
            np.multiply(gram, -scale[:, :, None], out=coupling[:, :rank].transpose(2, 0, 1, 3))
            components = np.arange(rank)
            coupling[components, components] = ~is_nonzero.swapaxes(0, 1)
            # The last of `rows` is all ones, so the einsum adds this column as a constant.
            coupling[:, rank] = scaled_rhs
            for weights, row in list(zip(coupling, rows, strict=False)) * HALS_PASSES:
                np.maximum(np.einsum("qsi,qsi->si", weights, rows), zeros, out=row)
        return rows[:rank].swapaxes(0, 1).copy()

    def changes(self, gram: Array, rhs: Array, old: Array | None, new: Array) -> list[float]:
        """The change in each start's squared error when the factor goes from `old` to `new`.

        That is ⟨new − old, Γ (old + new) − 2G⟩. If `old` is None, it counts as zero.
        """
        if old is not None:
            return self.moves(gram, rhs, old, new)[0]
        gradient_sum = apply_gram(gram, new)
        gradient_sum -= rhs
        gradient_sum -= rhs
        return self.inners(new, gradient_sum)

    def moves(self, gram: Array, rhs: Array, old: Array, new: Array) -> list[list[float]]:
        """The `changes` and the `squared_distances` of a step from `old` to `new`.

        The rounding error of a change is proportional to that squared distance.
        """
        step = new - old
        gradient_sum = apply_gram(gram, old + new)
        gradient_sum -= rhs
        gradient_sum -= rhs
        return [self.inners(step, gradient_sum), self.squared_distances(gram, step)]

    def squared_distances(self, gram: Array, step: Array) -> list[float]:
        """For each start, roughly how far a step of the factor moves the components, squared.

        The estimate is ‖step‖² times the mean of Γ's diagonal, so it ignores that the moves of
        different components may cancel.
        """
        diagonals = gram_diagonal(gram, step).reshape(len(step), -1)
        traces = np.add.reduce(diagonals, 1).tolist()
        pairs = zip(traces, self.inners(step, step), strict=True)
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
        """new + amount · (new − old), with one amount for each start."""
        extrapolated = new - old
        extrapolated *= amounts[:, None, None]
        extrapolated += new
        return extrapolated

    def fit_columns(
        self,
        name: str,
        nonneg: bool,
        curvature: Array,
        rhs: Array,
        weights: Array,
        current: Array,
        left_weights: Array | None = None,
    ) -> Array:
        """Run `columns.FITS[name]` on one column of each start, and return the S × I result.

        `curvature` (S × I or S × 1) and `rhs` (S × I) are that module's d and g, and `weights`
        (S × 1) multiply the penalty. `left_weights` describe an uneven grid, as in `column_work`.
        """
        size = rhs.shape[1]
        is_diagonalisable = not nonneg and left_weights is None and curvature.shape[1] == 1
        if name == "smooth" and is_diagonalisable and size <= _MAX_DIAGONALISED_LENGTH:
            eigenvalues, eigenvectors = _penalty_eigensystem(size)
            return (rhs @ eigenvectors / (curvature + weights * eigenvalues)) @ eigenvectors.T

        fit = columns.FITS[name]
        # Python's loops are faster on lists than on arrays.
        fitted = current.tolist()
        work = column_work(columns.WORK_ROWS, size, left_weights).tolist()
        curvatures = np.broadcast_to(curvature, rhs.shape).tolist()
        problems = zip(curvatures, rhs.tolist(), weights[:, 0].tolist(), fitted, strict=True)
        for d, g, weight, x in problems:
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
        left_weights: Array | None = None,
    ) -> Array | None:
        """A constrained update of a whole factor in one call, or None if the kernel has none.

        The caller then passes over the components itself, with `fit_columns`.
        """
        return None

    def small_sweeps(
        self, core: Array, mask: Array | None, bases: Bases, rank: int, nonneg: Modes
    ) -> Any:
        """An object that runs whole sweeps of ALS in one call, or None if the kernel has none."""
        return None

    def block_diagonal(self, blocks: Array, sizes: Shape) -> Operator:
        """An operator that multiplies the factor of each mode n by the R × R matrix blocks[n].

        Its argument and its result hold the R × sizes[n] factors, flattened and end to end.
        """
        split = _splitter(blocks.shape[-1], sizes)

        def product(vector: Array) -> Array:
            pairs = zip(blocks, split(vector), strict=True)
            return np.concatenate([(block @ part).ravel() for block, part in pairs])

        return product


@lru_cache(maxsize=4)
def _penalty_eigensystem(size: int) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of DᵀD, where D takes second differences."""
    differences = np.diff(np.eye(size), 2, axis=0)
    eigenvalues, eigenvectors = np.linalg.eigh(differences.T @ differences)
    # Straight lines span the null space. A strong penalty would magnify their rounding errors.
    eigenvalues[:2] = 0
    return eigenvalues, eigenvectors


def _splitter(rank: int, sizes: Shape) -> Callable[[Array], list[Array]]:
    """A function that cuts a vector into factors of R × size."""
    edges = accumulate((rank * size for size in sizes), initial=0)
    spans = list(pairwise(edges))
    return lambda vector: [vector[start:stop].reshape(rank, -1) for start, stop in spans]


def _solve_regular(gram: Array, rhs: Array, limits: SingularityLimits) -> Array | None:
    """Γ⁻¹ G, or None if some Γ is singular."""
    if gram.size == 1:
        scalar = gram.item().real
        if limits.min_diagonal < scalar < math.inf:
            return rhs / scalar
    if gram.ndim > rhs.ndim:
        return _eliminate(gram, rhs, limits)
    if gram.shape[-1] <= _MAX_INVERTED_RANK:
        inverse = _regular_inverse(gram, limits)
        return None if inverse is None else inverse @ rhs
    diagonal = gram.diagonal(0, -2, -1).real
    if not diagonal.min() > limits.min_diagonal:
        return None
    if limits.min_single_pivot < 1:
        with np.errstate(over="ignore"):
            single = gram.astype(np.complex64 if gram.dtype.kind == "c" else np.float32)
        solution = _solve_by_cholesky(single, rhs, limits.min_single_pivot * diagonal)
        if solution is not None:
            return solution
    return _solve_by_cholesky(gram, rhs, limits.min_pivot * diagonal)


def _solve_by_cholesky(gram: Array, rhs: Array, min_pivots: Array) -> Array | None:
    """Γ⁻¹ G, computed in the precision of Γ, or None unless all pivots exceed `min_pivots`."""
    rank, size = rhs.shape[-2:]
    try:
        cholesky = Cholesky(gram.reshape(-1, rank, rank), _CHOLESKY_BLOCK)
    except np.linalg.LinAlgError:
        return None
    if not (cholesky.pivots > min_pivots).all():
        return None
    solution = cholesky.solve(rhs.reshape(-1, rank, size))
    return np.asarray(solution, rhs.dtype).reshape(rhs.shape)


def _eliminate(gram: Array, rhs: Array, limits: SingularityLimits) -> Array | None:
    """Γ⁻¹ G where each index has its own Γ, or None if some Γ is singular.

    This is symmetric Gaussian elimination, vectorised over the starts and the indices. LAPACK
    would take the systems one by one, which is several times slower for such small matrices.
    """
    count, rank, size = rhs.shape
    # The augmented matrices [Γ | G]. Elimination turns their upper triangles into D Lᴴ.
    augmented = np.empty((rank, rank + 1, count, size), np.result_type(gram, rhs))
    augmented[:, :rank] = gram.transpose(1, 2, 0, 3)
    augmented[:, rank] = rhs.swapaxes(0, 1)
    components = np.arange(rank)
    pivots = augmented[components, components].real
    min_pivots = np.maximum(limits.min_pivot * pivots, limits.min_diagonal)
    x = augmented[:, rank]
    with np.errstate(all="ignore"):
        for r in range(1, rank):
            multipliers = augmented[:r, r].conj() / pivots[:r]
            augmented[r, r:] -= np.einsum("ksi,kqsi->qsi", multipliers, augmented[:r, r:])
            pivots[r] = augmented[r, r].real
        # Back substitution.
        x[-1] /= pivots[-1]
        for r in range(rank - 2, -1, -1):
            x[r] -= np.einsum("qsi,qsi->si", augmented[r, r + 1 : rank], x[r + 1 :])
            x[r] /= pivots[r]
    if not (pivots > min_pivots).all():
        return None
    return x.swapaxes(0, 1).copy()


def _regular_inverse(gram: Array, limits: SingularityLimits) -> Array | None:
    """Γ⁻¹, or None if some Γ is singular."""
    try:
        with np.errstate(all="ignore"):
            inverse = invert(gram)
            diagonal = gram.diagonal(0, -2, -1).real
            inflation = diagonal * inverse.diagonal(0, -2, -1).real
    except np.linalg.LinAlgError:
        return None
    # These variance inflation factors are at least 1 if Γ is positive definite, and large if it
    # is nearly singular.
    if inflation.size <= _MAX_PYTHON_COMPARISONS:
        values = inflation.ravel().tolist()
        min_inflation = min(values)
        # The sum bounds the maximum, and unlike Python's `max` it never hides a NaN.
        max_inflation = sum(values)
        min_diagonal = min(diagonal.ravel().tolist())
    else:
        min_inflation = inflation.min()
        max_inflation = inflation.max()
        min_diagonal = diagonal.min()
    is_well_conditioned = min_inflation > 0.5 and max_inflation * limits.min_pivot < 1
    return inverse if is_well_conditioned and min_diagonal > limits.min_diagonal else None


def stable_inverse(gram: Array, precision: float) -> Array:
    """The inverse of Γ with its diagonal raised a little, which exists even if Γ is singular.

    A component whose diagonal entry is zero gets a row and a column of zeros.
    """
    shifted, scale = _scaled_and_shifted(gram, precision)
    return np.linalg.inv(shifted) * (scale[..., :, None] * scale[..., None, :])


def _shifted_solve(gram: Array, rhs: Array, precision: float) -> Array:
    """`stable_inverse(gram) @ rhs`, by the cheapest method for the sizes."""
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
    """Γ scaled to a unit diagonal, plus a small multiple of the identity, and the scale.

    The scale of a component is 1 / √Γ[r, r], or 0 if the component is zero.
    """
    rank = gram.shape[-1]
    diagonal = gram.diagonal(0, -2, -1).real
    limits = singularity_limits(rank, precision)
    is_nonzero = diagonal > limits.min_diagonal
    scale = is_nonzero / np.sqrt(np.where(is_nonzero, diagonal, 1))
    scales = scale[..., :, None] * scale[..., None, :]
    return gram * scales + limits.shift * np.eye(rank), scale


def solve_nonneg_exactly(gram: Array, rhs: Array) -> Array:
    """The exact minimiser subject to X ≥ 0, by an active-set method for each index.

    There is no axis of starts: G is R × I, and Γ is R × R or R × R × I.
    """
    from scipy.optimize import nnls

    rank, size = rhs.shape
    values, vectors = np.linalg.eigh(gram if gram.ndim == 2 else np.moveaxis(gram, -1, 0))
    min_value = 1e-14 * values[..., -1:] + np.finfo(float).tiny
    roots = np.sqrt(np.maximum(values, min_value))
    # With Γ = MᵀM and G = Mᵀb, the problem is to minimise ‖Mx − b‖ subject to x ≥ 0.
    matrices = np.broadcast_to(roots[..., None] * vectors.swapaxes(-1, -2), (size, rank, rank))
    observations = (rhs.T[:, None, :] @ vectors)[:, 0] / roots
    pairs = zip(matrices, observations, strict=True)
    solutions = [nnls(matrix, b, maxiter=30 * rank)[0] for matrix, b in pairs]
    return np.stack(solutions, axis=1)


numpy_steps = Steps()


def column_work(rows: int, size: int, left_weights: Array | None) -> Array:
    """The array `work` for the fits of `columns.py`.

    For an uneven grid, `left_weights` holds the `columns.left_weight` of each interior index.
    """
    work = np.zeros(rows * size)
    if left_weights is not None:
        first = columns.STENCIL_ROW * size
        work[first] = 1
        work[first + 1 : first + size - 1] = left_weights
    return work
