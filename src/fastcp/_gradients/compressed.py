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

    The holes of a core repeat along the modes that have a basis, and so are the tensor's too.
    """

    has_quick_gradient = True

    def __init__(self, core: DenseData, bases: Bases) -> None:
        self.core = core
        self.bases = bases
        pairs = zip(core.shape, bases, strict=True)
        self.shape = tuple(size if basis is None else basis.shape[1] for size, basis in pairs)
        self.size = int(np.prod(self.shape))
        self.work = core.size
        self.dtype = core.dtype
        self.precision = core.precision
        self.masked = core.masked
        self.observed_share = core.observed_share
        self.mask_shape = core.mask_shape
        self.coverage = [
            shares if bases[mode] is None else np.full(self.shape[mode], core.observed_share)
            for mode, shares in enumerate(core.coverage)
        ]

    def steps(self, rank: int) -> Steps:
        return self.core.steps(rank)

    def normal_equations(self, order: Modes, rank: int) -> _CompressedEquations:
        return _CompressedEquations(self, order, rank)

    def in_double(self) -> CompressedData:
        return self

    def small_sweeps(self, rank: int, nonneg: Modes) -> SmallSweeps | None:
        return self.core.small_sweeps(rank, nonneg, self.bases)

    def squared_error(self, rows: Rows, double: bool = False) -> float:
        """The error on the core, and the squared norm of the model outside the bases."""
        pairs = zip(rows, self.bases, strict=True)
        inside = [x if basis is None else x @ basis.conj().T for x, basis in pairs]
        outside = self._observed_squares(rows) - self._observed_squares(inside)
        return self.core.squared_error(inside, double) + max(outside, 0.0)

    def gradient(self, rows: Rows, exact: bool, double: bool) -> tuple[float, list[Array]]:
        modes = tuple(range(len(rows)))
        equations = self.normal_equations(modes, len(rows[0]))
        stacked = [factor[None] for factor in rows]
        products = []
        fitted = []
        for mode in modes:
            matrix, right_hand_side = equations.at(mode, stacked)
            products.append(right_hand_side[0])
            fitted.append(apply_gram(matrix, stacked[mode])[0])
        squares, gradient = gradient_from_products(products, rows, 1.0, fitted)
        if exact:
            squares = self.squared_error(rows, double)
        return squares, gradient

    def _observed_squares(self, rows: Rows) -> float:
        if self.core.pattern is None:
            return float(hadamard([gram(x) for x in rows]).sum().real)
        stacked = [x[None] for x in rows]
        return inner(rows[0], apply_gram(self.core.pattern.grams(0, stacked, stacked), stacked[0]))


class _CompressedEquations:
    """See `NormalEquations`."""

    def __init__(self, data: CompressedData, order: Modes, rank: int) -> None:
        core = data.core
        self._steps, self._sweep = data.steps(rank), new_sweep(core.zero_filled, order, True)
        self._pattern, self._scale = core.pattern, 1 / core.norm
        bases = {mode: basis for mode, basis in enumerate(data.bases) if basis is not None}
        self._into = {mode: basis.T.copy() for mode, basis in bases.items()}
        self._back = {mode: basis / core.norm for mode, basis in bases.items()}
        nothing: Array = np.empty(0)
        self._seen = [nothing] * len(data.shape)
        self._operands, self._grams = list(self._seen), list(self._seen)

    def scale_slices(self, mode: int, scales: Array) -> None:
        raise NotImplementedError("a core has no slices of the data")

    def at(self, mode: int, factors: Rows) -> tuple[Array, Array]:
        for other, factor in enumerate(factors):
            if factor is not self._seen[other]:
                self._refresh(other, factor)
        (target,) = self._sweep.products(mode, (self._operands,))
        target = target @ self._back[mode] if mode in self._back else target * self._scale
        if self._pattern is None:
            matrix = hadamard(self._grams, (mode,))
        else:
            matrix = self._pattern.grams(mode, factors, factors)
        return matrix, target.reshape(factors[mode].shape)

    def _refresh(self, mode: int, factor: Array) -> None:
        self._seen[mode], rows = factor, factor.conj().reshape(-1, factor.shape[2])
        self._operands[mode] = rows @ self._into[mode] if mode in self._into else rows
        if self._pattern is None:
            self._grams[mode] = self._steps.grams(factor)
