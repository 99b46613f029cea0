"""The sentences that explain the choice of rank to the user.

`rank_rule.py` makes the choice, and `rank_row.py` defines the evidence on each rank.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from .._utils.printing import in_words
from .kinds import view_of
from .rank_row import RankRow, last_above_noise
from .rank_rule import LOW_CONSISTENCY, Verdict
from .replication import REPLICATION_THRESHOLD


def explain(verdict: Verdict, rows: Sequence[RankRow], tried: Collection[int]) -> str:
    """Sentences on the best rank, on each other plausible one, and on ranks that were left out.

    `tried` has the ranks of the `rows`, and also rank 1 if that was fitted only as a baseline.
    """
    if last_above_noise(rows) == 0:
        return (
            "The data cannot decide, since no rank that was tried explains more than it would of "
            "pure noise"
        )
    best = verdict.best
    if verdict.validated is None:
        sentences = [f"The data cannot decide, since {_why_undecided(rows, best)}"]
        opening = f"Rank {best.rank} is the best guess"
    else:
        sentences = []
        opening = f"Rank {best.rank} is recommended"
    sentences.append(f"{opening}: {_pros_and_cons(best, verdict, rows)}")
    for row in rows:
        if row.rank in verdict.plausible and row is not best:
            sentences.append(
                f"Rank {row.rank} is plausible too: {_pros_and_cons(row, verdict, rows)}"
            )

    neighbours = (best.rank - 1, best.rank + 1)
    untried = [rank for rank in neighbours if 0 < rank < rows[-1].rank and rank not in tried]
    if untried:
        sentences.append(f"Rank {in_words(untried, 'or')} was not tried, and may do as well")
    if rows[-1].rank in verdict.plausible:
        sentences.append(f"Rank {rows[-1].rank} is also the highest tried, so try more")
    return ". ".join(sentences)


def _why_undecided(rows: Sequence[RankRow], best: RankRow) -> str:
    """The clause that says why no rank is validated."""
    n_samples = view_of(best.fit).shape[best._mode]
    if best.replication < REPLICATION_THRESHOLD and n_samples < 2 * best.rank:
        return f"{n_samples} samples are too few for each half to show {best.rank} components"
    # Halves are fitted only for ranks that pass all other tests, so any that were fitted failed.
    if any(not math.isnan(row.replication) for row in rows):
        return "at no rank do halves of the samples reliably give the same components"
    if not view_of(rows[0].fit).has_unique_components:
        return "the components of a matrix are not unique, and so cannot be validated on halves"
    if all(row.degenerate for row in rows if row.gain_over_noise >= 1):
        return "every fit that explains more than noise is degenerate"
    return "the samples cannot be fitted in halves, being too few or tied by a constraint"


def _pros_and_cons(row: RankRow, verdict: Verdict, rows: Sequence[RankRow]) -> str:
    """What speaks for a plausible rank, and what against it."""
    merits = []
    if row is verdict.validated:
        merits.append("it is the highest rank whose components replicate in halves of the samples")
    elif row.is_validated:
        merits.append("its components replicate in halves of the samples")
    if row is verdict.end_of_signal:
        is_noise = row.rank == last_above_noise(rows)
        merits.append(f"components beyond it fit only {'noise' if is_noise else 'single samples'}")
    elif row is verdict.elbow:
        merits.append("the error stops falling fast there")
    flaw = _flaw_of(row)
    if merits:
        merit = ", and ".join(merits)
        return f"{merit}, but {flaw}" if flaw else merit
    # A plausible rank without merits is the fallback of `weigh`: the lowest that is sound, or else
    # the lowest of all. A rank that is not sound always has a flaw.
    if row.is_sound:
        merit = "it is the lowest rank that is not degenerate or tied to a single sample"
        return f"{merit}, but {flaw}" if flaw else merit
    return f"it is the lowest tried, but {flaw}"


def _flaw_of(row: RankRow) -> str | None:
    """The clause on the most serious objection to a rank, or None if there is none."""
    if row.degenerate:
        remedy = ", which nonneg may cure" if view_of(row.fit).remedies.may_use_nonneg else ""
        return f"its fit is degenerate{remedy}"
    if row.lone_sample is not None:
        return f"one component describes only {row.lone_name}, so try find_outliers"
    if row._has_unmeasured_component:
        return "one component lies where no sample was measured, so its shape is a guess"
    if row.replication < REPLICATION_THRESHOLD:
        return "its components differ between halves of the samples"
    if row.shown_consistency < LOW_CONSISTENCY:
        return "its core consistency is low (which correlated components can also cause)"
    if row.n_failed_splits:
        return f"its halves differ in {row.n_failed_splits} of {len(row._by_split)} splits"
    return None
