"""Products with the Gauss-Newton matrix H = JᴴJ of (2.16) and with its inverse, without forming it.

For complete data and factors X_n whose components have norm 1, the product with a direction V is

    (H V)_n = Γ_n V_n + (Σ_{m≠n} Γ_nm ⊛ conj(X_m) V_mᵀ) X_n,

where ⊛ is the entrywise product, Γ_n is that product of the Gram matrices of all modes but n, and
Γ_nm of all modes but n and m. So H = D + Z K Zᵀ:

- D is block diagonal, with the blocks Γ_n that ALS solves with.
- Zᵀ maps V to the N matrices V_n X_nᵀ of size R × R. These *overlaps* say how V mixes components.
- K couples the overlaps of different modes, through the Γ_nm.

Woodbury's identity inverts H through one capacitance matrix of side N R², however long the modes
are (Phan, Tichavský and Cichocki, arXiv:1205.2584).

Moving scale from one mode of a component to another leaves the model unchanged, so H is singular.
A *gauge term* penalises those directions. It is part of the damping, and is added to K.

Bounds at zero change only D. A loading that the gradient presses against its bound is held there,
and one near its bound is damped more, so that the step stops short of it (Coleman and Li 1996).

With missing data, the holes are treated as if they were spread evenly over each slice. The result
is then only a preconditioner.
"""

from __future__ import annotations

from itertools import accumulate, combinations, pairwise

import numpy as np

from .._kernels.cholesky import Cholesky
from .._utils.algebra import apply_gram, gram, hadamard, unit_rows
from .._utils.types import Array, RowList, Rows
from .problem import Problem

# Beyond this side, the capacitance matrix takes longer to factorise than it saves.
_MAX_SIDE = 1500
# The R × R blocks of the indices of bounded modes may always take this many numbers in all.
_MIN_BLOCK_ENTRIES = 2**22
# A component whose norm is below this share of the data's does not move. The sweeps may revive it.
_MIN_COMPONENT_NORM = 1e-12
# The smallest damping. Rounding hides any curvature below it, for a diagonal of about 1.
MIN_DAMPING = 1e-9
# A bounded loading that is this share of its column's root mean square gets twice the damping.
_NEAR_BOUND = 0.3
# The capacitance matrix has one right-hand side at a time, which favours large blocks.
_CHOLESKY_BLOCK = 192


