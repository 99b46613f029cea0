"""Warnings and reports name slices by their labels, are short, and offer only new remedies."""

import warnings

import incomplete
import numpy as np
import pytest
from reference import planted

import fastcp

xr = pytest.importorskip("xarray")


def labelled(values):
    samples, emission, excitation = map(np.arange, values.shape)
    coords = {
        "site": [f"S{n}" for n in samples],
        "emission": 300 + 5 * emission,
        "excitation": 240 + 10 * excitation,
    }
    return xr.DataArray(values, coords, list(coords))


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(*arguments, **options)
    messages = [str(warning.message) for warning in caught]
    assert all(len(message.split()) <= 75 for message in messages)
    return " ".join(messages)


def cancelling():
    rng = np.random.default_rng(0)
    bases = [rng.normal(size=(size, 2)) for size in (15, 12, 6)]
    core = np.array([[[0, 1], [1, 0]], [[1, 0], [0, -0.3]]])
    return np.einsum("pqr,ip,jq,kr->ijk", core, *bases) + 0.05 * rng.normal(size=(15, 12, 6))


@pytest.mark.parametrize(
    ("function", "rank"),
    [
        (fastcp.cp, 2),
        (fastcp.cp_als, 2),
        (fastcp.select_rank, [1, 2]),
        (fastcp.cross_validate, [2]),
        (fastcp.split_half, 2),
        (fastcp.find_outliers, 2),
    ],
)
def test_empty_slices_are_named_by_label(function, rank):
    Y = planted((12, 9, 8), 2, positive=True)[0]
    Y[7] = Y[:, :2] = np.nan
    text = said(function, labelled(Y), rank, n_starts=2)
    assert "site S7" in text and "emission 300, 305" in text
    assert "mode" not in text and "index" not in text


def test_a_mode_without_coordinates_keeps_its_name():
    Y = planted((6, 5, 4), 1)[0]
    Y[:, 3] = np.nan
    assert "in time at index 3:" in said(fastcp.cp, xr.DataArray(Y, dims=["a", "time", "c"]), 1)


def test_thin_slices_and_separate_groups_are_named_by_label():
    Y = planted((12, 9, 8), 2, positive=True)[0]
    thin = Y.copy()
    thin[9] = np.where(Y[9] == Y[9].max(), Y[9], np.nan)
    assert "site S9" in said(fastcp.cp, labelled(thin), 2, ridge=0, nonneg=True)
    assert "index 9" in said(fastcp.split_half, thin, 2, ridge=0, nonneg=True)
    Y[:8, 4:] = Y[8:, :4] = np.nan
    text = said(fastcp.cp_als, labelled(Y), 1)
    assert "site S0, S1, S2, S3, S4 and 3 more" in text and "index of emission" in text


def test_new_samples_and_constant_slices_are_named_by_label():
    Y, factors, _ = incomplete.protein(0)
    Y[2] = Y[4, incomplete.EMISSION < 420] = np.nan
    Y = labelled(Y)
    text = said(fastcp.CPModel(factors, dims=Y.dims).project, Y)
    assert "observed in site S2:" in text and "hardly measured in site S4" in text
    flat = labelled(planted((6, 5, 4), 1)[0] * [1, 1, 0, 1])
    assert "in excitation 260," in said(fastcp.preprocess, flat, scale="excitation")


def test_parafac2_names_slices_and_columns():
    Y = planted((6, 9, 8), 1, positive=True)[0]
    Y[4, 3] = Y[:, :, 2] = np.nan
    for text in (
        said(fastcp.parafac2, labelled(Y), 1),
        said(fastcp.split_half, labelled(Y), 1, n_splits=2, model="parafac2"),
    ):
        assert text.count("site S4 has rows") == 1 and "in excitation 260," in text


def test_the_same_trouble_at_several_ranks_is_told_once():
    text = said(fastcp.select_rank, incomplete.protein(1)[0], [3, 4], nonneg=True, ridge=0)
    assert text.count("has grown") == 1
    assert "at rank 3, component" in text and "(likewise at rank 4)" in text


def test_the_jackknife_names_samples():
    Y = planted((8, 9, 8), 1)[0]
    Y[5] += np.outer(np.arange(9) % 2, np.arange(8) % 3) * Y.std()
    Y = labelled(Y)
    with pytest.warns(fastcp.DegeneracyWarning, match="without site S5"):
        resamples = fastcp.resample(Y, fastcp.cp(Y, 2), method="jackknife", max_iter=50, tol=0)
    assert "along site" in repr(resamples) and "slices S5" in repr(resamples)


def test_remedies_in_use_are_not_offered():
    # The components that approach this tensor cancel even under a bound on the first mode.
    bases = [np.random.default_rng(0).uniform([3, 0], [4, 1], (15, 2)), np.eye(2), np.eye(2)]
    core = np.array([[[0, 1], [1, 0]], [[1, 0], [0, 0]]])
    Y = np.einsum("pqr,ip,jq,kr->ijk", core, *bases)
    assert "try a ridge, nonneg or a lower rank" in said(fastcp.cp, Y, 2, ridge=0)
    assert "try a larger ridge, nonneg" in said(fastcp.cp, Y, 2, ridge=1e-9)
    text = said(fastcp.cp, Y, 2, nonneg=[0], ridge=1e-9)
    assert "cancel" in text and "nonneg" not in text


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_nonneg_is_not_offered_for_data_of_both_signs(unit):
    assert "try a ridge or a lower rank" in said(fastcp.cp, unit * cancelling(), 2, ridge=0)


def test_reports_do_not_advise_a_ridge_that_the_fits_have():
    report = fastcp.cross_validate(cancelling(), [2], n_starts=2)
    assert all(fit.ridge for fit in report.fits[2])
    assert "degenerate" in report.reason and "ridge" not in report.reason
    notes = fastcp.select_rank(cancelling(), [2], n_starts=2).to_frame()["notes"]
    assert "ridge added" in notes[2]
    notes = fastcp.select_rank(cancelling(), [2], n_starts=2, ridge=0.01).to_frame()["notes"]
    assert "ridge" not in notes[2]
