"""Warns if a block that repeats a mode is not symmetric in those axes, as its model must be."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from .._inputs.sparse_tensor import SparseTensor
from .._inputs.views import read_whole, take
from .._utils.types import Array
from .._utils.warnings import DataWarning, warn
from .blocks import Block, Blocks, block_name

# The fraction of a block's sum of squares that may be antisymmetric. Independent noise with a third
# of the signal's norm gives this much.
_MAX_ANTISYMMETRIC_FRACTION = 0.05
# A larger dense block is judged by a box of about this many entries at its centre.
_MAX_ENTRIES = 2**20


def warn_of_asymmetry(blocks: Blocks) -> None:
    """Warn of each block that is far from symmetric, and name its worst pair of axes."""
    for block in blocks.parts:
        fractions = {pair: _antisymmetric_fraction(block, *pair) for pair in _axis_pairs(block)}
        worst = max(fractions.values(), default=0.0)
        if worst <= _MAX_ANTISYMMETRIC_FRACTION:
            continue
        first, second = max(fractions, key=lambda pair: fractions[pair])
        warn(
            f"{block_name(block.key)} is not symmetric in axes {first} and {second}, which are "
            f"both named {blocks.names[block.modes[first]]!r}: {worst:.0%} of its "
            "sum of squares is antisymmetric, and no symmetric model can fit that. Give the axes "
            "different names, or average the block with its transpose",
            DataWarning,
        )


def _axis_pairs(block: Block) -> list[tuple[int, int]]:
    """Return the pairs of successive axes of one mode, whose swaps generate all the symmetries."""
    pairs: list[tuple[int, int]] = []
    for mode in dict.fromkeys(block.modes):
        pairs += pairwise(axis for axis, axis_mode in enumerate(block.modes) if axis_mode == mode)
    return pairs


def _antisymmetric_fraction(block: Block, first: int, second: int) -> float:
    """Return ‖(Y − Yᵀ)/2‖² / ‖Y‖², where Yᵀ is the block Y with these two axes swapped.

    The sums are over the observed entries whose mirror image is observed too.
    """
    values = block.values
    lengths = values.shape
    mode_indices = []
    for index_map, length in zip(block.index_maps, lengths, strict=True):
        mode_indices.append(np.arange(length) if index_map is None else index_map)
    # The slices to compare along each axis. The two axes keep their common labels, in one order.
    selections = [np.arange(length) for length in lengths]
    _, selections[first], selections[second] = np.intersect1d(
        mode_indices[first], mode_indices[second], return_indices=True
    )
    is_sparse = isinstance(values, SparseTensor)
    if not is_sparse:
        selections = _central_box(selections)
    for axis, indices in enumerate(selections):
        if not np.array_equal(indices, np.arange(lengths[axis])):
            values = take(values, axis, indices)

    if is_sparse:
        entries, mirrored = _sparse_pairs(values, first, second)
    else:
        entries, mirrored = _dense_pairs(values, first, second)
    is_observed = ~(np.isnan(entries) | np.isnan(mirrored))
    peak = np.abs(entries[is_observed]).max(initial=0.0)
    if not peak:
        return 0.0
    # Dividing by the largest entry keeps the squares in range.
    entries = entries[is_observed] / peak
    difference = entries - mirrored[is_observed] / peak
    return float(difference @ difference / (4 * entries @ entries))


def _central_box(selections: list[Array]) -> list[Array]:
    """Return the middle of each selection, so that their box has at most `_MAX_ENTRIES` entries."""
    width = max(map(len, selections))
    while np.prod([min(len(indices), width) for indices in selections], dtype=float) > _MAX_ENTRIES:
        width = width * 9 // 10
    starts = [max(len(indices) - width, 0) // 2 for indices in selections]
    return [
        indices[start : start + width] for indices, start in zip(selections, starts, strict=True)
    ]


def _dense_pairs(values: Any, first: int, second: int) -> tuple[Array, Array]:
    """Return every entry and its mirror image, with NaN for those that are missing."""
    array = np.ma.filled(read_whole(values).astype(float), np.nan)
    return array, array.swapaxes(first, second)


def _sparse_pairs(tensor: SparseTensor, first: int, second: int) -> tuple[Array, Array]:
    """Return the entries that are listed or mirror a listed one, and their mirror images."""
    swapped = tensor.indices.copy()
    swapped[:, [first, second]] = tensor.indices[:, [second, first]]
    both = np.concatenate([tensor.indices, swapped])
    distinct, positions = np.unique(both, return_inverse=True, axis=0)
    listed_positions, swapped_positions = positions.reshape(2, -1)
    unlisted = 0.0 if tensor.unlisted == "zero" else np.nan
    entries = np.full(len(distinct), unlisted)
    mirrored = np.full(len(distinct), unlisted)
    entries[listed_positions] = tensor.values
    mirrored[swapped_positions] = tensor.values
    return entries, mirrored
