"""A Tucker approximation of the data, as alternating solvers see it.

The factors keep their full length, so bounds on them still apply, but the MTTKRP is taken on the
small core and carried back through the bases.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._core.sweep import new_sweep
from .._kernels.updates import Steps
from .._utils.algebra import apply_gram, gram, hadamard, inner
from .._utils.types import Array, Bases, Modes, Rows
from .dense_data import DenseData
from .squared import gradient_from_products

if TYPE_CHECKING:
    from .._kernels.compiled.sweeps import SmallSweeps


class CompressedData:
    """`SolverData` for the tensor of norm 1 that has this core in these bases.

    A core may have holes only if they repeat along every mode that has a basis. The same pattern
    then describes the holes of the full tensor.
    """

    has_quick_gradient = True

    def __init__(self, core: DenseData, bases: Bases) -> None:
        self.core = core
        self.bases = bases
        modes = zip(core.shape, bases, strict=True)
        self.shape = tuple(size if basis is None else basis.shape[1] for size, basis in modes)
        self.size = int(np.prod(self.shape))
        self.work = core.size
        self.dtype = core.dtype
        self.precision = core.precision
        self.masked = core.masked
        self.observed_share = core.observed_share
        self.mask_shape = core.mask_shape
        self.coverage = []
        for mode, shares in enumerate(core.coverage):
            if bases[mode] is not None:
                # The holes repeat along this mode, so all its slices are observed alike.
                shares = np.full(self.shape[mode], core.observed_share)
            self.coverage.append(shares)

    def steps(self, rank: int) -> Steps:
        return self.core.steps(rank)

    def normal_equations(self, order: Modes, rank: int) -> _CompressedEquations:
        return _CompressedEquations(self, order, rank)

    def in_double(self) -> CompressedData:
        return self

    def small_sweeps(self, rank: int, nonneg: Modes) -> SmallSweeps | None:
        """Whole sweeps of ALS in compiled code, or None if those cannot serve this core."""
        return self.core.small_sweeps(rank, nonneg, self.bases)

    def squared_error(self, rows: Rows, double: bool = False) -> float:
        """The squared error on the core, plus the squared norm of the model outside the bases."""
        inside = []
        for factor, basis in zip(rows, self.bases, strict=True):
            inside.append(factor if basis is None else factor @ basis.conj().T)
        outside = self._observed_squares(rows) - self._observed_squares(inside)
        return self.core.squared_error(inside, double) + max(outside, 0.0)

    def gradient(self, rows: Rows, exact: bool, double: bool) -> tuple[float, list[Array]]:
        modes = tuple(range(len(rows)))
        equations = self.normal_equations(modes, len(rows[0]))
        stacked = [factor[None] for factor in rows]
        products = []
        fitted = []
        for mode in modes:
            matrix, rhs = equations.at(mode, stacked)
            products.append(rhs[0])
            fitted.append(apply_gram(matrix, stacked[mode])[0])
        squares, gradient = gradient_from_products(products, rows, 1.0, fitted)
        if exact:
            squares = self.squared_error(rows, double)
        return squares, gradient

    def _observed_squares(self, rows: Rows) -> float:
        """A model's sum of squares over the observed entries."""
        if self.core.pattern is None:
            return float(hadamard([gram(factor) for factor in rows]).sum().real)
        stacked = [factor[None] for factor in rows]
        matrix = self.core.pattern.grams(0, stacked, stacked)
        return inner(rows[0], apply_gram(matrix, stacked[0]))


class _CompressedEquations:
    """The `NormalEquations` of `CompressedData`, whose right-hand sides come from the core."""

    def __init__(self, data: CompressedData, order: Modes, rank: int) -> None:
        core = data.core
        self._steps = data.steps(rank)
        self._sweep = new_sweep(core.zero_filled, order, repeats=True)
        self._pattern = core.pattern
        self._inverse_norm = 1 / core.norm
        # For each mode that has a basis: the matrix that takes an operand to the core's
        # coordinates, and the one that takes an MTTKRP back and divides it by the norm.
        bases = {mode: basis for mode, basis in enumerate(data.bases) if basis is not None}
        self._to_core = {mode: basis.T.copy() for mode, basis in bases.items()}
        self._from_core = {mode: basis / core.norm for mode, basis in bases.items()}
        # For each mode: the last factor seen, its operand on the core, and its Gram matrix.
        nothing: Array = np.empty(0)
        self._seen = [nothing] * len(data.shape)
        self._operands = [nothing] * len(data.shape)
        self._grams = [nothing] * len(data.shape)

    def scale_slices(self, mode: int, scales: Array) -> None:
        raise NotImplementedError("a core has no slices of the data")

    def at(self, mode: int, factors: Rows) -> tuple[Array, Array]:
        for other, factor in enumerate(factors):
            if factor is not self._seen[other]:
                self._refresh(other, factor)
        (product,) = self._sweep.products(mode, (self._operands,))
        if mode in self._from_core:
            rhs = product @ self._from_core[mode]
        else:
            rhs = product * self._inverse_norm
        if self._pattern is None:
            matrix = hadamard(self._grams, (mode,))
        else:
            matrix = self._pattern.grams(mode, factors, factors)
        return matrix, rhs.reshape(factors[mode].shape)

    def _refresh(self, mode: int, factor: Array) -> None:
        """Recompute all that is kept for a mode, whose factor has been replaced."""
        self._seen[mode] = factor
        rows = factor.conj().reshape(-1, factor.shape[2])
        self._operands[mode] = rows @ self._to_core[mode] if mode in self._to_core else rows
        if self._pattern is None:
            self._grams[mode] = self._steps.grams(factor)
