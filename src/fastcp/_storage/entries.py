"""A list of entries as a job sees it, with its modes in groups.

Entries often share their indices in neighbouring modes. Such modes form a group, which acts as one
mode whose indices are the combinations that occur. With two groups the list is the sparse form of
the matrix that the paper's split gives.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._inputs.sparse_tensor import SparseTensor
from .._utils.algebra import double_type, times_power_of_two
from .._utils.types import Array, Modes, Shape
from .block import Projection
from .reading import Reading


class Group(NamedTuple):
    """A run of neighbouring modes that acts as one mode."""

    modes: Modes
    # For each entry, its column in `combinations`, or its coordinate if there is a single mode.
    index: Array  # type: ignore[assignment]
    # The distinct index tuples that occur, with a row for each mode. None for a single mode.
    combinations: Array | None = None


class Entries(NamedTuple):
    """The listed entries of a sparse tensor or of one of its chunks: the sparse `Block`."""

    # A row for each mode and a column for each entry, counted from the start of `ranges`.
    coordinates: Array
    # The values are in double precision, whatever type they are stored in.
    values: Array
    weights: Array | None
    groups: Sequence[Group]
    # For each mode, the indices of the whole tensor that the list spans.
    ranges: Mapping[int, slice]
    policy: str
    # The cache of `ListKernel.bands` by mode, or None if the list serves only one pass.
    bands: dict[int, Any] | None = None

    @property
    def shape(self) -> Shape:
        return tuple(cut.stop - cut.start for cut in self.ranges.values())

    def cut(self, factors: Sequence[Array]) -> list[Array]:
        """The parts of the factors that the list spans."""
        parts = []
        for factor, span in zip(factors, self.ranges.values(), strict=True):
            is_whole = span.stop - span.start == factor.shape[1]
            parts.append(factor if is_whole else factor[:, span])
        return parts


class ListJob(NamedTuple):
    """One pass over a sparse tensor: a function of a list, whose results add up over the lists.

    `compute` must pickle, to be sent to Dask's workers.
    """

    compute: Callable[[Entries], list[Projection]]


def entries_of(
    tensor: SparseTensor,
    ranges: Mapping[int, slice],
    reading: Reading,
    groups: Any = None,
    weights: Array | None = None,
) -> Entries:
    """A sparse tensor's entries, as `reading` says. Without `groups`, each mode is its own."""
    coordinates = tensor.indices.T
    values = np.asarray(tensor.values, double_type(reading.dtype))
    if reading.transform is not None:
        values = reading.transform(values)
    if reading.exponent:
        values = times_power_of_two(values, reading.exponent)
    groups = groups or [Group((mode,), row) for mode, row in enumerate(coordinates)]
    if reading.part is not None:
        kept = reading.part.flags(reading.part.folds.of_list(ranges, coordinates))
        coordinates = coordinates.compress(kept, axis=1)
        values = values[kept]
        groups = [group._replace(index=group.index[kept]) for group in groups]
        weights = None if weights is None else weights[kept]
    if reading.slice_weights is not None:
        mode, by_slice = reading.slice_weights
        by_entry = by_slice[ranges[mode]][coordinates[mode]]
        weights = by_entry * (1.0 if weights is None else weights)
    return Entries(coordinates, values, weights, groups, ranges, reading.policy)


def grouped(tensor: SparseTensor) -> list[Group]:
    """The groups of modes that make a sweep cheapest. They are cached on the tensor."""
    if "_groups" not in vars(tensor):
        coordinates = tensor.indices.T
        edges = _best_edges(coordinates, tensor.shape)
        spans = (tuple(range(*span)) for span in pairwise(edges))
        vars(tensor)["_groups"] = [_group(coordinates, tensor.shape, modes) for modes in spans]
    groups: list[Group] = vars(tensor)["_groups"]
    return groups


def _best_edges(coordinates: Array, shape: Shape) -> list[int]:
    """The boundaries of the groups, from 0 to N: group k has the modes edges[k]:edges[k + 1].

    Starting from single modes, neighbouring groups are merged greedily while that lowers the cost
    of a sweep, until two are left. A group must have few combinations beside the list's length.
    """
    n_entries = coordinates.shape[1]
    max_combinations = max(n_entries // 16, min(n_entries // 3, 2**15))
    # n_prefixes[k] counts the distinct index tuples of the first k modes. The list is sorted, so a
    # new tuple starts wherever an entry differs from the one before it.
    n_prefixes = [1]
    differs = np.zeros(max(n_entries - 1, 0), bool)
    for row in coordinates:
        differs |= row[1:] != row[:-1]
        n_prefixes.append(1 + int(np.count_nonzero(differs)))

    def cost(edges: list[int]) -> float:
        n_groups = len(edges) - 1
        total = float(n_entries * n_groups**2)
        for start, stop in pairwise(edges):
            n_modes = stop - start
            if n_modes == 1:
                continue
            # The count is exact for the first group, and an upper bound for the others.
            n_combinations = n_prefixes[stop] if start == 0 else math.prod(shape[start:stop])
            if n_combinations > max_combinations:
                return math.inf
            total += n_combinations * (n_modes + 1) ** 2
        return total

    edges = list(range(len(shape) + 1))
    while len(edges) > 3:
        candidates = [edges[:k] + edges[k + 1 :] for k in range(1, len(edges) - 1)]
        merged = min(candidates, key=cost)
        if cost(merged) >= cost(edges):
            break
        edges = merged
    return edges


def _group(coordinates: Array, shape: Shape, modes: Modes) -> Group:
    """The `Group` of these neighbouring modes, for a sorted list."""
    rows = coordinates[modes[0] : modes[-1] + 1]
    if len(modes) == 1:
        return Group(modes, rows[0])
    if modes[0] == 0:
        # Equal combinations of the leading modes are adjacent in a sorted list.
        is_new = np.ones(rows.shape[1], bool)
        is_new[1:] = (rows[:, 1:] != rows[:, :-1]).any(axis=0)
        index = np.cumsum(is_new, dtype=rows.dtype) - 1
        return Group(modes, index, rows.compress(is_new, axis=1))
    # For later modes, the combinations that occur are flagged in a table of all possible ones.
    sizes = [shape[mode] for mode in modes]
    flat_indices = np.zeros(rows.shape[1], rows.dtype)
    for row, size in zip(rows, sizes, strict=True):
        flat_indices *= size
        flat_indices += row
    occurs = np.zeros(math.prod(sizes), bool)
    occurs[flat_indices] = True
    combinations = np.array(np.unravel_index(np.flatnonzero(occurs), sizes), rows.dtype)
    columns = np.cumsum(occurs, dtype=rows.dtype) - 1
    return Group(modes, columns[flat_indices], combinations)
