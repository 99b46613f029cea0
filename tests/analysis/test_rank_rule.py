"""The halves of `select_rank`, and the rule that weighs them."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, planted, summed

import fastcp
from fastcp._analysis.rank_row import RankRow
from fastcp._analysis.rank_rule import weigh
from fastcp.constraints import Known, Orthogonal

FIT = fastcp.cp(planted((9, 9, 9), 1)[0], 1)


def drifting(seed):
    rng = np.random.default_rng(seed)
    excitation = np.exp(-0.5 * ((np.arange(12)[:, None] - [3, 8]) / 2.5) ** 2)
    centres = [8, 16] + 0.4 * rng.normal(size=(24, 1, 2))
    emission = np.exp(-0.5 * ((np.arange(25)[:, None] - centres) / 4) ** 2)
    Y = np.einsum("ir,ijr,kr->ijk", rng.lognormal(0, 0.6, (24, 2)), emission, excitation)
    return Y + 0.01 * rng.normal(size=Y.shape)


@given(
    st.lists(
        st.tuples(
            st.floats(0.05, 1),
            st.sampled_from([0.5, 1.5, 10]),
            st.sampled_from([math.nan, 0.3, 0.9, 0.96, 1]),
            st.sampled_from([math.nan, -50, 99]),
            st.booleans(),
        ),
        min_size=1,
        max_size=8,
    )
)
def test_the_highest_rank_that_passes_is_plausible_and_beats_every_lower_failure(evidence):
    rows = []
    misfits = {}
    passing = []
    for rank, (fall, gain, halves, consistency, is_degenerate) in enumerate(evidence, 1):
        misfits[rank] = fall * misfits.get(rank - 1, 1)
        rows.append(RankRow(rank, FIT, consistency, is_degenerate, gain))
        rows[-1].replication = halves
        if gain >= 1 and halves >= 0.95 and not is_degenerate:
            passing.append(rank)
    verdict = weigh(rows, misfits)
    assert verdict.best.rank in verdict.plausible and len(verdict.plausible) <= 3
    assert (verdict.validated is None) == (not passing)
    if passing:
        assert passing[-1] in verdict.plausible
        assert verdict.best.rank in passing or verdict.best.rank > passing[-1]


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
def test_the_column_of_halves_is_that_of_split_half():
    Y = drifting(0)
    for row in fastcp.select_rank(Y, [2, 3], nonneg=True).rows:
        apart = fastcp.split_half(Y, row.rank, n_splits=len(row._by_split), nonneg=True)
        assert_close(row.replication, np.median(apart.congruences.min(axis=1)), 0.02)


@pytest.mark.parametrize(("highest", "best"), [(4, 2), (5, 4)])
def test_drift_that_replicates_leaves_the_true_rank_plausible(highest, best):
    """The drift of two bands gives two more components, and then only noise is left."""
    report = fastcp.select_rank(drifting(1), range(1, highest + 1), nonneg=True, n_starts=8)
    assert report.rows[3].is_validated
    assert report.best == best and {2, 4} <= set(report.plausible)


@pytest.mark.parametrize("own_size", [0.2, 0.8])
def test_small_components_beside_large_ones_are_plausible(own_size):
    """The larger signals of single samples outweigh the last component in a half."""
    rng = np.random.default_rng(0)
    truth = [np.linalg.qr(rng.normal(size=(size, 3)))[0] for size in (60, 15, 12)]
    Y = summed([truth[0] * np.sqrt([80, 30, 1]), *truth[1:]])
    for sample in range(6):
        own = np.outer(rng.normal(size=15), rng.normal(size=12))
        Y[sample] += (own_size * 0.8**sample) ** 0.5 * own / np.linalg.norm(own)
    report = fastcp.select_rank(Y + 0.003 * rng.normal(size=Y.shape), range(1, 6), n_starts=8)
    assert 3 in report.plausible and report.best == (3 if own_size < 0.5 else 2)


@pytest.mark.parametrize(
    ("shape", "constraints", "cause"),
    [
        ((12, 9), None, "matrix"),
        ((3, 9, 8), None, "too few"),
        ((4, 9, 8), {0: Orthogonal()}, "too few"),
        ((8, 9, 8), {0: Known(np.ones((8, 1)))}, "constraint"),
    ],
)
@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
def test_without_halves_the_data_cannot_decide(shape, constraints, cause):
    report = fastcp.select_rank(planted(shape, 3)[0], [3], constraints=constraints, n_starts=2)
    assert report.reason.startswith("The data cannot decide") and cause in report.reason
    assert "recommended" not in str(report) and report.best == 3
