"""Whether the components of a fit come back when it is refitted to halves of the samples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._utils.algebra import unit_factors
from .._utils.types import Array, Shape
from .rank_report import RankRow
from .similarity import match_components

N_SPLITS = 3
# Below this congruence between the halves, a component is not the same one in both.
LOST = 0.5
# Such a component rests on one sample if that has this share of its squared scores.
_ONE_SAMPLE = 0.6


def can_replicate(shape: Shape, n_samples: int, rank: int) -> bool:
    """The components of a matrix are not unique, and a half needs a sample for each."""
    return sum(size > 1 for size in shape) > 2 and n_samples >= max(2 * rank, 4)


def random_halves(samples: Array, n_splits: int, rng: np.random.Generator) -> Iterator[Array]:
    for _ in range(n_splits):
        yield from map(np.sort, np.array_split(rng.permutation(samples), 2))


def congruences(reference: Any, first: Any, second: Any, mode: int) -> Array:
    """For each component of the reference, the congruence of the halves in all modes but one."""
    between = match_components(first, second, skip_mode=mode).congruences.prod(axis=1)
    return between[match_components(reference, first, skip_mode=mode).order]


def with_halves(row: RankRow, halves: Sequence[Any], mode: int) -> RankRow:
    """The halves come in pairs."""
    fit = row.fit
    pairs = zip(halves[::2], halves[1::2], strict=True)
    found = np.median([congruences(fit, *pair, mode) for pair in pairs], axis=0)
    shares = np.abs(unit_factors([fit.factors[mode]], np.dtype(complex))[0][0]) ** 2
    lone = np.flatnonzero((found < LOST) & (shares.max(axis=1) > _ONE_SAMPLE))
    sample = int(shares[lone[0]].argmax()) if len(lone) else None
    row.replication, row.lone_sample, row._mode = float(found.min()), sample, mode
    return row
