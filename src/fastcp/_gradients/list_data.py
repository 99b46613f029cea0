"""`Data` for a sparse tensor, in time proportional to the length of its list of entries.

The unlisted entries are either missing or zero. If they are zero, a sum over all entries is first
taken as if the listed ones were zero too, which has a closed form in the factors, and is then
corrected at the listed entries. A loss without such a closed form falls back on dense blocks.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np

from .._core import listed, listed_sums
from .._core.entrywise import Fault, FormulaSums, Summary
from .._core.folds import Surveyed, survey_folds
from .._core.patterns import Pattern, find_pattern
from .._kernels.formulas import Formula, is_constant, term_at_zero
from .._storage.lists import ListTensor
from .._storage.selection import Folds, Part, SliceWeights
from .._storage.survey import Survey
from .._storage.workspace import workspace_bytes
from .._utils.algebra import gram, hadamard, outer_sum
from .._utils.memo import Memo
from .._utils.types import Array, Modes, RowList, Rows, Shape
from .base import BaseData
from .data import Data
from .dense_data import DenseData
from .squared import gradient_from_products

# The unit of cost is the time that a pass takes for one entry of a dense tensor.
# The cost of a listed entry, for each pair of groups of modes.
_ENTRY_COST = 1
# The cost of one index of a mode.
_INDEX_COST = 40
# The most combinations of basis vectors that one pass contracts for a Tucker core.
_MAX_COMBINATIONS_PER_PASS = 64
# Up to this many entries, a residual that would cancel is summed over dense blocks.
_MAX_DENSE_SIZE = 2**20
# Up to this many entries for each listed one, a mask takes less memory than the list, and gives
# the Gram matrices of the observed entries several times faster.
_MAX_FLAGS_PER_ENTRY = 10
_DOUBLE_EPS = float(np.finfo(float).eps)


def read_list(tensor: ListTensor) -> Data:
    """Survey a sparse tensor, and return its `Data`.

    NaN among entries that are otherwise zero needs a mask, so such a tensor is read as dense.
    """
    found, counts = listed_sums.survey_list(tensor)
    if found.n_nan:
        return DenseData(tensor.in_dense_blocks("NaN among its values"))
    return SparseData(tensor, found, counts)


class SparseData(BaseData):
    """A sparse tensor as `Data`. See `data.py` for the members of that protocol.

    `counts` has for each mode the number of listed entries in each slice.
    """

    def __init__(self, tensor: ListTensor, found: Survey, counts: list[Array]) -> None:
        n_listed = int(counts[0].sum())
        has_holes = tensor.has_mask and n_listed < math.prod(tensor.shape)
        observed_counts = list(counts) if has_holes else []
        super().__init__(tensor.shape, tensor.dtype, tensor.reading.policy, found, observed_counts)
        self.n_listed = n_listed
        self.operand_type = self.dtype
        self.weighted = tensor.weighted
        self.has_quick_gradient = not self.masked
        self._modes = tuple(range(len(self.shape)))

        tensor = tensor.for_many_passes()
        entries = tensor.only_list
        n_groups = len(self.shape) if entries is None else len(entries.groups)
        self.work = _ENTRY_COST * n_groups**2 * n_listed + _INDEX_COST * sum(self.shape)
        if self.masked and entries is not None and self.size <= _MAX_FLAGS_PER_ENTRY * n_listed:
            self.pattern = _pattern_of(tensor, entries.coordinates, counts)

        # The number of unlisted entries that are zero, and their total weight.
        self._n_zeros = 0 if tensor.has_mask else self.size - n_listed
        self._weight_of_zeros = float(self._n_zeros)
        self._listed_counts = counts

        # `_original` is in the user's units. `_unscaled` is too, and takes on any slice weights.
        self._original = tensor
        self._unscaled = tensor
        # `tensor` serves least squares, and is scaled by a power of two if its norm is extreme.
        self.tensor = tensor
        if self.exponent:
            self.tensor = tensor.read_as(exponent=-self.exponent).for_many_passes()

        self._tables = Memo()
        # The dense form, once it is needed. It is in a list so that copies of this object share it.
        self._dense: list[DenseData] = []

    def _in_dense_blocks(self, reason: str) -> DenseData:
        """These data as a dense tensor. If that is too large, the ValueError cites `reason`."""
        if not self._dense:
            self._dense.append(DenseData(self._original.in_dense_blocks(reason)))
        dense = self._dense[0]
        if self.slice_weights is None:
            return dense
        return dense.with_slice_weights(*self.slice_weights)

    def _pass(
        self, rows: Rows, modes: Modes, entry_values: listed.EntryValues = listed.data_values
    ) -> tuple[list[Array], list[float]]:
        """`listed.products` of the tensor, for factors that are not yet conjugated."""
        operands = [factor.conj() for factor in rows]
        return listed.products(self.tensor, operands, modes, entry_values)

    def _times_norm(self, rows: Rows) -> RowList:
        """A model of the tensor of norm 1, converted to the scale of the stored values."""
        return [rows[0] * self.norm, *rows[1:]]

    def relative(self, values: Array) -> Array:
        """`BaseData.relative` in place, which is safe since no result of a pass is cached."""
        values *= 1 / self.norm
        return values

    def new_sweep(self, order: Modes) -> listed.ListSweep:
        return listed.ListSweep(self.tensor)

    def in_double(self) -> SparseData:
        if self.tensor.dtype == self.dtype:
            return self
        other = copy.copy(self)
        other.tensor = self.tensor.read_as(dtype=self.dtype).for_many_passes()
        other.precision = _DOUBLE_EPS
        return other

    def small_sweeps(self, rank: int, nonneg: Modes) -> None:
        """None, since the compiled sweeps serve only dense tensors."""
        return None

    def products(self, rows: Rows) -> list[Array]:
        results, _ = self._pass(rows, self._modes)
        return [self.relative(result) for result in results]

    def gradient(self, rows: Rows, exact: bool, double: bool) -> tuple[float, list[Array]]:
        if not self._n_zeros:
            # Every observed entry is listed, so the residual is a list too.
            residuals = partial(listed_sums.residuals, self._times_norm(rows))
            results, (squares, _) = self._pass(rows, self._modes, residuals)
            return squares / self.norm**2, [self.relative(result) for result in results]
        products = self.products(rows)
        fitted = self.model_products(rows, rows)
        squares, gradient = gradient_from_products(products, rows, 1.0, fitted)
        if exact:
            squares = self.squared_error(rows)
        return squares, gradient

    def model_products(self, model: Rows, rows: Rows) -> list[Array]:
        if self.masked:
            results, _ = self._pass(rows, self._modes, partial(listed_sums.model_values, model))
            return results
        cross_grams = [a.conj() @ b.T for a, b in zip(rows, model, strict=True)]
        return [hadamard(cross_grams, (mode,)) @ model[mode] for mode in self._modes]

    def squared_error(self, rows: Rows, double: bool = False) -> float:
        _, sums = self._pass(rows, (), partial(listed_sums.residuals, self._times_norm(rows)))
        listed_error, listed_model_squares = (value / self.norm**2 for value in sums)
        if not self._n_zeros:
            return listed_error
        # At an unlisted zero the residual is the model's value. The sum of those squares is ‖Ŷ‖²
        # minus the listed share, which cancels if the model is nearly zero there.
        terms = hadamard([gram(factor) for factor in rows])
        unlisted_error = float(terms.sum().real) - listed_model_squares
        rounding = 16 * _DOUBLE_EPS * float(np.abs(terms).sum())
        has_few_digits = listed_error + unlisted_error < 1e8 * rounding
        if has_few_digits and self.size <= _MAX_DENSE_SIZE:
            return self._in_dense_blocks("the error").squared_error(rows, double=True)
        if unlisted_error > rounding:
            return listed_error + unlisted_error
        return listed_error

    def slice_errors(self, rows: Rows, mode: int) -> Array:
        sums = listed_sums.slice_sums(self.tensor, None, self._times_norm(rows), mode)
        listed_errors, _, listed_model_squares = sums / self.norm**2
        if not self._n_zeros:
            return listed_errors
        fitted = self.model_products(rows, rows)[mode]
        model_squares = (rows[mode].conj() * fitted).sum(axis=0).real
        return listed_errors + np.maximum(model_squares - listed_model_squares, 0)

    def _unfolding(
        self, bases: Rows, mode: int, entry_values: listed.EntryValues = listed.data_values
    ) -> Array:
        """The unfolding along `mode` of the tensor projected in all other modes: (Π widths) × I.

        Each of its rows is an MTTKRP with one basis vector from each of the other modes.
        """
        # The operand of `mode` itself plays no part, so its first basis vector stands in.
        widths = [1 if other == mode else len(basis) for other, basis in enumerate(bases)]
        combinations = np.array(list(product(*map(range, widths))))
        # The batches are such that the tables of one pass stay about as small as the list.
        max_numbers = min(max(self.n_listed, 2**19), 2**22)
        n_fitting = max_numbers // sum(self.shape)
        batch_size = min(_MAX_COMBINATIONS_PER_PASS, max(8, n_fitting // 8 * 8))
        unfolding = np.empty((len(combinations), self.shape[mode]), self.dtype)
        for start in range(0, len(combinations), batch_size):
            batch = slice(start, start + batch_size)
            rows = [basis[at] for basis, at in zip(bases, combinations[batch].T, strict=True)]
            results, _ = self._pass(rows, (mode,), entry_values)
            unfolding[batch] = self.relative(results.pop())
        return unfolding

    def cores_but_one(self, bases: Rows) -> list[Array]:
        return [self._unfolding(bases, mode) for mode in self._modes]

    def tucker_core(
        self, bases: Rows, entry_values: listed.EntryValues = listed.data_values
    ) -> Array:
        # The shortest mode is projected last, which keeps the unfolding small.
        mode = int(np.argmin(self.shape))
        core = self._unfolding(bases, mode, entry_values) @ bases[mode].conj().T
        other_widths = [len(basis) for other, basis in enumerate(bases) if other != mode]
        return np.moveaxis(core.reshape(*other_widths, -1), -1, mode)

    def residual_core(self, rows: Rows, bases: Rows) -> Array:
        if not self._n_zeros:
            return self.tucker_core(bases, partial(listed_sums.residuals, self._times_norm(rows)))
        inside = [factor @ basis.conj().T for factor, basis in zip(rows, bases, strict=True)]
        return outer_sum(inside) - self.tucker_core(bases)

    def count_negative(self) -> int:
        return int(self.summarise(_count_negative)[0])

    def _at_zero(self, formula: Formula) -> float | None:
        """The formula's value at an unlisted zero, or None if that depends on the model.

        The value is 0 if there are no such zeros.
        """
        return term_at_zero(formula) if self._n_zeros else 0.0

    def check_formula(self, formula: Formula, name: str) -> None:
        if self._at_zero(formula) is None:
            self._in_dense_blocks(name)

    def formula_products(
        self, formula: Formula, model: Rows, operands: Rows, modes: Modes
    ) -> FormulaSums:
        at_zero = self._at_zero(formula)
        if at_zero is None:
            dense = self._in_dense_blocks("this loss")
            return dense.formula_products(formula, model, operands, modes)
        if at_zero and is_constant(formula):
            results = [self._product_of_weights(operands, mode) * at_zero for mode in modes]
            return FormulaSums(results, 0.0, 0.0)

        # The formula is `at_zero` everywhere, plus a correction at the listed entries.
        corrections = partial(listed_sums.formula_terms, formula, at_zero, model)
        results, sums = listed.products(self._unscaled, operands, modes, corrections, self._tables)
        excess, squares, listed_model_sum, listed_model_squares = sums
        if at_zero:
            for mode, result in zip(modes, results, strict=True):
                result += at_zero * self._product_of_weights(operands, mode)
        if at_zero and formula.is_loss:
            # At an unlisted zero the excess is at_zero · m, and the squared error is m².
            model_sum, model_squares = self._model_sums(model)
            excess += at_zero * (model_sum - listed_model_sum)
            squares += max(model_squares - listed_model_squares, 0.0)
        return FormulaSums(results, excess, squares)

    def _model_sums(self, model: Rows) -> tuple[float, float]:
        """Σ weight · m over all entries, and Σ m² over those whose weight is positive."""
        total = hadamard([self._component_sums(model, mode) for mode in self._modes]).sum()
        factors = list(model)
        if self.slice_weights is not None:
            mode, weights = self.slice_weights
            factors[mode] = model[mode] * (weights > 0)
        steps = self.steps(len(model[0]))
        squares = hadamard([steps.grams(factor[None]) for factor in factors]).sum()
        return float(total), float(squares)

    def _component_sums(self, rows: Rows, mode: int) -> Array:
        """The sum of each component of a mode's factor, under any slice weights, R × 1."""
        factor = rows[mode]
        weights = self.slice_weights
        if weights is not None and weights.mode == mode:
            return (factor @ weights.values)[:, None]
        return self._tables.get(("sums", mode), [factor], partial(factor.sum, 1, keepdims=True))

    def _product_of_weights(self, rows: Rows, mode: int) -> Array:
        """The MTTKRP of the tensor of all entries' weights, which are 1 without slice weights.

        The result is R × 1 if all its columns would be equal.
        """
        sums = [self._component_sums(rows, other) for other in self._modes if other != mode]
        weights = self.slice_weights
        if weights is not None and weights.mode == mode:
            return hadamard(sums) * weights.values
        return hadamard(sums)

    def slice_excess(self, formula: Formula, model: Rows, mode: int) -> Array:
        at_zero = self._at_zero(formula)
        if at_zero is None:
            return self._in_dense_blocks("this loss").slice_excess(formula, model, mode)
        excess, listed_model_sums, _ = listed_sums.slice_sums(self._unscaled, formula, model, mode)
        model_sums = hadamard([factor.sum(axis=1) for factor in model], (mode,)) @ model[mode]
        return excess + at_zero * np.maximum(model_sums - listed_model_sums, 0)

    def summarise(self, summary: Summary, model: Rows | None = None) -> Array:
        sums = listed_sums.summarise(self._unscaled, summary, model)
        if not self._n_zeros:
            return sums
        # All unlisted zeros enter as one entry that has their total weight.
        zero = np.zeros(1)
        weight = np.array([self._weight_of_zeros])
        with np.errstate(all="ignore"):
            return sums + summary(zero, weight, None if model is None else zero)

    def find_fault(self, fault: Fault) -> tuple[Shape, float, float]:
        found = listed_sums.find_fault(self._unscaled, fault)
        if found is not None:
            return found
        # No listed entry is at fault, so an unlisted zero must be.
        return self._in_dense_blocks("this loss").find_fault(fault)

    def with_slice_weights(self, mode: int, weights: Array) -> SparseData:
        other = copy.copy(self)
        other.weighted = True
        other.slice_weights = SliceWeights(mode, weights)
        weighted = self._original.read_as(slice_weights=other.slice_weights)
        other._unscaled = weighted.for_many_passes()
        zeros_by_slice = float(self.size // len(weights)) - self._listed_counts[mode]
        other._weight_of_zeros = float(weights @ zeros_by_slice)
        return other

    def in_folds(self, folds: Folds) -> Iterator[tuple[Part, Data, Data]]:
        if not self.tensor.has_mask:
            # Unlisted zeros are held out too, which takes a mask over all entries.
            yield from self._in_dense_blocks("holding out entries").in_folds(folds)
            return

        def data_of(surveyed: Surveyed) -> SparseData:
            part, found, counts = surveyed
            return SparseData(self._original.read_as(part=part), found, counts)

        for train, test in survey_folds(self._original, folds):
            train_part, _, _ = train
            yield train_part, data_of(train), data_of(test)

    def transformed(self, function: Callable[[Array], Array]) -> Data:
        if self._n_zeros and function(np.zeros(1)).any():
            # The function does not map zero to zero, so the result is not sparse.
            return self._in_dense_blocks("this loss").transformed(function)
        return read_list(self._unscaled.read_as(transform=function))


def _pattern_of(tensor: ListTensor, coordinates: Array, counts: list[Array]) -> Pattern:
    """The `Pattern` of the listed entries, from a dense mask of them."""
    mask = np.zeros(tensor.shape, bool)
    mask[tuple(coordinates)] = True
    return find_pattern(tensor.reading, workspace_bytes.get(), mask, [n > 0 for n in counts])


def _count_negative(y: Array, weights: Array, m: Array | None) -> Array:
    return np.array([np.count_nonzero(y < 0)])
