"""The advice of `select_rank`, `cross_validate`, `split_half` and `resample`."""

import pickle
import warnings

import numpy as np
import pytest
from reference import assert_close, planted, summed

import fastcp
from fastcp import cross_validate, select_rank, split_half

pd = pytest.importorskip("pandas")


def normal(rng, shape, rank):
    return summed([rng.normal(size=(size, rank)) for size in shape])


def counts(seed, rank, mean):
    rng = np.random.default_rng(seed)
    truth = [rng.gamma(0.2, 1, (size, rank)) for size in (30, 30, 15)]
    rates = summed([factor / factor.sum(axis=0) for factor in truth])
    return rng.poisson(mean * rates / rates.mean())


def cancelling(rng):
    bases = [rng.normal(size=(size, 2)) for size in (15, 12, 6)]
    core = np.array([[[0, 1], [1, 0]], [[1, 0], [0, -0.3]]])
    return np.einsum("pqr,ip,jq,kr->ijk", core, *bases) + 0.05 * rng.normal(size=(15, 12, 6))


def assert_consistent(report):
    notes = report.to_frame()["notes"]
    assert report.best in report.plausible and list(report.plausible) == sorted(
        set(report.plausible)
    )
    for rank, note in notes.items():
        if "recommended" in note:
            assert rank == report.best
            assert not any(word in note for word in ("noise", "degenerate", "rests"))
        assert "plausible" not in note or (rank in report.plausible and "noise" not in note)


@pytest.mark.slow
def test_the_rank_under_uneven_noise():
    right = 0
    for seed in range(10):
        signal = normal(rng := np.random.default_rng(seed), (30, 20, 8), rank := 1 + seed % 4)
        noise = rng.normal(size=signal.shape) * np.exp(0.6 * rng.normal(size=(30, 1, 8)))
        report = select_rank(signal + 0.2 * signal.std() * noise, range(1, 7), n_starts=4)
        assert_consistent(report)
        right += report.best == rank
    assert right >= 9


@pytest.mark.slow
def test_the_rank_under_other_losses():
    assert select_rank(counts(0, 3, 0.1), range(2, 6), loss="poisson", n_starts=4).best == 3
    Y = normal(rng := np.random.default_rng(0), (24, 20, 12), 2)
    Y += rng.normal(size=Y.shape) * np.where(rng.random(Y.shape) < 0.03, 50, 0.3)
    report = select_rank(Y, range(1, 5), loss="huber", n_starts=4)
    assert report.best == 2 and "core" not in str(report)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning", "ignore::fastcp.DataWarning")
def test_published_ranks(data_folder):
    found = []
    for path in sorted((data_folder / "ranks").glob("*.npz")):
        study = np.load(path)
        rank = int(study["accepted_rank"])
        report = select_rank(study["tensor"], range(1, rank + 3), nonneg=bool(study["nonneg"]))
        assert_consistent(report)
        found.append((report.best == rank, rank in report.plausible, len(report.plausible)))
    if len(found) < 14:
        pytest.skip("some of the studies are not in FASTCP_DATA")
    best, plausible, count = np.sum(found, axis=0)
    assert best >= 9 and plausible >= 12 and count <= 2.5 * 14


def test_a_degenerate_elbow_is_plausible_but_not_recommended():
    report = select_rank(cancelling(np.random.default_rng(0)), range(1, 6), n_starts=4)
    assert_consistent(report)
    assert report.rows[report.best - 1].is_sound


def test_a_component_that_rests_on_one_sample_is_named():
    Y = normal(rng := np.random.default_rng(0), (20, 12, 10), 2) + 0.1 * rng.normal(
        size=(20, 12, 10)
    )
    Y[7] += 2 * np.outer(rng.normal(size=12), rng.normal(size=10))
    report = select_rank(np.moveaxis(Y, 0, 2), range(1, 6), mode=2)
    assert (report.best, report.plausible) == (2, (2, 3)) and "sample 7" in report.reason
    assert_consistent(report)
    xr = pytest.importorskip("xarray")
    labelled = xr.DataArray(Y, {"id": range(1, 21)}, ["id", "b", "c"]).T
    assert str(select_rank(labelled, range(1, 5), mode="id")).count("8 (index 7)") == 2


