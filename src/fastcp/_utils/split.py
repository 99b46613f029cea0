"""The cost of a split, by which every step chooses how to see a tensor as a matrix.

A split after n axes gives a matrix whose rows are those axes and whose columns are the rest. Its
entries cost the same whatever the split. But each row and each column has an entry in a Khatri-Rao
product and in a projection, and steps differ only in what they pay for those.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from .types import Shape

# A matrix beyond the cache is read in one stream if its rows are this long.
_LONG_ROW = 128
_BEYOND_CACHE = 2**22
_VECTOR_LENGTH = 8


class Prices(NamedTuple):
    """What a step pays for a row and for a column of the matrix."""

    row: float
    column: float
    # For a row of a matrix that is read in one stream.
    streamed_row: float
    # For each entry that fills a row up to whole vectors.
    padding: float = 0.0


# Rows and columns cost alike, which makes the matrix as nearly square as can be.
EVEN = Prices(row=1, column=1, streamed_row=1)
# Both projections of the data. Each row has a fixed cost in the kernels.
PROJECTIONS = Prices(row=1.5, column=1, streamed_row=0.75)
# Both projections of a formula's values. Each thread has its own sums for the columns.
FORMULAS = Prices(row=1, column=6, streamed_row=1, padding=1 / _VECTOR_LENGTH)


def matrix_shape(shape: Sequence[int], split: int) -> tuple[int, int]:
    return math.prod(shape[:split]), math.prod(shape[split:])


def needs_copy(shape: Shape, split: int, stride_breaks: Shape) -> bool:
    """Whether a view cannot be reshaped to the matrix. See `masks.stride_breaks`."""
    return not set(stride_breaks) <= {math.prod(shape[split:])}


def split_cost(shape: Shape, split: int, prices: Prices, stride_breaks: Shape = ()) -> float:
    """The part of a step's cost that depends on the split, for each component."""
    rows, columns = matrix_shape(shape, split)
    is_streamed = columns >= _LONG_ROW and rows * columns >= _BEYOND_CACHE
    row_price = prices.streamed_row if is_streamed else prices.row
    row_price += prices.padding * (-columns % _VECTOR_LENGTH)
    cost = row_price * rows + prices.column * columns
    if needs_copy(shape, split, stride_breaks):
        cost += rows * columns
    return cost


@lru_cache(maxsize=4096)
def cheapest_split(shape: Shape, prices: Prices, stride_breaks: Shape = ()) -> int:
    """n*, the number of axes left of the split.

    The paper's rule, the last n with J_n ≤ K_n, may not exist and may leave one side huge.
    """
    splits = range(1, len(shape))
    return min(splits, key=lambda split: split_cost(shape, split, prices, stride_breaks))


def even_split(shape: Sequence[int]) -> int:
    """The split whose matrix is nearest to square."""
    return cheapest_split(tuple(shape), EVEN)
