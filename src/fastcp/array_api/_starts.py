"""The factors from which the sweeps start. Each is B × R × I."""

from collections.abc import Sequence

import numpy as np
from array_api_compat import array_namespace, device

from ._algebra import balanced, largest_magnitude, nonzero, row_norms, unit_rows
from ._algorithm import Array, transpose
from ._libraries import compiled
from ._problem import Problem
from ._updates import Update, least_squares

_ORTHOGONAL_SWEEPS = 3
# Without a share of the random start, a component could be exactly orthogonal to the data, as it
# is if their rank is lower in one mode than in the others. No update would then move it.
_RANDOM_SHARE = 0.01


def random_start(Y: Array, rank: int, rng: np.random.Generator, nonneg: bool) -> list[Array]:
    """Drawn on the host and alike for all libraries, since the standard has no random numbers."""
    xp = array_namespace(Y)
    size, *shape = Y.shape
    A = []
    for length in shape:
        dimensions = (size, rank, length)
        if nonneg:
            values = rng.uniform(0.1, 1, dimensions)
        elif xp.isdtype(Y.dtype, "complex floating"):
            values = rng.normal(size=dimensions) + 1j * rng.normal(size=dimensions)
        else:
            values = rng.normal(size=dimensions)
        A.append(unit_rows(xp.asarray(values, dtype=Y.dtype, device=device(Y))))
    return A


def orthogonalised(problem: Problem, start: Sequence[Array]) -> list[Array]:
    """A random start, turned towards the leading components of the data.

    From a random start, ALS often spends two components on one of the data's, and stalls. A few
    sweeps that end with orthogonal factors keep the components apart (Sharan and Valiant,
    arXiv:1703.01804). Unlike singular vectors, they need no unfolding but that of Algorithm 2.
    """
    A = list(start)
    for _ in range(_ORTHOGONAL_SWEEPS):
        A = _plain_sweep(problem, A, least_squares)
        A = [
            unit_rows(_spread(factor) + _RANDOM_SHARE * random)
            for factor, random in zip(A, start, strict=True)
        ]
    return A


def ready_for_ridge(problem: Problem, start: Sequence[Array], update: Update) -> list[Array]:
    """A ridge would shrink a start that fits nothing yet to zero, and no update leaves zero."""
    return balanced(_plain_sweep(problem, start, update))


def _plain_sweep(problem: Problem, A: Sequence[Array], update: Update) -> list[Array]:
    """A sweep without the ridge."""
    plain = problem._replace(ridge=0 * problem.ridge)
    return compiled(Problem.sweep, problem.Y, "update")(plain, A, update)


def _spread(factor: Array) -> Array:
    """Rows of length 1, which are orthogonal if the mode is long enough for that."""
    xp = array_namespace(factor)
    rank, length = factor.shape[-2:]
    if rank > length:
        return unit_rows(factor)
    return transpose(xp.linalg.qr(transpose(factor)).Q)


def rescaled(factor: Array) -> Array:
    """A given factor in a safe range. The first update restores the scale of the model."""
    xp = array_namespace(factor)
    factor = factor / nonzero(largest_magnitude(factor))
    return factor / nonzero(xp.max(row_norms(factor), axis=-2, keepdims=True))
