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

# A part, the survey that has its norm, and for each mode the number of its entries in each slice.
Surveyed = tuple[Part, Survey, list[Array]]


def survey_folds(tensor: Tensor | ListTensor, folds: Folds) -> Iterator[tuple[Surveyed, Surveyed]]:
    """The training part and the test part of each fold.

    A slice whose observed entries all lie in one fold is never held out, since a fit without that
    fold could not estimate the slice's row of the factor.
    """
    bins, *counts = _sums_by_fold(tensor, folds)
    in_one_fold = [_slices_in_one_fold(count) for count in counts]
    if any(flags.any() for flags in in_one_fold):
        folds = folds.sparing(in_one_fold)
        bins, *counts = _sums_by_fold(tensor, folds)
    sizes = counts[0][:-1].sum(axis=1)
    if not sizes.all():
        raise ValueError(
            f"n_folds={folds.number} is too many for these data: only {np.count_nonzero(sizes)} "
            "folds get entries that can be held out without emptying a slice"
        )

    def surveyed(fold: int, held_out: bool) -> Surveyed:
        part = Part(folds, fold, held_out)
        # A part adds up its own folds. Subtracting from the total would let held-out entries
        # affect the training part's rounding errors.
        is_included = part.flags(np.arange(folds.number + 1))
        part_bins = bins.reshape(-1, 3)[is_included].sum(axis=0)
        norm, exponent = binned_norm(part_bins.tolist())
        survey = Survey(norm, exponent, n_nan=0, n_infinite=0, missing=[])
        return part, survey, [count[is_included].sum(axis=0) for count in counts]

    return ((surveyed(fold, False), surveyed(fold, True)) for fold in range(folds.number))


def _slices_in_one_fold(counts: Array) -> Array:
    """Flags of the slices that have entries, all in one fold. `counts` is by fold and slice."""
    totals = counts.sum(axis=0)
    return (counts[:-1] == totals).any(axis=0) & (totals > 0)


def _sums_by_fold(tensor: Tensor | ListTensor, folds: Folds) -> list[Array]:
    """The three bins of squares of each fold, then for each mode the counts by fold and slice.

    After the folds comes one more, for the entries that are never held out.
    """
    if isinstance(tensor, ListTensor):
        results = tensor.run(ListJob(partial(_sums_of_list, folds)))
    else:
        results = tensor.run(Job(partial(_sums_of_block, folds), (), block_sized))
    return [result.values for result in results]


def _binned_squares(values: Array) -> tuple[float, float, float]:
    if not values.size:
        return 0.0, 0.0, 0.0
    return binned_squares(values, sum_of_squares(values))


def _sums_of_block(folds: Folds, block: Block) -> list[Projection]:
    fold_numbers = folds.of_block(block.ranges, block.modes)
    bins: list[float] = []
    counts: dict[int, list[Array]] = {mode: [] for mode in block.modes}
    for fold in range(folds.number + 1):
        in_fold = fold_numbers == fold
        if block.observed is not None:
            in_fold = in_fold & block.observed
        bins += _binned_squares(block.values[in_fold])
        outside_by_axis = count_missing(in_fold, block.values.shape)
        for mode, n_outside in zip(block.modes, outside_by_axis, strict=True):
            slice_size = in_fold.size // len(n_outside)
            counts[mode].append(slice_size - n_outside)
    by_mode = [Projection(np.array(counts[mode]), (mode,)) for mode in sorted(counts)]
    return [Projection(np.array(bins), ()), *by_mode]


def _sums_of_list(folds: Folds, entries: Entries) -> list[Projection]:
    fold_numbers = folds.of_list(entries.ranges, entries.coordinates)
    parts = [np.flatnonzero(fold_numbers == fold) for fold in range(folds.number + 1)]
    bins = [_binned_squares(entries.values[part]) for part in parts]
    results = [Projection(np.ravel(bins), ())]
    for mode, (row, size) in enumerate(zip(entries.coordinates, entries.shape, strict=True)):
        counts = [np.bincount(row[part], minlength=size) for part in parts]
        results.append(Projection(np.array(counts), (mode,)))
    return results
