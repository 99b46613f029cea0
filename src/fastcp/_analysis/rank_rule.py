"""From the evidence on each rank to a verdict. The docstring of `select_rank` states the rule."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .interfaces import Misfits
from .rank_row import RankRow, last_above_noise

# A component's gain is the fall in misfit that it brings. To count as real, it must exceed the
# gain on white noise by this factor, which leaves room for chance.
_NOISE_MARGIN = 1.3
# The gains can end at a rank only if it gains this many times more than noise would.
_CLEAR_GAIN = 2.0
# At an elbow the gain before is at least this many times the gain after.
_MIN_SHARPNESS = 1.4
# From this congruence on, two components are fairly similar (Lorenzo-Seva and ten Berge 2006).
_FAIR_CONGRUENCE = 0.85
# A core consistency below this speaks against a model (Bro and Kiers 2003).
LOW_CONSISTENCY = 50.0
_MAX_PLAUSIBLE = 3


class Verdict(NamedTuple):
    """The rank to take, and the ranks that each kind of evidence points to, if it does."""

    best: RankRow
    plausible: tuple[int, ...]
    # The highest rank that stands clear of the noise and replicates in halves of the samples.
    validated: RankRow | None
    # The rank after which components describe only noise, or single samples.
    end_of_signal: RankRow | None
    # The rank after which the gains drop most sharply.
    elbow: RankRow | None


def weigh(rows: Sequence[RankRow], misfits: Mapping[int, float]) -> Verdict:
    """The verdict on rows of rising rank. `misfits` may hold rank 1 although the rows do not."""
    above_noise = [row for row in rows if row.rank <= last_above_noise(rows)]
    passing = [row for row in above_noise if row.is_validated]
    validated = _highest(passing)
    end_of_signal = _highest([row for row in above_noise if row.lone_sample is None])
    # The signal is seen to end only if a higher rank was tried, and the last gain is a clear one.
    if end_of_signal and (end_of_signal is rows[-1] or end_of_signal.gain_over_noise < _CLEAR_GAIN):
        end_of_signal = None
    corners = _corners(above_noise, misfits)
    elbow = corners[0] if corners else None

    # The ranks that the curve of the misfit points to, and further candidates for `plausible`.
    by_misfit = [row for row in (elbow, end_of_signal) if row is not None]
    others = []
    if elbow is not None:
        others = [row for row in reversed(passing) if row.rank > elbow.rank]
    if validated is None:
        sound = [row for row in (*by_misfit, *above_noise) if row.is_sound]
        best = sound[0] if sound else rows[0]
    elif validated.shown_consistency < LOW_CONSISTENCY and elbow and elbow.is_validated:
        # Profiles that drift give further components that replicate, but with a low consistency.
        best = elbow
        others = [row for row in corners if row.is_validated] + others
    else:
        fair = [row for row in by_misfit if row.is_sound and row.replication >= _FAIR_CONGRUENCE]
        best = _highest(fair + passing) or validated

    candidates = [row for row in (best, validated, *by_misfit, *others) if row is not None]
    by_priority = list(dict.fromkeys(row.rank for row in candidates))
    plausible = tuple(sorted(by_priority[:_MAX_PLAUSIBLE]))
    return Verdict(best, plausible, validated, end_of_signal, elbow)


def gain_over_noise(ranks: Sequence[int], misfits: Misfits) -> float:
    """The last rank's gain per added component, as a multiple of the gain to be had on noise.

    The gain is measured from the lower rank with the least misfit, or else from no model.
    """
    fits = list(zip(misfits.values, ranks, strict=True))
    value, rank = fits[-1]
    lower = fits[:-1]
    value_before, rank_before = min(lower, default=(misfits.null, 0))
    if value_before < misfits.exact:
        # Nothing is left to gain. The first rank passes all the same, so that some rank does.
        return 0.0 if lower else math.inf
    on_noise = _NOISE_MARGIN * misfits.noise_gains[-1]
    gain = (value_before - value) / (rank - rank_before)
    return gain / on_noise if on_noise > 0 else math.inf


def _highest(rows: Sequence[RankRow]) -> RankRow | None:
    return max(rows, key=lambda row: row.rank, default=None)


def _corners(rows: Sequence[RankRow], misfits: Mapping[int, float]) -> list[RankRow]:
    """The corners of the convex hull of the misfit's logarithm, the sharpest first.

    The sharpness is the gain of a component before the corner, over that of one after it
    (Ceulemans and Kiers 2006).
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
        after = max(gain(corner, higher), 1e-3 * before)
        if before > 0 and before >= _MIN_SHARPNESS * after:
            sharpness[corner] = before / after
    corners = [row for row in rows if row.rank in sharpness and row.gain_over_noise >= _CLEAR_GAIN]
    return sorted(corners, key=lambda row: -sharpness[row.rank])
