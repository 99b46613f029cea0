"""The normal equations ΓX = rhs of one factor of a coupled model: the sums of its blocks'.

Factors are S × R × I, for S starts. Γ is S × R × R if all I indices share it, or else
S × R × R × I. The pipeline's protocol calls the index of a factor in the `Layout` its `mode`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._gradients.data import SolverData
from .._utils.types import Array, Modes, Rows


class FactorUse(NamedTuple):
    """Which factor of the layout a block uses for one axis, or for its weights."""

    factor_index: int
    # The factor's index for each slice of the block, or None for all indices in their order.
    index_map: Array | None = None

    @property
    def selection(self) -> Array | slice:
        """The index map, in a form that can always index the factor's last axis."""
        return slice(None) if self.index_map is None else self.index_map

    def select(self, factor: Array) -> Array:
        """Return the factor's loadings for the block's slices."""
        return factor if self.index_map is None else factor.take(self.index_map, -1)


class CoupledEquations:
    """The `NormalEquations` of the joint problem, for sweeps over the factors in this `order`.

    Each block is given as its data of norm 1, its norm in the joint problem, and its `FactorUse`s.
    If a block repeats a mode, the error is not quadratic in that factor. Each of those axes then
    contributes the equations in which the other axes are fixed at the present factor.
    """

    def __init__(
        self,
        blocks: Sequence[tuple[SolverData, float, Sequence[FactorUse]]],
        order: Modes,
        rank: int,
    ) -> None:
        self._blocks = [_BlockEquations(*block, order, rank) for block in blocks]
        # For each factor: the blocks that use it, each with the position in its `uses`.
        self._users: dict[int, list[tuple[_BlockEquations, int]]] = {}
        for block in self._blocks:
            for position, use in enumerate(block.uses):
                self._users.setdefault(use.factor_index, []).append((block, position))

    def scale_slices(self, mode: int, scales: Array) -> None:
        raise NotImplementedError("coupled models are not resampled")

    def at(self, mode: int, factors: Rows) -> tuple[Array, Array]:
        """Return Γ and the right-hand side of one factor, summed over the axes that use it."""
        shape = factors[mode].shape

        def contribution(block: _BlockEquations, position: int) -> tuple[Array, Array]:
            block_gram, block_rhs = block.at(position, factors)
            return _scatter(block_gram, block_rhs, block.uses[position].index_map, shape)

        first_user, *other_users = self._users[mode]
        gram, rhs = contribution(*first_user)
        for user in other_users:
            other_gram, other_rhs = contribution(*user)
            gram = _sum_of_grams(gram, other_gram)
            rhs = rhs + other_rhs
        return gram, rhs

    def error_terms_without(self, mode: int, factors: Rows) -> Array:
        """Return for each start the sum of ‖Ŷ‖² − 2⟨Y, Ŷ⟩ over the blocks that do not use a factor.

        That is the squared error of a block Y with the model Ŷ, less ‖Y‖². It is computed from the
        equations that each block gave last, which must still be valid, as at the end of a sweep.
        """
        total = np.zeros(len(factors[0]))
        for block in self._blocks:
            if all(use.factor_index != mode for use in block.uses):
                total += block.error_terms(factors)
        return total


class _BlockEquations:
    """The normal equations of one block, for only those indices of each factor that it has."""

    def __init__(
        self, data: SolverData, norm: float, uses: Sequence[FactorUse], order: Modes, rank: int
    ) -> None:
        self.uses = uses
        self._norm = norm
        self._n_axes = len(data.shape)
        self._steps = data.steps(rank)
        # The block's axes, in the order in which a sweep comes to their factors.
        axes: list[int] = []
        for index in order:
            axes += [axis for axis in range(self._n_axes) if uses[axis].factor_index == index]
        self._last_axis = axes[-1]
        self._equations = data.normal_equations(tuple(axes), rank)
        # The factors of the last call, and the block's selection from each. A selection is made
        # only once, since the block's equations recognise an unchanged factor by its identity.
        self._last_factors: list[Array | None] = [None] * len(uses)
        self._selected = [np.empty(0)] * len(uses)
        self._last_equations: tuple[int, Array, Array] | None = None

    def at(self, position: int, factors: Rows) -> tuple[Array, Array]:
        """Return Γ and the right-hand side for `uses[position]`, an axis or the weight factor."""
        self._select(factors)
        axis_factors = self._selected[: self._n_axes]
        if position == self._n_axes:
            gram, rhs = self._equations.at(self._last_axis, axis_factors)
            gram, rhs = equations_of_weights(gram, rhs, axis_factors[self._last_axis])
        else:
            gram, rhs = self._equations.at(position, axis_factors)
            if len(self.uses) > self._n_axes:
                gram, rhs = _with_weights(gram, rhs, self._selected[-1])
        if self._norm != 1:
            rhs = rhs * self._norm
        self._last_equations = position, gram, rhs
        return gram, rhs

    def error_terms(self, factors: Rows) -> list[float]:
        """Return ‖Ŷ‖² − 2⟨Y, Ŷ⟩ for each start, from the equations of the last call of `at`."""
        assert self._last_equations is not None
        position, gram, rhs = self._last_equations
        self._select(factors)
        return self._steps.changes(gram, rhs, None, self._selected[position])

    def _select(self, factors: Rows) -> None:
        """Renew the block's selection from each factor that has been replaced."""
        for position, use in enumerate(self.uses):
            factor = factors[use.factor_index]
            if factor is not self._last_factors[position]:
                self._last_factors[position] = factor
                self._selected[position] = use.select(factor)


def _with_weights(gram: Array, rhs: Array, weights: Array) -> tuple[Array, Array]:
    """Return the equations of an axis after including the block's weight factor, S × R × 1."""
    weight_products = weights * weights.swapaxes(1, 2)
    if gram.ndim == 4:
        weight_products = weight_products[..., None]
    return gram * weight_products, rhs * weights


def equations_of_weights(gram: Array, rhs: Array, factor: Array) -> tuple[Array, Array]:
    """Return the normal equations of a block's weights, S × R × R and S × R × 1.

    They follow from `gram`, `rhs` and the `factor` of any one axis, without a pass over the data.
    """
    if gram.ndim == 3:
        products = gram * (factor @ factor.swapaxes(1, 2))
    else:
        products = np.einsum("srqi,sri,sqi->srq", gram, factor, factor)
    return products, np.sum(rhs * factor, axis=2, keepdims=True)


def _scatter(
    gram: Array, rhs: Array, index_map: Array | None, shape: Sequence[int]
) -> tuple[Array, Array]:
    """Extend a block's equations to a factor of this `shape`, with zeros where it has no slice."""
    if index_map is None:
        return gram, rhs
    full_rhs = np.zeros(shape)
    full_rhs[..., index_map] = rhs
    if gram.ndim == 3 and len(index_map) == shape[-1]:
        return gram, full_rhs
    full_gram = np.zeros((*gram.shape[:3], shape[-1]))
    full_gram[..., index_map] = gram if gram.ndim == 4 else gram[..., None]
    return full_gram, full_rhs


def _sum_of_grams(first: Array, second: Array) -> Array:
    """Add two Γ, each of which may be shared by all indices or have an axis over them."""
    if first.ndim < second.ndim:
        return first[..., None] + second
    if second.ndim < first.ndim:
        return first + second[..., None]
    return first + second
