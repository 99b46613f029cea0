"""What a kernel is given, and what it must do."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from .._types import Array
from .cuts import Cuts


class Product(NamedTuple):
    """A stack of P matrices, J × K, and thin matrices for either side. Rows are contiguous.

    With `left` (R × J), the terms of `left_out` (terms × R × P × K) add up to left @ stack[p]
    for each p. With `right` (R × P × K), those of `right_out` (terms × R × J) add up to
    Σ_p right[:, p] @ stack[p].T, and `squares` asks for the sum of squares of a stack of one.
    """

    stack: Array
    left: Array | None
    left_out: Array
    right: Array | None
    right_out: Array
    squares: bool
    # For the compiled kernel alone: flags like the stack, outside which it counts as zero.
    # A right product then needs a stack of one. A boolean stack is its own flags.
    observed: Array | None = None


class Kernel(Protocol):
    """A module that takes products."""

    # Multiplications that repay giving work to another thread.
    WORK_PER_THREAD: int

    def can_share(self) -> bool:
        """Whether a product may be cut up for our own threads."""

    def multiply(self, product: Product, cuts: Cuts) -> float:
        """Fill the outputs, and return the sum of squares if it is asked for."""
