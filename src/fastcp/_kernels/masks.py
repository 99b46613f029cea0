"""What missing data need of the kernels: clearing the holes, and contracting the mask."""

from __future__ import annotations

from typing import cast

import numpy as np

from .._utils.types import Array
from .choice import uses_compiled
from .products import contract_middle

# With a smaller share of holes, or of observations, visiting just those beats a dense product.
_SPARSE_SHARE = 0.33
_SPARSE_MIN_RANK = 12
_SPARSE_MIN_LENGTH = 32
_SAMPLE_STEP = 17
# A smaller share of holes is listed sooner than the whole mask is gone through.
FEW_HOLES = 0.02


def clear(policy: str, values: Array, mask: Array | None, nan_too: bool) -> tuple[Array, Array]:
    """A copy with zeros in the holes, whatever they held, and the flags of the other entries.

    Holes are where the mask is False and, if `nan_too`, where the value is NaN.
    """
    compiled = uses_compiled(policy, values.dtype) and values.flags.aligned
    if compiled and (shape := _as_rows(values, mask)):
        from .compiled import masks

        found = np.empty(values.shape, bool) if nan_too else None
        rows = None if mask is None else mask.reshape(shape)
        cleared = masks.clear(values.reshape(shape), rows, found).reshape(values.shape)
        return cleared, cast(Array, found if nan_too else mask)
    observed = cast(Array, mask)
    if nan_too:
        observed = np.equal(values, values, order="C")
        if mask is not None:
            observed &= mask
    if values.dtype.kind == "c":
        return np.ascontiguousarray(np.where(observed, values, 0)), observed
    if observed.size - np.count_nonzero(observed) < FEW_HOLES * observed.size:
        cleared = values.copy()
        cleared.reshape(-1)[np.flatnonzero(~observed)] = 0
        return cleared, observed
    # Multiplying the bits clears NaN too, without the mispredicted branches of `where`.
    bits = observed.astype(f"i{values.itemsize}", order="C")
    bits *= values.view(bits.dtype)
    return bits.view(values.dtype), observed


def subtract_observed(policy: str, model: Array, cleared: Array, observed: Array) -> None:
    """Turn a model's own contiguous array into the residual, which is zero in the holes."""
    dense = cleared.flags.c_contiguous and cleared.flags.aligned and observed.flags.c_contiguous
    if dense and model.dtype == cleared.dtype and uses_compiled(policy, model.dtype):
        from .compiled import masks

        masks.subtract_observed(model, cleared, observed)
    else:
        model *= observed
        model -= cleared


def _as_rows(values: Array, mask: Array | None) -> tuple[int, int, int] | None:
    """A shape of order 3 with contiguous rows that both arrays can take without a copy."""
    cuts = sorted({*stride_breaks(values), *(() if mask is None else stride_breaks(mask))})
    if len(cuts) > 2 or 1 in cuts:
        return None
    row, plane = (*cuts, values.size, values.size)[:2]
    return values.size // plane, plane // row, row


def stride_breaks(array: Array) -> tuple[int, ...]:
    """Where a reshape must keep axes apart to avoid a copy, as the entries that follow."""
    if array.flags.c_contiguous:
        return ()
    found, after, next_stride = [], 1, array.itemsize
    for size, stride in zip(array.shape[::-1], array.strides[::-1], strict=True):
        if size > 1:
            found += [after] * (stride != next_stride)
            after, next_stride = after * size, stride * size
    return tuple(found)


def _observed_share(mask: Array) -> float:
    """From a sample of rows, since only the speed depends on it."""
    rows = mask[:, :, 0] if mask.shape[2] == 1 else mask
    sample = rows[..., ::_SAMPLE_STEP, :]
    return int(np.count_nonzero(sample)) / sample.size


def contract_mask(policy: str, mask: Array, weights: Array) -> Array:
    """`contract_middle` for a boolean array."""
    if not uses_compiled(policy, weights.dtype):
        return contract_middle(policy, mask.astype(weights.dtype, order="C"), weights)
    if len(weights) >= _SPARSE_MIN_RANK and mask.shape[1] >= _SPARSE_MIN_LENGTH:
        share = _observed_share(mask)
        if min(share, 1 - share) < _SPARSE_SHARE:
            from .compiled import masks

            return masks.contract_mask(mask, weights, by_holes=share > 0.5)
    return contract_middle(policy, mask, weights, mask)
