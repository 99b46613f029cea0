"""The scales and offsets of a dense or sparse tensor, estimated from its observed entries."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._inputs.labels import Labels
from .._inputs.naming import Names
from .._inputs.sparse_tensor import SparseTensor
from .._utils.algebra import double_type, float_type
from .._utils.types import Array, Modes
from .._utils.warnings import ConvergenceWarning, DataWarning, warn
from .blocks import along_mode, boxes, floats_in, part_in

# The steps are repeated until none changes the data by more than this share, or by more than a
# few rounding errors of their type.
_TOLERANCE = 1e-12
_MAX_ROUNDS = 500
# A change above this share after the last round means that the steps contradict each other.
_MAX_LAST_CHANGE = 1e-6
# A slice is constant if centring leaves less than this many rounding errors of it.
_MIN_VARIATION = 100


def slice_root_mean_squares(tensor: Any, labels: Labels, mode: int) -> Array:
    """The root mean square of each slice, or 1 for a slice of zeros."""
    scales, _ = estimate_scales_and_offsets(tensor, labels, (), (mode,), {})
    return scales[mode]


def estimate_scales_and_offsets(
    tensor: Any, labels: Labels, centred: Modes, scaled: Modes, sizes: Mapping[int, Array]
) -> tuple[dict[int, Array], dict[int, Array]]:
    """The scales and the offsets, by mode, of the tensor after its division by `sizes`.

    Centring and scaling disturb each other, so they alternate until neither changes the data.
    """
    if not centred and not scaled:
        return {}, {}
    work = _SparseCopy(tensor) if isinstance(tensor, SparseTensor) else _DenseCopy(tensor)
    for mode, slice_sizes in sizes.items():
        work.divide(mode, slice_sizes)
    unit = work.bring_into_range()
    counts = {mode: work.counts(mode) for mode in scaled}

    def root_mean_squares(mode: int) -> Array:
        return np.sqrt(work.squares(mode) / np.maximum(counts[mode], 1))

    rounding = float(np.finfo(float_type(tensor.dtype)).eps)
    # A slice counts as constant if centring takes its root mean square below this.
    min_rms = {mode: _MIN_VARIATION * rounding * root_mean_squares(mode) for mode in scaled}
    scales = {mode: np.ones(tensor.shape[mode]) for mode in scaled}
    offsets: dict[int, Array] = {}
    is_constant: dict[int, Array] = {}
    whole = (slice(None),) * tensor.ndim
    if isinstance(work, _DenseCopy) and centred and scaled:
        # The rounding error of a long sum would pass for variation in a constant slice. This extra
        # centring leaves only that error, and the first round below removes it.
        _centre(work, centred, offsets)
    for _ in range(_MAX_ROUNDS):
        change = 0.0
        if isinstance(work, _DenseCopy) and centred:
            change = _centre(work, centred, offsets)
        for mode in scaled:
            divisors = root_mean_squares(mode)
            if mode not in is_constant:
                is_constant[mode] = divisors <= min_rms[mode] / scales[mode]
            divisors[is_constant[mode]] = 1.0
            work.divide(mode, divisors)
            scales[mode] *= divisors
            # The offsets are kept in the units of the scaled data.
            broadcast = along_mode(divisors, mode, whole)
            offsets = {centred_mode: part / broadcast for centred_mode, part in offsets.items()}
            change = max(change, float(np.abs(divisors - 1).max()))
        if change < max(_TOLERANCE, 2 * work.rounding):
            break
    if change > _MAX_LAST_CHANGE:
        warn(
            "these steps cannot all hold at once for these data: centre or scale fewer modes",
            ConvergenceWarning,
        )
    for mode, flags in is_constant.items():
        indices = np.flatnonzero(flags & (counts[mode] > 0)).tolist()
        if indices:
            where = Names(labels).slices(mode, indices)
            warn(f"nothing varies in {where}, so it is not scaled", DataWarning)
    # The working copy was divided by `unit`. The first scale takes that up, or else the offsets do.
    if not scaled:
        return scales, {mode: unit * part for mode, part in offsets.items()}
    scales[scaled[0]] *= unit
    return scales, offsets


def _centre(work: _DenseCopy, modes: Modes, offsets: dict[int, Array]) -> float:
    """Centre the working copy across each of the `modes`, and add the means to the `offsets`.

    Returns the largest mean, relative to the largest entry that is left.
    """
    largest = 0.0
    for mode in modes:
        means = work.subtract_means(mode)
        offsets[mode] = offsets.get(mode, 0) + means
        largest = max(largest, float(np.nanmax(np.abs(means), initial=0)))
    return largest / (work.peak() or 1.0)


class _DenseCopy:
    """A working copy of an array, with NaN in its holes.

    The copy has the dtype of the result, to need no more memory than that. Sums are taken in
    double precision.
    """

    def __init__(self, source: Array) -> None:
        self._values = np.empty_like(source, float_type(source.dtype), subok=False)
        self._double = double_type(self._values.dtype)
        self._boxes = list(boxes(self._values))
        self._has_holes = False
        self.rounding = float(np.finfo(self._values.dtype).eps)
        for box in self._boxes:
            block = floats_in(source, box, self._values.dtype)
            self._values[box] = block
            self._has_holes = self._has_holes or bool(np.isnan(block).any())

    def bring_into_range(self) -> float:
        """Divide by a number after which the squares cannot overflow, and return that number."""
        if self._values.dtype != self._double:
            # The squares of single precision fit in a double, and dividing would round the data.
            return 1.0
        unit = self.peak() or 1.0
        self._values /= unit
        return unit

    def peak(self) -> float:
        """The largest magnitude of an observed entry."""
        return max(float(np.abs(self._zero_filled(box)).max()) for box in self._boxes)

    def counts(self, mode: int) -> Array:
        """The number of observed entries in each slice."""
        counts = np.zeros(self._values.shape[mode])
        for box in self._boxes:
            counts[box[mode]] += (~np.isnan(self._values[box])).sum(axis=self._other_axes(mode))
        return counts

    def squares(self, mode: int) -> Array:
        """The sum of squares of each slice."""
        squares = np.zeros(self._values.shape[mode])
        for box in self._boxes:
            squares[box[mode]] += (np.abs(self._zero_filled(box)) ** 2).sum(self._other_axes(mode))
        return squares

    def divide(self, mode: int, divisors: Array) -> None:
        """Divide each slice of a mode by its divisor."""
        for box in self._boxes:
            self._values[box] /= along_mode(divisors, mode, box)

    def subtract_means(self, mode: int) -> Array:
        """Centre the fibres along a mode, and return their means: NaN for one without data."""
        shape = list(self._values.shape)
        length = shape[mode]
        shape[mode] = 1
        means = np.zeros(shape, self._double)
        for box in self._boxes:
            part_in(means, box)[...] += self._zero_filled(box).sum(mode, keepdims=True)
        if self._has_holes:
            counts = np.zeros(shape)
            for box in self._boxes:
                part_in(counts, box)[...] += (~np.isnan(self._values[box])).sum(mode, keepdims=True)
            with np.errstate(invalid="ignore"):
                means /= counts
        else:
            means /= length
        for box in self._boxes:
            self._values[box] -= part_in(means, box)
        return means

    def _zero_filled(self, box: Any) -> Array:
        """One block in double precision, with zeros in its holes. It may be a view."""
        block = self._values[box].astype(self._double, copy=False)
        return np.where(np.isnan(block), 0, block) if self._has_holes else block

    def _other_axes(self, mode: int) -> Modes:
        return tuple(axis for axis in range(self._values.ndim) if axis != mode)


class _SparseCopy:
    """A working copy of a sparse tensor's values, in double precision, with zeros in its holes."""

    rounding = float(np.finfo(float).eps)

    def __init__(self, tensor: SparseTensor) -> None:
        self._tensor = tensor
        self._is_hole = np.isnan(tensor.values)
        self._values = np.where(self._is_hole, 0, tensor.values).astype(double_type(tensor.dtype))

    def bring_into_range(self) -> float:
        """Divide by a number after which the squares cannot overflow, and return that number."""
        unit = float(np.abs(self._values).max(initial=0)) or 1.0
        self._values /= unit
        return unit

    def counts(self, mode: int) -> Array:
        """The number of observed entries in each slice."""
        if self._tensor.unlisted == "missing":
            return self._slice_sums(~self._is_hole, mode)
        slice_size = math.prod(self._tensor.shape) / self._tensor.shape[mode]
        return slice_size - self._slice_sums(self._is_hole, mode)

    def squares(self, mode: int) -> Array:
        """The sum of squares of each slice."""
        return self._slice_sums(np.abs(self._values) ** 2, mode)

    def divide(self, mode: int, divisors: Array) -> None:
        """Divide each slice of a mode by its divisor."""
        self._values /= divisors[self._tensor.indices[:, mode]]

    def _slice_sums(self, values: Array, mode: int) -> Array:
        """The sum over each slice of `values`, which has a number for each listed entry."""
        return np.bincount(self._tensor.indices[:, mode], values, self._tensor.shape[mode])
