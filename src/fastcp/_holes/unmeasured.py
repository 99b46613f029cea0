"""Finds components that lie in a region where no sample was measured.

A fluorescence landscape, for example, has no data where the emission wavelength is shorter than the
excitation. A component may then pair the emission of one substance with the excitation of another,
and peak where light cannot be emitted. Each of its loadings is well determined, so no test of their
variances finds that.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._gradients.data import Data
from .._gradients.dense_data import DenseData
from .._utils.algebra import outer_sum, unit_rows
from .._utils.types import Array, Modes, Rows
from .absent_fibres import collapse_constant_modes

# A peak counts as measured if the component reaches this fraction of its height at a measured cell.
_MIN_MEASURED_HEIGHT = 0.95
# A transition is a pair of neighbouring cells of which just one is measured. Holes form a region if
# they have less than this fraction of the transitions that a random order of the indices gives.
_MAX_TRANSITION_RATIO = 0.7
# Along a shorter axis, no arrangement of holes has a ratio below `_MAX_TRANSITION_RATIO`.
_MIN_AXIS_LENGTH = 4


class UnmeasuredComponent(NamedTuple):
    """A component whose peak, or over half of whose sum of squares, is in an unmeasured region."""

    component: int
    # The fraction of the component's sum of squares that lies in the region.
    share: float
    # The index of its peak in each mode that spans the region.
    peak: dict[int, int]
    is_peak_unmeasured: bool


def unmeasured_components(
    data: Data, factors: Rows, components: list[int]
) -> list[UnmeasuredComponent]:
    """Return those of the `components` that lie in an unmeasured region, the worst first.

    Only dense data are checked.
    """
    if not isinstance(data, DenseData):
        return []
    # Empty slices are left out, since they have a warning of their own.
    nonempty_indices = [np.flatnonzero(coverage > 0) for coverage in data.coverage]
    found: dict[int, UnmeasuredComponent] = {}
    for modes, is_measured in _regions(data, nonempty_indices):
        profiles = []
        for mode in modes:
            unit_magnitudes, _ = unit_rows(np.abs(factors[mode][:, nonempty_indices[mode]]))
            profiles.append(unit_magnitudes)
        for r in components:
            # The outer product of the component's profiles, whose sum of squares is 1.
            heights = outer_sum([profile[r : r + 1] for profile in profiles])
            share = float(np.sum(heights[~is_measured] ** 2))
            is_peak_unmeasured = heights[is_measured].max() < _MIN_MEASURED_HEIGHT * heights.max()
            if not (is_peak_unmeasured or share > 1 / 2):
                continue
            peak = {}
            for mode, profile in zip(modes, profiles, strict=True):
                peak[mode] = int(nonempty_indices[mode][profile[r].argmax()])
            if r not in found or share > found[r].share:
                found[r] = UnmeasuredComponent(r, share, peak, bool(is_peak_unmeasured))
    return sorted(found.values(), key=lambda item: -item.share)


def _regions(data: DenseData, nonempty_indices: list[Array]) -> Iterator[tuple[Modes, Array]]:
    """Yield each unmeasured region as the modes that span it, and a Boolean mask over those modes.

    Each mode in turn is taken for that of the samples. A cell of the mask is True if any sample is
    observed there. The mask has only the `nonempty_indices` of each mode.
    """
    for sample_mode, size in enumerate(data.shape):
        # A fibre can be absent only if every slice along it has a hole.
        if size == 1 or data.coverage[sample_mode].max() == 1:
            continue
        is_measured = data.observed_fibres(sample_mode)
        if is_measured.all():
            continue
        for mode, indices in enumerate(nonempty_indices):
            if mode != sample_mode:
                is_measured = is_measured.take(indices, mode)
        is_measured = collapse_constant_modes(is_measured)
        modes = tuple(mode for mode, length in enumerate(is_measured.shape) if length > 1)
        is_measured = is_measured.squeeze()
        if len(modes) > 1 and _is_region(is_measured):
            yield modes, is_measured


def _is_region(is_measured: Array) -> bool:
    """Whether the holes are contiguous along every axis that is long enough to tell.

    Scattered holes can cover the peak of a correct component by chance, and are no cause for alarm.
    The measure is that of the Wald-Wolfowitz runs test. Neighbours are taken by position, so a
    region is missed if its wavelengths are not sorted.
    """
    axes = [axis for axis, length in enumerate(is_measured.shape) if length >= _MIN_AXIS_LENGTH]
    for axis in axes:
        length = is_measured.shape[axis]
        n_transitions = np.count_nonzero(np.diff(is_measured, axis=axis))
        # If c of L cells are measured, a random order has 2c(L − c)/L transitions on average.
        counts = is_measured.sum(axis=axis)
        n_expected = 2 * np.sum(counts * (length - counts)) / length
        if n_transitions >= _MAX_TRANSITION_RATIO * n_expected:
            return False
    return bool(axes)
