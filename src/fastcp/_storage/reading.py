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
    """The working type, the kernel policy, whether NaN means missing, and a scale."""

    dtype: np.dtype[Any]
    policy: str
    nan_is_missing: bool = False
    # Entries are multiplied by 2**exponent, which is exact, to keep their squares in range.
    exponent: int = 0
    # Whether the kernel is left to apply the mask.
    leaves_holes: bool = False
    # Whether the stored entries are zero in the holes already.
    cleared: bool = False
    # Whether the mask holds weights, of which zero means missing.
    weighted: bool = False
    # A function that the entries go through, which must pickle.
    transform: Callable[[Array], Array] | None = None
    # Entries outside this part count as missing.
    part: Part | None = None
    slice_weights: SliceWeights | None = None
    # What every sparse chunk must take its unlisted entries for.
    unlisted: str | None = None

    def converts(self, values: Any, mask: Any) -> bool:
        """Whether reading makes a copy."""
        changed = values.dtype != self.dtype or self.exponent != 0 or self.transform is not None
        changed = changed or self.part is not None or self.slice_weights is not None
        return changed or self.nan_is_missing or (mask is not None and not self._keeps_holes())

    def _keeps_holes(self) -> bool:
        return self.leaves_holes or self.cleared

    def for_projecting(self, values: Array, mask: Array | None) -> Reading:
        """A reading that leaves the holes to the kernel, if that is all that needs a copy."""
        if mask is None or self.cleared or self.converts(values, None) or mask.dtype != np.bool_:
            return self
        alike = stride_breaks(mask) == stride_breaks(values)
        return self._replace(leaves_holes=alike and uses_compiled(self.policy, self.dtype))

    def mask_of_part(self, mask: Array | None, modes: Modes, ranges: Mapping[int, slice]) -> Array:
        assert self.part is not None
        flags = self.part.flags(self.part.folds.of_block(ranges, modes))
        if mask is None:
            return flags
        return np.where(flags, mask, 0) if self.weighted else flags & as_boolean(mask)

    def block(
        self, values: Array, mask: Array | None, modes: Modes, ranges: Mapping[int, slice]
    ) -> Block:
        if self.part is not None:
            mask = self.mask_of_part(mask, modes, ranges)
            return self._replace(part=None, cleared=False).block(values, mask, modes, ranges)
        if self.slice_weights is not None:
            block = self._replace(slice_weights=None).block(values, mask, modes, ranges)
            mode, own = self.slice_weights
            spread = np.broadcast_to(along(own[ranges[mode]], mode, modes), values.shape)
            others = block.weights_or_flags()
            return block._replace(weights=spread if others is None else spread * others)
        if self.weighted and self.cleared:
            return Block(values, modes, ranges, None, self.policy, weights=mask)
        observed = None if mask is None else mask != 0 if self.weighted else as_boolean(mask)
        if values.dtype != self.dtype:
            values = values.astype(self.dtype, order="C")
        if self.nan_is_missing or (observed is not None and not self._keeps_holes()):
            values, observed = clear(self.policy, values, observed, self.nan_is_missing)
        if self.transform is not None:
            values = np.asarray(self.transform(values), self.dtype)
            values = values if observed is None else clear(self.policy, values, observed, False)[0]
        if self.exponent:
            values = times_power_of_two(values, self.exponent)
        weights = (
            clear(self.policy, np.asarray(mask, float), observed, False)[0]
            if self.weighted
            else None
        )
        return Block(values, modes, ranges, observed, self.policy, not self.leaves_holes, weights)


def as_boolean(mask: Array) -> Array:
    if mask.dtype == np.bool_:
        return mask
    observed = mask == 1
    if np.count_nonzero(observed) != np.count_nonzero(mask):
        stray = mask[~observed & (mask != 0)][0]
        raise ValueError(f"mask must hold only True and False, or 1 and 0, but holds {stray}")
    return observed