def test_noise_supports_no_rank_and_even_gains_decide_nothing():
    report = select_rank(np.random.default_rng(0).normal(size=(20, 20, 20)), [1, 2])
    assert "recommended" not in str(report) and "no rank" in report.reason
    report = select_rank(normal(np.random.default_rng(0), (30, 30, 30), 12), range(1, 4))
    assert "cannot decide" in report.reason


def test_statistics_without_a_meaning_are_left_out():
    Y = planted((12, 9, 2), 2)[0]
    table = select_rank(Y, [1, 2, 3]).to_frame()
    assert table["core consistency"].notna().tolist() == [False, True, False]
    assert list(select_rank(Y[..., 0], [2]).to_frame()) == [
        "rel. error",
        "explained",
        "plausible",
        "notes",
    ]
    assert "starts" not in str(select_rank(Y, [2], n_starts=1)).splitlines()[0]


def test_ranks_are_compared_fold_by_fold():
    Y = normal(rng := np.random.default_rng(0), (24, 20, 12), 2) + 0.3 * rng.normal(
        size=(24, 20, 12)
    )
    Y += (rng.random(Y.shape) < 0.02) * rng.normal(size=Y.shape) * 600
    report = cross_validate(Y, [1, 2], loss="huber", n_starts=2)
    gains = report.test_errors[0] - report.test_errors[1]
    assert report.best == 2 and gains.mean() < report.standard_errors[1]
    row = report.to_frame().loc[1]
    assert_close(
        [row["above lowest"], row["standard error"]], [gains.mean(), gains.std(ddof=1) / 5**0.5]
    )


def test_a_few_events_at_a_rate_of_zero_do_not_decide():
    report = cross_validate(counts(0, 4, 0.04), [2, 4], loss="poisson", n_starts=2)
    assert report.best == 4 and (report.guarded_errors <= report.test_errors).all()


def test_cross_validation_says_when_its_best_is_no_good():
    report = cross_validate(np.random.default_rng(0).normal(size=(20, 15, 6)), [1, 2], n_starts=2)
    assert "no model" in report.reason and "recommended" not in str(report)
    assert_close(report.baseline_errors, np.ones(5))
    report = cross_validate(cancelling(np.random.default_rng(1)), [1, 2], n_starts=2)
    assert report.best == 2 and "degenerate" in report.reason and "take rank 1" in report.reason


def test_whole_slabs_are_hidden():
    Y = planted((10, 5, 4, 3), 1)[0]
    folds = cross_validate(Y, [1], hold_out=[2, -1], n_starts=1).fold_of()
    assert (folds == folds[:, :, :1, :1]).all() and set(folds.ravel()) == set(range(5))
    with pytest.raises(ValueError, match="whole slices"):
        cross_validate(Y, [1], hold_out=[1, 2, 3])


def test_split_half_by_component():
    Y = planted((20, 9, 8), 2)[0]
    result = split_half(Y, 2, n_splits=3)
    a, b = result.fits
    cosines = np.abs((a.factors[1].T @ b.factors[1]) * (a.factors[2].T @ b.factors[2]))
    assert_close(result.congruences[0], cosines.max(axis=1))
    assert result.congruences.shape == (3, 2) and len(set(result.congruences[:, 0])) == 3
    assert result == pytest.approx(result.congruences.mean()) and float(f"{result}") == result
    assert f"{result.congruences.min():.4f}" in repr(pickle.loads(pickle.dumps(result)))
    assert result.to_frame()["worst"].min() == result.worst
    bare = fastcp.SplitHalf(
        fastcp.factor_match_score(a, b, skip_mode=0), result.fits, result.indices
    )
    assert_close(bare.congruences, result.congruences[:1])


def test_one_unstable_component_is_warned_of():
    rng = np.random.default_rng(0)
    truth = [rng.normal(size=(size, 6)) for size in (20, 30, 30)]
    Y, other = summed(truth), truth[1][:, 0] + 0.65 * rng.normal(size=30)
    half = split_half(Y, 1).indices[0]
    Y[half] += np.einsum("i,j,k->ijk", truth[0][half, 0], other - truth[1][:, 0], truth[2][:, 0])
    with pytest.warns(fastcp.DegeneracyWarning, match=r"on average, but component \d at only 0\.8"):
        assert split_half(Y, 6) > 0.95


