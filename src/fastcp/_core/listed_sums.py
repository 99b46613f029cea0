"""What `entrywise.py` and the survey do for dense blocks, over the listed entries alone."""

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

_BATCH = 2**16


def survey_list(tensor: ListTensor) -> tuple[Survey, list[Array]]:
    """The norm, and for each mode the number of listed entries in each slice."""
    summary, *slices = tensor.run(ListJob(_survey))
    *bins, n_nan = summary.values
    return Survey(*binned_norm(bins), int(n_nan), 0, []), [part.values[0] for part in slices]


def _survey(entries: Entries) -> list[Projection]:
    values = entries.values
    n_nan = int(np.count_nonzero(np.isnan(values)))
    bins = (
        (0.0, 0.0, 0.0)
        if n_nan or not len(values)
        else binned_squares(values, sum_of_squares(values))
    )
    counts = (_by_slice(entries, mode, None) for mode in range(len(entries.shape)))
    return [scalars(*bins, n_nan), *counts]


def _by_slice(entries: Entries, mode: int, values: Array | None) -> Projection:
    size, indices = entries.shape[mode], entries.coordinates[mode]
    # In batches, since the indices are converted to 64 bits.
    sums = sum(
        (
            np.bincount(indices[b], None if values is None else values[b], size)
            for b in _batches(entries, 4 * size)
        ),
        np.zeros(size, int if values is None else float),
    )
    return Projection(sums[None], (mode,))


def _batches(entries: Entries, least: int = 0) -> Iterator[slice]:
    step = max(_BATCH, least)
    return (slice(start, start + step) for start in range(0, max(len(entries.values), 1), step))


def model_values(model: Rows, contraction: Contraction) -> tuple[Array, Sequence[float]]:
    """A `Weigh`, like the next two."""
    return contraction.model_values(contraction.entries.cut(model)), ()


def residuals(model: Rows, contraction: Contraction) -> tuple[Array, Sequence[float]]:
    """The model less the data. The sums are of its squares, and of those of the model."""
    values = contraction.model_values(contraction.entries.cut(model))
    fitted = float(np.vdot(values, values).real)
    values -= contraction.entries.values
    return values, (float(np.vdot(values, values).real), fitted)


def formula_terms(
    formula: Formula, at_zero: float, model: Rows, contraction: Contraction
) -> tuple[Array, Sequence[float]]:
    """The formula less `at_zero`. The sums are a loss's two, and the model's with its squares."""
    entries = contraction.entries
    values = contraction.model_values(entries.cut(model))
    own, weights = (0.0, 0.0), entries.weights
    if formula.is_loss and at_zero:
        total = values.sum() if weights is None else values @ weights
        own = float(total), float(values @ (values if weights is None else values * (weights > 0)))
    sums = contraction.kernel.apply(formula, entries.values, entries.weights, values)
    if at_zero:
        values -= at_zero if weights is None else at_zero * weights
    return values, (*sums, *own)


def slice_sums(tensor: ListTensor, formula: Formula | None, model: Rows, mode: int) -> Array:
    """By slice, three rows: a loss's excess or the squared residual, the model, and its squares."""
    return tensor.run(ListJob(partial(_slice_sums, formula, model, mode)))[0].values


def _slice_sums(
    formula: Formula | None, model: Rows, mode: int, entries: Entries
) -> list[Projection]:
    m, y = Contraction(entries).model_values(entries.cut(model)), entries.values
    first = np.abs(m - y) ** 2 if formula is None else evaluate(formula, y, entries.weights, m)[0]
    parts = (_by_slice(entries, mode, part).values for part in (first, m.real, np.abs(m) ** 2))
    return [Projection(np.concatenate(list(parts)), (mode,))]


def summarise(tensor: ListTensor, summary: Summary, model: Rows | None) -> Array:
    return tensor.run(ListJob(partial(_summarise, summary, model)))[0].values


def _summarise(summary: Summary, model: Rows | None, entries: Entries) -> list[Projection]:
    y, weights = entries.values, _weights(entries)
    m = None if model is None else Contraction(entries).model_values(entries.cut(model))
    with np.errstate(all="ignore"):
        parts = (summary(y[b], weights[b], None if m is None else m[b]) for b in _batches(entries))
        return [Projection(np.asarray(sum(parts), float), ())]


def _weights(entries: Entries) -> Array:
    return (
        np.broadcast_to(1.0, entries.values.shape) if entries.weights is None else entries.weights
    )


def find_fault(tensor: ListTensor, fault: Fault) -> tuple[Shape, float, float] | None:
    """See `entrywise.find_fault`. None if no listed entry has the fault."""
    index: Shape = ()
    while len(index) < len(tensor.shape):
        counts, *values = tensor.run(ListJob(partial(_faults, fault, index)))[0].values
        if not counts.any():
            return None
        index = (*index, int(np.flatnonzero(counts)[0]))
    return index, float(values[0][index[-1]]), float(values[1][index[-1]])


def _faults(fault: Fault, known: Shape, entries: Entries) -> list[Projection]:
    y, weights = entries.values, _weights(entries)
    flags = fault(y, weights)
    for mode, wanted in enumerate(known):
        flags &= entries.coordinates[mode] == wanted - entries.ranges[mode].start
    parts = (
        _by_slice(entries, len(known), np.where(flags, x, 0.0)).values for x in (1.0, y, weights)
    )
    return [Projection(np.concatenate(list(parts)), (len(known),))]
