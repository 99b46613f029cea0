"""How stored entries become the floats of a block."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._kernels.choice import uses_compiled
from .._kernels.masks import clear, stride_breaks
from .._utils.algebra import times_power_of_two
from .._utils.types import Array, Modes
from .block import Block
from .selection import Part, SliceWeights, along


class Reading(NamedTuple):
    """The conversions that turn stored entries into a `Block`, which each pass applies anew."""

    # The floating-point type in which passes run.
    dtype: np.dtype[Any]
    # The choice of kernel, from `_kernels.choice.current_policy`.
    policy: str
    nan_is_missing: bool = False
    # Entries are multiplied by 2**exponent, which is exact, to keep their squares in range.
    exponent: int = 0
    # Whether blocks keep whatever is stored in the holes, for the compiled kernel to mask.
    leaves_holes: bool = False
    # Whether the stored entries are zero in the holes already.
    cleared: bool = False
    # Whether the mask holds weights, of which zero means missing.
    weighted: bool = False
    # A function that is applied to the observed entries. It must pickle.
    transform: Callable[[Array], Array] | None = None
    # Entries outside this part count as missing.
    part: Part | None = None
    slice_weights: SliceWeights | None = None
    # What the unlisted entries must be in every sparse chunk of a Dask array: "zero" or "missing".
    unlisted: str | None = None

    def converts(self, values: Any, mask: Any) -> bool:
        """Whether making a block of these values takes a temporary as large as they are."""
        return (
            values.dtype != self.dtype
            or self.exponent != 0
            or self.transform is not None
            or self.part is not None
            or self.slice_weights is not None
            or self._must_clear(mask)
        )

    def _must_clear(self, mask: Any) -> bool:
        """Whether the holes must be set to zero, in a copy of the values."""
        if self.nan_is_missing:
            return True
        return mask is not None and not self.leaves_holes and not self.cleared

    def for_projecting(self, values: Array, mask: Array | None) -> Reading:
        """A reading that leaves the mask to the compiled kernel, if that avoids the only copy."""
        if mask is None or self.cleared or self.converts(values, None) or mask.dtype != np.bool_:
            return self
        has_same_layout = stride_breaks(mask) == stride_breaks(values)
        kernel_can_mask = has_same_layout and uses_compiled(self.policy, self.dtype)
        return self._replace(leaves_holes=kernel_can_mask)

    def mask_of_part(self, mask: Array | None, modes: Modes, ranges: Mapping[int, slice]) -> Array:
        """A block's mask, or its weights, with the entries outside `part` set to missing."""
        assert self.part is not None
        flags = self.part.flags(self.part.folds.of_block(ranges, modes))
        if mask is None:
            return flags
        return np.where(flags, mask, 0) if self.weighted else flags & as_boolean(mask)

    def block(
        self, values: Array, mask: Array | None, modes: Modes, ranges: Mapping[int, slice]
    ) -> Block:
        """The `Block` for stored entries. The arguments are the fields of a `passes.Chunk`."""
        if self.part is not None:
            mask = self.mask_of_part(mask, modes, ranges)
            return self._replace(part=None, cleared=False).block(values, mask, modes, ranges)
        if self.slice_weights is not None:
            block = self._replace(slice_weights=None).block(values, mask, modes, ranges)
            return _with_slice_weights(block, self.slice_weights)
        if self.weighted and self.cleared:
            return Block(values, modes, ranges, None, self.policy, weights=mask)

        if mask is None:
            observed = None
        elif self.weighted:
            observed = mask != 0
        else:
            observed = as_boolean(mask)
        if values.dtype != self.dtype:
            values = values.astype(self.dtype, order="C")
        if self._must_clear(observed):
            values, observed = clear(self.policy, values, observed, self.nan_is_missing)
        if self.transform is not None:
            values = np.asarray(self.transform(values), self.dtype)
            if observed is not None:
                # The function need not map the zeros in the holes to zero.
                values, _ = clear(self.policy, values, observed, nan_too=False)
        if self.exponent:
            values = times_power_of_two(values, self.exponent)
        weights = None
        if self.weighted:
            weights, _ = clear(self.policy, np.asarray(mask, float), observed, nan_too=False)
        is_cleared = not self.leaves_holes
        return Block(values, modes, ranges, observed, self.policy, is_cleared, weights)


def _with_slice_weights(block: Block, slice_weights: SliceWeights) -> Block:
    """The block with the weight of each entry multiplied by that of its slice."""
    mode, by_slice = slice_weights
    in_block = along(by_slice[block.ranges[mode]], mode, block.modes)
    weights = np.broadcast_to(in_block, block.values.shape)
    entry_weights = block.weights_or_flags()
    if entry_weights is not None:
        weights = weights * entry_weights
    return block._replace(weights=weights)


def as_boolean(mask: Array) -> Array:
    """The mask as booleans. A mask of numbers may hold only 0 and 1."""
    if mask.dtype == np.bool_:
        return mask
    observed = mask == 1
    if np.count_nonzero(observed) != np.count_nonzero(mask):
        stray = mask[~observed & (mask != 0)][0]
        raise ValueError(f"mask must hold only True and False, or 1 and 0, but holds {stray}")
    return observed
