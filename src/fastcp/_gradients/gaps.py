"""Patterns of holes that leave a model undetermined, whatever the values are."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .._utils.types import Array
from .._utils.validate import format_first
from .._utils.warnings import DataWarning, warn
from .data import Data

# Groups are traced for this many steps. A chain of overlaps that is longer counts as connected.
_MOST_STEPS = 30


def warn_of_empty_slices(data: Data, consequence: str, modes: Sequence[int]) -> None:
    for mode in modes if data.masked else ():
        if indices := data.empty[mode].tolist():
            where = f"mode {mode} at index {format_first(indices, 10)}"
            warn(f"nothing is observed in {where}: {consequence}", DataWarning)


def warn_of_gaps(data: Data, modes: Sequence[int]) -> None:
    """Of empty slices, and of groups of entries that nothing ties together, in the free modes."""
    warn_of_empty_slices(data, "no data determine the loadings there", modes)
    if not (data.masked and data.norm):
        return
    # One of two separate groups has at most half of the other mode's indices.
    thin = [m for m in modes if ((data.coverage[m] > 0) & (data.coverage[m] < 0.5 + 1e-9)).any()]
    for first, second in combinations(thin, 2):
        if len(apart := _unreached(data, first, second)):
            warn(
                f"index {format_first(apart.tolist(), 5)} of mode {first} and the other indices "
                f"have no observed index of mode {second} in common, so the data do not tell how "
                "large one group's loadings are beside the other's: fit the groups separately",
                DataWarning,
            )
            return


def _unreached(data: Data, first: int, second: int) -> Array:
    """The indices of `first` that no chain of observed entries links to its best covered one."""
    ones = [np.ones((1, size), data.dtype) for size in data.shape]
    present = data.coverage[first] > 0
    reached = np.arange(len(present)) == data.coverage[first].argmax()

    def neighbours(flags: Array, mode: int, other: int) -> Array:
        rows = [*ones[:mode], flags[None].astype(data.dtype), *ones[mode + 1 :]]
        return data.model_products(ones, rows)[other][0].real > 0.5

    for _ in range(_MOST_STEPS):
        before, reached = reached, neighbours(neighbours(reached, first, second), second, first)
        if (reached == present).all() or (reached == before).all():
            return np.flatnonzero(present & ~reached)
    return np.empty(0, int)


def warn_of_thin_slices(data: Data, rank: int, modes: Sequence[int], prefix: str = "") -> None:
    """Of slices that holes have left with fewer entries than they have loadings."""
    for mode in modes if data.masked else ():
        counts = data.counts[mode]
        thin = np.flatnonzero((counts > 0) & (counts < min(rank, data.size // len(counts))))
        if len(thin):
            warn(
                f"{prefix}mode {mode} has fewer observed entries than the rank at index "
                f"{format_first(thin.tolist(), 10)}, so the data do not determine the loadings "
                'there: try ridge="auto", or leave those slices out',
                DataWarning,
            )
