"""Whether a block that repeats a name is symmetric in those axes."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from .._inputs.sparse_tensor import SparseTensor
from .._inputs.views import read_whole, take
from .._utils.types import Array
from .._utils.warnings import DataWarning, warn
from .blocks import Block, Blocks, block_name

# Independent noise of a third of the signal's norm is this antisymmetric, by its sum of squares.
_MAX_ANTISYMMETRIC_SHARE = 0.05
# A larger dense block is judged by a box of about this many entries at its centre.
_MAX_ENTRIES = 2**20


def warn_of_asymmetry(blocks: Blocks) -> None:
    for block in blocks.parts:
        shares = {pair: _antisymmetric_share(block, *pair) for pair in _tied_axes(block)}
        if max(shares.values(), default=0.0) <= _MAX_ANTISYMMETRIC_SHARE:
            continue
        first, second = max(shares, key=shares.__getitem__)
        warn(
            f"{block_name(block.key)} is not symmetric in axes {first} and {second}, which are "
            f"both named {blocks.names[block.modes[first]]!r}: {shares[first, second]:.0%} of its "
            "sum of squares is antisymmetric, and no symmetric model can fit that. Give the axes "
            "different names, or average the block with its transpose",
            DataWarning,
        )


def _tied_axes(block: Block) -> list[tuple[int, int]]:
    """Pairs of axes whose swaps generate every permutation that the model is symmetric under."""
    pairs: list[tuple[int, int]] = []
    for name in dict.fromkeys(block.modes):
        pairs += pairwise(axis for axis, own in enumerate(block.modes) if own == name)
    return pairs


def _antisymmetric_share(block: Block, first: int, second: int) -> float:
    """‖(Y − Yᵀ)/2‖² / ‖Y‖² over the entries whose mirror image is observed too."""
    values = block.values
    lengths = values.shape
    places = [np.arange(n) if x is None else x for x, n in zip(block.places, lengths, strict=True)]
    picks = list(map(np.arange, lengths))
    _, picks[first], picks[second] = np.intersect1d(
        places[first], places[second], return_indices=True
    )
    is_sparse = isinstance(values, SparseTensor)
    if not is_sparse:
        picks = _centre_of(picks)
    for axis, indices in enumerate(picks):
        if not np.array_equal(indices, np.arange(lengths[axis])):
            values = take(values, axis, indices)

    own, mirrored = (_sparse_pairs if is_sparse else _dense_pairs)(values, first, second)
    is_observed = ~(np.isnan(own) | np.isnan(mirrored))
    peak = np.abs(own[is_observed]).max(initial=0.0)
    if not peak:
        return 0.0
    own = own[is_observed] / peak
    difference = own - mirrored[is_observed] / peak
    return float(difference @ difference / (4 * own @ own))


def _centre_of(picks: list[Array]) -> list[Array]:
    """The middle of each list of indices, so that their box has at most `_MAX_ENTRIES` entries."""
    width = max(map(len, picks))
    while np.prod([min(len(own), width) for own in picks], dtype=float) > _MAX_ENTRIES:
        width = width * 9 // 10
    starts = [max(len(own) - width, 0) // 2 for own in picks]
    return [own[start : start + width] for own, start in zip(picks, starts, strict=True)]


def _dense_pairs(values: Any, first: int, second: int) -> tuple[Array, Array]:
    """Every entry and its mirror image, with NaN for those that are missing."""
    array = np.ma.filled(read_whole(values).astype(float), np.nan)
    return array, array.swapaxes(first, second)


def _sparse_pairs(tensor: SparseTensor, first: int, second: int) -> tuple[Array, Array]:
    """The entries that are listed or mirror a listed one, and their mirror images."""
    swapped = tensor.indices.copy()
    swapped[:, [first, second]] = tensor.indices[:, [second, first]]
    entries, numbers = np.unique(np.concatenate([tensor.indices, swapped]), False, True, axis=0)
    unlisted = 0.0 if tensor.unlisted == "zero" else np.nan
    own, mirrored = np.full((2, len(entries)), unlisted)
    own_numbers, mirrored_numbers = numbers.reshape(2, -1)
    own[own_numbers] = tensor.values
    mirrored[mirrored_numbers] = tensor.values
    return own, mirrored
