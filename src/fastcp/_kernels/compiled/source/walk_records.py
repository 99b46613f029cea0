"""One thread's part of a product, as addresses. `product_tasks.py` writes it for `walk.py`."""

from __future__ import annotations

from typing import NamedTuple

from ..blocking import Blocking


class Operand(NamedTuple):
    """An array of order 3 whose rows are contiguous. Its address is 0 if it is absent."""

    address: int
    first_stride: int
    second_stride: int


class Part(NamedTuple):
    """A row of `Cuts.table`."""

    first_matrix: int
    end_matrix: int
    first_row: int
    end_row: int
    first_column: int
    end_column: int
    left_term: int
    right_term: int


class Walk(NamedTuple):
    """See `Product`. The outputs are the part's own terms of their sums."""

    # Absent if the observed entries count as ones.
    stack: Operand
    observed: Operand
    left: Operand
    left_out: Operand
    right: Operand
    right_out: Operand
    # The address of a double, or 0 if squares are not wanted.
    squares_at: int
    part: Part
    blocking: Blocking