def _has_room_for_index_blocks(problem: Problem) -> bool:
    """Whether each index of the bounded modes can be given an R × R block of its own."""
    n_indices = sum(problem.data.shape[mode] for mode in problem.constraints.nonneg)
    return problem.rank**2 * n_indices <= max(_MIN_BLOCK_ENTRIES, problem.data.work // 16)


def capacitance_side(problem: Problem) -> int:
    """The side N R² of the capacitance matrix, or 0 if only the diagonal blocks can be inverted."""
    side = len(problem.free) * problem.rank**2
    is_real = problem.data.dtype.kind == "f"
    is_possible = is_real and len(problem.free) > 1 and _has_room_for_index_blocks(problem)
    return side if is_possible and side <= _MAX_SIDE else 0


class GaussNewton:
    """The matrix H + damping for S models, in coordinates in which its diagonal is about 1.

    A vector holds the free factors side by side, S × R × ΣI. `gradient` has that shape, but is not
    scaled, and `damping` has one number for each model.

    Attributes
    ----------
    scale
        A vector times `scale` is a change of the factors. It is zero for loadings that are held at
        their bound, that no data touch, or whose component is negligible.
    is_full
        Whether `solve` inverts the whole matrix. Otherwise it inverts only the diagonal blocks,
        because `full` was False or because `capacitance_side` is 0.
    """

    def __init__(
        self, problem: Problem, factors: Rows, gradient: Array, damping: Array, full: bool = True
    ) -> None:
        free = problem.free
        self.damping = damping.copy()
        damping = damping[:, None, None]
        self._mode_sizes = [problem.data.shape[mode] for mode in free]
        edges = list(accumulate(self._mode_sizes, initial=0))
        self._offsets = np.array(edges[:-1])
        self._spans = [slice(*pair) for pair in pairwise(edges)]

        root_weights = _root_weights(problem)
        directions = []
        norms = []
        for factor, root_weight in zip(factors, root_weights, strict=True):
            direction, norm = unit_rows(factor * root_weight)
            directions.append(direction)
            norms.append(norm)
        component_norms = hadamard(norms)[..., None]
        is_alive = component_norms > _MIN_COMPONENT_NORM
        self._component_norms = np.where(is_alive, component_norms, np.inf)
        grams = [gram(direction * is_alive) for direction in directions]
        # The X_n of the free modes.
        self._rows = [directions[mode] * is_alive for mode in free]
        self._adjoints = [rows.conj().swapaxes(1, 2) for rows in self._rows]
        self._joined_rows = np.concatenate(self._rows, -1)
        # The Γ_n and the Γ_nm, where n and m are positions in `free`.
        self._blocks = [hadamard(grams, (mode,)) for mode in free]
        self._cross_blocks = {
            (n, m): hadamard(grams, (free[n], free[m]))
            for n, m in combinations(range(len(free)), 2)
        }

        self.scale, self._entry_damping = np.empty((2, *gradient.shape))
        self._entry_damping[...] = damping
        # D⁻¹ for each free mode: S × R × R, or S × R × R × I if each index has its own block.
        self._inverses = []
        for mode, block, span in zip(free, self._blocks, self._spans, strict=True):
            # The inverse of the product of a component's norms in the other modes.
            inverse_norms = norms[mode][..., None] / self._component_norms
            root_weight = root_weights[mode]
            has_data = root_weight > 0
            scale = self.scale[..., span]
            scale[...] = inverse_norms * (has_data / np.where(has_data, root_weight, 1))
            ridge = problem.ridge * inverse_norms**2 / np.mean(root_weight**2)
            # A negligible component gets a 1 on the diagonal, to keep the block invertible.
            damped = block + (damping + ridge + ~is_alive) * np.eye(problem.rank)
            is_bounded = mode in problem.constraints.nonneg
            if is_bounded:
                scale *= (factors[mode] > 0) | (gradient[..., span] < 0)
            if is_bounded and _has_room_for_index_blocks(problem):
                extra = _damping_near_bound(factors[mode], gradient[..., span] * scale**2, damping)
                self._entry_damping[..., span] += extra
                self._inverses.append(_inverse_for_each_index(damped, extra, scale > 0))
            else:
                self._inverses.append(np.linalg.inv(damped))
        self._is_movable = self.scale > 0
        self._are_all_movable = bool(self._is_movable.all())

        self.is_full = full and bool(capacitance_side(problem))
        if self.is_full:
            self._overlap_factors, self._capacitance = self._factorise_capacitance()

    def split(self, vector: Array) -> RowList:
        """Views of a vector's part for each free mode."""
        return [vector[..., span] for span in self._spans]

    def motion(self, vector: Array) -> Array:
        """For each model, the largest change of a column, relative to that column's length."""
        squares = np.add.reduceat((vector.conj() * vector).real, self._offsets, -1)
        return np.maximum.reduce(np.sqrt(squares) / self._component_norms, (1, 2))

    def times(self, vector: Array) -> Array:
        """The product with the undamped JᴴJ of complete data: (D + Z K Zᵀ) V."""
        product = self._multiply_by_mode(self._blocks, self.split(vector))
        product += self._multiply_by_mode(self._couple(self._overlaps(vector)), self._rows)
        return self._zero_held(product)

    def damping_times(self, vector: Array) -> Array:
        """The product with the damping, including the gauge term."""
        # How much each column is stretched, less the mean over the modes of its component.
        stretches = np.add.reduceat(self._joined_rows.conj() * vector, self._offsets, -1)
        stretches -= np.add.reduce(stretches, -1, keepdims=True) / len(self._spans)
        gauge = stretches.repeat(self._mode_sizes, -1)
        gauge *= self._joined_rows
        return self._zero_held(gauge) + self._entry_damping * vector

    def solve(self, vector: Array) -> Array:
        """The product with the inverse of H + damping if `is_full`, and else with D⁻¹."""
        block_solution = self._solve_blocks(vector)
        if not self.is_full:
            return block_solution
        # By Woodbury's identity the inverse is D⁻¹ − D⁻¹ Z M Zᵀ D⁻¹. With the Cholesky
        # factorisation ZᵀD⁻¹Z = L Lᵀ, the middle matrix is M = K − K L (I + LᵀKL)⁻¹ LᵀK.
        n_models = len(vector)
        n_modes = len(self._spans)
        coupled = self._couple_with_gauge(self._overlaps(block_solution))
        rhs = coupled.reshape(n_modes, n_models, 1, -1) @ self._overlap_factors
        solution = self._capacitance.solve(rhs.swapaxes(0, 1).reshape(n_models, -1, 1))
        by_mode = solution.reshape(n_models, n_modes, -1, 1).swapaxes(0, 1)
        correction = (self._overlap_factors @ by_mode).reshape(coupled.shape)
        coupled -= self._couple_with_gauge(correction)
        expanded = self._zero_held(self._multiply_by_mode(coupled, self._rows))
        return block_solution - self._solve_blocks(expanded)

    def flat_components(self) -> list[int]:
        """The components of the first model that can change together without changing its tensor.

        Two steps of inverse iteration find the flattest direction. It is a null direction of H if
        it grows by nearly 1 / damping in a step.
        """
        vector = np.random.default_rng(0).standard_normal(self.scale.shape) * self._is_movable
        for _ in range(2):
            vector = self.solve(vector / (np.linalg.norm(vector[0]) or 1.0))
        growth = np.linalg.norm(vector[0], axis=1)
        is_flat = growth.max() > 0.1 / self.damping[0]
        return np.flatnonzero(is_flat & (growth > 0.1 * growth.max())).tolist()

    def _zero_held(self, vector: Array) -> Array:
        """The vector with zeros for the loadings that may not move."""
        return vector if self._are_all_movable else vector * self._is_movable

    def _multiply_by_mode(self, matrices: Rows | Array, parts: Rows) -> Array:
        """Multiply each mode's part by its R × R matrix. With the X_n as parts, this applies Z."""
        return np.concatenate([matrices[n] @ part for n, part in enumerate(parts)], -1)

    def _solve_blocks(self, vector: Array) -> Array:
        """The product with D⁻¹."""
        parts = map(apply_gram, self._inverses, self.split(vector))
        return self._zero_held(np.concatenate(list(parts), -1))

    def _overlaps(self, vector: Array) -> Array:
        """The product with Zᵀ: N × S × R × R."""
        return np.array(list(map(np.matmul, self.split(vector), self._adjoints)))

    def _couple(self, overlaps: Array) -> Array:
        """The product of overlaps with K."""
        transposed = overlaps.swapaxes(2, 3).copy()
        result = np.zeros(overlaps.shape, overlaps.dtype)
        for (n, m), cross_block in self._cross_blocks.items():
            result[n] += cross_block * transposed[m]
            result[m] += cross_block * transposed[n]
        return result

    def _couple_with_gauge(self, overlaps: Array) -> Array:
        """The product of overlaps with K plus the gauge term, which acts on their diagonals."""
        result = self._couple(overlaps)
        stretches = overlaps.diagonal(0, 2, 3)
        n_modes, n_models, rank = stretches.shape
        result.reshape(n_modes, n_models, -1)[..., :: rank + 1] += stretches - stretches.mean(0)
        return result

    def _factorise_capacitance(self) -> tuple[Array, Cholesky]:
        """Each mode's block of L, N × S × R² × R², and the factorisation of I + LᵀKL.

        K includes the gauge term here.
        """
        n_modes = len(self._rows)
        n_models, rank, _ = self._rows[0].shape
        side = rank * rank
        lowers = np.array(list(map(_overlap_cholesky, self._inverses, self._rows)))
        # The factorisation reads only the lower triangle.
        matrix = np.zeros((n_models, n_modes, side, n_modes, side))
        for n, lower in enumerate(lowers):
            # Within one mode, K consists of the gauge term alone.
            diagonal_rows = lower[:, :: rank + 1]
            gauge = (1 - 1 / n_modes) * (diagonal_rows.swapaxes(1, 2) @ diagonal_rows)
            matrix[:, n, :, n] = np.eye(side) + gauge
        for (n, m), cross_block in self._cross_blocks.items():
            transposed = lowers[n].reshape(n_models, rank, rank, side).swapaxes(1, 2)
            coupled = (cross_block - np.eye(rank) / n_modes)[..., None] * transposed
            matrix[:, m, :, n] = lowers[m].swapaxes(1, 2) @ coupled.reshape(n_models, side, side)
        return lowers, Cholesky(matrix.reshape(n_models, n_modes * side, -1), _CHOLESKY_BLOCK)


def factorise_robustly(
    problem: Problem, factors: Rows, gradient: Array, damping: Array, full: bool = True
) -> GaussNewton:
    """A `GaussNewton`, whose damping is raised for as long as rounding breaks its factorisation."""
    while damping.min() < 1:
        try:
            return GaussNewton(problem, factors, gradient, damping, full)
        except np.linalg.LinAlgError:
            damping = np.maximum(damping, 25 * damping.min())
    return GaussNewton(problem, factors, gradient, damping, full)


def system_at_minimum(problem: Problem, rows: Rows) -> GaussNewton:
    """The `GaussNewton` of one model that is at a stationary point, with the smallest damping."""
    n_indices = sum(problem.data.shape[mode] for mode in problem.free)
    gradient = np.zeros((1, problem.rank, n_indices))
    stacked = [factor[None] for factor in rows]
    return factorise_robustly(problem, stacked, gradient, np.array([MIN_DAMPING]))


def _root_weights(problem: Problem) -> list[Array]:
    """For each mode, the square roots of weights whose outer product approximates the mask."""
    data = problem.data
    if not data.masked:
        return [np.ones(size) for size in data.shape]
    # This gives the outer product about the same mean as the mask.
    normalisation = data.observed_share ** (1 / len(data.shape) - 1)
    return [np.sqrt(share * normalisation) for share in data.coverage]


def _damping_near_bound(factor: Array, gradient: Array, damping: Array) -> Array:
    """The extra damping of loadings that are near zero, or that the gradient drives towards it."""
    relative_loadings = unit_rows(factor)[0] * factor.shape[-1] ** 0.5
    for_nearness = (damping - MIN_DAMPING) * (_NEAR_BOUND / (relative_loadings + 1e-4)) ** 2
    for_gradient = np.maximum(gradient, 0) / np.maximum(factor, 1e-100)
    return for_nearness + for_gradient


def _inverse_for_each_index(block: Array, extra: Array, is_movable: Array) -> Array:
    """For each index, the inverse of `block` + diag(`extra`) over the loadings that may move.

    `block` is S × R × R, the other two are S × R × I, and the result is S × R × R × I. It has zeros
    in the rows and columns of the other loadings.
    """
    n_models, rank, size = extra.shape
    movable = is_movable.swapaxes(1, 2)
    both_movable = movable[..., None] & movable[..., None, :]
    matrices = block[:, None] * both_movable
    # A held loading gets a 1 on the diagonal, to keep the matrix invertible.
    matrices.reshape(n_models, size, -1)[..., :: rank + 1] += extra.swapaxes(1, 2) + ~movable
    inverses = np.linalg.inv(matrices) * both_movable
    return np.ascontiguousarray(inverses.transpose(0, 2, 3, 1))


def _overlap_cholesky(inverse: Array, rows: Array) -> Array:
    """The Cholesky factor of one mode's block of ZᵀD⁻¹Z: S × R² × R²."""
    n_models, rank, size = rows.shape
    if inverse.ndim == rows.ndim:
        # All indices share one D⁻¹, so the block is its Kronecker product with the Gram matrix.
        matrix = inverse[..., None, None] * gram(rows)[:, None, None]
    else:
        pairs = (rows[:, :, None] * rows[:, None]).reshape(n_models, -1, size)
        matrix = inverse.reshape(n_models, -1, size) @ pairs.swapaxes(1, 2)
    matrix = matrix.reshape(n_models, rank, rank, rank, rank).swapaxes(2, 3)
    matrix = matrix.reshape(n_models, rank**2, rank**2)
    # The block is singular if the mode is shorter than the rank, so its diagonal is raised.
    diagonal = matrix.reshape(n_models, -1)[:, :: rank**2 + 1]
    diagonal += 1e-13 * diagonal + 1e-14
    return np.linalg.cholesky(matrix)
