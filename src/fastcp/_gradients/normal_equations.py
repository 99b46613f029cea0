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
    """A source of MTTKRPs for one mode after another: a `Sweep` or a `ListSweep`."""

    def products(self, mode: int, channels: Sequence[Rows]) -> list[Array]:
        """The MTTKRP of `mode` for each list of operands: with the data, and then with the mask."""


class SweepableData(Protocol):
    """The members of `BaseData` that `SweepEquations` needs."""

    shape: Shape
    dtype: np.dtype[Any]
    norm: float
    masked: bool
    pattern: Pattern | None
    operand_type: np.dtype[Any]

    def steps(self, rank: int) -> Steps: ...

    def new_sweep(self, order: Modes) -> Sweeps: ...


class SweepEquations:
    """The `NormalEquations` of a dense or sparse tensor, from the MTTKRPs of its sweeps.

    The S starts are contracted together, as one model of rank S · R.
    """

    def __init__(self, data: SweepableData, order: Modes, rank: int) -> None:
        self._data = data
        self._dtype = data.operand_type
        self._steps = data.steps(rank)
        self._sweep = data.new_sweep(order)
        nothing: Array = np.empty(0)
        # For each mode: the last factor seen, its form as an operand, and its Gram matrix or, if
        # the mask is swept too, the products of its pairs of components.
        self._seen = [nothing] * len(data.shape)
        self._operands = [nothing] * len(data.shape)
        self._grams_or_pairs = [nothing] * len(data.shape)
        self._sweeps_mask = data.masked and data.pattern is None
        self._channels = [self._operands]
        if self._sweeps_mask:
            self._channels.append(self._grams_or_pairs)
        # MTTKRPs are multiplied by this, to be those of the tensor of norm 1.
        self._inverse_norm = 1 / data.norm if data.norm else 0.0
        # The mode and the scales of `scale_slices`. The mode is -1 until that is called.
        self._scaled_mode = -1
        self._scales = nothing
        # The compiled twin of these equations, if there is one for this number of starts.
        self._twin: SmallEquations | None = None
        self._n_starts = 0

    def scale_slices(self, mode: int, scales: Array) -> None:
        self._scaled_mode = mode
        self._scales = scales[:, None]
        # Forgetting the factor makes the next call of `at` form its operand with the new scales.
        self._seen[mode] = np.empty(0)
        self._twin = None

    def at(self, mode: int, factors: Sequence[Array]) -> tuple[Array, Array]:
        data = self._data
        if len(factors[0]) != self._n_starts:
            self._choose_twin(*factors[0].shape[:2])
        if self._twin is not None:
            gram, rhs = self._twin.at(mode, factors, self._inverse_norm)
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
        np.multiply(products[0].reshape(shape), self._inverse_norm, out=rhs, dtype=rhs.dtype)
        if mode == self._scaled_mode:
            rhs *= self._scales
        return gram, rhs

    def _product_of_grams(self, mode: int) -> Array:
        """Γ of complete data: the entrywise product of the Gram matrices of all other modes."""
        first, *others = self._grams_or_pairs[:mode] + self._grams_or_pairs[mode + 1 :]
        if not others:
            return first
        product = np.multiply(first, others[0], out=temporary_like(first))
        for other in others[1:]:
            product *= other
        return product

    def _choose_twin(self, count: int, rank: int) -> None:
        """Use the compiled twin for `count` starts, if the tensor is dense and small enough."""
        self._n_starts = count
        if isinstance(self._sweep, Sweep) and not self._sweeps_mask and self._scaled_mode < 0:
            self._twin = self._sweep.small_equations(count, rank, with_grams=not self._data.masked)

    def factor_gram(self, mode: int, factor: Array) -> Array:
        """AᴴA of a factor, for complete data. It is kept for the next call of `at`."""
        if factor is not self._seen[mode]:
            self._refresh(mode, factor)
        return self._grams_or_pairs[mode]

    def _refresh(self, mode: int, factor: Array) -> None:
        """Recompute all that is kept for a mode, whose factor has been replaced."""
        self._seen[mode] = factor
        scaled = factor * self._scales if mode == self._scaled_mode else factor
        operand = scaled.conj().reshape(-1, factor.shape[-1])
        if operand.dtype != self._dtype:
            narrow = temporary(operand.shape, self._dtype)
            narrow[...] = operand
            operand = narrow
        self._operands[mode] = operand
        if self._sweeps_mask:
            # The pairs stay in double precision, since the solve amplifies rounding errors in Γ.
            self._grams_or_pairs[mode] = pair_products(factor, factor, symmetric=True)
        elif not self._data.masked:
            self._grams_or_pairs[mode] = self._steps.grams(factor)
