"""Which loadings of a fitted model the observed entries determine.

An entry tells of a component only as far as it holds some of its signal, so each is weighted by
the square of the component there. A loading is open if the entries of its slice hold too little of
that signal beside the noise. Two groups of loadings cannot be compared if the entries that link
them hold too little.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from .._gradients.data import Data
from .._utils.algebra import gram, hadamard
from .._utils.types import Array, Modes, Rows
from .findings import OpenLoadings, Undetermined, UnlinkedGroups
from .gaps import separate_groups, unreached
from .support import compare_with_complete

# The inflation of a loading is how much more holes raise its variance than their number would.
# A loading is sound below the first inflation, and hidden above the second.
_SOUND_INFLATION = 10.0
_HIDDEN_INFLATION = 25.0
# A hidden loading is open if its standard error is above the first share of the size of the sound
# loadings. Any loading counts as known if its standard error is below the second share.
_OPEN_ERROR = 0.3
_KNOWN_ERROR = 0.12
# Half of a slice's signal, with an allowance for the noise in the fitted signal.
_ABOUT_HALF = 0.6
# With fewer entries for each loading a slice is merely thin, which has a warning of its own.
_MIN_ENTRIES = 5
# Zero is a fair guess for an open loading where the signal has faded: if the known loadings that
# are the next to be hidden have less than this share of the mean square.
_FADED = 0.1
# A component, or a link between two indices, counts from this many variances of the noise on.
_SIGNIFICANT = 10.0
# A weaker link counts too if it has this share of all the signal that its slice shows.
_MIN_LINK_SHARE = 0.01
# A group of indices counts if it has this share of the component.
_MIN_GROUP_SHARE = 0.02


def undetermined_loadings(
    data: Data, rows: Rows, modes: Modes, variance: float
) -> Undetermined | None:
    """The worst that the holes leave open in these modes, if anything. The noise has `variance`."""
    rows = [factor * (share > 0) for factor, share in zip(rows, data.coverage, strict=True)]
    grams = [gram(factor) for factor in rows]
    squared_norms = hadamard(grams).diagonal().real
    components = np.flatnonzero(squared_norms > max(_SIGNIFICANT * variance, 1e-12))
    observed_grams = data.observed_grams([factor[None] for factor in rows], modes)

    seen = {}
    found: list[OpenLoadings] = []
    for mode, own in zip(modes, observed_grams, strict=True):
        complete = hadamard(grams, (mode,))
        coverage = data.coverage[mode]
        observed = (own[0] if own.ndim == 4 else own[0, :, :, None]).diagonal().real.T
        seen[mode] = observed / np.maximum(complete.diagonal().real, 1e-300)[:, None]
        is_thick = data.counts[mode] >= _MIN_ENTRIES * len(complete)
        if not (is_thick & (seen[mode][components] < _ABOUT_HALF * coverage)).any():
            continue
        _, spread, inflation, _ = compare_with_complete(own, complete, 0.0, data.precision)
        squares, variances, inflation = np.broadcast_arrays(
            np.abs(rows[mode]) ** 2, variance * spread, inflation * coverage
        )
        for r in components.tolist():
            flags = _open_flags(squares[r], variances[r], inflation[r], coverage > 0) & is_thick
            if flags.any():
                found.append(OpenLoadings(r, mode, np.flatnonzero(flags), []))

    if not found:
        return _unlinked_groups(data, rows, seen, components, variance)
    worst = max(found, key=lambda item: len(item.indices))
    others = {item.component for item in found} - {worst.component}
    return worst._replace(other_components=sorted(others))


def _open_flags(squares: Array, variances: Array, inflation: Array, present: Array) -> Array:
    """Flags of the open loadings of one component in one mode."""
    is_sound = present & (inflation < _SOUND_INFLATION)
    if not is_sound.any():
        return np.zeros(len(squares), bool)
    mean_square = squares[is_sound].mean()
    flags = present & (inflation > _HIDDEN_INFLATION) & (variances > _OPEN_ERROR**2 * mean_square)
    known = np.flatnonzero(is_sound | (present & (variances < _KNOWN_ERROR**2 * mean_square)))
    n_at_edge = max(2, np.count_nonzero(flags) // 2)
    edge = known[np.argsort(-inflation[known])[:n_at_edge]]
    return flags & (np.mean(squares[edge] - variances[edge]) > _FADED * mean_square)


def _unlinked_groups(
    data: Data, rows: Rows, seen: dict[int, Array], components: Array, variance: float
) -> UnlinkedGroups | None:
    """Groups of slices that no signal links. `seen` has the observed share of each's signal."""
    squares = [np.abs(factor[components]) ** 2 for factor in rows]
    shown = {}
    thin = []
    for mode, shares in seen.items():
        others = hadamard([part.sum(axis=1, keepdims=True) for part in squares], (mode,))
        shown[mode] = squares[mode] * others * shares[components]
        # One of two separate groups has at most half of the other mode's signal.
        halved = (shown[mode] * (shares[components] < _ABOUT_HALF)).sum(axis=1)
        if (halved > _MIN_GROUP_SHARE * shown[mode].sum(axis=1)).any():
            thin.append(mode)

    significant = _SIGNIFICANT * variance
    for first, second in combinations(thin, 2):
        floors = [np.minimum(significant, _MIN_LINK_SHARE * shown[m]) for m in (first, second)]
        apart = unreached(data, squares, first, second, shown[first].argmax(axis=1), floors)
        apart &= shown[first] > significant
        shares = (shown[first] * apart).sum(axis=1) / np.maximum(shown[first].sum(axis=1), 1e-300)
        # Groups that share no entry at all were warned of before the fit.
        if shares.max() > _MIN_GROUP_SHARE and not separate_groups(data, list(seen)):
            indices = np.flatnonzero(apart[shares.argmax()])
            affected = components[shares > _MIN_GROUP_SHARE].tolist()
            return UnlinkedGroups(first, indices, second, affected)
    return None
