"""The scaled blocks as the data of one least-squares problem, the joint problem.

Each block keeps its own `Data`, and so its own storage and holes. The gradient and the normal
equations of a factor are the sums of those of the axes that use it. An argument `factors`, or
`rows` where a protocol names it so, has all the factors of the `Layout`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._gradients.data import SolverData
from .._holes.support import noise_variance
from .._kernels.updates import Steps
from .._utils.algebra import gram, hadamard
from .._utils.types import Array, Modes, RowList, Rows, Shape
from .equations import CoupledEquations, FactorUse, equations_of_weights
from .layout import Layout


class ScaledBlock(NamedTuple):
    """One block of the joint problem, which is `norm` times its `data` of norm 1."""

    data: SolverData
    norm: float
    # The factor of each axis, followed by the block's weight factor if it has one.
    uses: tuple[FactorUse, ...]

    def select_factors(self, factors: Rows) -> RowList:
        """Return the factor for each of `uses`, at the indices that this block has."""
        return [use.select(factors[use.factor_index]) for use in self.uses]

    def model(self, factors: Rows, unit: float = 1.0) -> RowList:
        """Return the block's CP model divided by `unit`. Axis 0 absorbs any weight factor."""
        selected = self.select_factors(factors)
        n_axes = len(self.data.shape)
        first = hadamard([selected[0], *selected[n_axes:]]) / unit
        return [first, *selected[1:n_axes]]

    def squared_error(self, factors: Rows, double: bool = False) -> float:
        """Return this block's term of the joint problem's squared error."""
        return self.norm**2 * self.data.squared_error(self.model(factors, self.norm), double)

    def rel_error(self, factors: Rows) -> float:
        return math.sqrt(self.squared_error(factors, double=True)) / self.norm

    def noise_variance(self, factors: Rows) -> float:
        """Estimate the variance of this block's noise, on the scale of the joint problem."""
        return noise_variance(self.data, len(factors[0]), math.sqrt(self.squared_error(factors)))

    def least_squares_weights(self, factors: Rows) -> Array:
        """Return the R coefficients of the components that fit this block best."""
        stacked = [factor[None] for factor in self.model(factors)]
        equations = self.data.normal_equations((0,), len(factors[0]))
        axis_gram, axis_rhs = equations.at(0, stacked)
        matrix, rhs = equations_of_weights(axis_gram, axis_rhs, stacked[0])
        return self.norm * np.linalg.lstsq(matrix[0], rhs[0, :, 0], rcond=None)[0]

    def gradient(self, factors: Rows, exact: bool, double: bool) -> tuple[float, RowList]:
        """Return the squared error, and the gradient of half of it for each of `uses`."""
        squares, axis_gradients = self.data.gradient(self.model(factors, self.norm), exact, double)
        # The error is norm² times that of `data`. By the chain rule the first axis gets only one
        # factor of norm, since `model` has divided it by norm.
        first_gradient = self.norm * axis_gradients[0]
        gradients = [first_gradient]
        gradients += [self.norm**2 * gradient for gradient in axis_gradients[1:]]
        has_weight_factor = len(self.uses) > len(axis_gradients)
        if has_weight_factor:
            # In the model, the first axis is the product of its factor and the weights.
            selected = self.select_factors(factors)
            gradients[0] = first_gradient * selected[-1]
            gradients.append(np.sum(first_gradient * selected[0], axis=1, keepdims=True))
        return self.norm**2 * squares, gradients


