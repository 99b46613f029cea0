"""`Data` for a dense tensor, whatever its units, storage and type."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._core import contractions, entrywise, tucker
from .._core.folds import Surveyed, survey_folds
from .._core.patterns import Pattern, find_pattern, repeated_pattern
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

# For each component, building a model's tensor and contracting it costs as much as contracting the
# whole mask with this many pairs of components.
_DENSE_COST = 16
# Up to this many entries, a tensor and its transpose stay in cache, as the compiled sweeps need.
_MAX_SMALL_SIZE = 2**17


class DenseData(BaseData):
    """A dense tensor as `Data`. See `data.py` for the members of that protocol.

    `weighted` is the same tensor with the weights of its entries. With `many_passes`, the tensor
    may be copied into a faster form, and its mask is analysed for a `Pattern`. `known` is the
    survey with the counts of observed entries, if the caller has those already.
    """

    def __init__(
        self,
        tensor: Tensor,
        weighted: Tensor | None = None,
        many_passes: bool = True,
        known: tuple[Survey, list[Array]] | None = None,
    ) -> None:
        found, counts = known or _survey_and_counts(tensor)
        super().__init__(tensor.shape, tensor.dtype, tensor.reading.policy, found, counts)
        self.work = self.size
        self.operand_type = tensor.dtype

        # `tensor` serves least squares, and is scaled by a power of two if its norm is extreme.
        nan_is_missing = found.n_nan > 0 or tensor.reading.nan_is_missing
        tensor = tensor.read_as(nan_is_missing=nan_is_missing, exponent=-self.exponent)
        self.tensor = tensor.for_many_passes() if many_passes else tensor
        # `zero_filled` serves the passes that need no mask.
        self.zero_filled = self.tensor.zero_filled()
        if self.masked and many_passes:
            self.pattern = self._find_pattern()
        self.has_quick_gradient = not self.masked or self.pattern is not None

        # `_unscaled` is in the user's units. `_for_losses` is too, and has the weights as well.
        self._unscaled = self.tensor.read_as(exponent=0) if self.exponent else self.tensor
        self._for_losses = self._unscaled
        self.weighted = weighted is not None
        if weighted is not None:
            nan_is_missing = found.n_nan > 0 or weighted.reading.nan_is_missing
            weighted = weighted.read_as(nan_is_missing=nan_is_missing, policy=self.policy)
            self._for_losses = weighted.for_many_passes() if many_passes else weighted

    def _find_pattern(self) -> Pattern | None:
        """The pattern of the holes, or None if the mask is not in memory."""
        mask = self.tensor.mask_in_memory()
        if mask is None:
            return None
        present = [counts > 0 for counts in self.counts]
        return find_pattern(self.tensor.reading, self.tensor.workspace, mask, present)

    def compressed(self, core: Array, mask: Array | None = None) -> DenseData:
        """A Tucker core of these data as data of its own, on the same kernel.

        `mask` has length 1 in the modes along which the holes repeat.
        """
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
            return gradient_from_residual(self._tensor_for(double), rows, self.norm)
        fitted = self._model_products_from_grams(rows, rows) if self.masked else None
        return gradient_from_products(self.products(rows), rows, 1.0, fitted)

    def _has_cheap_grams(self, model: Rows, rows: Rows) -> bool:
        """Whether the pattern's Gram matrices give `model_products` faster than a pass does.

        Their cost grows with the square of the rank, and that of a pass only linearly.
        """
        if self.pattern is None:
            return False
        # Both costs are for one component of the model, and for all modes.
        n_pairs: float = len(rows) * len(rows[0])
        if model is rows:
            # Symmetry halves the pairs.
            n_pairs /= 2
        return self.pattern.cost * n_pairs < _DENSE_COST * self.size

    def _model_products_from_grams(self, model: Rows, rows: Rows) -> list[Array]:
        """`model_products` from the Gram matrices of the observed entries."""
        assert self.pattern is not None
        first = [factor[None] for factor in rows]
        second = first if model is rows else [factor[None] for factor in model]
        grams = (self.pattern.grams(mode, first, second) for mode in range(len(rows)))
        return [apply_gram(gram, factor)[0] for gram, factor in zip(grams, second, strict=True)]

    def model_products(self, model: Rows, rows: Rows) -> list[Array]:
        if self._has_cheap_grams(model, rows):
            return self._model_products_from_grams(model, rows)
        terms = scaled_model(self.tensor, model, 1.0)
        results, _ = contractions.model_products(self.tensor, terms, operands(self.tensor, rows))
        return [np.asarray(result, self.dtype) for result in results]

    def squared_error(self, rows: Rows, double: bool = False) -> float:
        tensor = self._tensor_for(double)
        model = scaled_model(tensor, rows, self.norm)
        return contractions.squared_residual(tensor, model) / self.norm**2

    def _tensor_for(self, double: bool) -> Tensor:
        """The tensor, read in double precision if that is asked for."""
        if double and self.tensor.dtype != self.dtype:
            return self.tensor.read_as(dtype=self.dtype)
        return self.tensor

    def in_double(self) -> DenseData:
        if self.tensor.dtype == self.dtype:
            return self
        other = copy.copy(self)
        other.tensor = self._tensor_for(double=True)
        other.operand_type = self.dtype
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
        """Flags of the fibres along `mode` that hold any observed entry, with length 1 there."""
        return observed_fibres(self.tensor, mode)

    def small_sweeps(self, rank: int, nonneg: Modes, bases: Bases = ()) -> SmallSweeps | None:
        """Whole sweeps of ALS in compiled code, or None if those cannot serve these data.

        With `bases`, the data are the core of a larger tensor, to which the factors belong.
        """
        block = self.zero_filled.only_block
        if block is None or self.size > _MAX_SMALL_SIZE:
            return None
        mask = None
        if self.masked:
            full_mask = self.tensor.mask_in_memory()
            n_varying_modes = sum(1 for size in self.mask_shape if size > 1)
            if full_mask is None or n_varying_modes < 2:
                return None
            # One slice stands for each mode along which the mask repeats.
            mask = full_mask[tuple(slice(size) for size in self.mask_shape)]
        core = self.relative(block.values).transpose(np.argsort(block.modes))
        return self.steps(rank).small_sweeps(core, mask, bases, rank, nonneg)

    def mask(self) -> Array:
        """The flags of the observed entries. The data must have a mask in memory."""
        mask = self.tensor.mask_in_memory()
        assert mask is not None
        return mask

    def filled(self, model: Array) -> DenseData:
        """Complete data, with the holes imputed from `model`. This needs `can_fill`.

        `model` is a full tensor that is relative to the norm. It is overwritten.
        """
        assert isinstance(self.tensor, MemoryTensor)
        model *= self.norm
        return DenseData(self.tensor.filled(np.asarray(model, self.tensor.dtype)))

    @property
    def can_fill(self) -> bool:
        """Whether `filled` applies: the data are in memory, zero in the holes, and not rescaled."""
        return self.tensor.reading.cleared and not self.exponent

    def count_negative(self) -> int:
        return count_negative(self.zero_filled)

    def check_formula(self, formula: Formula, name: str) -> None:
        """Accept any formula, since a dense tensor has every entry at hand."""

    def formula_products(
        self, formula: Formula, model: Rows, operands: Rows, modes: Modes
    ) -> entrywise.FormulaSums:
        return entrywise.formula_products(self._for_losses, formula, model, operands, modes)

    def slice_excess(self, formula: Formula, model: Rows, mode: int) -> Array:
        return entrywise.slice_excess(self._for_losses, formula, model, mode)

    def summarise(self, summary: entrywise.Summary, model: Rows | None = None) -> Array:
        return entrywise.summarise(self._for_losses, summary, model)

    def find_fault(self, fault: entrywise.Fault) -> tuple[Shape, float, float]:
        return entrywise.find_fault(self._for_losses, fault)

    def with_slice_weights(self, mode: int, weights: Array) -> DenseData:
        other = copy.copy(self)
        other.weighted = True
        other.slice_weights = SliceWeights(mode, weights)
        other._for_losses = self._for_losses.read_as(slice_weights=other.slice_weights)
        return other

    def in_folds(self, folds: Folds) -> Iterator[tuple[Part, DenseData, DenseData]]:
        def data_of(surveyed: Surveyed) -> DenseData:
            part, found, counts = surveyed
            weighted = self._for_losses.restricted(part) if self.weighted else None
            tensor = self._unscaled.restricted(part)
            # Held-out data are only scored, so they are not prepared for many passes.
            return DenseData(tensor, weighted, many_passes=not part.held_out, known=(found, counts))

        for train, test in survey_folds(self._unscaled, folds):
            train_part, _, _ = train
            yield train_part, data_of(train), data_of(test)

    def transformed(self, function: Callable[[Array], Array]) -> DenseData:
        return DenseData(self._unscaled.transformed(function))


def _survey_and_counts(tensor: Tensor) -> tuple[Survey, list[Array]]:
    """The survey and, with holes, for each mode the number of observed entries in each slice."""
    found = survey(tensor)
    found.refuse_infinite()
    size = math.prod(tensor.shape)
    return found, [size // len(n_missing) - n_missing for n_missing in found.missing]
