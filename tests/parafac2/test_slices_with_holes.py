"""PARAFAC2 with saturated peaks, lost scans and dead columns, and from stored arrays."""

import numpy as np
import pytest
from shifted import error_of, peaks, with_holes

import fastcp


def chromatograms(seed):
    """Five strong runs among weak ones, over a faint baseline, and the amounts of the analyte."""
    rng = np.random.default_rng(seed)
    spectra = 0.01 * rng.random((40, 2))
    spectra[[3, 8, 15, 22, 30, 31], 0] = 1, 0.85, 0.4, 0.3, 0.3, 0.2
    spectra[[3, 5, 12, 26, 35], 1] = 0.3, 1, 0.6, 0.6, 0.4
    amounts = np.c_[rng.uniform(0.01, 0.12, 25), rng.uniform(0.0016, 0.0024, 25)]
    amounts[:5, 0] = 1, 0.62, 0.52, 0.4, 0.3
    peak = np.exp(-((np.arange(25) - rng.uniform(11.5, 12.5, (25, 1))) ** 2) / 8)
    clean = (np.stack([peak, np.ones_like(peak)], axis=2) * amounts[:, None]) @ spectra.T
    sizes = amounts[:, 0] * np.linalg.norm(peak, axis=1) * np.linalg.norm(spectra[:, 0])
    return clean + 0.0005 * rng.normal(size=clean.shape), sizes


def saturated(Y, share):
    return np.where(np.quantile(Y, 1 - share) < Y, np.nan, Y)


def has_right_amounts(seed, share):
    Y, amounts = chromatograms(seed)
    fit = fastcp.parafac2(saturated(Y, share), 2)
    return np.allclose(fit.factors[0][:, 0] * fit.weights[0], amounts, rtol=0.1, atol=0)


@pytest.mark.parametrize(("seed", "share"), [(0, 5e-3), (7, 1e-3), (10, 1e-3)])
def test_saturated_peaks_keep_their_amounts(seed, share):
    assert has_right_amounts(seed, share)


@pytest.mark.slow
@pytest.mark.parametrize("share", [1e-4, 1e-3, 5e-3])
def test_saturated_peaks_keep_their_amounts_in_19_seeds_of_20(share):
    assert sum(has_right_amounts(seed, share) for seed in range(20)) >= 19


def test_saturated_new_slices_keep_their_amounts():
    Y, amounts = chromatograms(0)
    scores = fastcp.parafac2(Y, 2).project(saturated(Y, 5e-3)[:5])
    np.testing.assert_allclose(scores[:, 0], amounts[:5], rtol=0.05)


def test_a_trace_beside_a_strong_component_keeps_its_amount():
    _, (scores, profiles, columns) = peaks()
    scores[0] = 10, 1, 0.001
    Y = np.einsum("kr,kir,jr->kij", scores, profiles, columns)
    Y += 1e-6 * np.random.default_rng(0).normal(size=Y.shape)
    Y[0, 30, :3] = np.nan
    fit = fastcp.parafac2(Y, 3)
    amount = 0.001 * np.linalg.norm(profiles[0][:, 2]) * np.linalg.norm(columns[:, 2])
    assert np.min(fit.factors[0][0] * fit.weights) == pytest.approx(amount, rel=0.02)


def test_the_search_of_filled_slices_ends_near_the_minimum():
    fit = fastcp.parafac2(with_holes(peaks()[0]), 3, nonneg=[2], ridge=0)
    assert fit.history[0] == pytest.approx(fit.rel_error, rel=0.01)


@pytest.mark.parametrize("nonneg", [False, True])
def test_rows_and_columns_of_nan_give_the_result_of_deleting_them(nonneg):
    Y = peaks()[0]
    lost = np.random.default_rng(0).integers(20, 60, len(Y))
    deleted = [np.delete(np.delete(x, row, 0), 4, 1) for x, row in zip(Y, lost, strict=True)]
    Y[np.arange(len(Y)), lost] = np.nan
    Y[:, :, 4] = np.nan
    expected = fastcp.parafac2(deleted, 3, nonneg=nonneg)
    with pytest.warns(fastcp.DataWarning, match="left out.*nothing is observed in column 4"):
        fit = fastcp.parafac2(Y, 3, nonneg=nonneg)
    assert fit.converged
    assert fit.rel_error == pytest.approx(error_of(Y, fit))
    np.testing.assert_allclose(fit.weights, expected.weights, rtol=1e-4)
    columns = np.insert(expected.factors[2], 4, 0, axis=0)
    np.testing.assert_allclose(fit.factors[2], columns, atol=1e-4)
    for own, other, row in zip(fit.factors[1], expected.factors[1], lost, strict=True):
        np.testing.assert_allclose(own, np.insert(other, row, 0, axis=0), atol=1e-4)


@pytest.mark.filterwarnings("ignore:parafac2 did not converge. reached max_iter=3")
@pytest.mark.parametrize("nonneg", [False, [2], True])
@pytest.mark.parametrize("hide", [np.asarray, with_holes, lambda Y: saturated(Y, 0.01)])
def test_a_fit_resumes_where_it_ended(hide, nonneg):
    Y = hide(peaks(count=8)[0])
    fit = fastcp.parafac2(Y, 3, nonneg=nonneg)
    resumed = fastcp.parafac2(Y, 3, nonneg=nonneg, init=fit, max_iter=3)
    np.testing.assert_allclose(resumed.history, fit.rel_error, rtol=1e-4)
    np.testing.assert_allclose(resumed.weights, fit.weights, rtol=1e-3)


class Chunked:
    """Stands for a compressed array on disk, and counts the chunks that are decoded."""

    def __init__(self, values, depth):
        self.values = values
        self.shape = values.shape
        self.dtype = values.dtype
        self.chunks = (depth, values.shape[1], 1)
        self.n_decoded = 0

    def __getitem__(self, box):
        layers = np.unique(np.arange(self.shape[0])[box[0]] // self.chunks[0])
        self.n_decoded += len(layers) * self.values[box].shape[-1]
        return self.values[box]


@pytest.mark.parametrize(("depth", "n_chunks"), [(12, 30), (5, 90)])
def test_a_stored_array_is_read_by_whole_chunks(depth, n_chunks):
    Y = with_holes(peaks()[0])
    stored = Chunked(Y, depth)
    assert fastcp.parafac2(stored, 3) == fastcp.parafac2(Y, 3)
    assert stored.n_decoded <= 3 * n_chunks
