"""The record of one thread's part of a product. `product_tasks.py` writes it for `walk.py`."""

from __future__ import annotations

from typing import NamedTuple

from ..blocking import Blocking


class Operand(NamedTuple):
    """An array of order 3 with contiguous rows: its address (0 if absent) and strides in bytes."""

    address: int
    first_stride: int
    second_stride: int


class Part(NamedTuple):
    """A row of `Cuts.table`: a range along each axis, and the partial sums to write."""

    first_matrix: int
    end_matrix: int
    first_row: int
    end_row: int
    first_column: int
    end_column: int
    left_term: int
    right_term: int


class Walk(NamedTuple):
    """A `cuts.Product` by addresses, for one part. The outputs are that part's own partial sums."""

    # Absent if the observed entries count as ones.
    stack: Operand
    observed: Operand
    left: Operand
    left_out: Operand
    right: Operand
    right_out: Operand
    # The address of a double that receives the sum of squares, or 0 if that is not wanted.
    squares_at: int
    part: Part
    blocking: Blocking
