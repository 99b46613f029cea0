"""Finds the loadings of a fitted model that the observed entries do not determine.

There are two tests. The first is on single loadings. With the other factors fixed, the loadings of
one index are the coefficients of a linear regression on the observed entries of its slice. Their
variances are the diagonal of σ²Γ⁻¹, where σ² is the variance of the noise. The excess inflation of
a loading is

    (its variance with the holes) / (its variance with complete data) × (the slice's coverage),

which is about 1 if the holes are scattered at random. A loading is undetermined if both its excess
inflation and its standard error are large.

The second test is on the relative scale of two groups of loadings. The indices of two modes form a
bipartite graph, with an edge wherever the observed entries have enough of a component's signal,
which is its sum of squares. Each connected part of that graph can be rescaled on its own.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from .._gradients.data import Data
from .._utils.algebra import gram, hadamard
from .._utils.types import Array, Modes, Rows
from .findings import Undetermined, UndeterminedLoadings, UnlinkedGroups
from .gaps import separate_groups, unreachable_indices
from .support import diagonals_by_index, effect_of_holes, zero_in_empty_slices

# Loadings with an excess inflation below this are the reference, which the holes hardly affect.
_MAX_REFERENCE_INFLATION = 10.0
# A loading is undetermined if its excess inflation and its standard error both exceed these limits.
# Standard errors are relative to the root mean square of the reference loadings.
_MAX_INFLATION = 25.0
_MAX_RELATIVE_ERROR = 0.3
# A loading with a relative standard error below this is reliable, whatever its inflation.
_MAX_RELIABLE_ERROR = 0.12
# The tests run only if a slice has less than this fraction of a component's signal observed. It is
# one half, with an allowance for the noise in the fitted signal.
_LOW_SIGNAL_FRACTION = 0.6
# The first test skips a slice that has fewer than this many times R observed entries. The slices
# with fewer than R are reported by `thin_slices`.
_MIN_ENTRIES_PER_LOADING = 5
# A component has faded out before the holes if the reliable loadings that they affect most have at
# most this fraction of the reference's mean square.
_MAX_FADED_SIGNAL = 0.1
# A component, or an edge of the graph, is significant if its signal exceeds this multiple of σ².
_MIN_SIGNAL_TO_NOISE = 10.0
# A weaker edge counts too if it has this fraction of the observed signal of the slice it leads to.
_MIN_EDGE_FRACTION = 0.01
# A group of indices is reported only if it has this fraction of a component's observed signal.
_MIN_GROUP_FRACTION = 0.02


def undetermined_loadings(
    data: Data, factors: Rows, modes: Modes, variance: float
) -> Undetermined | None:
    """Return the largest set of undetermined loadings, or else any unlinked groups, or None.

    Only the given `modes` are tested. The `factors` are those of data of norm about 1, and
    `variance` is σ² on that scale.
    """
    factors = zero_in_empty_slices(data, factors)
    grams = [gram(factor) for factor in factors]
    squared_norms = hadamard(grams).diagonal().real
    components = np.flatnonzero(squared_norms > max(_MIN_SIGNAL_TO_NOISE * variance, 1e-12))
    # `observed_grams` works on a batch of models, which here has one member.
    grams_by_mode = data.observed_grams([factor[None] for factor in factors], modes)

    # For each mode, R × I: the fraction of each component's signal in each slice that is observed.
    signal_fractions = {}
    found: list[UndeterminedLoadings] = []
    for mode, observed_grams in zip(modes, grams_by_mode, strict=True):
        complete_gram = hadamard(grams, (mode,))
        coverage = data.coverage[mode]
        complete_squares = np.maximum(complete_gram.diagonal().real, 1e-300)
        signal_fractions[mode] = diagonals_by_index(observed_grams) / complete_squares[:, None]
        has_enough_entries = data.counts[mode] >= _MIN_ENTRIES_PER_LOADING * len(complete_gram)
        # Random holes leave a fraction of the signal that is about the coverage.
        lacks_signal = signal_fractions[mode][components] < _LOW_SIGNAL_FRACTION * coverage
        if not (has_enough_entries & lacks_signal).any():
            continue

        effect = effect_of_holes(observed_grams, complete_gram, ridge=0.0, precision=data.precision)
        squares, variances, excess_inflation = np.broadcast_arrays(
            np.abs(factors[mode]) ** 2,
            variance * effect.unit_variances,
            effect.inflation * coverage,
        )
        for r in components.tolist():
            flags = _is_undetermined(squares[r], variances[r], excess_inflation[r], coverage > 0)
            indices = np.flatnonzero(flags & has_enough_entries)
            if len(indices):
                found.append(UndeterminedLoadings(r, mode, indices, other_components=[]))

    if not found:
        return _unlinked_groups(data, factors, signal_fractions, components, variance)
    worst = max(found, key=lambda item: len(item.indices))
    others = {item.component for item in found} - {worst.component}
    return worst._replace(other_components=sorted(others))


def _is_undetermined(
    squares: Array, variances: Array, excess_inflation: Array, has_data: Array
) -> Array:
    """Return a Boolean mask of the undetermined loadings of one component in one mode.

    Each argument has an entry for each index: the squared loading, its variance, its excess
    inflation, and whether its slice has any observed entry.
    """
    is_reference = has_data & (excess_inflation < _MAX_REFERENCE_INFLATION)
    if not is_reference.any():
        return np.zeros(len(squares), bool)
    mean_square = squares[is_reference].mean()
    has_large_error = variances > _MAX_RELATIVE_ERROR**2 * mean_square
    is_undetermined = has_data & (excess_inflation > _MAX_INFLATION) & has_large_error

    # If the component fades out towards the holes, zero is a fair guess, and nothing is reported.
    # Indices need have no order, so the reliable loadings with the highest inflation stand for
    # those that are next to the holes.
    has_small_error = variances < _MAX_RELIABLE_ERROR**2 * mean_square
    reliable = np.flatnonzero(is_reference | (has_data & has_small_error))
    n_nearest = max(2, np.count_nonzero(is_undetermined) // 2)
    nearest = reliable[np.argsort(-excess_inflation[reliable])[:n_nearest]]
    # The square of an estimate is too large by its variance, on average.
    signal_near_holes = np.mean(squares[nearest] - variances[nearest])
    return is_undetermined & (signal_near_holes > _MAX_FADED_SIGNAL * mean_square)


def _unlinked_groups(
    data: Data,
    factors: Rows,
    signal_fractions: dict[int, Array],
    components: Array,
    variance: float,
) -> UnlinkedGroups | None:
    """Return a group of indices that no observed signal links to the rest of its mode, or None.

    `signal_fractions` has for each tested mode an R × I array: the fraction of each component's
    signal in each slice that is observed. Only the `components` are tested.
    """
    squares = [np.abs(factor[components]) ** 2 for factor in factors]
    squared_norms = [mode_squares.sum(axis=1, keepdims=True) for mode_squares in squares]
    # For each mode, components × I: the observed signal of each component in each slice.
    signals = {}
    # If the graph has two parts, one of them meets at most half of the other mode's signal. The
    # search is therefore needed only in modes with such slices. Many random holes qualify too.
    candidate_modes = []
    for mode, all_fractions in signal_fractions.items():
        fractions = all_fractions[components]
        signals[mode] = squares[mode] * hadamard(squared_norms, (mode,)) * fractions
        in_low_slices = (signals[mode] * (fractions < _LOW_SIGNAL_FRACTION)).sum(axis=1)
        if (in_low_slices > _MIN_GROUP_FRACTION * signals[mode].sum(axis=1)).any():
            candidate_modes.append(mode)

    significant = _MIN_SIGNAL_TO_NOISE * variance
    for first, second in combinations(candidate_modes, 2):
        signal = signals[first]
        thresholds = [
            np.minimum(significant, _MIN_EDGE_FRACTION * signals[mode]) for mode in (first, second)
        ]
        strongest = signal.argmax(axis=1)
        is_unlinked = unreachable_indices(data, squares, first, second, strongest, thresholds)
        is_unlinked &= signal > significant
        total_signal = np.maximum(signal.sum(axis=1), 1e-300)
        unlinked_fractions = (signal * is_unlinked).sum(axis=1) / total_signal
        is_affected = unlinked_fractions > _MIN_GROUP_FRACTION
        # If any groups share no observed index at all, `warn_of_gaps` has warned before the fit.
        # No second warning is given then, even if it would be about other groups.
        if is_affected.any() and not separate_groups(data, list(signal_fractions)):
            indices = np.flatnonzero(is_unlinked[unlinked_fractions.argmax()])
            return UnlinkedGroups(first, indices, second, components[is_affected].tolist())
    return None