class CoupledData:
    """The `ScaledData` of the joint problem, whose `shape` has the length of each factor.

    The squared norms of the blocks add up to 1, less the sum of squares that compression has
    `left_out`. The problem has no unit of its own, since each block has a different one.
    """

    norm = 1.0
    log_norm = 0.0
    unit = 1.0
    dtype: np.dtype[Any] = np.dtype(float)
    pass_dtype: np.dtype[Any] = np.dtype(float)

    def __init__(
        self, layout: Layout, shape: Shape, blocks: Sequence[ScaledBlock], left_out: float = 0.0
    ) -> None:
        self.layout = layout
        self.shape = shape
        self.blocks = list(blocks)
        self.left_out = left_out
        block_data = [block.data for block in blocks]
        self.size = sum(data.size for data in block_data)
        self.work = sum(data.work for data in block_data)
        self.precision = max(data.precision for data in block_data)
        self.has_quick_gradient = any(data.has_quick_gradient for data in block_data)
        self.observed_share = (
            sum(data.size * data.observed_share for data in block_data) / self.size
        )

        # For each index of each factor: the observed entries of its slices, in all blocks.
        self.counts, slice_sizes = self._count_entries()
        coverage = [count / size for count, size in zip(self.counts, slice_sizes, strict=True)]
        self.masked = any((fractions < 1).any() for fractions in coverage)
        self.coverage = coverage if self.masked else []
        self.mask_shape = tuple(
            len(fractions) if (fractions < 1).any() else 1 for fractions in coverage
        )

    def _count_entries(self) -> tuple[list[Array], list[float]]:
        """Return for each factor the observed entries of each index, and a full slice's size."""
        counts = [np.zeros(length) for length in self.shape]
        slice_sizes = [0.0] * len(self.shape)
        for data, _, uses in self.blocks:
            for axis, use in enumerate(uses):
                if axis < len(data.shape):
                    size = float(data.size // data.shape[axis])
                    coverage = data.coverage[axis] if data.masked else 1.0
                else:
                    # The one index of a weight factor has the whole block as its slice.
                    size = float(data.size)
                    coverage = data.observed_share
                counts[use.factor_index][use.selection] += np.round(size * coverage)
                slice_sizes[use.factor_index] += size
        return counts, slice_sizes

    def with_blocks(self, blocks: Sequence[ScaledBlock]) -> CoupledData:
        """Return the data with approximations of the blocks. The norm they lose is `left_out`."""
        new_squares = math.fsum(block.norm**2 for block in blocks)
        old_squares = math.fsum(block.norm**2 for block in self.blocks)
        return CoupledData(
            self.layout, self.shape, blocks, self.left_out + old_squares - new_squares
        )

    def in_units(self, values: Array) -> Array:
        return values

    def in_double(self) -> CoupledData:
        return self.with_blocks(
            [block._replace(data=block.data.in_double()) for block in self.blocks]
        )

    def steps(self, rank: int) -> Steps:
        return self.blocks[0].data.steps(rank)

    def normal_equations(self, order: Modes, rank: int) -> CoupledEquations:
        return CoupledEquations(self.blocks, order, rank)

    def squared_error(self, rows: Rows, double: bool = False) -> float:
        return self.left_out + sum(block.squared_error(rows, double) for block in self.blocks)

    def gradient(self, rows: Rows, exact: bool, double: bool) -> tuple[float, list[Array]]:
        total = self.left_out
        gradient = [np.zeros_like(factor) for factor in rows]
        for block in self.blocks:
            squares, block_gradients = block.gradient(rows, exact, double)
            total += squares
            for use, block_gradient in zip(block.uses, block_gradients, strict=True):
                gradient[use.factor_index][:, use.selection] += block_gradient
        return total, gradient

    def component_products(self, factors: Rows) -> Array:
        """Return the components' inner products, R × R, summed over the blocks, holes included."""
        by_block = []
        for block in self.blocks:
            grams = [gram(factor) for factor in block.select_factors(factors)]
            by_block.append(hadamard(grams))
        return np.add.reduce(by_block)

    def complete_grams(self, factors: Rows) -> Array:
        """Return the Γ that each factor would have if no block lacked an entry or a slice."""
        grams = [gram(factor) for factor in factors]
        totals = np.zeros((len(factors), *grams[0].shape))
        for factor_indices in self.layout.block_factors:
            block_grams = [grams[index] for index in factor_indices]
            for position, index in enumerate(factor_indices):
                totals[index] += hadamard(block_grams, (position,))
        return totals
