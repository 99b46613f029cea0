"""The diagnostics of PARAFAC2 models, against sums by hand and planted faults."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from shifted import error_of, peaks, ragged, residuals_of, with_holes

import fastcp


@pytest.fixture(scope="module")
def fit():
    return fastcp.parafac2(ragged(), 3)


@pytest.mark.parametrize("convert", [np.asarray, with_holes, scipy.sparse.csr_array])
def test_residuals_and_explained_variance(fit, convert):
    slices = [convert(x) for x in ragged()]
    dense = [x.toarray() if scipy.sparse.issparse(x) else x for x in slices]
    squares = np.array([np.nansum(x**2, axis=0) for x in residuals_of(dense, fit)])
    np.testing.assert_allclose(fastcp.slice_residuals(slices, fit), squares.sum(axis=1))
    np.testing.assert_allclose(fastcp.slice_residuals(slices, fit, 2), squares.sum(axis=0))
    assert fastcp.explained_variance(slices, fit) == pytest.approx(1 - error_of(dense, fit) ** 2)


def test_labelled_slices_may_come_in_any_order():
    names = pd.Index(np.arange(30) + 50.0, name="m/z")
    tables = {
        f"run {k}": pd.DataFrame(x, np.arange(len(x)) / 10, names) for k, x in enumerate(ragged())
    }
    keys = list(tables)
    turned = {key: tables[key].iloc[::-1, ::-1] for key in keys[5:] + keys[:5]}
    fit = fastcp.parafac2(tables, 3)
    for mode in (0, "m/z"):
        expected = fastcp.slice_residuals(tables, fit, mode)
        np.testing.assert_allclose(fastcp.slice_residuals(turned, fit, mode), expected)
    assert fastcp.factor_match_score(fit, fastcp.parafac2(turned, 3)) > 0.9999
    errors = [fastcp.resample(Y, fit, n_resamples=3).standard_errors[2] for Y in (tables, turned)]
    np.testing.assert_allclose(*errors, rtol=1e-2)


@pytest.mark.parametrize("mode", [0, 2])
def test_leverage_is_the_diagonal_of_the_hat_matrix(fit, mode):
    factor = fit.factors[mode]
    np.testing.assert_allclose(fastcp.leverage(fit, mode), np.diag(factor @ np.linalg.pinv(factor)))


def test_what_has_no_meaning_is_refused_by_name(fit):
    slices = ragged()
    with pytest.raises(ValueError, match="own loadings in mode 1"):
        fastcp.leverage(fit, 1)
    with pytest.raises(ValueError, match="own loadings in mode 1"):
        fastcp.slice_residuals(slices, fit, 1)
    with pytest.raises(ValueError, match="no entry_weights"):
        fastcp.explained_variance(slices, fit, entry_weights=1.0)
    with pytest.raises(ValueError, match="11 slices, but the model has 12"):
        fastcp.slice_residuals(slices[1:], fit)
    with pytest.raises(ValueError, match="slice 0 has 75 rows, but 80"):
        fastcp.explained_variance([x[:75] for x in slices], fit)
    with pytest.raises(ValueError, match="are its slices"):
        fastcp.resample(slices, fit, 2)
    with pytest.raises(ValueError, match="takes no n_starts"):
        fastcp.resample(slices, fit, n_starts=2)
    with pytest.raises(TypeError, match="no option 'mask'"):
        fastcp.find_outliers(slices, 3, model="parafac2", mask=True)


def test_components_are_matched_and_aligned(fit):
    columns = fit.factors[2]
    order = [2, 0, 1]
    signs = np.array([1, -1, 1])
    shuffled = fit._rearranged(np.array(order), signs)
    np.testing.assert_array_equal(shuffled.factors[2], (columns * signs)[:, order])
    np.testing.assert_allclose(shuffled.to_slices()[3], fit.to_slices()[3], atol=1e-12)

    match = fastcp.match_components(fit, shuffled)
    assert match.order.tolist() == [1, 2, 0]
    assert match.modes == (0, 2)
    assert match.score == pytest.approx(1)
    assert match.aligned == fit

    fewer = fastcp.parafac2(ragged()[:9], 3)
    cosines = np.abs(columns.T @ fewer.factors[2]).max(axis=1)
    assert fastcp.factor_match_score(fit, fewer, skip_mode=0) == pytest.approx(cosines.mean())
    with pytest.raises(ValueError, match="same shape"):
        fastcp.factor_match_score(fit, fewer)


def with_faulty_slice(seed):
    """Slice 4 has a weak peak of a fourth compound."""
    slices = ragged(seed, count=20)
    peak = np.exp(-((np.arange(len(slices[4])) - 45) ** 2) / 20)
    slices[4] += 0.1 * np.outer(peak, np.random.default_rng(seed + 100).random(30) ** 3)
    return slices


def test_a_faulty_slice_is_found_and_named():
    slices = {f"run {k}": x for k, x in enumerate(with_faulty_slice(0))}
    report = fastcp.find_outliers(slices, 3, model="parafac2")
    assert report.indices.tolist() == [4]
    assert "run 4" in str(report)
    assert report.fit.shape[0] == 19
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    assert len(fastcp.plot.outliers(report).axes) == 1


@pytest.mark.slow
def test_a_faulty_slice_is_found_in_19_seeds_of_20():
    found = [
        fastcp.find_outliers(with_faulty_slice(seed), 3, model="parafac2").indices
        for seed in range(20)
    ]
    assert sum(4 in indices for indices in found) >= 19
    assert sum(np.count_nonzero(indices != 4) for indices in found) <= 0.05 * 19 * 20


@pytest.mark.parametrize("options", [{}, {"ridge": 0.05}, {"nonneg": True}])
def test_a_refit_is_the_fit_of_the_drawn_slices(options):
    slices = ragged()
    fit = fastcp.parafac2(slices, 3, **options)
    resamples = fastcp.resample(slices, fit, n_resamples=2)
    counts = resamples.counts[0]
    drawn = np.repeat(np.arange(12), counts)
    expected = fastcp.parafac2([slices[k] for k in drawn], 3, **options)
    order = np.abs(fit.factors[2].T @ expected.factors[2]).argmax(axis=1)
    weights, (scores, _, columns) = resamples.models[0]
    np.testing.assert_allclose(columns, expected.factors[2][:, order], atol=2e-4)
    amounts = (expected.factors[0] * expected.weights)[:, order]
    np.testing.assert_allclose((scores * weights)[drawn], amounts, rtol=1e-3)
    assert not scores[counts == 0].any()


def coverage(seed, **options):
    Y, (_, _, columns) = peaks(seed, count=20)
    fit = fastcp.parafac2(Y, 3)
    low, high = fastcp.resample(Y, fit, **options).interval()
    assert low[:2] == [None, None]
    columns = columns / np.linalg.norm(columns, axis=0)
    columns = columns[:, np.abs(fit.factors[2].T @ columns).argmax(axis=1)]
    return np.mean((low[2] <= columns) & (columns <= high[2]))


@pytest.mark.slow
def test_intervals_cover_the_true_spectra():
    assert 0.9 <= np.mean([coverage(seed, method="jackknife") for seed in range(10)]) <= 0.99


def test_error_bars_are_tabulated_and_drawn(fit):
    resamples = fastcp.resample(ragged(), fit, method="jackknife")
    assert resamples.fit is fit
    assert len(resamples.to_frame()) == 30 * 3
    assert resamples.influence.min() > 0
    with_bands, without = (fastcp.plot.components(fit, bands=x) for x in (resamples, None))
    assert len(with_bands.axes[2].collections) > len(without.axes[2].collections)
