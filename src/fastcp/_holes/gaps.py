"""Patterns of holes that leave a model undetermined, whatever the values are."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._inputs.naming import UNLABELLED, Names
from .._utils.types import Array, Rows
from .._utils.warnings import DataWarning, warn
from .findings import SeparateGroups, ThinSlices

# Groups are traced for this many steps. A chain of overlaps that is longer counts as connected.
_MAX_STEPS = 30


def warn_of_empty_slices(
    data: Data, consequence: str, modes: Sequence[int], names: Names = UNLABELLED
) -> None:
    if not data.masked:
        return
    places = [
        names.slices(mode, data.empty[mode])
        for mode in modes
        if len(data.empty[mode]) and not names.has_been_told(mode)
    ]
    if places:
        warn(f"nothing is observed in {', or in '.join(places)}: {consequence}", DataWarning)


def warn_of_gaps(data: Data, modes: Sequence[int], names: Names = UNLABELLED) -> None:
    """Warn of empty slices, and of groups of entries that nothing ties together, in these modes."""
    warn_of_empty_slices(data, "no data determine the loadings there, so ignore them", modes, names)
    if data.masked and data.norm and (groups := separate_groups(data, modes)):
        warn(groups.describe(names), DataWarning, topic=SeparateGroups)


def separate_groups(data: Data, modes: Sequence[int]) -> SeparateGroups | None:
    """Groups of entries that have no index in common, if there are any."""
    # One of two separate groups has at most half of the other mode's indices.
    thin = [m for m in modes if ((data.coverage[m] > 0) & (data.coverage[m] < 0.5 + 1e-9)).any()]
    for first, second in combinations(thin, 2):
        ones = [np.ones((1, size)) for size in data.shape]
        start = data.coverage[first].argmax(0, keepdims=True)
        (apart,) = unreached(data, ones, first, second, start, (0.5, 0.5))
        indices = np.flatnonzero(apart & (data.coverage[first] > 0))
        if len(indices):
            return SeparateGroups(first, indices, second)
    return None


def unreached(
    data: Data, weights: Rows, first: int, second: int, starts: Array, floors: Sequence[Any]
) -> Array:
    """For each component, flags of the indices of mode `first` that no chain links to its start.

    A chain alternates between the modes `first` and `second`, through observed entries. An entry
    weighs as much as the product of the `weights` there. An index is reached if the entries that
    lead to it weigh more than its floor: `floors` has those of the two modes.
    """
    ones = [np.ones((1, size), data.dtype) for size in data.shape]
    reached = np.arange(data.shape[first]) == starts[:, None]

    def neighbours(flags: Array, mode: int, other: int, floor: Any) -> Array:
        rows = [
            np.asarray(x * flags if m == mode else x, data.dtype) for m, x in enumerate(weights)
        ]
        return data.model_products(ones, rows)[other].real * weights[other] > floor

    for _ in range(_MAX_STEPS):
        before = reached
        between = neighbours(before, first, second, floors[1])
        reached = before | neighbours(between, second, first, floors[0])
        if (reached == before).all() or (reached == (data.coverage[first] > 0)).all():
            return ~reached
    return np.zeros_like(reached)


def thin_slices(data: Data, rank: int, modes: Sequence[int]) -> list[ThinSlices]:
    """The slices that holes have left with fewer entries than they have loadings, by mode."""
    if not data.masked:
        return []
    found = []
    for mode in modes:
        counts = data.counts[mode]
        n_needed = min(rank, data.size // len(counts))
        indices = np.flatnonzero((counts > 0) & (counts < n_needed))
        if len(indices):
            found.append(ThinSlices(mode, indices))
    return found
