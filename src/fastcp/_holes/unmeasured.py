"""Components that lie in a region where no sample was measured.

Below the diagonal of a fluorescence map, for example, the loss sees nothing. A component may then
pair the emission of one substance with the excitation of another, and peak where light cannot be
emitted. Each of its loadings is well determined, so no test of their variances finds that.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._gradients.data import Data
from .._gradients.dense_data import DenseData
from .._utils.algebra import outer_sum, unit_rows
from .._utils.types import Array, Modes, Rows
from .absent_fibres import without_repeats

# A peak counts as measured if some measured position reaches this share of its height.
_MIN_MEASURED_HEIGHT = 0.95
# Holes form a region if their edge is at most this share as long as with the indices shuffled.
_MAX_RELATIVE_EDGE = 0.7
# Along a shorter axis, no arrangement of holes has an edge below that share.
_MIN_AXIS_LENGTH = 4


class UnmeasuredComponent(NamedTuple):
    """A component whose peak or greater part lies in a region where no sample was measured."""

    component: int
    # The share of the component's sum of squares that lies in the region.
    share: float
    # The index of its peak in each mode that spans the region.
    peak: dict[int, int]
    is_peak_unmeasured: bool


def unmeasured_components(
    data: Data, rows: Rows, components: list[int]
) -> list[UnmeasuredComponent]:
    """Those of the components whose peak or greater part is unmeasured, the worst first.

    Only dense data are checked.
    """
    if not isinstance(data, DenseData):
        return []
    # Loadings in empty slices have a warning of their own.
    has_data = [np.flatnonzero(share > 0) for share in data.coverage]
    found: dict[int, UnmeasuredComponent] = {}
    for modes, measured in _regions(data, has_data):
        profiles = [unit_rows(np.abs(rows[mode][:, has_data[mode]]))[0] for mode in modes]
        for r in components:
            heights = outer_sum([profile[r : r + 1] for profile in profiles])
            share = float(np.sum(heights[~measured] ** 2))
            is_peak_unmeasured = heights[measured].max() < _MIN_MEASURED_HEIGHT * heights.max()
            if is_peak_unmeasured or share > 1 / 2:
                peak = {}
                for mode, profile in zip(modes, profiles, strict=True):
                    peak[mode] = int(has_data[mode][profile[r].argmax()])
                if r not in found or share > found[r].share:
                    found[r] = UnmeasuredComponent(r, share, peak, bool(is_peak_unmeasured))
    return sorted(found.values(), key=lambda item: -item.share)


def _regions(data: DenseData, has_data: list[Array]) -> Iterator[tuple[Modes, Array]]:
    """The modes that span a region without data, and flags of what is measured in those modes.

    Any mode may be the one of the samples.
    """
    for sample_mode, size in enumerate(data.shape):
        # A fibre can be absent only if every slice along it has a hole.
        if size == 1 or data.coverage[sample_mode].max() == 1:
            continue
        measured = data.observed_fibres(sample_mode)
        if measured.all():
            continue
        for mode, indices in enumerate(has_data):
            if mode != sample_mode:
                measured = measured.take(indices, mode)
        measured = without_repeats(measured)
        modes = tuple(mode for mode, length in enumerate(measured.shape) if length > 1)
        measured = measured.squeeze()
        if len(modes) > 1 and _is_region(measured):
            yield modes, measured


def _is_region(measured: Array) -> bool:
    """Whether the holes lie side by side in every mode that is long enough to tell.

    Scattered holes cover the peak of a sound component by chance, and are no cause for alarm.
    """
    axes = [axis for axis, length in enumerate(measured.shape) if length >= _MIN_AXIS_LENGTH]
    for axis in axes:
        length = measured.shape[axis]
        # The edge is the number of neighbouring pairs of which one is measured and one is not.
        edge = np.count_nonzero(np.diff(measured, axis=axis))
        counts = measured.sum(axis=axis)
        edge_if_shuffled = 2 * np.sum(counts * (length - counts)) / length
        if edge >= _MAX_RELATIVE_EDGE * edge_if_shuffled:
            return False
    return bool(axes)
