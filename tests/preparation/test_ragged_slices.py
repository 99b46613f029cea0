"""`preprocess` for slices that differ in length."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from shifted import error_of, ragged, with_holes

import fastcp


def root_mean_square(values, axis=None):
    return np.sqrt(np.nanmean(values**2, axis=axis))


@pytest.mark.parametrize("normalize", [None, 0])
@pytest.mark.parametrize("center", [None, 0, 1, [0, 1]])
def test_the_steps_hold_and_can_be_undone(center, normalize):
    slices = [with_holes(x + k, seed=k) for k, x in enumerate(ragged())]
    before = np.vstack(slices)
    Z, step = fastcp.preprocess(slices, center=center, scale=2, normalize=normalize)

    expected = [x / root_mean_square(x) for x in slices] if normalize == 0 else slices
    if center == 0:
        means = np.nanmean(np.vstack(expected), axis=0)
        expected = [x - means for x in expected]
    elif center is not None:
        expected = [x - np.nanmean(x, axis=0) for x in expected]
    expected = np.vstack(expected) / root_mean_square(np.vstack(expected), axis=0)
    np.testing.assert_allclose(np.vstack(Z), expected, atol=1e-10)
    np.testing.assert_array_equal(np.vstack(slices), before)

    step = pickle.loads(pickle.dumps(step))
    np.testing.assert_allclose(np.vstack(step.undo(Z)), before, atol=1e-10)
    np.testing.assert_allclose(np.vstack(step.apply(slices[3:5])), np.vstack(Z[3:5]))
    np.testing.assert_allclose(step.apply(slices[3]), Z[3])


def test_a_model_goes_back_to_the_original_units():
    slices = [x * 10.0 ** (k % 3) * np.arange(1, 31) for k, x in enumerate(ragged())]
    Z, step = fastcp.preprocess(slices, scale=2, normalize=0)
    fit = fastcp.parafac2(Z, 3)
    model = step.undo_model(fit)
    assert error_of(step.undo(fit.to_slices()), model) < 1e-12
    assert error_of(slices, model) < 0.03
    with pytest.raises(ValueError, match="12 original slices"):
        step.undo(Z[1:])
    with pytest.raises(ValueError, match="centred slices"):
        fastcp.preprocess(slices, center=0)[1].undo_model(fit)


def test_labels_are_matched_and_kept():
    names = pd.Index(np.arange(30) + 50.0, name="m/z")
    tables = {
        f"run {k}": pd.DataFrame(x, pd.Index(np.arange(len(x)) / 10, name="time"), names)
        for k, x in enumerate(ragged())
    }
    scales = root_mean_square(np.vstack(ragged()), axis=0)
    Z, step = fastcp.preprocess(tables | {"run 3": tables["run 3"].iloc[:, ::-1]}, scale="m/z")
    assert list(Z) == list(tables)
    pd.testing.assert_frame_equal(Z["run 3"], tables["run 3"] / scales)
    arrays = [xr.DataArray(table) for table in tables.values()]
    xr.testing.assert_allclose(step.apply(arrays)[3], arrays[3] / scales)


def test_sparse_slices_stay_sparse():
    dense = [np.where(x > 0.01, x, 0) for x in ragged()]
    sparse = [scipy.sparse.csr_array(x) for x in dense]
    one, other = (fastcp.preprocess(x, scale=2, normalize=0)[0] for x in (dense, sparse))
    np.testing.assert_allclose(other[5].toarray(), one[5])
    np.testing.assert_array_equal(sparse[5].toarray(), dense[5])
    with pytest.raises(ValueError, match="would make slice 0 dense"):
        fastcp.preprocess(sparse, center=0)


def test_a_constant_column_is_not_scaled():
    slices = [np.c_[np.full(len(x), 0.1), x] for x in ragged()]
    with pytest.warns(fastcp.DataWarning, match="nothing varies in mode 2 at index 0"):
        Z, _ = fastcp.preprocess(slices, center=0, scale=2)
    assert np.abs(Z[0][:, 0]).max() < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [({"center": 2}, "not across mode 2"), ({"scale": 0}, "normalize=0"), ({"normalize": 1}, "0")],
)
def test_other_steps_are_refused(options, message):
    with pytest.raises(ValueError, match=f"ragged slices.*{message}"):
        fastcp.preprocess(ragged(), **options)
