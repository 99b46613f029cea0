"""The least-squares problem for one factor, with the others held: Γ X = G, as in (2.14).

With missing data each index of the mode has its own Γ. A mask in memory gives them through its
`Pattern`. Any other is read along with the data: entry (r, q) of Γ is the MTTKRP of the mask
with the products of components r and q, so the same sweep gives both sides.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from .._core.patterns import Pattern
from .._core.sweep import Sweep
from .._kernels.updates import Steps
from .._utils.algebra import pair_products, unpack_pairs
from .._utils.buffers import temporary, temporary_like
from .._utils.types import Array, Modes, Rows, Shape

if TYPE_CHECKING:
    from .._kernels.compiled.equations import SmallEquations


class Sweeps(Protocol):
    def products(self, mode: int, channels: Sequence[Rows]) -> list[Array]:
        """See `_core.sweep.Sweep`."""


class Swept(Protocol):
    """What the equations need of `BaseData`."""

    shape: Shape
    dtype: np.dtype[Any]
    norm: float
    masked: bool
    pattern: Pattern | None
    operand_type: np.dtype[Any]

    def steps(self, rank: int) -> Steps: ...

    def new_sweep(self, order: Modes) -> Sweeps: ...


class SweepEquations:
    """The `NormalEquations` from the sweeps of a dense or a sparse tensor."""

    def __init__(self, data: Swept, order: Modes, rank: int) -> None:
        self._data = data
        self._dtype = data.operand_type
        self._steps = data.steps(rank)
        self._sweep = data.new_sweep(order)
        nothing: Array = np.empty(0)
        # For each mode: the last factor seen, the same as an operand of a pass, and its Gram
        # matrix or, if the mask is swept too, the products of its pairs of components.
        self._seen = [nothing] * len(data.shape)
        self._operands = [nothing] * len(data.shape)
        self._squares = [nothing] * len(data.shape)
        self._sweeps_mask = data.masked and data.pattern is None
        self._channels = (self._operands, self._squares) if self._sweeps_mask else (self._operands,)
        # What a product with the tensor is multiplied by, for the tensor of norm 1.
        self._unit = 1 / data.norm if data.norm else 0.0
        self._scaled_mode = -1
        self._scales = nothing
        # The compiled twin of these equations, if there is one for this number of starts.
        self._twin: SmallEquations | None = None
        self._count = 0

    def scale_slices(self, mode: int, scales: Array) -> None:
        self._scaled_mode = mode
        self._scales = scales[:, None]
        self._seen[mode] = np.empty(0)
        self._twin = None

    def at(self, mode: int, factors: Sequence[Array]) -> tuple[Array, Array]:
        data = self._data
        if len(factors[0]) != self._count:
            self._choose_twin(*factors[0].shape[:2])
        if self._twin is not None:
            gram, rhs = self._twin.at(mode, factors, self._unit)
            if data.pattern is not None:
                gram = data.pattern.grams(mode, factors, factors)
            return gram, rhs
        seen = self._seen
        for other, factor in enumerate(factors):
            if factor is not seen[other]:
                self._refresh(other, factor)
        shape = factors[mode].shape
        products = self._sweep.products(mode, self._channels)
        if self._sweeps_mask:
            gram = unpack_pairs(products[1], shape, symmetric=True)
        elif data.pattern is not None:
            gram = data.pattern.grams(mode, factors, factors)
        else:
            gram = self._product_of_grams(mode)
        rhs = temporary(shape, data.dtype)
        np.multiply(products[0].reshape(shape), self._unit, out=rhs, dtype=rhs.dtype)
        if mode == self._scaled_mode:
            rhs *= self._scales
        return gram, rhs

    def _product_of_grams(self, mode: int) -> Array:
        """Γ of complete data: the entrywise product over all other modes."""
        first, *others = self._squares[:mode] + self._squares[mode + 1 :]
        if not others:
            return first
        product = np.multiply(first, others[0], out=temporary_like(first))
        for other in others[1:]:
            product *= other
        return product

    def _choose_twin(self, count: int, rank: int) -> None:
        self._count = count
        if isinstance(self._sweep, Sweep) and not self._sweeps_mask and self._scaled_mode < 0:
            self._twin = self._sweep.small_equations(count, rank, not self._data.masked)

    def factor_gram(self, mode: int, factor: Array) -> Array:
        """AᴴA of a factor, for complete data. It is kept for the next call of `at`."""
        if factor is not self._seen[mode]:
            self._refresh(mode, factor)
        return self._squares[mode]

    def _refresh(self, mode: int, factor: Array) -> None:
        self._seen[mode] = factor
        scaled = factor * self._scales if mode == self._scaled_mode else factor
        operand = scaled.conj().reshape(-1, factor.shape[-1])
        if operand.dtype != self._dtype:
            narrow = temporary(operand.shape, self._dtype)
            narrow[...] = operand
            operand = narrow
        self._operands[mode] = operand
        if self._sweeps_mask:
            # In double precision, like Γ of complete data: rounding it would mislead the solve.
            self._squares[mode] = pair_products(factor, factor, symmetric=True)
        elif not self._data.masked:
            self._squares[mode] = self._steps.grams(factor)
