"""The cost model by which every contraction chooses how to reshape a tensor to a matrix.

A split after n axes gives a matrix whose rows are the first n axes and whose columns are the
others. The product with that matrix costs the same whatever the split. What differs is the overhead
of each row and each column, which has an entry in a Khatri-Rao product and in a projection. The two
projections are the products of the matrix with the Khatri-Rao product of either side's factors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from .types import Shape

# The kernels read a matrix as one stream if its rows are this long and it is too large for the
# cache, which is taken to be from this many entries.
_MIN_STREAMED_ROW = 128
_MIN_STREAMED_ENTRIES = 2**22
# The number of doubles in a SIMD vector.
_VECTOR_LENGTH = 8


class Prices(NamedTuple):
    """The relative overheads of a row and of a column of the matrix, in one kind of contraction."""

    row: float
    column: float
    # The price that replaces `row` if the matrix is read as one stream.
    streamed_row: float
    # The price of each entry that pads a row to a whole number of SIMD vectors.
    padding: float = 0.0


# Rows and columns cost alike, which makes the matrix as nearly square as possible.
EVEN = Prices(row=1, column=1, streamed_row=1)
# The prices for both projections of the data. Each row has a fixed cost in the kernels.
PROJECTIONS = Prices(row=1.5, column=1, streamed_row=0.75)
# The prices for both projections of an entrywise function of the data and the model, such as the
# derivative of a loss. Columns cost more, since each thread has its own column sums.
FORMULAS = Prices(row=1, column=6, streamed_row=1, padding=1 / _VECTOR_LENGTH)


def matrix_shape(shape: Sequence[int], split: int) -> tuple[int, int]:
    """The numbers of rows and columns if the first `split` axes index the rows."""
    return math.prod(shape[:split]), math.prod(shape[split:])


def needs_copy(shape: Shape, split: int, stride_breaks: Shape) -> bool:
    """Whether reshaping a strided view at this split copies it.

    `stride_breaks` are the boundaries between axes that a reshape cannot merge, each given as the
    product of the lengths after it. See `_kernels/masks.py`.
    """
    return not set(stride_breaks) <= {math.prod(shape[split:])}


def split_cost(shape: Shape, split: int, prices: Prices, stride_breaks: Shape = ()) -> float:
    """The part of a step's cost that depends on the split, for each component."""
    rows, columns = matrix_shape(shape, split)
    is_streamed = columns >= _MIN_STREAMED_ROW and rows * columns >= _MIN_STREAMED_ENTRIES
    row_price = prices.streamed_row if is_streamed else prices.row
    row_price += prices.padding * (-columns % _VECTOR_LENGTH)
    cost = row_price * rows + prices.column * columns
    if needs_copy(shape, split, stride_breaks):
        cost += rows * columns
    return cost


@lru_cache(maxsize=4096)
def cheapest_split(shape: Shape, prices: Prices, stride_breaks: Shape = ()) -> int:
    """The split n* of lowest cost, as the number of axes that index the rows.

    Phan, Tichavský and Cichocki (arXiv:1204.1586) take the last n at which the matrix has no more
    rows than columns. That n may not exist, and it may leave one side huge.
    """
    splits = range(1, len(shape))
    return min(splits, key=lambda split: split_cost(shape, split, prices, stride_breaks))


def even_split(shape: Sequence[int]) -> int:
    """The split whose matrix is nearest to square."""
    return cheapest_split(tuple(shape), EVEN)
