"""PARAFAC2 against planted models, errors computed by hand, and TensorLy."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from shifted import error_of, peaks, ragged, with_holes
from tensorly.parafac2_tensor import parafac2_to_slices

import fastcp


def match(first, second):
    return fastcp.factor_match_score(*([a, np.vstack(b), c] for a, b, c in (first, second)))


@pytest.fixture(scope="module")
def fit():
    return fastcp.parafac2(ragged(), 3)


def check_recovery(seed, holes, nonneg):
    Y, truth = peaks(seed)
    Y = with_holes(Y, seed) if holes else Y
    fit = fastcp.parafac2(Y, 3, nonneg=nonneg)
    scores, profiles, columns = fit.factors
    assert fit.converged
    assert fit.rel_error == pytest.approx(error_of(Y, fit), rel=1e-9)
    assert np.ptp([x.T @ x for x in profiles], axis=0).max() < (1e-3 if nonneg else 1e-8)
    assert scores.min() >= 0
    assert not nonneg or min(np.min(profiles), columns.min()) >= 0
    for factor in (scores, *profiles, columns):
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
    return match(fit.factors, truth) > 0.98


KINDS = [(False, False), (True, False), (False, True), (True, True)]


@pytest.mark.parametrize(("holes", "nonneg"), KINDS)
def test_shifted_peaks_are_recovered(holes, nonneg):
    assert check_recovery(20, holes, nonneg)


@pytest.mark.slow
@pytest.mark.parametrize(("holes", "nonneg"), KINDS[:3])
def test_shifted_peaks_are_recovered_from_19_seeds_of_20(holes, nonneg):
    assert sum(check_recovery(seed, holes, nonneg) for seed in range(20)) >= 19


def test_cp_fails_on_them():
    Y, truth = peaks()
    scores, profile, columns = fastcp.cp(Y, 3, nonneg=True).factors
    assert match((scores, [profile] * len(Y), columns), truth) < 0.8


def test_tensorly_rebuilds_the_slices_and_its_model_is_a_start(fit):
    theirs = fit.to_tensorly()
    for own, other in zip(fit.to_slices(), parafac2_to_slices(theirs), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-10)
    for init in (fit, tuple(fit), theirs):
        again = fastcp.parafac2(ragged(), 3, init=init)
        assert again.rel_error == pytest.approx(error_of(ragged(), fit))
        assert again.n_starts == 1


@pytest.mark.parametrize("nonneg", [False, [2], True])
def test_sparse_slices_give_what_dense_ones_do(nonneg):
    slices = [np.where(x > 0.15, x, 0) for x in ragged()]
    sparse = [scipy.sparse.csr_array(x) for x in slices]
    sparse[1], sparse[2] = sparse[1].tocoo(), slices[2]
    one, other = (fastcp.parafac2(x, 2, nonneg=nonneg) for x in (slices, sparse))
    assert other.rel_error == pytest.approx(error_of(slices, other), rel=1e-7)
    assert other.rel_error == pytest.approx(one.rel_error, rel=1e-4)


@pytest.mark.filterwarnings("ignore::fastcp.ConvergenceWarning", "ignore::fastcp.DegeneracyWarning")
def test_wide_sparse_slices_are_not_made_dense():
    slices = [scipy.sparse.random(300, 5000, 0.002, "csr", random_state=k) for k in range(8)]
    tracemalloc.start()
    fastcp.parafac2(slices, 2, max_iter=5, n_starts=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 300 * 5000 * 8 / 5


def test_padding_is_no_part_of_a_slice(fit):
    padded = np.full((12, 80, 30), np.nan)
    for k, x in enumerate(ragged()):
        padded[k, : len(x)] = x
    before = padded.copy()
    other = fastcp.parafac2(padded, 3)
    np.testing.assert_array_equal(padded, before)
    assert other.rel_error == pytest.approx(fit.rel_error)
    assert not other.factors[1][4][len(ragged()[4]) :].any()
    assert fastcp.core_consistency(padded, other) > 99


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_unit_does_not_matter(fit, scale):
    other = fastcp.parafac2([x * scale for x in ragged()], 3)
    np.testing.assert_allclose(other.weights, fit.weights * scale, rtol=1e-4)


def test_new_slices_are_projected(fit):
    expected = fit.factors[0] * fit.weights
    np.testing.assert_allclose(fit.project(ragged()), expected, rtol=1e-4)
    np.testing.assert_allclose(fit.project(with_holes(ragged()[0])), expected[:1], rtol=0.02)


def tables():
    names = pd.Index(np.arange(30) + 50.0, name="m/z")
    return {
        f"run {k}": pd.DataFrame(x, pd.Index(np.arange(len(x)) / 10, name="time"), names)
        for k, x in enumerate(ragged())
    }


def test_labels_are_matched_and_kept(fit, tmp_path):
    given = tables()
    given["run 3"] = given["run 3"].iloc[:, ::-1]
    own = fastcp.parafac2(given, 3)
    assert own.rel_error == pytest.approx(fit.rel_error)
    scores, profiles, columns = own.to_frames().values()
    rebuilt = (profiles.loc["run 3"] * scores.loc["run 3"]) @ columns.T
    np.testing.assert_allclose(rebuilt, own.to_slices()[3], atol=1e-12)
    assert rebuilt.columns.equals(given["run 0"].columns)
    assert rebuilt.index.equals(given["run 3"].index)
    turned = {key: given[key].iloc[::-1, ::-1] for key in reversed(given)}
    assert fastcp.core_consistency(turned, own) == pytest.approx(
        fastcp.core_consistency(given, own)
    )
    np.testing.assert_allclose(own.project(turned)[::-1], scores, rtol=1e-4)
    own.save(tmp_path / "model.npz")
    for copy in (fastcp.load_model(tmp_path / "model.npz"), pickle.loads(pickle.dumps(own))):
        assert copy == own
        assert copy.summary() == own.summary()
        pd.testing.assert_frame_equal(copy.to_frames()["time"], profiles)


def test_one_array_may_be_labelled_or_lazy():
    Y = peaks()[0]
    labelled = xr.DataArray(Y, dims=["run", "time", "m/z"]).chunk(run=5)
    own = fastcp.parafac2(labelled, 3, nonneg=["m/z"])
    assert own.dims == ("run", "time", "m/z")
    assert own.rel_error == pytest.approx(error_of(Y, own))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.ones((2, 30)), "slice 12 has 2 rows, too few"),
        (np.ones((0, 30)), "slice 12 is empty"),
        (np.ones((9, 29)), "slice 12 has 29 columns"),
        (np.full((9, 30), np.nan), "slice 12 has no observed entry"),
        (np.full((9, 30), np.inf), "slice 12 must be finite"),
        (np.ones(30), "slice 12 must be a matrix"),
    ],
)
def test_a_bad_slice_is_named(bad, message):
    with pytest.raises(ValueError, match=message):
        fastcp.parafac2([*ragged(), bad], 3)
    with pytest.raises(ValueError, match=message):
        fastcp.split_half([*ragged(), bad], 3, model="parafac2")


def test_the_two_models_are_not_mistaken_for_each_other(fit):
    for slices in (ragged(), list(tables().values())):
        with pytest.raises(ValueError, match=r"fastcp\.parafac2"):
            fastcp.cp(slices, 3)
    with pytest.raises(TypeError, match="PARAFAC2"):
        fastcp.factor_match_score(fit, [np.ones((size, 3)) for size in fit.shape])
    with pytest.raises(TypeError, match="no option 'loss'"):
        fastcp.select_rank(ragged(), [1, 2], model="parafac2", loss="huber")


def test_a_callback_sees_whole_models_and_can_stop():
    Y, seen = with_holes(peaks()[0]), []
    fit = fastcp.parafac2(Y, 3, callback=lambda model: seen.append(model) or len(seen) == 3)
    assert fit.n_iter == 3
    assert seen[1].rel_error == pytest.approx(error_of(Y, seen[1]))


def test_too_few_iterations_are_warned_of():
    with pytest.warns(fastcp.ConvergenceWarning, match="cross-products"):
        assert not fastcp.parafac2(ragged(), 3, nonneg=True, max_iter=2).converged


@pytest.mark.parametrize("nonneg", [False, [2]])
def test_a_faint_component_survives_the_search_in_leading_columns(nonneg):
    _, (scores, profiles, columns) = peaks(1)
    scores[:, 2] *= 0.03
    Y = np.einsum("kr,kir,jr->kij", scores, profiles, columns)
    Y += 1e-3 * Y.std() * np.random.default_rng(0).normal(size=Y.shape)
    fit = fastcp.parafac2(Y, 3, nonneg=nonneg)
    assert "columns to 6 singular vectors" in fit.route[0]
    assert match(fit.factors, (scores, profiles, columns)) > 0.98


def test_columns_are_matched_although_the_first_slice_has_no_labels_for_them(fit):
    first, *others = (xr.DataArray(x, dims=["time", "channel"]) for x in ragged())
    others = [x.assign_coords(channel=np.arange(200, 230)) for x in others]
    others[3] = others[3][:, ::-1]
    assert fastcp.parafac2([first, *others], 3).rel_error == pytest.approx(fit.rel_error)


def test_slices_may_come_from_a_cell_array_or_an_iterator(fit):
    cells = np.empty((1, 12), object)
    cells[0] = ragged()
    for slices in (cells, iter(ragged()), dict(enumerate(ragged())).values()):
        assert fastcp.parafac2(slices, 3).rel_error == fit.rel_error


def test_a_warning_about_a_half_counts_all_slices():
    Y = peaks()[0]
    Y[11, 40, 2:] = np.nan
    with pytest.warns(fastcp.DataWarning, match="slice 11 has rows with fewer"):
        fastcp.split_half(Y, 3, model="parafac2")


def test_the_rank_is_found_and_replicates():
    report = fastcp.select_rank(ragged(), range(2, 5), model="parafac2")
    assert report.best == 3
    assert report.core_consistencies[1] > 99
    assert "fits noise" in str(report)
    halves = fastcp.split_half(tables(), 3, model="parafac2")
    assert halves.worst > 0.99
    assert len(fastcp.plot.split_half(halves).axes) == 3
    assert len(fastcp.plot.ranks(report).axes) == 3


@pytest.mark.parametrize("layout", ["overlay", "grid"])
def test_every_profile_is_drawn(fit, layout):
    lines = fastcp.plot.components(fit, layout=layout).axes[1].collections[0].get_segments()
    for line, own in zip(lines, fit.factors[1], strict=True):
        np.testing.assert_allclose(line[:, 1], own[:, 0])


def test_repeated_entries_of_a_sparse_slice_add_up():
    part = scipy.sparse.csr_array(([1.0, 1, 1, 1], [0, 0, 1, 1], [0, 2, 4]), (2, 2))
    with warnings.catch_warnings(action="ignore", category=fastcp.DataWarning):
        assert fastcp.parafac2([part, part], 1).rel_error == pytest.approx(0.5**0.5)
    assert part.nnz == 4


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_slice_of_zeros_has_scores_of_zero(nonneg):
    slices = [*ragged(), np.zeros((20, 30))]
    fit = fastcp.parafac2(slices, 3, nonneg=nonneg)
    assert np.abs(fit.factors[0][-1]).max() < 1e-6
    assert fit.rel_error == pytest.approx(error_of(slices, fit))


@pytest.mark.parametrize("nonneg", [False, True])
def test_slices_that_are_all_zero_have_the_model_zero(nonneg, tmp_path):
    slices = [np.zeros((5 + k, 4)) for k in range(6)]
    # A row of NaN is left out of the fit, so its profiles must be zero.
    slices[1][0] = np.nan
    fit = fastcp.parafac2(slices, 3, nonneg=nonneg)
    assert fit.converged and fit.rel_error == 0
    assert not np.concatenate(fit.to_slices()).any()
    assert set(fit.constraints) == ({0, 1, 2} if nonneg else {0})
    scores, profiles, columns = fit.factors
    assert not profiles[1][0].any()
    for factor in (scores, *profiles, columns):
        assert factor.min() >= 0
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
    assert np.ptp([x.T @ x for x in profiles], axis=0).max() == 0
    fit.save(tmp_path / "zero.npz")
    assert fastcp.load_model(tmp_path / "zero.npz") == fit


def test_slices_that_are_all_zero_have_no_rank_and_no_error_bars():
    slices = np.zeros((8, 5, 4))
    with pytest.raises(ValueError, match="no rank to select: every observed entry is zero"):
        fastcp.select_rank(slices, [1, 2], model="parafac2")
    with pytest.raises(ValueError, match="nothing to resample"):
        fastcp.resample(slices, fastcp.parafac2(slices, 2))


@pytest.mark.parametrize("name", ["model.npz", "model.mat"])
def test_a_file_opens_whole_or_not_at_all(fit, tmp_path, name):
    fit.save(tmp_path / name)
    assert fastcp.load_model(tmp_path / name) == fit
    fit.save(path := tmp_path / "whole.npz")
    with np.load(path) as file:
        fields = dict(file)
    for profiles in (fields["profiles"][:-1], fields["profiles"] * np.nan):
        np.savez(path, **fields | {"profiles": profiles})
        with pytest.raises(ValueError, match="profiles"):
            fastcp.load_model(path)


@pytest.mark.parametrize("shape", [(3, 5, 8), (4, 6, 9), (5, 7, 12)])
def test_exact_data_may_have_a_spare_component(shape):
    with warnings.catch_warnings(action="ignore", category=fastcp.DegeneracyWarning):
        assert fastcp.parafac2(np.ones(shape), 2).rel_error < 1e-6


@pytest.mark.parametrize("nonneg", [False, [2]])
def test_the_signs_of_a_start_do_not_matter(fit, nonneg):
    """TensorLy leaves them open, for each component and each slice."""
    weights, (scores, mixing, columns), bases = fit.to_tensorly()
    first, second, third = 1 - 2 * np.eye(3)
    scores = scores * first * (-1) ** np.arange(12)[:, None]
    turned = weights * second, (scores, mixing * first * second * third, columns * third), bases
    options = {"nonneg": nonneg, "tol": 0, "max_iter": 1}
    one, other = (fastcp.parafac2(ragged(), 3, init=x, **options) for x in (fit, turned))
    assert other.rel_error == pytest.approx(one.rel_error)
    with pytest.raises(ValueError, match="profiles of init"):
        fastcp.parafac2(ragged(), 3, init=(weights, (scores, [x * np.nan for x in bases], columns)))


def test_a_start_is_also_the_guess_at_the_holes():
    """No interpolation restores the tops of peaks that saturate the detector."""
    Y, truth = peaks()
    clipped = np.where(Y > 0.5, np.nan, Y)
    fit = fastcp.parafac2(clipped, 3, init=(None, truth), tol=0, max_iter=1)
    assert fit.rel_error < 1.1 * error_of(clipped, (np.ones(3), truth))


@pytest.mark.parametrize(("count", "width"), [(1, 30), (2, 30), (12, 1)])
def test_too_few_slices_or_columns_are_warned_of(count, width):
    slices = [x[:, :width] for x in ragged()[:count]]
    fastcp.parafac2(slices, 1)
    with pytest.warns(fastcp.DegeneracyWarning, match="too few slices or columns"):
        fastcp.parafac2(slices, 2)


@pytest.mark.parametrize(("scale", "order"), [("norm", 2), ("max", np.inf)])
@pytest.mark.parametrize("carrier", [0, 1, 2])
def test_any_table_can_carry_the_weights(fit, carrier, scale, order):
    scores, profiles, columns = fit.to_frames(weights_in=carrier, scale=scale).values()
    rebuilt = (profiles.loc[3] * scores.loc[3]) @ columns.T
    np.testing.assert_allclose(rebuilt, fit.to_slices()[3], atol=1e-12)
    for mode, table in enumerate([scores, profiles.loc[3], columns]):
        assert np.allclose(np.linalg.norm(table, order, axis=0), 1) == (mode != carrier)


def test_a_model_that_the_bounds_make_zero_is_warned_of():
    negative = -np.random.default_rng(0).random((5, 8, 6))
    with pytest.warns(fastcp.DegeneracyWarning, match="the model is zero"):
        assert not fastcp.parafac2(negative, 2, nonneg=True).weights.any()
