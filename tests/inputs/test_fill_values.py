"""The entries of a NetCDF file that were never written are missing, however they reach a fit."""

import numpy as np
import pytest
from reference import assert_close, planted, random_mask, summed
from scipy.io import netcdf_file

import fastcp

TRUTH = planted((6, 5, 4), 2, positive=True)[1]
Y = summed(TRUTH)
MODEL = fastcp.CPModel(TRUTH)
OBSERVED = random_mask(Y.shape, 0.15)
FILL = 9.969209968386869e36
HOLED = np.where(OBSERVED, Y, np.nan)


@pytest.mark.parametrize("opening", ["lazily", "loaded", "in chunks"])
@pytest.mark.parametrize(
    ("kind", "fill", "step"), [("f4", FILL, None), ("f8", FILL, None), ("i2", -32767, 1e-4)]
)
def test_xarray_does_not_mask_the_default_fill(tmp_path, kind, fill, step, opening):
    xr = pytest.importorskip("xarray")
    with netcdf_file(path := tmp_path / "data.nc", "w") as file:
        for name, size in zip("abc", Y.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("v", kind, tuple("abc"))
        variable[:] = np.where(OBSERVED, Y if step is None else np.round((Y - 0.3) / step), fill)
        if step is not None:
            variable.scale_factor = np.float32(step)
            variable.add_offset = np.float32(0.3)
    chunks = 3 if opening == "in chunks" and pytest.importorskip("dask") else None
    with xr.open_dataarray(path, engine="scipy", chunks=chunks) as data:
        scores = MODEL.project(data.load() if opening == "loaded" else data)
    assert_close(scores, TRUTH[0], 1e-3)


def test_the_largest_integer_of_a_zarr_array_is_data(tmp_path):
    xr, _ = pytest.importorskip("xarray"), pytest.importorskip("zarr", "3")
    image = np.array([[1, 2], [3, 65535]], "u2")
    xr.DataArray(image, name="v").to_zarr(tmp_path, consolidated=False)
    with xr.open_dataarray(tmp_path, engine="zarr", consolidated=False) as data:
        assert fastcp.preprocess(data)[0].values.tolist() == image.tolist()


FILLS = pytest.mark.parametrize("fill", [FILL, 9.96921e36, -np.float32(FILL)])


@FILLS
def test_preprocessing_slices_and_lists_know_the_fill_by_its_value(fill):
    filled = np.where(OBSERVED, Y, fill)
    expected = fastcp.preprocess(HOLED, scale=1)[0]
    np.testing.assert_allclose(fastcp.preprocess(filled, scale=1)[0], expected)
    assert_close(fastcp.parafac2(filled, 1).weights, fastcp.parafac2(HOLED, 1).weights)
    listed = fastcp.SparseTensor(np.argwhere(filled), filled[filled != 0], Y.shape)
    np.testing.assert_array_equal(listed.to_tensor(), HOLED)
    assert not np.isnan(filled).any()


@FILLS
@pytest.mark.parametrize("storage", ["float64", "float32", "masked", "mapped", "dask"])
def test_a_plain_array_is_known_by_the_value_of_the_fill(tmp_path, storage, fill):
    filled = np.where(OBSERVED, Y, fill).astype("f4" if storage == "float32" else "f8")
    if storage == "masked":
        filled = np.ma.array(filled, mask=np.arange(Y.size).reshape(Y.shape) == 7)
        filled.data[filled.mask] = 99
    elif storage == "mapped":
        np.save(tmp_path / "y.npy", filled)
        filled = np.load(tmp_path / "y.npy", mmap_mode="r")
    elif storage == "dask":
        filled = pytest.importorskip("dask.array").from_array(filled, 3)
    assert_close(MODEL.project(filled, entry_weights=1 + Y), TRUTH[0], 1e-4)
    if storage == "float64":
        assert fastcp.factor_match_score(fastcp.cp(filled, 2), TRUTH) > 0.999


def test_data_of_the_size_of_the_fill_are_data():
    assert_close(MODEL.project(Y * FILL) / FILL, TRUTH[0], 1e-8)
