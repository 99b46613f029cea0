"""The factors from which the sweeps start. Each is B × R × I, with rows of length 1 at most."""

from collections.abc import Sequence

import numpy as np
from array_api_compat import array_namespace, device

from ._algebra import largest_magnitude, nonzero, row_norms, unit_rows
from ._algorithm import Array, sweep
from ._problem import Problem

_ORTHOGONAL_SWEEPS = 3
# Without a share of the random start, a component could be exactly orthogonal to the data, as it
# is if their rank is lower in one mode than in the others. No update would then move it.
_RANDOM_SHARE = 0.01


def random_start(Y: Array, rank: int, rng: np.random.Generator, nonneg: bool) -> list[Array]:
    """Drawn on the host, since the standard has no random numbers. So all libraries get one start."""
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

    From a random start, ALS often spends two components on one of the data's, and stalls. These
    sweeps keep the components apart (Sharan and Valiant, arXiv:1703.01804). Unlike singular
    vectors, they need no unfolding but that of Algorithm 2.
    """
    xp = array_namespace(problem.Y)
    unit = nonzero(problem.norm)
    conjugates = [xp.conj(factor) for factor in start]
    for _ in range(_ORTHOGONAL_SWEEPS):
        for n, G in sweep(problem.Y, conjugates):
            conjugates[n] = xp.conj(unit_rows(_spread(G / unit) + _RANDOM_SHARE * start[n]))
    return [xp.conj(factor) for factor in conjugates]


def _spread(factor: Array) -> Array:
    """Rows of length 1, which are orthogonal if the mode is long enough for that."""
    xp = array_namespace(factor)
    rank, length = factor.shape[-2:]
    if rank > length:
        return unit_rows(factor)
    return xp.linalg.qr(factor.mT).Q.mT


def rescaled(factor: Array) -> Array:
    """A given factor in a safe range. The first update restores the scale of the model."""
    xp = array_namespace(factor)
    factor = factor / nonzero(largest_magnitude(factor))
    return factor / nonzero(xp.max(row_norms(factor), axis=-2, keepdims=True))
