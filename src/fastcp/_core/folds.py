"""One pass that surveys every fold, so that no fit of a cross-validation needs its own survey."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._kernels.blas import sum_of_squares
from .._storage.block import Block, Job, Projection, block_sized
from .._storage.entries import Entries, ListJob
from .._storage.lists import ListTensor
from .._storage.selection import Folds, Part
from .._storage.survey import Survey, binned_norm, binned_squares, count_missing
from .._storage.tensor import Tensor
from .._utils.types import Array

# The entries of a part, its norm, and for each mode the number of its entries in each slice.
Surveyed = tuple[Part, Survey, list[Array]]


def survey_folds(tensor: Tensor | ListTensor, folds: Folds) -> Iterator[tuple[Surveyed, Surveyed]]:
    """The training and the test part of each fold. A slice that one fold would empty is spared."""
    bins, *counts = _by_fold(tensor, folds)
    alone = [(count[:-1] == count.sum(axis=0)).any(axis=0) & count.any(axis=0) for count in counts]
    if any(flags.any() for flags in alone):
        bins, *counts = _by_fold(tensor, folds := folds.sparing(alone))
    if not (sizes := counts[0][:-1].sum(axis=1)).all():
        raise ValueError(
            f"n_folds={folds.number} is too many for these data: only {np.count_nonzero(sizes)} "
            "folds get entries that can be held out without emptying a slice"
        )

    def part(fold: int, held_out: bool) -> Surveyed:
        # Sums of the others, not a difference, so that nothing held out touches even a rounding.
        chosen = Part(folds, fold, held_out)
        flags = chosen.flags(np.arange(folds.number + 1))
        found = Survey(*binned_norm(bins.reshape(-1, 3)[flags].sum(axis=0).tolist()), 0, 0, [])
        return chosen, found, [count[flags].sum(axis=0) for count in counts]

    return ((part(fold, False), part(fold, True)) for fold in range(folds.number))


def _by_fold(tensor: Tensor | ListTensor, folds: Folds) -> list[Array]:
    if isinstance(tensor, ListTensor):
        results = tensor.run(ListJob(partial(_of_list, folds)))
    else:
        results = tensor.run(Job(partial(_of_block, folds), (), block_sized))
    return [result.values for result in results]


def _squares(values: Array) -> tuple[float, float, float]:
    return binned_squares(values, sum_of_squares(values)) if values.size else (0.0, 0.0, 0.0)


def _of_block(folds: Folds, block: Block) -> list[Projection]:
    numbers, shape = folds.of_block(block.ranges, block.modes), block.values.shape
    bins, counts = list[float](), []
    for fold in range(folds.number + 1):
        flags = numbers == fold if block.observed is None else (numbers == fold) & block.observed
        bins += _squares(block.values[flags])
        counts.append([flags.size // len(n) - n for n in count_missing(flags, shape)])
    by_mode = sorted(zip(block.modes, zip(*counts, strict=True), strict=True))
    return [Projection(np.array(bins), ()), *(Projection(np.array(n), (m,)) for m, n in by_mode)]


def _of_list(folds: Folds, entries: Entries) -> list[Projection]:
    numbers = folds.of_list(entries.ranges, entries.coordinates)
    parts = [np.flatnonzero(numbers == fold) for fold in range(folds.number + 1)]
    results = [Projection(np.ravel([_squares(entries.values[part]) for part in parts]), ())]
    for mode, (row, size) in enumerate(zip(entries.coordinates, entries.shape, strict=True)):
        counts = [np.bincount(row[part], minlength=size) for part in parts]
        results.append(Projection(np.array(counts), (mode,)))
    return results
