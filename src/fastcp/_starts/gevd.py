"""The algebraic start, from a generalised eigenvalue problem (Leurgans, Ross and Abel, 1993).

Two slices of a third-order model are A D₁ Bᵀ and A D₂ Bᵀ with diagonal D₁ and D₂. The eigenvectors
of one slice times the pseudo-inverse of the other are therefore the columns of A. The modes of a
tensor of higher order are merged into three groups. The result is exact for data that have exactly
the given rank.
"""

from __future__ import annotations

import math

import numpy as np

from .._kernels.updates import numpy_steps
from .._utils.algebra import component_squares, gram, hadamard, inner, khatri_rao
from .._utils.types import Array, Modes, RowList, Shape
from .subspaces import Subspaces, leading_rows, random_rows

# A start is rejected if its components' squared norms add up to over this multiple of the data's.
_MAX_SIZE = 1e4


def gevd_start(
    subspaces: Subspaces, rank: int, rng: np.random.Generator, variant: int = 0
) -> RowList | None:
    """Factors of the whole tensor, from `gevd_factors` of its core. None if the method fails."""
    bases = subspaces.narrow
    unfoldings = subspaces.unfoldings
    core = (unfoldings[-1] @ bases[-1].conj().T).reshape([len(basis) for basis in bases])
    core_factors = gevd_factors(core, rank, rng, variant)
    if core_factors is None:
        return None

    # One least-squares update for each mode recovers the part of its factor outside the basis.
    grams = [gram(factor) for factor in core_factors]
    factors = []
    for mode, unfolding in enumerate(unfoldings):
        rhs = khatri_rao(core_factors[:mode] + core_factors[mode + 1 :]).conj() @ unfolding
        expanded = core_factors[mode] @ bases[mode]
        matrix = hadamard(grams, (mode,))
        factors.append(numpy_steps.solve(matrix, rhs, expanded, np.finfo(float).eps))
    # A component that is only rounding error in one mode comes out huge in all the others.
    return factors if _has_plausible_size(factors, core) else None


def gevd_factors(
    core: Array, rank: int, rng: np.random.Generator, variant: int = 0
) -> RowList | None:
    """Factors of a small dense tensor, or None if its shape or its values do not suit the rank.

    Variant 0 is deterministic. The others may slice another mode, and combine slices at random.
    """
    groups = _three_groups(core.shape, rank, variant)
    if groups is None:
        return None
    sizes = [math.prod(core.shape[mode] for mode in group) for group in groups]
    modes = [mode for group in groups for mode in group]
    cube = core.transpose(modes).reshape(sizes)
    try:
        first = _first_factor(cube, rank, rng if variant else None)
        # Each row is one component's outer product over the second and third groups.
        rest = np.linalg.pinv(first.T) @ cube.reshape(sizes[0], -1)
    except np.linalg.LinAlgError:
        return None
    shape = [core.shape[mode] for mode in modes]
    n_first = len(groups[0])
    factors = _rank_one_factors(first, shape[:n_first]) + _rank_one_factors(rest, shape[n_first:])
    # Data of a lower rank make the eigenproblem singular, and the components huge and cancelling.
    if not _has_plausible_size(factors, core):
        return None
    return [factors[modes.index(mode)] for mode in range(core.ndim)]


def _has_plausible_size(factors: RowList, core: Array) -> bool:
    return component_squares(factors) <= _MAX_SIZE * inner(core, core)


def _three_groups(shape: Shape, rank: int, variant: int) -> tuple[Modes, Modes, Modes] | None:
    """The modes of the rows, of the columns and of the slices, or None if no grouping is found.

    There must be at least `rank` rows, `rank` columns and two slices.
    """

    def n_entries(group: list[int]) -> int:
        return math.prod(shape[mode] for mode in group)

    singletons = [mode for mode, size in enumerate(shape) if size == 1]
    modes = sorted((mode for mode, size in enumerate(shape) if size > 1), key=lambda m: shape[m])
    if len(modes) < 3 or rank < 2:
        return None
    # The variant chooses the mode that is sliced. If that fails, the shortest mode is tried.
    for sliced in (modes[variant % len(modes)], modes[0]):
        rows: list[int] = []
        columns: list[int] = []
        # Each other mode, longest first, joins the group that is smaller so far.
        for mode in reversed(modes):
            if mode != sliced:
                min(rows, columns, key=n_entries).append(mode)
        if n_entries(rows) >= rank and n_entries(columns) >= rank:
            return tuple(rows), tuple(columns), (sliced, *singletons)
    return None


def _first_factor(cube: Array, rank: int, rng: np.random.Generator | None) -> Array:
    """The R × I factor of the first mode of a third-order tensor.

    The two slices are combinations of the tensor's own, by the two leading singular vectors of its
    third mode. With `rng`, the second is a random combination of all those vectors but the first.
    """
    row_basis, column_basis, slice_basis = (
        leading_rows(np.moveaxis(cube, axis, -1).reshape(-1, cube.shape[axis]), rank)
        for axis in range(3)
    )
    if rng is not None:
        slice_basis[1] = random_rows(rng, (len(slice_basis) - 1,), cube.dtype) @ slice_basis[1:]
    first_slice, second_slice = (
        row_basis.conj() @ (cube @ weights.conj()) @ column_basis.conj().T
        for weights in slice_basis[:2]
    )
    values, vectors = np.linalg.eig(second_slice @ np.linalg.pinv(first_slice))
    if cube.dtype.kind != "c":
        # Noise can merge two real eigenvectors into a complex pair. Its real and imaginary parts
        # span the same plane.
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    return vectors.T @ row_basis


def _rank_one_factors(rows: Array, shape: list[int]) -> RowList:
    """Factors whose component r approximates row r, reshaped to `shape`, by one outer product."""
    factors = []
    for size in shape[:-1]:
        # Split off one mode by the leading left singular vector of each row's unfolding.
        matrices = rows.reshape(len(rows), size, -1)
        vectors = np.linalg.eigh(matrices @ matrices.conj().swapaxes(1, 2))[1][:, :, -1]
        rows = (vectors.conj()[:, None, :] @ matrices)[:, 0]
        factors.append(np.ascontiguousarray(vectors))
    return [*factors, rows]
