"""Patterns of holes that leave a model undetermined, whatever the values are."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._utils.types import Array, Rows
from .._utils.validate import format_first
from .._utils.warnings import DataWarning, as_given, is_repeated, warn

# Groups are traced for this many steps. A chain of overlaps that is longer counts as connected.
_MOST_STEPS = 30


def warn_of_empty_slices(data: Data, consequence: str, modes: Sequence[int]) -> None:
    for mode in modes if data.masked else ():
        if not is_repeated(mode) and (indices := as_given(mode, data.empty[mode].tolist())):
            where = f"mode {mode} at index {format_first(indices, 10)}"
            warn(f"nothing is observed in {where}: {consequence}", DataWarning)


def warn_of_gaps(data: Data, modes: Sequence[int]) -> None:
    """Of empty slices, and of groups of entries that nothing ties together, in the free modes."""
    warn_of_empty_slices(data, "no data determine the loadings there", modes)
    if data.masked and data.norm and (groups := separate_groups(data, modes)):
        warn(groups, DataWarning)


def separate_groups(data: Data, modes: Sequence[int]) -> str | None:
    """Describes groups of entries that have no index in common, if there are any."""
    # One of two separate groups has at most half of the other mode's indices.
    thin = [m for m in modes if ((data.coverage[m] > 0) & (data.coverage[m] < 0.5 + 1e-9)).any()]
    for first, second in combinations(thin, 2):
        ones, start = (
            [np.ones((1, size)) for size in data.shape],
            data.coverage[first].argmax(0, keepdims=True),
        )
        (apart,) = unreached(data, ones, first, second, start, (0.5, 0.5))
        if indices := as_given(first, np.flatnonzero(apart & (data.coverage[first] > 0)).tolist()):
            return (
                f"index {format_first(indices, 5)} of mode {first} and the other indices "
                f"have no observed index of mode {second} in common, so the data do not tell how "
                "large one group's loadings are beside the other's: fit the groups separately"
            )
    return None


def unreached(
    data: Data, weights: Rows, first: int, second: int, starts: Array, floors: Sequence[Any]
) -> Array:
    """For each component, flags of the indices of `first` that no chain links to its start.

    An entry weighs as much as the product of the `weights` there. The observed entries that lead
    to an index must weigh more than its floor, of which there are some for each of the two modes.
    """
    ones = [np.ones((1, size), data.dtype) for size in data.shape]
    reached = np.arange(data.shape[first]) == starts[:, None]

    def neighbours(flags: Array, mode: int, other: int, floor: Any) -> Array:
        rows = [
            np.asarray(x * flags if m == mode else x, data.dtype) for m, x in enumerate(weights)
        ]
        return data.model_products(ones, rows)[other].real * weights[other] > floor

    for _ in range(_MOST_STEPS):
        between = neighbours(reached, first, second, floors[1])
        before, reached = reached, reached | neighbours(between, second, first, floors[0])
        if (reached == before).all() or (reached == (data.coverage[first] > 0)).all():
            return ~reached
    return np.zeros_like(reached)


def warn_of_thin_slices(data: Data, rank: int, modes: Sequence[int], prefix: str = "") -> None:
    """Of slices that holes have left with fewer entries than they have loadings."""
    for mode in modes if data.masked else ():
        counts = data.counts[mode]
        thin = np.flatnonzero((counts > 0) & (counts < min(rank, data.size // len(counts))))
        if len(thin) and not is_repeated(mode):
            warn(
                f"{prefix}mode {mode} has fewer observed entries than the rank at index "
                f"{format_first(as_given(mode, thin.tolist()), 10)}, so the data do not "
                'determine the loadings there: try ridge="auto", or leave those slices out',
                DataWarning,
            )
