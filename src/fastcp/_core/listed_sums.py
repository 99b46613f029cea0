"""Sums over the listed entries of a sparse tensor: its survey, residuals and entrywise losses.

These are the counterparts of `entrywise.py` and `_storage/survey.py`, which serve dense blocks.
`_gradients/list_data.py` adds the share of the unlisted entries.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._kernels.blas import sum_of_squares
from .._kernels.entrywise import evaluate
from .._kernels.formulas import Formula
from .._storage.block import Projection, scalars
from .._storage.entries import Entries, ListJob
from .._storage.lists import ListTensor
from .._storage.survey import Survey, binned_norm, binned_squares
from .._utils.types import Array, Rows, Shape
from .entrywise import Fault, Summary
from .listed import Contraction

_BATCH_SIZE = 2**16


def survey_list(tensor: ListTensor) -> tuple[Survey, list[Array]]:
    """The `Survey` of the listed entries, and for each mode their number in each slice."""
    summary, *slices = tensor.run(ListJob(_survey))
    *bins, n_nan = summary.values
    norm, exponent = binned_norm(bins)
    survey = Survey(norm, exponent, int(n_nan), n_infinite=0, missing=[])
    return survey, [part.values[0] for part in slices]


def _survey(entries: Entries) -> list[Projection]:
    values = entries.values
    n_nan = int(np.count_nonzero(np.isnan(values)))
    bins = 0.0, 0.0, 0.0
    if len(values) and not n_nan:
        bins = binned_squares(values, sum_of_squares(values))
    counts = (_sum_by_slice(entries, mode, None) for mode in range(len(entries.shape)))
    return [scalars(*bins, n_nan), *counts]


def _sum_by_slice(entries: Entries, mode: int, values: Array | None) -> Projection:
    """The sum of `values` in each slice along a mode, 1 × I. With None the entries are counted."""
    size = entries.shape[mode]
    indices = entries.coordinates[mode]
    sums = np.zeros(size, int if values is None else float)
    # Batches bound the memory of `bincount`, which converts the indices to 64 bits.
    for batch in _batches(entries, min_size=4 * size):
        weights = None if values is None else values[batch]
        sums = sums + np.bincount(indices[batch], weights, size)
    return Projection(sums[None], (mode,))


def _batches(entries: Entries, min_size: int = 0) -> Iterator[slice]:
    """Slices that cover the list. An empty list gets one, so that its sums have the right shape."""
    size = max(_BATCH_SIZE, min_size)
    for start in range(0, max(len(entries.values), 1), size):
        yield slice(start, start + size)


def model_values(model: Rows, contraction: Contraction) -> tuple[Array, Sequence[float]]:
    """The `listed.EntryValues` for a model's values at the listed entries."""
    return contraction.model_values(contraction.entries.cut(model)), ()


def residuals(model: Rows, contraction: Contraction) -> tuple[Array, Sequence[float]]:
    """The `listed.EntryValues` for the residual m − y. Its sums are Σ|m − y|² and Σ|m|²."""
    values = contraction.model_values(contraction.entries.cut(model))
    model_squares = float(np.vdot(values, values).real)
    values -= contraction.entries.values
    residual_squares = float(np.vdot(values, values).real)
    return values, (residual_squares, model_squares)


def formula_terms(
    formula: Formula, at_zero: float, model: Rows, contraction: Contraction
) -> tuple[Array, Sequence[float]]:
    """The `listed.EntryValues` for weight · (formula(y, m) − `at_zero`).

    `at_zero` is the formula's value at an unlisted zero, which the caller adds for all entries at
    once. The four sums are the `excess` and `squares` of `FormulaSums`, then Σ weight · m, and Σ m²
    where the weight is positive. The last two are computed only for a loss with nonzero `at_zero`.
    """
    entries = contraction.entries
    weights = entries.weights
    values = contraction.model_values(entries.cut(model))
    model_sum = 0.0
    model_squares = 0.0
    if formula.is_loss and at_zero:
        if weights is None:
            model_sum = float(values.sum())
            model_squares = float(values @ values)
        else:
            model_sum = float(values @ weights)
            model_squares = float(values @ (values * (weights > 0)))
    # The kernel overwrites the model's values with the formula's.
    excess, squares = contraction.kernel.apply(formula, entries.values, weights, values)
    if at_zero:
        values -= at_zero if weights is None else at_zero * weights
    return values, (excess, squares, model_sum, model_squares)


def slice_sums(tensor: ListTensor, formula: Formula | None, model: Rows, mode: int) -> Array:
    """Sums over the listed entries of each slice along a mode, 3 × I.

    The rows are the excess of a loss (or |m − y|² if `formula` is None), m, and |m|².
    """
    return tensor.run(ListJob(partial(_slice_sums, formula, model, mode)))[0].values


def _slice_sums(
    formula: Formula | None, model: Rows, mode: int, entries: Entries
) -> list[Projection]:
    m = Contraction(entries).model_values(entries.cut(model))
    y = entries.values
    errors = np.abs(m - y) ** 2 if formula is None else evaluate(formula, y, entries.weights, m)[0]
    summands = errors, m.real, np.abs(m) ** 2
    rows = [_sum_by_slice(entries, mode, summand).values for summand in summands]
    return [Projection(np.concatenate(rows), (mode,))]


def summarise(tensor: ListTensor, summary: Summary, model: Rows | None) -> Array:
    """The sum of `summary` over the listed entries."""
    return tensor.run(ListJob(partial(_summarise, summary, model)))[0].values


def _summarise(summary: Summary, model: Rows | None, entries: Entries) -> list[Projection]:
    y = entries.values
    weights = _weights(entries)
    m = None if model is None else Contraction(entries).model_values(entries.cut(model))

    def of_batch(batch: slice) -> Array:
        return summary(y[batch], weights[batch], None if m is None else m[batch])

    with np.errstate(all="ignore"):
        total = sum(map(of_batch, _batches(entries)))
        return [Projection(np.asarray(total, float), ())]


def _weights(entries: Entries) -> Array:
    if entries.weights is None:
        return np.broadcast_to(1.0, entries.values.shape)
    return entries.weights


def find_fault(tensor: ListTensor, fault: Fault) -> tuple[Shape, float, float] | None:
    """The index, the value and the weight of the first listed entry that `fault` flags, or None.

    As in `entrywise.find_fault`, each pass fixes one more coordinate.
    """
    index: Shape = ()
    while len(index) < len(tensor.shape):
        (sums,) = tensor.run(ListJob(partial(_faults, fault, index)))
        counts, values, weights = sums.values
        if not counts.any():
            return None
        index = (*index, int(np.flatnonzero(counts)[0]))
    return index, float(values[index[-1]]), float(weights[index[-1]])


def _faults(fault: Fault, known: Shape, entries: Entries) -> list[Projection]:
    """The count, and the sums of values and weights, of flagged entries by slice of the next mode.

    Only entries whose first coordinates are `known` count.
    """
    y = entries.values
    weights = _weights(entries)
    flags = fault(y, weights)
    for mode, coordinate in enumerate(known):
        flags &= entries.coordinates[mode] == coordinate - entries.ranges[mode].start
    next_mode = len(known)
    rows = []
    for summand in (1.0, y, weights):
        rows.append(_sum_by_slice(entries, next_mode, np.where(flags, summand, 0.0)).values)
    return [Projection(np.concatenate(rows), (next_mode,))]
