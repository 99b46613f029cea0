"""Which loadings of a fitted model the observed entries determine.

An entry tells of a component only as far as it holds some of its signal, so each is weighted by
the square of the component there. A loading is open if the entries of its slice hold too little of
that beside the noise. Two groups of loadings cannot be compared if the entries that link them do.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from .._gradients.data import Data
from .._utils.algebra import gram, hadamard
from .._utils.types import Array, Modes, Rows
from .._utils.validate import format_first
from .._utils.warnings import as_given
from .gaps import separate_groups, unreached
from .support import compare_with_complete

# Holes have hidden a loading if they raise its variance this much more than their number would.
_SOUND, _HIDDEN = 10.0, 25.0
# By its standard error over the size of the sound ones, it is then open, or known nevertheless.
_VAGUE, _SURE = 0.3, 0.12
# About half, allowing for the noise in the fitted signal.
_HALF = 0.6
# With fewer entries for each loading a slice is merely thin, which has a warning of its own.
_LEAST_ENTRIES = 5
# Zero is a fair guess for an open loading where the signal has faded: if the known loadings that
# are the next to be hidden have less than this share of the mean square.
_FADED = 0.1
# A link or a component counts from this many variances of the noise on. So does a link with this
# share of all that its slice shows, and a group with this share of the component.
_SIGNIFICANT, _OWN_SHARE, _GROUP_SHARE = 10.0, 0.01, 0.02


def describe_open_loadings(data: Data, rows: Rows, modes: Modes, variance: float) -> str | None:
    """The worst that the holes leave open in these modes, if anything. The noise has `variance`."""
    rows = [factor * (share > 0) for factor, share in zip(rows, data.coverage, strict=True)]
    grams = [gram(factor) for factor in rows]
    numbers = np.flatnonzero(hadamard(grams).diagonal().real > max(_SIGNIFICANT * variance, 1e-12))
    seen, found = {}, list[tuple[int, int, Array]]()
    for mode, own in zip(modes, data.observed_grams([x[None] for x in rows], modes), strict=True):
        complete, coverage = hadamard(grams, (mode,)), data.coverage[mode]
        observed = (own[0] if own.ndim == 4 else own[0, :, :, None]).diagonal().real.T
        seen[mode] = observed / np.maximum(complete.diagonal().real, 1e-300)[:, None]
        is_thick = data.counts[mode] >= _LEAST_ENTRIES * len(complete)
        if (is_thick & (seen[mode][numbers] < _HALF * coverage)).any():
            _, spread, inflation, _ = compare_with_complete(own, complete, 0.0, data.precision)
            squares, variances, inflation = np.broadcast_arrays(
                np.abs(rows[mode]) ** 2, variance * spread, inflation * coverage
            )
            for r in numbers.tolist():
                flags = _open_flags(squares[r], variances[r], inflation[r], coverage > 0) & is_thick
                found.append((mode, r, np.flatnonzero(flags)))
    if found := sorted((x for x in found if len(x[2])), key=lambda x: -len(x[2])):
        mode, r, indices = found[0]
        listed = format_first(as_given(mode, indices.tolist()), 10)
        others = sorted({other for _, other, _ in found} - {r})
        return (
            f"component {r} lies almost wholly where index {listed} of "
            f"mode {mode} has no data, so its loadings there mean nothing, whatever they show"
            + f" (likewise component {format_first(others, 5)})" * bool(others)
            + ": treat them as missing"
        )
    return _describe_groups(data, rows, seen, numbers, variance)


def _open_flags(squares: Array, variances: Array, inflation: Array, present: Array) -> Array:
    """For one component in one mode."""
    sound = np.flatnonzero(present & (inflation < _SOUND))
    if not len(sound):
        return np.zeros(len(squares), bool)
    size = squares[sound].mean()
    flags = present & (inflation > _HIDDEN) & (variances > _VAGUE**2 * size)
    known = np.flatnonzero(present & ((inflation < _SOUND) | (variances < _SURE**2 * size)))
    edge = known[np.argsort(-inflation[known])[: max(2, np.count_nonzero(flags) // 2)]]
    return flags & (np.mean(squares[edge] - variances[edge]) > _FADED * size)


def _describe_groups(
    data: Data, rows: Rows, seen: dict[int, Array], numbers: Array, variance: float
) -> str | None:
    """`seen` has the share of each slice's signal that is observed, by mode."""
    squares = [np.abs(factor[numbers]) ** 2 for factor in rows]
    shown, thin = {}, []
    for mode, shares in seen.items():
        others = hadamard([part.sum(axis=1, keepdims=True) for part in squares], (mode,))
        shown[mode] = squares[mode] * others * shares[numbers]
        # One of two separate groups has at most half of the other mode's signal.
        halved = (shown[mode] * (shares[numbers] < _HALF)).sum(axis=1)
        thin += [mode] * bool((halved > _GROUP_SHARE * shown[mode].sum(axis=1)).any())
    for first, second in combinations(thin, 2):
        floors = [
            np.minimum(_SIGNIFICANT * variance, _OWN_SHARE * shown[m]) for m in (first, second)
        ]
        apart = unreached(data, squares, first, second, shown[first].argmax(axis=1), floors)
        apart &= shown[first] > _SIGNIFICANT * variance
        shares = (shown[first] * apart).sum(axis=1) / np.maximum(shown[first].sum(axis=1), 1e-300)
        # Groups that share no entry at all were warned of before the fit.
        if shares.max() > _GROUP_SHARE and not separate_groups(data, list(seen)):
            indices = as_given(first, np.flatnonzero(apart[shares.argmax()]).tolist())
            return (
                f"index {format_first(indices, 5)} of mode {first} and the other indices have in "
                f"common only indices of mode {second} where component "
                f"{format_first(numbers[shares > _GROUP_SHARE].tolist(), 5)} has no signal, so the "
                "data do not tell how large one group's loadings are beside the other's: fit the "
                "groups separately, or interpolate them onto one grid"
            )
    return None
