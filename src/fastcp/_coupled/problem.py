"""The joint problem as the pipeline sees it: its components, their balance and their support."""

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
from .data import CoupledData, ScaledBlock

# Balancing ends when no factor changes by more than this fraction, or after this many steps.
_BALANCE_TOL = 1e-4
_MAX_BALANCING_STEPS = 30


class CoupledProblem(JointProblem):
    """A `Problem` whose data are `CoupledData`."""

    __slots__ = ()

    def terms(self, factors: Rows) -> RowList:
        """Return a stand-in model whose terms have the inner products of the components.

        Its one factor, R × R, is a square root of the matrix of those inner products. The tests of
        size and of cancelling need nothing else.
        """
        data = coupled_data(self)
        products = data.component_products(factors)
        norms = np.sqrt(products.diagonal())
        divisors = np.where(norms > 0, norms, 1.0)
        values, vectors = np.linalg.eigh(products / divisors / divisors[:, None])
        coordinates = norms[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        if data.layout.is_rotation_free:
            # A second factor makes this the model of a matrix, which is not tested for cancelling.
            return [coordinates, np.ones((len(norms), 1))]
        return [coordinates]

    def balanced(self, factors: Rows) -> RowList:
        """Rescale the factors to the least sum of squares that leaves every block's model alone."""
        norms = np.stack([row_norms(factor) for factor in factors], axis=-1)
        scales = balancing_scales(norms, coupled_data(self).layout.rescalings())
        return [factor * scales[..., mode, None] for mode, factor in enumerate(factors)]

    def fitted_tensors(self, factors: Rows) -> list[FittedTensor]:
        blocks = coupled_data(self).blocks
        return [FittedTensor(block.data, block.norm, block.rel_error(factors)) for block in blocks]

    def supports(self, factors: Rows) -> list[Support]:
        found = []
        for block in coupled_data(self).blocks:
            found += self.supports_in(block, factors)
        return found

    def supports_in(self, block: ScaledBlock, factors: Rows) -> list[Support]:
        """Return how well one block's observed entries support each component.

        The `mode` of a `Support` is an axis of the block. A complete block gives an empty list.
        """
        if not block.data.masked:
            return []
        axes = tuple(range(len(block.data.shape)))
        variance = block.noise_variance(factors)
        model = block.model(factors)
        shared = self.shared_axes(block)
        return supports(as_tensor(block.data), model, axes, shared, self.ridge, variance)

    def shared_axes(self, block: ScaledBlock) -> list[int]:
        """Return the block's axes whose factor other axes use too, and so help to determine."""
        layout = coupled_data(self).layout
        uses = block.uses[: len(block.data.shape)]
        return [axis for axis, use in enumerate(uses) if not layout.is_private(use.factor_index)]


def coupled_data(problem: Problem) -> CoupledData:
    """Return the data of a coupled problem, with their exact type."""
    assert isinstance(problem.data, CoupledData)
    return problem.data


def balancing_scales(norms: Array, directions: Array) -> Array:
    """Return the scales that minimise Σ (scale · norm)² over the factors, for each component.

    `norms` is … × factors. The logarithms of the scales must lie in the span of `directions`, which
    is `Layout.rescalings()`. The sum is convex in those logarithms, but its minimum has no closed
    form once a factor is shared, so it is found by Newton's method.
    """
    largest_norms = norms.max(axis=-1, keepdims=True)
    relative_norms = norms / np.where(largest_norms > 0, largest_norms, 1.0)
    log_scales = np.zeros(norms.shape)
    for _ in range(_MAX_BALANCING_STEPS):
        squares = (relative_norms * np.exp(log_scales)) ** 2
        # Along the directions, the gradient is 2 · squares @ directions, and the Hessian is 4 times
        # this matrix. Hence the factor 0.5 in the step.
        hessian = (directions.T * squares[..., None, :]) @ directions
        # Factors that are zero, where a block lacks a component, leave the Hessian singular.
        hessian += 1e-12 * np.eye(directions.shape[1])
        solution = np.linalg.solve(hessian, (squares @ directions)[..., None])[..., 0]
        step = -0.5 * solution @ directions.T
        step_size = np.abs(step).max(axis=-1, keepdims=True)
        # No logarithm changes by more than 1 in a step.
        log_scales += step / np.maximum(step_size, 1.0)
        if step_size.max() < _BALANCE_TOL:
            break
    return np.exp(log_scales)


class CoupledScaling(Scaling):
    """A `Scaling` whose results keep the factors as they are, with the largest component first.

    Weights and signs differ between the blocks, so `assembly.py` splits them off afterwards.
    """

    def __init__(self, data: CoupledData, rank: int, settings: Settings) -> None:
        super().__init__(data, rank, settings)
        self.problem = CoupledProblem(*self.problem)

    def order(self, rows: RowList) -> Array:
        squared_norms = coupled_data(self.problem).component_products(rows).diagonal()
        return np.argsort(-squared_norms, kind="stable")

    def to_user(self, rows: RowList) -> tuple[Array, list[Array]]:
        order = self.order(rows)
        return np.ones(len(order)), [factor[order].T for factor in rows]

    def from_user(self, weights: Array, factors: list[Array], rescale: bool = True) -> RowList:
        return to_rows(factors, self.problem.data.dtype)
