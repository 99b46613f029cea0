"""The coupled problem as the pipeline sees it: its components, their balance and their support."""

from __future__ import annotations

import numpy as np

from .._fit.scaling import Scaling
from .._fit.settings import Settings
from .._fit.terms import FittedTensor, JointProblem
from .._gradients.source import as_tensor
from .._holes.support import Support, supports
from .._steps.problem import Problem
from .._utils.algebra import row_norms, to_rows
from .._utils.types import Array, RowList, Rows
from .data import CoupledData, WeightedBlock

# Balancing ends when no factor changes by more than this share, or after so many Newton steps.
_BALANCE_TOL = 1e-4
_MAX_BALANCING_STEPS = 30


class CoupledProblem(JointProblem):
    """A `Problem` whose data are `CoupledData`."""

    __slots__ = ()

    def terms(self, factors: Rows) -> RowList:
        """Each component's coordinates in an orthonormal basis of the span of all."""
        data = blocks_of(self)
        products = data.term_products(factors)
        norms = np.sqrt(products.diagonal())
        divisors = np.where(norms > 0, norms, 1.0)
        values, vectors = np.linalg.eigh(products / divisors / divisors[:, None])
        coordinates = norms[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        if data.layout.is_rotation_free:
            # As a model of a matrix, the terms are exempt from the tests of cancelling.
            return [coordinates, np.ones((len(norms), 1))]
        return [coordinates]

    def balanced(self, factors: Rows) -> RowList:
        """The same models of the blocks with the least sum of squares in the factors."""
        norms = np.stack(list(map(row_norms, factors)), axis=-1)
        scales = balancing_scales(norms, blocks_of(self).layout.rescalings())
        return [factor * scales[..., mode, None] for mode, factor in enumerate(factors)]

    def fitted_tensors(self, factors: Rows) -> list[FittedTensor]:
        blocks = blocks_of(self).blocks
        return [FittedTensor(x.data, x.norm, x.rel_error(factors)) for x in blocks]

    def supports(self, factors: Rows) -> list[Support]:
        blocks = blocks_of(self).blocks
        return [part for block in blocks for part in self.supports_in(block, factors)]

    def supports_in(self, block: WeightedBlock, factors: Rows) -> list[Support]:
        """The supports in one block, whose axes are their modes. Empty for a complete block."""
        if not block.data.masked:
            return []
        axes = tuple(range(len(block.data.shape)))
        variance = block.noise_variance(factors)
        model = block.model(factors)
        shared = self.shared_axes(block)
        return supports(as_tensor(block.data), model, axes, shared, self.ridge, variance)

    def shared_axes(self, block: WeightedBlock) -> list[int]:
        """The axes in which other data may settle what the block's holes leave open."""
        layout = blocks_of(self).layout
        uses = block.uses[: len(block.data.shape)]
        return [axis for axis, use in enumerate(uses) if not layout.is_private(use.factor)]


def blocks_of(problem: Problem) -> CoupledData:
    assert isinstance(problem.data, CoupledData)
    return problem.data


def balancing_scales(norms: Array, directions: Array) -> Array:
    """The scales that minimise Σ (scale · norm)² over the last axis, with logs in a subspace.

    The sum is convex in the logs, and has no closed form once a factor is shared.
    """
    peaks = norms.max(axis=-1, keepdims=True)
    relative = norms / np.where(peaks > 0, peaks, 1.0)
    logs = np.zeros(norms.shape)
    for _ in range(_MAX_BALANCING_STEPS):
        squares = (relative * np.exp(logs)) ** 2
        hessian = (directions.T * squares[..., None, :]) @ directions
        # Factors that are zero, where a block lacks a component, leave the Hessian singular.
        hessian += 1e-12 * np.eye(directions.shape[1])
        newton = np.linalg.solve(hessian, (squares @ directions)[..., None])[..., 0]
        step = -0.5 * newton @ directions.T
        longest = np.abs(step).max(axis=-1, keepdims=True)
        logs += step / np.maximum(longest, 1.0)
        if longest.max() < _BALANCE_TOL:
            break
    return np.exp(logs)


class CoupledScaling(Scaling):
    """The pipeline's result holds the factors as they are, with the components by falling size.

    Their weights and signs belong to the blocks, and are found by `assembly.py`.
    """

    def __init__(self, data: CoupledData, rank: int, settings: Settings) -> None:
        super().__init__(data, rank, settings)
        self.problem = CoupledProblem(*self.problem)

    def order(self, rows: RowList) -> Array:
        return np.argsort(-blocks_of(self.problem).term_products(rows).diagonal(), kind="stable")

    def to_user(self, rows: RowList) -> tuple[Array, list[Array]]:
        order = self.order(rows)
        return np.ones(len(order)), [factor[order].T for factor in rows]

    def from_user(self, weights: Array, factors: list[Array], rescale: bool = True) -> RowList:
        return to_rows(factors, self.problem.data.dtype)
