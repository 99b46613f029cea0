"""Patterns of holes that leave a model undetermined, whatever the observed values are.

These are empty slices, slices with fewer entries than the rank, and disconnected groups of indices.
"""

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

# The most steps of the breadth-first search. A graph that needs more is taken to be connected.
_MAX_STEPS = 30


def warn_of_empty_slices(
    data: Data, consequence: str, modes: Sequence[int], names: Names = UNLABELLED
) -> None:
    """Warn of slices with no observed entry, in a message that ends with the `consequence`."""
    if not data.masked:
        return
    descriptions = []
    for mode in modes:
        if len(data.empty[mode]) and not names.was_already_reported(mode):
            descriptions.append(names.slices(mode, data.empty[mode]))
    if descriptions:
        warn(f"nothing is observed in {', or in '.join(descriptions)}: {consequence}", DataWarning)


def warn_of_gaps(data: Data, modes: Sequence[int], names: Names = UNLABELLED) -> None:
    """Warn of empty slices, and of disconnected groups of indices, in these modes."""
    warn_of_empty_slices(data, "no data determine the loadings there, so ignore them", modes, names)
    if not data.masked or not data.norm:
        return
    groups = separate_groups(data, modes)
    if groups is not None:
        warn(groups.describe(names), DataWarning, topic=SeparateGroups)


def separate_groups(data: Data, modes: Sequence[int]) -> SeparateGroups | None:
    """Return a group of indices that no observed entry links to the rest of its mode, or None."""
    # Of two separate groups, one is observed at no more than half of the other mode's indices. Only
    # modes in which some slice is at most half observed therefore need the search.
    candidate_modes = []
    for mode in modes:
        coverage = data.coverage[mode]
        if ((coverage > 0) & (coverage < 0.5 + 1e-9)).any():
            candidate_modes.append(mode)
    for first, second in combinations(candidate_modes, 2):
        # With weights of 1 the search counts entries, so a threshold of 0.5 asks for at least one.
        ones = [np.ones((1, size)) for size in data.shape]
        source = data.coverage[first].argmax(0, keepdims=True)
        (is_unreachable,) = unreachable_indices(data, ones, first, second, source, (0.5, 0.5))
        indices = np.flatnonzero(is_unreachable & (data.coverage[first] > 0))
        if len(indices):
            return SeparateGroups(first, indices, second)
    return None


def unreachable_indices(
    data: Data, weights: Rows, first: int, second: int, sources: Array, thresholds: Sequence[Any]
) -> Array:
    """Search the bipartite graph of the indices of the modes `first` and `second`, breadth first.

    n searches run at once. `weights` has an n × I matrix for each mode, and an observed entry
    weighs the product of the weights at its indices. Search r begins at index `sources[r]` of mode
    `first`. An index is reached if the entries that it shares with the reached indices of the other
    mode together weigh more than its threshold. `thresholds` has those of `first` and of `second`,
    each a number or an n × I array.

    Returns an n × I Boolean mask of the indices of mode `first` that are not reached.
    """
    ones = [np.ones((1, size), data.dtype) for size in data.shape]

    def neighbours(is_reached: Array, mode: int, other: int, threshold: Any) -> Array:
        """Return a mask of the indices of mode `other` that the reached ones of `mode` lead to."""
        factors = list(weights)
        factors[mode] = weights[mode] * is_reached
        factors = [np.asarray(factor, data.dtype) for factor in factors]
        # `model_products` is the MTTKRP, with `factors`, of a model that is set to zero in the
        # holes. For a model of ones, that is the MTTKRP of the mask.
        sums = data.model_products(ones, factors)[other].real
        return sums * weights[other] > threshold

    reached = np.arange(data.shape[first]) == sources[:, None]
    for _ in range(_MAX_STEPS):
        before = reached
        reached_in_second = neighbours(before, first, second, thresholds[1])
        reached = before | neighbours(reached_in_second, second, first, thresholds[0])
        if (reached == before).all() or (reached == (data.coverage[first] > 0)).all():
            return ~reached
    return np.zeros_like(reached)


def thin_slices(data: Data, rank: int, modes: Sequence[int]) -> list[ThinSlices]:
    """Return, by mode, the non-empty slices that have fewer observed entries than the rank."""
    if not data.masked:
        return []
    found = []
    for mode in modes:
        counts = data.counts[mode]
        # A complete slice is not reported, even if it is smaller than the rank.
        n_needed = min(rank, data.size // len(counts))
        indices = np.flatnonzero((counts > 0) & (counts < n_needed))
        if len(indices):
            found.append(ThinSlices(mode, indices))
    return found
