"""`Data` for a dense tensor, whatever its units, storage and type."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._core import contractions, entrywise, tucker
from .._core.folds import Surveyed, survey_folds
from .._core.patterns import find_pattern, repeated_pattern
from .._core.sweep import Sweep, new_sweep
from .._kernels.formulas import Formula
from .._storage.memory import MemoryTensor
from .._storage.opening import open_tensor
from .._storage.selection import Folds, Part, SliceWeights
from .._storage.survey import Survey, count_negative, survey
from .._storage.tensor import Tensor
from .._utils.algebra import apply_gram
from .._utils.types import Array, Bases, Modes, Rows, Shape
from .base import BaseData
from .fibres import observed_fibres, unfolding_gram
from .operands import operands, scaled_model
from .squared import gradient_from_products, gradient_from_residual

if TYPE_CHECKING:
    from .._kernels.compiled.sweeps import SmallSweeps

# Building a model's entries and contracting them costs as much as this many pairs of components.
_DENSE_COST = 16
# Entries up to which a tensor and its transpose stay in cache.
_MOST_SMALL = 2**17


class DenseData(BaseData):
    """For `many_passes` a view may be copied, and a mask is studied. `weighted` is the same tensor
    with the weights of its entries. What is `known`, the survey and the counts, is not read again.
    """

    def __init__(
        self,
        tensor: Tensor,
        weighted: Tensor | None = None,
        many_passes: bool = True,
        known: tuple[Survey, list[Array]] | None = None,
    ) -> None:
        found, counts = known or _surveyed(tensor)
        super().__init__(tensor.shape, tensor.dtype, tensor.reading.policy, found, counts)
        self.work, self.operand_type = self.size, tensor.dtype
        tensor = tensor.read_as(
            nan_is_missing=found.n_nan > 0 or tensor.reading.nan_is_missing, exponent=-self.exponent
        )
        self.tensor = tensor.for_many_passes() if many_passes else tensor
        self.zero_filled = self.tensor.zero_filled()
        if self.masked and many_passes and (mask := self.tensor.mask_in_memory()) is not None:
            present = [counts > 0 for counts in self.counts]
            self.pattern = find_pattern(self.tensor.reading, self.tensor.workspace, mask, present)
        self.weighted = weighted is not None
        self._unscaled = self.tensor.read_as(exponent=0) if self.exponent else self.tensor
        self._entries = self._unscaled
        if weighted is not None:
            policy = tensor.reading.policy
            has_nan = found.n_nan > 0 or weighted.reading.nan_is_missing
            weighted = weighted.read_as(nan_is_missing=has_nan, policy=policy)
            self._entries = weighted.for_many_passes() if many_passes else weighted
        self.has_quick_gradient = not self.masked or self.pattern is not None

    def compressed(self, core: Array, mask: Array | None = None) -> DenseData:
        data = DenseData(open_tensor(core, mask).read_as(policy=self.tensor.reading.policy))
        if mask is not None:
            data.pattern = repeated_pattern(data.tensor.reading, data.tensor.workspace, mask)
            data.mask_shape = mask.shape
        return data

    def products(self, rows: Rows) -> list[Array]:
        results, _ = contractions.products(self.zero_filled, operands(self.tensor, rows))
        return [self.relative(result) for result in results]

    def gradient(self, rows: Rows, exact: bool, double: bool) -> tuple[float, list[Array]]:
        if exact or (self.masked and not self._has_cheap_grams(rows, rows)):
            return gradient_from_residual(self._read(double), rows, self.norm)
        fitted = self._fitted(rows, rows) if self.masked else None
        return gradient_from_products(self.products(rows), rows, 1.0, fitted)

    def _has_cheap_grams(self, model: Rows, rows: Rows) -> bool:
        """Their cost grows with the square of the rank, and that of a model's entries does not."""
        pairs = len(rows) * len(rows[0]) / (2 if model is rows else 1)
        return self.pattern is not None and self.pattern.cost * pairs < _DENSE_COST * self.size

    def _fitted(self, model: Rows, rows: Rows) -> list[Array]:
        """`model_products` from the Gram matrices of the observed entries."""
        assert self.pattern is not None
        first = [factor[None] for factor in rows]
        second = first if model is rows else [factor[None] for factor in model]
        grams = (self.pattern.grams(mode, first, second) for mode in range(len(rows)))
        return [apply_gram(gram, factor)[0] for gram, factor in zip(grams, second, strict=True)]

    def model_products(self, model: Rows, rows: Rows) -> list[Array]:
        if self._has_cheap_grams(model, rows):
            return self._fitted(model, rows)
        terms = scaled_model(self.tensor, model, 1.0)
        results, _ = contractions.model_products(self.tensor, terms, operands(self.tensor, rows))
        return [np.asarray(result, self.dtype) for result in results]

    def squared_error(self, rows: Rows, double: bool = False) -> float:
        tensor = self._read(double)
        model = scaled_model(tensor, rows, self.norm)
        return contractions.squared_residual(tensor, model) / self.norm**2

    def _read(self, double: bool) -> Tensor:
        widen = double and self.tensor.dtype != self.dtype
        return self.tensor.read_as(dtype=self.dtype) if widen else self.tensor

    def in_double(self) -> DenseData:
        if self.tensor.dtype == self.dtype:
            return self
        other = copy.copy(self)
        other.tensor, other.operand_type = self._read(True), self.dtype
        other.zero_filled = self.zero_filled.read_as(dtype=self.dtype).for_many_passes()
        other.precision = float(np.finfo(float).eps)
        return other

    def slice_errors(self, rows: Rows, mode: int) -> Array:
        model = scaled_model(self.tensor, rows, self.norm)
        return contractions.slice_residuals(self.tensor, model, mode) / self.norm**2

    def tucker_core(self, bases: Bases) -> Array:
        return self.relative(tucker.core(self.zero_filled, bases))

    def residual_core(self, rows: Rows, bases: Rows) -> Array:
        model = scaled_model(self.tensor, rows, self.norm)
        return self.relative(tucker.core(self.tensor, bases, model))

    def cores_but_one(self, bases: Rows) -> list[Array]:
        return [self.relative(result) for result in tucker.cores_but_one(self.zero_filled, bases)]

    def new_sweep(self, order: Modes) -> Sweep:
        return new_sweep(self.zero_filled, order, repeats=True)

    def unfolding_gram(self, mode: int) -> Array | None:
        """The Gram matrix of the fibres along a mode, or None if the tensor is not in memory."""
        if not isinstance(self.zero_filled, MemoryTensor):
            return None
        return unfolding_gram(self.zero_filled, mode) / self.norm**2

    def observed_fibres(self, mode: int) -> Array:
        """Flags of the fibres along a mode that hold any observed entry. That mode has length 1."""
        return observed_fibres(self.tensor, mode)

    def small_sweeps(self, rank: int, nonneg: Modes, bases: Bases = ()) -> SmallSweeps | None:
        """Compiled sweeps over these data, as the core of `bases` if given, or None."""
        block, mask = self.zero_filled.only_block, self.tensor.mask_in_memory()
        if block is None or self.size > _MOST_SMALL:
            return None
        if self.masked and (mask is None or sum(size > 1 for size in self.mask_shape) < 2):
            return None
        core = self.relative(block.values).transpose(np.argsort(block.modes))
        mask = self.mask()[tuple(map(slice, self.mask_shape))] if self.masked else None
        return self.steps(rank).small_sweeps(core, mask, bases, rank, nonneg)

    def mask(self) -> Array:
        mask = self.tensor.mask_in_memory()
        assert mask is not None
        return mask

    def filled(self, model: Array) -> DenseData:
        assert isinstance(self.tensor, MemoryTensor)
        model *= self.norm
        return DenseData(self.tensor.filled(np.asarray(model, self.tensor.dtype)))

    @property
    def can_fill(self) -> bool:
        return self.tensor.reading.cleared and not self.exponent

    def count_negative(self) -> int:
        return count_negative(self.zero_filled)

    def check_formula(self, formula: Formula, name: str) -> None:
        """Every entry is at hand."""

    def formula_products(
        self, formula: Formula, model: Rows, operands: Rows, modes: Modes
    ) -> entrywise.FormulaSums:
        return entrywise.formula_products(self._entries, formula, model, operands, modes)

    def slice_excess(self, formula: Formula, model: Rows, mode: int) -> Array:
        return entrywise.slice_excess(self._entries, formula, model, mode)

    def summarise(self, summary: entrywise.Summary, model: Rows | None = None) -> Array:
        return entrywise.summarise(self._entries, summary, model)

    def find_fault(self, fault: entrywise.Fault) -> tuple[Shape, float, float]:
        return entrywise.find_fault(self._entries, fault)

    def with_slice_weights(self, mode: int, weights: Array) -> DenseData:
        other = copy.copy(self)
        other._entries = self._entries.read_as(slice_weights=SliceWeights(mode, weights))
        other.weighted, other.slice_weights = True, SliceWeights(mode, weights)
        return other

    def in_folds(self, folds: Folds) -> Iterator[tuple[Part, DenseData, DenseData]]:
        def data_of(surveyed: Surveyed) -> DenseData:
            part, found, counts = surveyed
            weighted = self._entries.restricted(part) if self.weighted else None
            return DenseData(
                self._unscaled.restricted(part), weighted, not part.held_out, (found, counts)
            )

        for train, test in survey_folds(self._unscaled, folds):
            yield train[0], data_of(train), data_of(test)

    def transformed(self, function: Callable[[Array], Array]) -> DenseData:
        return DenseData(self._unscaled.transformed(function))


def _surveyed(tensor: Tensor) -> tuple[Survey, list[Array]]:
    found = survey(tensor)
    found.refuse_infinite()
    return found, [math.prod(tensor.shape) // len(lacking) - lacking for lacking in found.missing]
