"""Arithmetic on lists of entries, in NumPy. `compiled/lists.py` does the same, faster.

A table has a row for each index of a mode and a column for each component, so it is the transpose
of a factor by rows. A term is a table with the row that each entry takes from it, or None if entry
e takes row e. An entry's product is that of its rows, column by column.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._utils.types import Array
from .entrywise import apply_formula
from .formulas import Formula

Term = tuple[Array, Array | None]

# The temporaries of one batch of entries stay in cache.
_BATCH_NUMBERS = 2**16


class ListKernel:
    """The statement of each step. It serves every type."""

    def table(self, rows: Array) -> Array:
        """It may have more columns than the factor has components, which are zero."""
        return np.ascontiguousarray(rows.T)

    def factor(self, table: Array, width: int) -> Array:
        """The first columns of a table, by rows."""
        return np.ascontiguousarray(table[:, :width].T)

    def multiply_rows(self, terms: Sequence[Term], count: int) -> Array:
        """A table with each entry's product. Every term has indices."""
        return _products(terms, slice(0, count))

    def add_up(
        self, terms: Sequence[Term], values: Array | None, target: Array, size: int
    ) -> Array:
        """A table of `size` rows. Each entry adds its value times its product to its target row."""
        from scipy.sparse import csc_array

        width = terms[0][0].shape[1]
        dtype = terms[0][0].dtype
        out = np.zeros((size, width), dtype)
        for batch in _batches(len(target), max(_BATCH_NUMBERS // width, size)):
            length = batch.stop - batch.start
            weights = np.ones(length) if values is None else values[batch]
            parts = weights, target[batch], np.arange(length + 1, dtype=target.dtype)
            out += csc_array(parts, shape=(size, length)) @ _products(terms, batch)
        return out

    def bands(self, target: Array, size: int, others: Sequence[Array]) -> Any:
        """The entries, sorted for `add_up_in_bands`, or None where the kernel gains nothing."""
        return None

    def add_up_in_bands(
        self, bands: Any, tables: Sequence[Array], values: Array | None, rank: int
    ) -> Array:
        """`factor` of `add_up`, with a table for each of the `others` of the `bands`."""
        raise NotImplementedError("only a kernel that gives bands takes them")

    def model_values(self, terms: Sequence[Term], count: int) -> Array:
        """The sum of each entry's product over the columns."""
        out = np.empty(count, terms[0][0].dtype)
        for batch in _batches(count, _BATCH_NUMBERS // terms[0][0].shape[1] + 1):
            out[batch] = np.einsum(
                "er,er->e", _products(terms[:1], batch), _products(terms[1:], batch)
            )
        return out

    def apply(
        self, formula: Formula, values: Array, weights: Array | None, model: Array
    ) -> tuple[float, float]:
        """Replace the model's values by the formula's, and return the two sums of a loss."""
        return apply_formula(formula, values, weights, model)


def _batches(count: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _products(terms: Sequence[Term], batch: slice) -> Array:
    rows = (
        table[batch] if at is None else table.take(at[batch], 0, mode="clip") for table, at in terms
    )
    product = next(rows)
    for other in rows:
        product = product * other
    return product
