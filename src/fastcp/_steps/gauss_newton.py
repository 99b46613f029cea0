"""The Gauss-Newton matrix JᴴJ of (2.16) and its inverse, which are never formed.

For complete data and components of norm 1, its product with a direction V is

    (H V)_n = Γ_n V_n + (Σ_{m≠n} Γ_nm ⊛ conj(X_m) V_mᵀ) X_n,

where Γ_n and Γ_nm multiply the Gram matrices of all other modes. So H = D + Z K Zᵀ. D has the
blocks that ALS solves with, and Zᵀ takes V to the N matrices V_n X_nᵀ, which say how the components
mix. Woodbury's identity then needs one matrix of side N R², however long the modes are (Phan,
Tichavský and Cichocki, arXiv:1205.2584). Bounds change only D. A loading that the gradient presses
against its bound is held there, and one near it is damped more, so that the step stops short of
it (Coleman and Li 1996).

Holes are taken to thin each slice evenly, so with them this is only a preconditioner.
"""

from __future__ import annotations

from itertools import accumulate, combinations, pairwise

import numpy as np

from .._kernels.cholesky import Cholesky
from .._utils.algebra import apply_gram, gram, hadamard, unit_rows
from .._utils.types import Array, RowList, Rows
from .problem import Problem

# Beyond this side the matrix of the mixing takes longer to factorise than it saves.
_MAX_SIDE = 1500
# The numbers that a matrix for each index may always take, whatever the size of the data.
_MIN_ROOM = 2**22
# A component that is smaller than this share of the data is left to the sweeps.
_DEAD = 1e-12
# Rounding hides a curvature below this, on the scale of a diagonal of 1.
LEAST_DAMPING = 1e-9
# A loading of this share of its column's root mean square gets twice the damping.
_NEAR_BOUND = 0.3
# The matrix of the mixing is solved with for one vector at a time, so its blocks are large.
_CHOLESKY_BLOCK = 192


