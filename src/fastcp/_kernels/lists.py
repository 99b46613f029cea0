"""MTTKRPs and model values over a list of entries, such as a sparse tensor in coordinate format.

This is the NumPy version, and `compiled/lists.py` is the compiled one.

A table is a factor as I × R, the transpose of the solvers' R × I layout, so that the row of each
index is contiguous. A `Term` pairs a table with the row that each entry takes from it. An entry's
product is the elementwise product of its rows in all terms: a row of the Khatri-Rao product.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._utils.types import Array
from .entrywise import apply_formula
from .formulas import Formula

# A table, and each entry's row in it. None means that entry e takes row e.
Term = tuple[Array, Array | None]

# The size of a batch's temporaries, which should stay in cache.
_BATCH_NUMBERS = 2**16


class ListKernel:
    """The operations on lists in NumPy, for every dtype. `CompiledLists` overrides them."""

    def table(self, rows: Array) -> Array:
        """The table of an R × I factor. A kernel may pad it with columns of zeros."""
        return np.ascontiguousarray(rows.T)

    def factor(self, table: Array, width: int) -> Array:
        """The first `width` columns of a table, as a `width` × I factor."""
        return np.ascontiguousarray(table[:, :width].T)

    def multiply_rows(self, terms: Sequence[Term], count: int) -> Array:
        """A table whose row e is the product of entry e.

        No term may have None as its indices, since the compiled version does not handle that.
        """
        return _products(terms, slice(0, count))

    def add_up(
        self, terms: Sequence[Term], values: Array | None, target: Array, size: int
    ) -> Array:
        """A table of `size` rows, in which entry e adds values[e] · its product to row target[e].

        If `values` is None, every value is 1.
        """
        from scipy.sparse import csc_array

        width = terms[0][0].shape[1]
        dtype = terms[0][0].dtype
        out = np.zeros((size, width), dtype)
        for batch in _batches(len(target), max(_BATCH_NUMBERS // width, size)):
            length = batch.stop - batch.start
            weights = np.ones(length) if values is None else values[batch]
            # Column e of this matrix has one nonzero: the entry's value, in its target row.
            column_starts = np.arange(length + 1, dtype=target.dtype)
            scatter = csc_array((weights, target[batch], column_starts), shape=(size, length))
            out += scatter @ _products(terms, batch)
        return out

    def bands(self, target: Array, size: int, others: Sequence[Array]) -> Any:
        """The list sorted into bands of target rows, or None if the kernel gains nothing by that.

        A band is a range of consecutive rows of the result, with the entries that add to them.
        `target` holds the entries' indices in the mode of the MTTKRP, which has length `size`, and
        `others` their indices in each of the other modes.
        """
        return None

    def add_up_in_bands(
        self, bands: Any, tables: Sequence[Array], values: Array | None, rank: int
    ) -> Array:
        """`add_up` for the result of `bands`, with a table for each other mode. Returns R × I."""
        raise NotImplementedError("only a kernel that gives bands takes them")

    def model_values(self, terms: Sequence[Term], count: int) -> Array:
        """The model's value at each entry, which is the sum of its product over the components."""
        out = np.empty(count, terms[0][0].dtype)
        for batch in _batches(count, _BATCH_NUMBERS // terms[0][0].shape[1] + 1):
            first = _products(terms[:1], batch)
            others = _products(terms[1:], batch)
            out[batch] = np.einsum("er,er->e", first, others)
        return out

    def apply(
        self, formula: Formula, values: Array, weights: Array | None, model: Array
    ) -> tuple[float, float]:
        """Overwrite `model`, the model's value m at each entry, with weight · formula(y, m).

        For a loss, that is its derivative, and the results are the weighted sum of the loss and the
        sum of the squared residuals. Otherwise they are 0. See `entrywise.apply_formula`.
        """
        return apply_formula(formula, values, weights, model)


def _batches(count: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _products(terms: Sequence[Term], batch: slice) -> Array:
    """The product of each entry in a batch. For a single term this may be a view of its table."""
    product = _gather_rows(terms[0], batch)
    for term in terms[1:]:
        product = product * _gather_rows(term, batch)
    return product


def _gather_rows(term: Term, batch: slice) -> Array:
    table, indices = term
    if indices is None:
        return table[batch]
    # The indices are valid. "clip" only spares the check of their bounds.
    return table.take(indices[batch], 0, mode="clip")
