"""From the evidence on each rank to a verdict. The docstring of `select_rank` states the rule."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .interfaces import Misfits
from .rank_row import RankRow, last_above_noise

# Room for chance above what a component gains on white noise.
_NOISE_MARGIN = 1.3
# A rank can be an elbow if it gains this many times more than noise would.
_CLEAR_GAIN = 2.0
# At an elbow the gain before is at least this many times the gain after.
_MIN_SHARPNESS = 1.4
# From this congruence on, two components are fairly similar (Lorenzo-Seva and ten Berge 2006).
_FAIR = 0.85


class Verdict(NamedTuple):
    """The rank to take, and the ranks that each kind of evidence points to, if it does."""

    best: RankRow
    # The highest rank that stands clear of the noise and replicates in most splits.
    validated: RankRow | None
    # The highest such rank that replicates in every split.
    always_validated: RankRow | None
    # The rank after which components gain no more than they would on noise.
    end_of_signal: RankRow | None
    # The rank after which the gains drop most sharply.
    elbow: RankRow | None

    @property
    def plausible(self) -> tuple[int, ...]:
        return tuple(sorted({row.rank for row in self if row is not None}))


def weigh(rows: Sequence[RankRow], misfits: Mapping[int, float]) -> Verdict:
    """The verdict on rows of rising rank. `misfits` may hold rank 1 although the rows do not."""
    real = [row for row in rows if row.rank <= last_above_noise(rows)]
    passing = [row for row in real if row.is_validated]
    validated = _highest(passing)
    always_validated = _highest([row for row in passing if not row.n_failed_splits])

    clear = [row for row in real if row.gain_over_noise >= _CLEAR_GAIN]
    end_of_signal = None
    if clear and clear[-1] is real[-1] and real[-1] is not rows[-1]:
        end_of_signal = real[-1]
    sharpness = _sharpness(misfits)
    elbows = [row for row in clear if sharpness.get(row.rank, 0) >= _MIN_SHARPNESS]
    elbow = max(elbows, key=lambda row: sharpness[row.rank], default=None)

    by_gains = [row for row in (end_of_signal, elbow) if row is not None]
    if validated is not None:
        fair = [row for row in by_gains if row.is_sound and row.replication >= _FAIR]
        best = _highest([validated, *fair])
    else:
        guesses = [row for row in (*by_gains, *real) if row.is_sound]
        best = next(iter(guesses), None)
    return Verdict(best or rows[0], validated, always_validated, end_of_signal, elbow)


def gain_over_noise(ranks: Sequence[int], misfits: Misfits) -> float:
    """What each component of the last rank gains on the best lower rank, over its gain on noise."""
    *lower, (value, rank) = zip(misfits.values, ranks, strict=True)
    value_before, rank_before = min(lower, default=(misfits.null, 0))
    if value_before < misfits.exact:
        return 0.0 if lower else math.inf
    on_noise = _NOISE_MARGIN * misfits.noise_gains[-1]
    gain = (value_before - value) / (rank - rank_before)
    return gain / on_noise if on_noise > 0 else math.inf


def _highest(rows: Sequence[RankRow]) -> RankRow | None:
    return max(rows, key=lambda row: row.rank, default=None)


def _sharpness(misfits: Mapping[int, float]) -> dict[int, float]:
    """The gain of a component before each corner over that of one after it.

    The corners are those of the convex hull of the misfit's logarithm (Ceulemans and Kiers 2006).
    """

    def gain(low: int, high: int) -> float:
        return math.log(misfits[low] / misfits[high]) / (high - low)

    hull: list[int] = []
    for rank in sorted(misfits):
        while len(hull) > 1 and gain(hull[-2], hull[-1]) <= gain(hull[-1], rank):
            hull.pop()
        hull.append(rank)
    sharpness = {}
    for lower, corner, higher in zip(hull, hull[1:], hull[2:], strict=False):
        before = gain(lower, corner)
        if before > 0:
            sharpness[corner] = before / max(gain(corner, higher), 1e-3 * before)
    return sharpness
