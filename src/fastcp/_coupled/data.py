"""The weighted blocks as the data of one least-squares problem.

Each block keeps its own `Data`, and so its own storage and holes. The gradient and the normal
equations of a factor are the sums of those of the axes that use it.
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
from .equations import CoupledEquations, Use, equations_of_weights
from .layout import Layout


class WeightedBlock(NamedTuple):
    """The block's `data`, which have norm 1, times `norm`."""

    data: SolverData
    norm: float
    # For each of the block's factors: its number, and the indices of it that the block has.
    uses: tuple[Use, ...]

    def rows(self, factors: Rows) -> RowList:
        """The block's factors, with a factor of weights, if it has one, last."""
        return [use.part_of(factors[use.factor]) for use in self.uses]

    def model(self, factors: Rows, unit: float = 1.0) -> RowList:
        """The CP model of the block, in this `unit`. The first axis takes the weights."""
        rows = self.rows(factors)
        order = len(self.data.shape)
        first = hadamard([rows[0], *rows[order:]]) / unit
        return [first, *rows[1:order]]

    def squared_error(self, factors: Rows, double: bool = False) -> float:
        return self.norm**2 * self.data.squared_error(self.model(factors, self.norm), double)

    def rel_error(self, factors: Rows) -> float:
        return math.sqrt(self.squared_error(factors, double=True)) / self.norm

    def noise_variance(self, factors: Rows) -> float:
        """The variance of an entry's residual, in the unit of the weighted whole."""
        return noise_variance(self.data, len(factors[0]), math.sqrt(self.squared_error(factors)))

    def best_multiples(self, factors: Rows) -> Array:
        """The multiples of the components that fit this block best."""
        stacked = [factor[None] for factor in self.model(factors)]
        equations = self.data.normal_equations((0,), len(factors[0]))
        products, rhs = equations_of_weights(*equations.at(0, stacked), stacked[0])
        return self.norm * np.linalg.lstsq(products[0], rhs[0, :, 0], rcond=None)[0]

    def gradient(self, factors: Rows, exact: bool, double: bool) -> tuple[float, RowList]:
        """The squared error, and the gradient of half of it for each of `rows`."""
        squares, by_axis = self.data.gradient(self.model(factors, self.norm), exact, double)
        # The chain rule through the first axis, which holds the weights and 1 / norm.
        first = self.norm * by_axis[0]
        gradient = [first, *(self.norm**2 * part for part in by_axis[1:])]
        if len(self.uses) > len(by_axis):
            rows = self.rows(factors)
            gradient[0] = first * rows[-1]
            gradient.append(np.sum(first * rows[0], axis=1, keepdims=True))
        return self.norm**2 * squares, gradient


class CoupledData:
    """`ScaledData` whose modes are the factors of a `Layout`.

    The squared norms of the blocks add up to 1, less what compression has left out. The problem has
    no units of its own, since each block has others.
    """

    norm = 1.0
    log_norm = 0.0
    unit = 1.0
    dtype: np.dtype[Any] = np.dtype(float)
    pass_dtype: np.dtype[Any] = np.dtype(float)

    def __init__(
        self, layout: Layout, shape: Shape, blocks: Sequence[WeightedBlock], left_out: float = 0.0
    ) -> None:
        self.layout = layout
        self.shape = shape
        self.blocks = list(blocks)
        self.left_out = left_out
        parts = [block.data for block in blocks]
        self.size = sum(data.size for data in parts)
        self.work = sum(data.work for data in parts)
        self.precision = max(data.precision for data in parts)
        self.has_quick_gradient = any(data.has_quick_gradient for data in parts)
        self.observed_share = sum(data.size * data.observed_share for data in parts) / self.size

        # For each index of each factor: the entries that are observed in its slices.
        self.counts, slice_sizes = self._count_entries()
        shares = [count / size for count, size in zip(self.counts, slice_sizes, strict=True)]
        self.masked = any((share < 1).any() for share in shares)
        self.coverage = shares if self.masked else []
        self.mask_shape = tuple(len(share) if (share < 1).any() else 1 for share in shares)

    def _count_entries(self) -> tuple[list[Array], list[float]]:
        """The observed entries for each index, and the entries that a complete slice has."""
        counts = [np.zeros(length) for length in self.shape]
        slice_sizes = [0.0] * len(self.shape)
        for data, _, uses in self.blocks:
            for axis, use in enumerate(uses):
                if axis < len(data.shape):
                    size = float(data.size // data.shape[axis])
                    share = data.coverage[axis] if data.masked else 1.0
                else:
                    size = float(data.size)
                    share = data.observed_share
                counts[use.factor][use.selection] += np.round(size * share)
                slice_sizes[use.factor] += size
        return counts, slice_sizes

    def with_blocks(self, blocks: Sequence[WeightedBlock]) -> CoupledData:
        """The data with stand-ins for the blocks, which may have lower norms."""
        kept = math.fsum(block.norm**2 for block in blocks)
        whole = math.fsum(block.norm**2 for block in self.blocks)
        return CoupledData(self.layout, self.shape, blocks, self.left_out + whole - kept)

    def in_units(self, values: Array) -> Array:
        return values

    def in_double(self) -> CoupledData:
        return self.with_blocks([x._replace(data=x.data.in_double()) for x in self.blocks])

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
            squares, parts = block.gradient(rows, exact, double)
            total += squares
            for use, part in zip(block.uses, parts, strict=True):
                gradient[use.factor][:, use.selection] += part
        return total, gradient

    def term_products(self, rows: Rows) -> Array:
        """The inner products of the components, summed over the blocks, holes included."""
        by_block = [hadamard(list(map(gram, block.rows(rows)))) for block in self.blocks]
        return np.add.reduce(by_block)

    def complete_grams(self, rows: Rows) -> Array:
        """For each factor, the Γ that it would have if every block had every entry."""
        grams = list(map(gram, rows))
        totals = np.zeros((len(rows), *grams[0].shape))
        for own in self.layout.factors:
            own_grams = [grams[factor] for factor in own]
            for place, factor in enumerate(own):
                totals[factor] += hadamard(own_grams, (place,))
        return totals
