"""The algebraic start, from a generalised eigenvalue problem (Leurgans, Ross and Abel, 1993).

Two slices of a third-order model are A D₁ Bᵀ and A D₂ Bᵀ with diagonal D, so the
eigenvectors of the one times the inverse of the other are the columns of A. Higher orders
are grouped into three. The result is exact for data of exactly the given rank.
"""

from __future__ import annotations

import math

import numpy as np

from .._kernels.updates import numpy_steps
from .._utils.algebra import component_squares, gram, hadamard, inner, khatri_rao
from .._utils.types import Array, Modes, RowList, Shape
from .subspaces import Subspaces, leading_rows, random_rows

_MOST_CANCELLATION = 1e4


def gevd_start(
    subspaces: Subspaces, rank: int, rng: np.random.Generator, variant: int = 0
) -> RowList | None:
    """Factors of the whole tensor, or None if the rank is too high for the method."""
    narrow, unfoldings = subspaces.narrow, subspaces.unfoldings
    core = (unfoldings[-1] @ narrow[-1].conj().T).reshape([len(basis) for basis in narrow])
    small = gevd_factors(core, rank, rng, variant)
    if small is None:
        return None
    grams = [gram(factor) for factor in small]
    factors = []
    # Each factor comes from its whole mode, not just from the part inside the narrow basis.
    for mode, unfolding in enumerate(unfoldings):
        target = khatri_rao(small[:mode] + small[mode + 1 :]).conj() @ unfolding
        inside = small[mode] @ narrow[mode]
        matrix = hadamard(grams, (mode,))
        factors.append(numpy_steps.solve(matrix, target, inside, np.finfo(float).eps))
    # A component that is only rounding error in one mode comes out huge in all the others.
    return factors if component_squares(factors) <= _MOST_CANCELLATION * inner(core, core) else None


def gevd_factors(
    core: Array, rank: int, rng: np.random.Generator, variant: int = 0
) -> RowList | None:
    """Factors of a small tensor. Variants above 0 take other pairs of slices, at random."""
    groups = _three_groups(core.shape, rank, variant)
    if groups is None:
        return None
    sizes = [math.prod(core.shape[mode] for mode in group) for group in groups]
    modes = [mode for group in groups for mode in group]
    cube = core.transpose(modes).reshape(sizes)
    try:
        first = _first_factor(cube, rank, rng if variant else None)
        rest = np.linalg.pinv(first.T) @ cube.reshape(sizes[0], -1)
    except np.linalg.LinAlgError:
        return None
    shape = [core.shape[mode] for mode in modes]
    parts = _rank_one(first, shape[: len(groups[0])]) + _rank_one(rest, shape[len(groups[0]) :])
    # Data of a lower rank make the problem singular, and the components huge and cancelling.
    if not component_squares(parts) <= _MOST_CANCELLATION * inner(core, core):
        return None
    return [parts[modes.index(mode)] for mode in range(core.ndim)]


def _three_groups(shape: Shape, rank: int, variant: int) -> tuple[Modes, Modes, Modes] | None:
    """Two groups of at least `rank` entries, and one with at least two slices."""
    modes = sorted((mode for mode, size in enumerate(shape) if size > 1), key=lambda m: shape[m])
    if len(modes) < 3 or rank < 2:
        return None
    for turn in (variant % len(modes), 0):
        slices = (modes[turn], *(mode for mode, size in enumerate(shape) if size == 1))
        sides: tuple[list[int], list[int]] = ([], [])
        for mode in reversed(modes[:turn] + modes[turn + 1 :]):
            min(sides, key=lambda side: math.prod(shape[m] for m in side)).append(mode)
        if all(math.prod(shape[mode] for mode in side) >= rank for side in sides):
            return tuple(sides[0]), tuple(sides[1]), slices
    return None


def _first_factor(cube: Array, rank: int, rng: np.random.Generator | None) -> Array:
    left, right, depth = (
        leading_rows(np.moveaxis(cube, axis, -1).reshape(-1, cube.shape[axis]), rank)
        for axis in range(3)
    )
    if rng is not None:
        depth[1] = random_rows(rng, (len(depth) - 1,), cube.dtype) @ depth[1:]
    strong, weak = (left.conj() @ (cube @ mix.conj()) @ right.conj().T for mix in depth[:2])
    values, vectors = np.linalg.eig(weak @ np.linalg.pinv(strong))
    if cube.dtype.kind != "c":
        # Noise can merge two real eigenvectors into a complex pair that spans the same plane.
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    return vectors.T @ left


def _rank_one(rows: Array, shape: list[int]) -> RowList:
    """Approximate each row, seen as a tensor of this shape, by one outer product."""
    factors = []
    for size in shape[:-1]:
        matrices = rows.reshape(len(rows), size, -1)
        vectors = np.linalg.eigh(matrices @ matrices.conj().swapaxes(1, 2))[1][:, :, -1]
        rows = (vectors.conj()[:, None, :] @ matrices)[:, 0]
        factors.append(np.ascontiguousarray(vectors))
    return [*factors, rows]