def _has_room_for_indices(problem: Problem) -> bool:
    lengths = sum(problem.data.shape[mode] for mode in problem.constraints.nonneg)
    return problem.rank**2 * lengths <= max(_MIN_ROOM, problem.data.work // 16)


def mixing_side(problem: Problem) -> int:
    """The side of the matrix that `GaussNewton` factorises, or 0 if it inverts the blocks alone."""
    side = len(problem.free) * problem.rank**2
    is_real = problem.data.dtype.kind == "f"
    suits = is_real and len(problem.free) > 1 and _has_room_for_indices(problem)
    return side if suits and side <= _MAX_SIDE else 0


class GaussNewton:
    """H + damping for S models, with a diagonal of about 1.

    A vector has the free factors side by side, S × R × ΣI. Times `scale` it is a change of the
    factors. `scale` is zero for the loadings that are held, and for those that no data touch.
    """

    def __init__(
        self, problem: Problem, factors: Rows, gradient: Array, damping: Array, whole: bool = True
    ) -> None:
        """Unless it is `whole`, `solve` inverts the blocks alone."""
        free = problem.free
        rank = problem.rank
        self.damping = damping.copy()
        damping = damping[:, None, None]
        self._lengths = [problem.data.shape[mode] for mode in free]
        edges = list(accumulate(self._lengths, initial=0))
        self._starts = np.array(edges[:-1])
        self._spans = [slice(*pair) for pair in pairwise(edges)]

        roots = _root_weights(problem)
        rows, norms = zip(*map(unit_rows, map(np.multiply, factors, roots)), strict=True)
        sizes = hadamard(norms)[..., None]
        alive = sizes > _DEAD
        self._sizes = np.where(alive, sizes, np.inf)
        grams = [gram(x * alive) for x in rows]
        self._rows = [rows[mode] * alive for mode in free]
        self._adjoints = [x.conj().swapaxes(1, 2) for x in self._rows]
        self._joined_rows = np.concatenate(self._rows, -1)
        # Γ_n and Γ_nm.
        self._own = [hadamard(grams, (mode,)) for mode in free]
        self._cross = {
            (n, m): hadamard(grams, (free[n], free[m]))
            for n, m in combinations(range(len(free)), 2)
        }

        self.scale, self._damping = np.empty((2, *gradient.shape))
        self._damping[...] = damping
        self._inverses = []
        for mode, own, span in zip(free, self._own, self._spans, strict=True):
            lengths = norms[mode][..., None] / self._sizes
            root = roots[mode]
            scale = self.scale[..., span]
            scale[...] = lengths * ((root > 0) / np.where(root > 0, root, 1))
            ridge = problem.ridge * lengths**2 / np.mean(root**2)
            block = own + (damping + ridge + ~alive) * np.eye(rank)
            if mode in problem.constraints.nonneg:
                scale *= (factors[mode] > 0) | (gradient[..., span] < 0)
            if mode in problem.constraints.nonneg and _has_room_for_indices(problem):
                extra = _near_bounds(factors[mode], gradient[..., span] * scale**2, damping)
                self._damping[..., span] += extra
                self._inverses.append(_inverse_at_indices(block, extra, scale > 0))
            else:
                self._inverses.append(np.linalg.inv(block))
        self._moves = self.scale > 0
        self._all_move = bool(self._moves.all())
        self.is_whole = whole and bool(mixing_side(problem))
        if self.is_whole:
            self._roots, self._cholesky = self._factorised()

    def split(self, vector: Array) -> RowList:
        return [vector[..., span] for span in self._spans]

    def motion(self, vector: Array) -> Array:
        """For each model, the largest change of a column, as a share of its length."""
        squares = np.add.reduceat((vector.conj() * vector).real, self._starts, -1)
        return np.maximum.reduce(np.sqrt(squares) / self._sizes, (1, 2))

    def times(self, vector: Array) -> Array:
        """The product with JᴴJ of complete data."""
        product = self._by_mode(self._own, self.split(vector))
        product += self._by_mode(self._mixed(self._overlaps(vector)), self._rows)
        return self._without_held(product)

    def damping_times(self, vector: Array) -> Array:
        """The damping, and a cost for passing scale from mode to mode, which changes no model."""
        along = np.add.reduceat(self._joined_rows.conj() * vector, self._starts, -1)
        along -= np.add.reduce(along, -1, keepdims=True) / len(self._spans)
        product = along.repeat(self._lengths, -1)
        product *= self._joined_rows
        return self._without_held(product) + self._damping * vector

    def solve(self, vector: Array) -> Array:
        """The inverse of H + damping times a vector, or that of its blocks unless `is_whole`."""
        plain = self._solve_blocks(vector)
        if not self.is_whole:
            return plain
        # With Φ = ZᵀD⁻¹Z = L Lᵀ, the mixing K(I + ΦK)⁻¹ is K − K L (I + LᵀKL)⁻¹ LᵀK.
        mixed = self._coupled(self._overlaps(plain))
        count = len(vector)
        inner = mixed.reshape(*mixed.shape[:2], 1, -1) @ self._roots
        inner = self._cholesky.solve(inner.swapaxes(0, 1).reshape(count, -1, 1))
        back = self._roots @ inner.reshape(count, len(mixed), -1, 1).swapaxes(0, 1)
        mixed -= self._coupled(back.reshape(mixed.shape))
        return plain - self._solve_blocks(self._without_held(self._by_mode(mixed, self._rows)))

    def flat_components(self) -> list[int]:
        """Those of the first model that can change together, and leave its tensor as it is."""
        vector = np.random.default_rng(0).standard_normal(self.scale.shape) * self._moves
        for _ in range(2):
            vector = self.solve(vector / (np.linalg.norm(vector[0]) or 1.0))
        growth = np.linalg.norm(vector[0], axis=1)
        is_flat = growth.max() > 0.1 / self.damping[0]
        return np.flatnonzero(is_flat & (growth > 0.1 * growth.max())).tolist()

    def _without_held(self, vector: Array) -> Array:
        """With zeros for the loadings that do not move."""
        return vector if self._all_move else vector * self._moves

    def _by_mode(self, matrices: Rows | Array, parts: Rows) -> Array:
        """The vector of one R × R matrix times one part for each mode. With the rows, this is Z."""
        return np.concatenate([matrices[n] @ part for n, part in enumerate(parts)], -1)

    def _solve_blocks(self, vector: Array) -> Array:
        parts = map(apply_gram, self._inverses, self.split(vector))
        return self._without_held(np.concatenate(list(parts), -1))

    def _overlaps(self, vector: Array) -> Array:
        """Zᵀ: N × S × R × R."""
        return np.array(list(map(np.matmul, self.split(vector), self._adjoints)))

    def _mixed(self, overlaps: Array) -> Array:
        """K."""
        transposed = overlaps.swapaxes(2, 3).copy()
        result = np.zeros(overlaps.shape, overlaps.dtype)
        for (n, m), cross in self._cross.items():
            result[n] += cross * transposed[m]
            result[m] += cross * transposed[n]
        return result

    def _coupled(self, overlaps: Array) -> Array:
        """K with the cost of passing scale."""
        result = self._mixed(overlaps)
        along = overlaps.diagonal(0, 2, 3)
        result.reshape(*along.shape[:2], -1)[..., :: along.shape[2] + 1] += along - along.mean(0)
        return result

    def _factorised(self) -> tuple[Array, Cholesky]:
        """L for each mode, and the factorisation of I + LᵀKL."""
        order = len(self._rows)
        count, rank, _ = self._rows[0].shape
        side = rank * rank
        diagonal = slice(None, None, rank + 1)
        roots = np.array(list(map(_root_of_overlaps, self._inverses, self._rows)))
        # The lower triangle is enough.
        matrix = np.zeros((count, order, side, order, side))
        for n, root in enumerate(roots):
            along = root[:, diagonal]
            matrix[:, n, :, n] = np.eye(side) + (1 - 1 / order) * (along.swapaxes(1, 2) @ along)
        for (n, m), cross in self._cross.items():
            transposed = roots[n].reshape(count, rank, rank, side).swapaxes(1, 2)
            mixed = (cross - np.eye(rank) / order)[..., None] * transposed
            matrix[:, m, :, n] = roots[m].swapaxes(1, 2) @ mixed.reshape(count, side, side)
        return roots, Cholesky(matrix.reshape(count, order * side, -1), _CHOLESKY_BLOCK)


def factorised(
    problem: Problem, factors: Rows, gradient: Array, damping: Array, whole: bool = True
) -> GaussNewton:
    """With more damping if rounding outweighs the one that is given."""
    while damping.min() < 1:
        try:
            return GaussNewton(problem, factors, gradient, damping, whole)
        except np.linalg.LinAlgError:
            damping = np.maximum(damping, 25 * damping.min())
    return GaussNewton(problem, factors, gradient, damping, whole)


def system_at_rest(problem: Problem, rows: Rows) -> GaussNewton:
    """For one model at which the gradient is zero."""
    gradient = np.zeros((1, problem.rank, sum(problem.data.shape[m] for m in problem.free)))
    return factorised(problem, [x[None] for x in rows], gradient, np.array([LEAST_DAMPING]))


def _root_weights(problem: Problem) -> list[Array]:
    """The roots of a weight for each index, whose outer product stands in for the mask."""
    data = problem.data
    if not data.masked:
        return [np.ones(size) for size in data.shape]
    spread = data.observed_share ** (1 / len(data.shape) - 1)
    return [np.sqrt(share * spread) for share in data.coverage]


def _near_bounds(factor: Array, slope: Array, damping: Array) -> Array:
    """The further damping of loadings that are close to zero, or that the slope takes there."""
    shares = unit_rows(factor)[0] * factor.shape[-1] ** 0.5
    nearness = (damping - LEAST_DAMPING) * (_NEAR_BOUND / (shares + 1e-4)) ** 2
    return nearness + np.maximum(slope, 0) / np.maximum(factor, 1e-100)


def _inverse_at_indices(block: Array, extra: Array, moves: Array) -> Array:
    """For each index, the inverse of Γ plus its diagonal, over the loadings that move."""
    flags = moves.swapaxes(1, 2)
    rank = block.shape[-1]
    pairs = flags[..., None] & flags[..., None, :]
    matrices = block[:, None] * pairs
    matrices.reshape(*flags.shape[:2], -1)[..., :: rank + 1] += extra.swapaxes(1, 2) + ~flags
    return np.ascontiguousarray((np.linalg.inv(matrices) * pairs).transpose(0, 2, 3, 1))


def _root_of_overlaps(inverse: Array, rows: Array) -> Array:
    """The Cholesky factor of ZᵀD⁻¹Z for one mode, S × R² × R²."""
    count, rank, size = rows.shape
    if inverse.ndim == rows.ndim:
        matrix = inverse[..., None, None] * gram(rows)[:, None, None]
    else:
        pairs = (rows[:, :, None] * rows[:, None]).reshape(count, -1, size)
        matrix = inverse.reshape(count, -1, size) @ pairs.swapaxes(1, 2)
    matrix = matrix.reshape(count, *(rank,) * 4).swapaxes(2, 3).reshape(count, rank**2, -1)
    # It is singular if the mode is shorter than the rank.
    diagonal = matrix.reshape(count, -1)[:, :: rank**2 + 1]
    diagonal += 1e-13 * diagonal + 1e-14
    return np.linalg.cholesky(matrix)