def test_each_unstable_component_is_given_its_own_congruence():
    rng = np.random.default_rng(0)
    truth = [np.linalg.qr(rng.normal(size=(size, 10)))[0] for size in (40, 14, 12)]
    Y = summed(truth)
    half = split_half(Y, 1).indices[0]
    outside = np.linalg.svd(truth[1])[0][:, 10:]
    for r, cosine in enumerate([0.8, 0.87]):
        change = (cosine - 1) * truth[1][:, r] + (1 - cosine**2) ** 0.5 * outside[:, r]
        Y[half] += np.einsum("i,j,k->ijk", truth[0][half, r], change, truth[2][:, r])
    with pytest.warns(fastcp.DegeneracyWarning, match="at only (0.80 and 0.87|0.87 and 0.80), so"):
        split_half(Y, 10, n_starts=1)


def test_groups_stay_together():
    xr = pytest.importorskip("xarray")
    Y = xr.DataArray(planted((12, 6, 5), 1)[0], {"s": list("abcdefghijkl")}, ["s", "y", "z"])
    sites = pd.Series(list("xxxxxyyyzzww"), Y.indexes["s"])
    for seed in range(3):
        first, second = split_half(Y, 1, groups=sites[::-1], rng=seed).indices
        assert not set(sites.iloc[first]) & set(sites.iloc[second]) and 4 <= len(first) <= 8
    for groups, message in (
        ([1, 2], "each of the 12"),
        ([1] * 12, "2 different"),
        ([1, None] * 6, "sample 1"),
    ):
        with pytest.raises(ValueError, match=message):
            split_half(Y, 1, groups=groups)


def test_a_bootstrap_of_too_few_samples_is_warned_of():
    Y = planted((4, 9, 8), 2)[0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = fastcp.resample(Y, fastcp.cp(Y, 2), n_resamples=20).to_frame()
    assert any("jackknife" in str(x.message) and x.category is fastcp.DataWarning for x in caught)
    assert len(table) == 2 * (9 + 8) and (table["low"] <= table["loading"]).all()


def test_a_call_gives_one_warning_of_each_kind():
    Y = np.random.default_rng(0).random((20, 8, 7))
    fit = fastcp.cp(Y, 5, nonneg=True, n_starts=1)
    holed = Y.copy()
    holed[:, 2] = holed[:, :, 3] = np.nan
    for call, kinds in (
        (lambda: fastcp.resample(Y, fit, n_resamples=20), {fastcp.DegeneracyWarning}),
        (
            lambda: split_half(holed, 2, max_iter=2, tol=1e-14),
            {fastcp.DataWarning, fastcp.ConvergenceWarning},
        ),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            call()
        found = [item.category for item in caught]
        assert len(found) == len(set(found)) and kinds <= set(found)
        assert {item.filename for item in caught} == {__file__}


def test_the_halves_do_not_depend_on_the_search():
    Y = planted((20, 9, 8), 2, 0.3)[0]
    few, many = (fastcp.select_rank(Y, [1, 2], n_starts=count).rows for count in (3, 9))
    assert few[1].replication < 0.9999
    assert few[1].replication == pytest.approx(many[1].replication, abs=1e-5)


def test_parafac2_is_searched_at_each_rank_and_all_get_the_same_halves():
    rng = np.random.default_rng(0)
    small = planted((8, 2, 9), 2, positive=True)[0]
    slices = [np.linalg.qr(rng.normal(size=(12, 2)))[0] @ x for x in small]
    report, fit = select_rank(slices, [1, 2], model="parafac2"), fastcp.parafac2(slices, 2)
    assert report.fits[2] == fit and report.fits[2].n_starts == fit.n_starts > 1
    assert "starts agreeing" in report.to_frame()
    alone = select_rank(slices, [2], model="parafac2").rows[0]
    assert alone.replication == report.rows[1].replication


def test_the_advice_claims_only_what_was_tried():
    Y = normal(np.random.default_rng(0), (3, 30, 30), 14)
    report = select_rank(Y, [1, 2, 3], n_starts=1)
    assert "halves" not in report.to_frame() and "whose components are found" not in report.reason
    report = select_rank(planted((12, 9, 8), 2)[0], [2, 3, 4], n_starts=2)
    assert report.best == 2 and "not tried" not in report.reason


def test_a_remark_names_its_rank():
    report = select_rank(planted((12, 9, 8), 3)[0], [3], n_starts=2)
    assert "Rank 2 was not tried" in report.reason and "Rank 3 is also the highest" in report.reason
