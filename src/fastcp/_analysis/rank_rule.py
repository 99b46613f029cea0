"""From the evidence on each rank to advice. The docstring of `select_rank` states the rule.

The elbow is that of the convex hull of the logarithm of the misfit (Ceulemans and Kiers 2006).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._utils.printing import in_words
from .rank_report import RankRow, last_above_noise
from .replication import LOST

# Room for chance above what a component gains on white noise.
_NOISE_MARGIN = 1.3
# A component stands out if it gains this many times more than noise would.
_CLEAR_GAIN = 2.0
# At an elbow the gain before is at least this many times the gain after.
_ELBOW = 1.4
# An elbow is about as sharp as another, or still plausible beside it, from these powers of it.
_AS_SHARP, _PLAUSIBLE = 0.85, 0.6
# The congruence of halves at which components are found again, and at which most starts must agree.
_REPLICATED, _NEARLY = 0.9, 0.8
_LOW_CONSISTENCY, _MOST_PLAUSIBLE = 50.0, 3


class Advice(NamedTuple):
    best: int
    reason: str
    plausible: tuple[int, ...]


def gains_over_noise(
    ranks: Sequence[int],
    values: Sequence[float],
    on_noise: Sequence[float],
    null: float,
    exact: float,
) -> dict[int, float]:
    """What each component gains since the best lower rank, over what it would gain `on_noise`."""
    gains, before, least = {}, 0, null
    for rank, value, noise in zip(ranks, values, on_noise, strict=True):
        if least < exact:
            gains[rank] = 0.0 if before else math.inf
        else:
            gain = (least - value) / (rank - before)
            gains[rank] = gain / (_NOISE_MARGIN * noise) if noise > 0 else math.inf
        if value < least or not before:
            before, least = rank, min(value, least)
    return gains


def recommend(rows: Sequence[RankRow], misfits: Mapping[int, float]) -> Advice:
    """`misfits` may hold rank 1 although the rows do not."""
    real = [row for row in rows if row.rank <= last_above_noise(rows)]
    if not real:
        reason = "the lowest rank tried, but it explains no more than it would of noise, so no "
        return Advice(rows[0].rank, reason + "rank that was tried is supported", (rows[0].rank,))
    last, sharpness = real[-1], _elbows(misfits)
    elbows = {
        row.rank: sharpness[row.rank]
        for row in real
        if sharpness.get(row.rank, 0) >= _ELBOW and row.gain_over_noise >= _CLEAR_GAIN
    }
    is_clear = last.gain_over_noise >= _CLEAR_GAIN and last.is_sound and not last.replication < LOST
    if last is not rows[-1] and is_clear:
        best, others = last, list[int]()
        reason = "further components gain no more than they would on noise"
    elif elbows:
        best, others, reason = _at_an_elbow(real, elbows)
    else:
        best, others, reason = _undecided(real, last is not rows[-1])
    plausible = tuple(sorted([best.rank, *others[: _MOST_PLAUSIBLE - 1]]))
    # A clear gain speaks against rank 1, if that was fitted for comparison.
    tried = list(misfits) if best.gain_over_noise >= _CLEAR_GAIN else [row.rank for row in rows]
    remarks = _remarks(tried, best, plausible)
    return Advice(best.rank, ". ".join([reason, *remarks]), plausible)


def _elbows(misfits: Mapping[int, float]) -> dict[int, float]:
    """For each corner of the hull, the gain of a component before it over that of one after it."""
    logs, hull = {rank: math.log(value) for rank, value in misfits.items()}, list[int]()

    def gain(low: int, high: int) -> float:
        return (logs[low] - logs[high]) / (high - low)

    for rank in sorted(logs):
        while len(hull) > 1 and gain(hull[-2], hull[-1]) <= gain(hull[-1], rank):
            hull.pop()
        hull.append(rank)
    corners = zip(hull, hull[1:], hull[2:], strict=False)
    return {
        b: gain(a, b) / max(gain(b, c), 1e-3 * gain(a, b)) for a, b, c in corners if gain(a, b) > 0
    }


def _at_an_elbow(
    real: Sequence[RankRow], elbows: Mapping[int, float]
) -> tuple[RankRow, list[int], str]:
    by_rank, ranks = {row.rank: row for row in real}, sorted(elbows, key=lambda r: -elbows[r])
    top = elbows[ranks[0]]
    rivals = [by_rank[r] for r in ranks if elbows[r] >= top**_AS_SHARP and by_rank[r].is_sound]
    others = [
        r for r in ranks if elbows[r] >= top**_PLAUSIBLE and (by_rank[r].is_sound or r == ranks[0])
    ]
    if rivals:
        best = max(rivals, key=_agreement)
        times = f"{elbows[best.rank]:.1f}" if elbows[best.rank] < 99 else "over 100"
        reason = f"the elbow, where a component gains {times} times as much as those after it"
        if _agreement(best) > min(map(_agreement, rivals)):
            reason += ", and of such elbows the one that most starts agree on"
    else:
        elbow = by_rank[ranks[0]]
        best = next((x for x in real[::-1] if x.rank < elbow.rank and x.is_sound), None) or real[0]
        cause = f"at the elbow, rank {elbow.rank}, {_flaw(elbow)}"
        reason = f"the highest sound rank below the elbow, since {cause}"
        if not best.is_sound:
            reason = f"the lowest rank tried, but it is not sound either: {cause}"
    return best, [rank for rank in others if rank != best.rank], reason


def _undecided(real: Sequence[RankRow], ends_in_noise: bool) -> tuple[RankRow, list[int], str]:
    stable = [row for row in real if _is_stable(row)]
    best = (
        stable[-1]
        if stable
        else next(
            (row for row in real if row.is_sound and not math.isnan(row.replication)), real[0]
        )
    )
    if not best.is_sound:
        reason = f"the lowest rank tried, but it is not sound: {_flaw(best)}"
    elif stable:
        reason = "the highest rank whose components are found again"
    else:
        reason = "the lowest sound rank, though the components of none are found again"
    # Higher ranks are open only while they gain clearly more than noise.
    higher = [
        x.rank
        for x in real
        if x.rank > best.rank and x.gain_over_noise >= _CLEAR_GAIN and not x.degenerate
    ]
    if higher or not ends_in_noise:
        reason += ". The gains have no elbow, so the data cannot decide"
    return best, higher, reason


def _agreement(row: RankRow) -> float:
    """A single start agrees with itself, which is no evidence."""
    return 0.0 if math.isnan(row.shown_agreement) else row.shown_agreement


def _is_stable(row: RankRow) -> bool:
    most_agree = _agreement(row) > 0.5
    is_found = row.replication >= _REPLICATED or (most_agree and not row.replication < _NEARLY)
    return row.is_sound and is_found and row.gain_over_noise >= 1


def _flaw(row: RankRow) -> str:
    if row.degenerate:
        return "the fit is degenerate, which nonneg or another constraint may cure"
    return f"a component rests on {row.lone_name} alone, which find_outliers can look into"


def _remarks(tried: Sequence[int], best: RankRow, plausible: tuple[int, ...]) -> list[str]:
    remarks = []
    if others := [rank for rank in plausible if rank != best.rank]:
        subject = f"Ranks {in_words(others)} are" if len(others) > 1 else f"Rank {others[0]} is"
        remarks.append(f"{subject} plausible too: compare the components, and use split_half")
    own = f"rank {best.rank}"
    if best.replication < LOST and best.is_sound:
        remarks.append(f"The components of {own} differ between halves, so trust them little")
    elif best.shown_consistency < _LOW_CONSISTENCY and best.is_sound:
        remarks.append(f"The core consistency of {own} is low, as where components are much alike")
    is_last = best.rank == max(tried)
    if untried := [r for r in (best.rank - 1, best.rank + 1 - is_last) if r and r not in tried]:
        remarks.append(f"Rank {in_words(untried, 'or')} was not tried, and may do as well")
    if is_last:
        remarks.append(f"Rank {best.rank} is also the highest tried, so try more")
    return remarks
