"""Kernels for missing data: setting the holes to zero, and contracting the mask.

A mask is True at the observed entries. The other entries are called holes.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from .._utils.types import Array
from .choice import uses_compiled
from .products import contract_middle

# If the holes, or the observed entries, are less than this fraction of a mask, visiting only those
# beats a dense product, from this rank and this length of the contracted axis on.
_MAX_SPARSE_FRACTION = 0.33
_MIN_SPARSE_RANK = 12
_MIN_SPARSE_LENGTH = 32
# The observed fraction is estimated from one row in so many.
_SAMPLE_STEP = 17
# Below this fraction of holes, indexing them is faster than arithmetic on the whole mask.
FEW_HOLES = 0.02


def clear(policy: str, values: Array, mask: Array | None, nan_too: bool) -> tuple[Array, Array]:
    """A copy of the values with zeros in the holes, and the mask of the observed entries.

    Holes are where the given mask is False and, if `nan_too`, where the value is NaN. Without
    `nan_too` there must be a mask.
    """
    if uses_compiled(policy, values.dtype) and values.flags.aligned:
        shape = _common_stack_shape(values, mask)
        if shape is not None:
            from .compiled import masks

            new_mask = np.empty(values.shape, bool) if nan_too else None
            stacked_mask = None if mask is None else mask.reshape(shape)
            cleared = masks.clear(values.reshape(shape), stacked_mask, new_mask)
            return cleared.reshape(values.shape), cast(Array, new_mask if nan_too else mask)

    observed = cast(Array, mask)
    if nan_too:
        observed = np.equal(values, values, order="C")
        if mask is not None:
            observed &= mask
    if values.dtype.kind == "c":
        return np.ascontiguousarray(np.where(observed, values, 0)), observed
    n_holes = observed.size - np.count_nonzero(observed)
    if n_holes < FEW_HOLES * observed.size:
        cleared = values.copy()
        cleared.reshape(-1)[np.flatnonzero(~observed)] = 0
        return cleared, observed
    # Multiplying the floats' bit patterns by 0 or 1, as integers, clears NaN too. It avoids the
    # mispredicted branches of `numpy.where`.
    bits = observed.astype(f"i{values.itemsize}", order="C")
    bits *= values.view(bits.dtype)
    return bits.view(values.dtype), observed


def subtract_observed(policy: str, model: Array, cleared: Array, observed: Array) -> None:
    """Overwrite the contiguous array `model` with model − cleared, and with zeros in the holes."""
    dense = cleared.flags.c_contiguous and cleared.flags.aligned and observed.flags.c_contiguous
    if dense and model.dtype == cleared.dtype and uses_compiled(policy, model.dtype):
        from .compiled import masks

        masks.subtract_observed(model, cleared, observed)
    else:
        model *= observed
        model -= cleared


def _common_stack_shape(values: Array, mask: Array | None) -> tuple[int, int, int] | None:
    """A shape of order 3 with contiguous rows that both arrays take without a copy, or None."""
    breaks = set(stride_breaks(values))
    if mask is not None:
        breaks.update(stride_breaks(mask))
    if len(breaks) > 2 or 1 in breaks:
        return None
    # The first break ends a row, and the second a matrix. Without one, that is the whole array.
    row_size, matrix_size, *_ = (*sorted(breaks), values.size, values.size)
    return values.size // matrix_size, matrix_size // row_size, row_size


def stride_breaks(array: Array) -> tuple[int, ...]:
    """The boundaries between axes that a reshape cannot merge without a copy.

    Each boundary is given as the product of the sizes of the axes after it. A 1 means that the
    last axis is not contiguous.
    """
    if array.flags.c_contiguous:
        return ()
    breaks = []
    entries_after = 1
    contiguous_stride = array.itemsize
    for size, stride in zip(array.shape[::-1], array.strides[::-1], strict=True):
        if size > 1:
            if stride != contiguous_stride:
                breaks.append(entries_after)
            entries_after *= size
            contiguous_stride = stride * size
    return tuple(breaks)


def _observed_fraction(mask: Array) -> float:
    """An estimate from a sample of rows, which is enough because only the speed depends on it."""
    rows = mask[:, :, 0] if mask.shape[2] == 1 else mask
    sample = rows[..., ::_SAMPLE_STEP, :]
    return int(np.count_nonzero(sample)) / sample.size


def contract_mask(policy: str, mask: Array, weights: Array) -> Array:
    """Contract the middle axis of a P × C × S mask with R × C weights, giving R × P × S."""
    if not uses_compiled(policy, weights.dtype):
        return contract_middle(policy, mask.astype(weights.dtype, order="C"), weights)
    if len(weights) >= _MIN_SPARSE_RANK and mask.shape[1] >= _MIN_SPARSE_LENGTH:
        fraction = _observed_fraction(mask)
        if min(fraction, 1 - fraction) < _MAX_SPARSE_FRACTION:
            from .compiled import masks

            return masks.contract_mask(mask, weights, by_holes=fraction > 0.5)
    return contract_middle(policy, mask, weights, mask)
