"""The normal equations of one factor of a coupled model: the sums of those of its blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._gradients.data import SolverData
from .._utils.types import Array, Modes, Rows


class Use(NamedTuple):
    """A factor as one block has it."""

    factor: int
    # The factor's index for each slice of the block, or None for all indices in their order.
    places: Array | None = None

    @property
    def selection(self) -> Array | slice:
        return slice(None) if self.places is None else self.places

    def part_of(self, factor: Array) -> Array:
        return factor if self.places is None else factor.take(self.places, -1)


class CoupledEquations:
    """The `NormalEquations` of blocks that each have data of norm 1, a norm, and `Use`s.

    Where a block repeats a name, the error is not quadratic in that factor. Its equations then
    hold the other axes of that name at the present factor.
    """

    def __init__(
        self, blocks: Sequence[tuple[SolverData, float, Sequence[Use]]], order: Modes, rank: int
    ) -> None:
        self._blocks = [_BlockEquations(*block, order, rank) for block in blocks]
        # For each factor: the blocks that use it, and its place among their factors.
        self._terms: dict[int, list[tuple[_BlockEquations, int]]] = {}
        for block in self._blocks:
            for place, use in enumerate(block.uses):
                self._terms.setdefault(use.factor, []).append((block, place))

    def scale_slices(self, mode: int, scales: Array) -> None:
        raise NotImplementedError("coupled models are not resampled")

    def at(self, mode: int, factors: Rows) -> tuple[Array, Array]:
        shape = factors[mode].shape
        terms = (
            _spread(*block.at(place, factors), block.uses[place].places, shape)
            for block, place in self._terms[mode]
        )
        gram, rhs = next(terms)
        for other_gram, other_rhs in terms:
            gram = _sum_of_grams(gram, other_gram)
            rhs = rhs + other_rhs
        return gram, rhs

    def quadratics_without(self, mode: int, factors: Rows) -> Array:
        """For each start, ‖Ŷ‖² − 2⟨Y, Ŷ⟩ over the blocks that lack a factor.

        The equations that each block gave last must still hold, as they do at the end of a sweep.
        """
        total = np.zeros(len(factors[0]))
        for block in self._blocks:
            if all(use.factor != mode for use in block.uses):
                total += block.quadratics(factors)
        return total


class _BlockEquations:
    """The equations of one block, for its own indices of each factor."""

    def __init__(
        self, data: SolverData, norm: float, uses: Sequence[Use], order: Modes, rank: int
    ) -> None:
        self.uses = uses
        self._norm = norm
        self._n_axes = len(data.shape)
        self._steps = data.steps(rank)
        axes = [n for factor in order for n in range(self._n_axes) if uses[n].factor == factor]
        self._last_axis = axes[-1]
        self._equations = data.normal_equations(tuple(axes), rank)
        # The factors that were last seen, and the block's parts of them. A part is made once,
        # since the block's equations know an unchanged factor by its identity.
        self._seen: list[Array | None] = [None] * len(uses)
        self._rows = [np.empty(0)] * len(uses)
        self._last: tuple[int, Array, Array] | None = None

    def at(self, place: int, factors: Rows) -> tuple[Array, Array]:
        self._refresh(factors)
        axes = self._rows[: self._n_axes]
        if place == self._n_axes:
            gram, rhs = self._equations.at(self._last_axis, axes)
            gram, rhs = equations_of_weights(gram, rhs, axes[self._last_axis])
        else:
            gram, rhs = self._equations.at(place, axes)
            if len(self.uses) > self._n_axes:
                gram, rhs = _with_weights(gram, rhs, self._rows[-1])
        if self._norm != 1:
            rhs = rhs * self._norm
        self._last = place, gram, rhs
        return gram, rhs

    def quadratics(self, factors: Rows) -> list[float]:
        assert self._last is not None
        place, gram, rhs = self._last
        self._refresh(factors)
        return self._steps.changes(gram, rhs, None, self._rows[place])

    def _refresh(self, factors: Rows) -> None:
        for place, use in enumerate(self.uses):
            factor = factors[use.factor]
            if factor is not self._seen[place]:
                self._seen[place] = factor
                self._rows[place] = use.part_of(factor)


def _with_weights(gram: Array, rhs: Array, weights: Array) -> tuple[Array, Array]:
    """The equations of an axis in a block whose components have these weights, S × R × 1."""
    pairs = weights * weights.swapaxes(1, 2)
    return gram * (pairs if gram.ndim == 3 else pairs[..., None]), rhs * weights


def equations_of_weights(gram: Array, rhs: Array, factor: Array) -> tuple[Array, Array]:
    """The equations for a block's weights, from those of any one axis and its factor."""
    if gram.ndim == 3:
        products = gram * (factor @ factor.swapaxes(1, 2))
    else:
        products = np.einsum("srqi,sri,sqi->srq", gram, factor, factor)
    return products, np.sum(rhs * factor, axis=2, keepdims=True)


def _spread(
    gram: Array, rhs: Array, places: Array | None, shape: Sequence[int]
) -> tuple[Array, Array]:
    """A block's equations for all indices of a factor: zero for those that the block lacks."""
    if places is None:
        return gram, rhs
    whole_rhs = np.zeros(shape)
    whole_rhs[..., places] = rhs
    if gram.ndim == 3 and len(places) == shape[-1]:
        return gram, whole_rhs
    whole_gram = np.zeros((*gram.shape[:3], shape[-1]))
    whole_gram[..., places] = gram if gram.ndim == 4 else gram[..., None]
    return whole_gram, whole_rhs


def _sum_of_grams(first: Array, second: Array) -> Array:
    """Either may be one Γ for all indices, or one for each."""
    if first.ndim == second.ndim:
        return first + second
    return first[..., None] + second if first.ndim == 3 else first + second[..., None]
