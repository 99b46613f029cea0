import copy
import pickle

import numpy as np
import pytest
from reference import assert_close, dense, peak_memory, planted, random_mask, random_problem
from scipy.optimize import nnls

import fastcp


@pytest.fixture(scope="module")
def data():
    return planted((9, 8, 7), 3, positive=True)[0]


@pytest.fixture(scope="module")
def fit(data):
    return fastcp.cp(data, 3)


def test_it_is_a_pair(fit):
    weights, factors = fit
    assert isinstance(fit, tuple) and len(fit) == 2 and type(factors) is list
    assert weights is fit.weights is fit[0] and factors[1] is fit.factors[1] is fit[1][1]
    assert (fit.shape, fit.rank) == ((9, 8, 7), 3)
    assert (
        repr(fit).startswith("CPResult(shape=9×8×7, rank=3, rel_error=0.00")
        and len(repr(fit)) < 120
    )


def test_it_is_immutable(fit):
    with pytest.raises(AttributeError):
        fit.rel_error = 0
    for array in (fit.weights, fit.factors[0], fit.history):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    fit.factors[0] = fit[1][0] = None
    assert fit.factors[0] is not None


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies_are_whole(fit, duplicate):
    again = duplicate(fit)
    assert again == fit and repr(again) == repr(fit) and again.route == fit.route
    assert type(duplicate(fastcp.CPModel(fit))) is fastcp.CPModel


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("shape", [(3, 4), (70, 80, 90), (5, 1, 6, 4, 3)])
def test_to_tensor(shape, dtype):
    model = np.array([2, -3], dtype), random_problem(shape, 2, dtype)[1]
    tensor = fastcp.CPModel(*model).to_tensor()
    assert tensor.dtype == dtype
    assert_close(tensor, dense(model), 1e-5)


@pytest.mark.parametrize("shape", [(250, 250, 250), (20, 30_000, 20)])
def test_rebuilding_peaks_near_the_output(shape):
    model = fastcp.CPModel([np.ones((size, 10)) for size in shape])
    assert peak_memory(model.to_tensor) < 1.1 * 8 * np.prod(shape)


def test_other_libraries_take_it_as_it_is(fit, data):
    tensorly, tlviz = pytest.importorskip("tensorly"), pytest.importorskip("tlviz")
    expected = fit.to_tensor()
    assert_close(tensorly.cp_to_tensor(fit), expected)
    tensorly.cp_tensor.cp_mode_dot(tensorly.cp_tensor.CPTensor(fit), np.eye(9), 0)
    tensorly.decomposition.parafac(data, 3, init=fit, n_iter_max=2)
    assert_close(tlviz.utils.cp_to_tensor(tlviz.postprocessing.postprocess(fit, data)), expected)
    assert np.array_equal(fit.to_tensor(), expected)
    pytest.importorskip("pyttb")
    assert_close(fit.to_pyttb().full().data, expected)
    assert fastcp.CPModel(fit.to_pyttb()) == fit


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_projecting_the_data_gives_the_scores(fit, data, mode):
    assert_close(fit.project(data, mode), fit.factors[mode] * fit.weights, 1e-4)


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("missing", [0, 0.4])
def test_projection_is_least_squares(fit, missing, nonneg):
    Y, mask = 1e5 * random_problem((5, 8, 7), 1)[0], random_mask((5, 8, 7), missing)
    design = np.einsum("jr,kr->jkr", *fit.factors[1:])
    solve = nnls if nonneg else lambda a, b: np.linalg.lstsq(a, b, rcond=None)
    expected = np.array([solve(design[m], y[m])[0] for y, m in zip(Y, mask, strict=True)])
    assert_close(fit.project(Y, mask=mask, nonneg=nonneg), expected)
    assert_close(fit.project(np.where(mask, Y, np.nan)[2], nonneg=nonneg), expected[2:3])


def test_projection_of_complex_data():
    Y, factors = planted((4, 5, 6), 2, noise=0, dtype=complex)
    assert_close(fastcp.CPModel(factors).project(Y, 1), factors[1])


@pytest.mark.parametrize("nonneg", [False, True])
def test_projection_of_an_empty_sample(fit, data, nonneg):
    Y = data.copy()
    Y[1] = np.nan
    with pytest.warns(fastcp.DataWarning, match="mode 0 at index 1"):
        assert not fit.project(Y, nonneg=nonneg)[1].any()


def test_bad_input(fit):
    with pytest.raises(ValueError, match=r"Y_new must have shape \(any, 8, 7\), got \(2, 7, 8\)"):
        fit.project(np.ones((2, 7, 8)))
    with pytest.raises(ValueError, match="weights"):
        fastcp.CPModel([1, 2], fit.factors)
    with pytest.raises(ValueError, match="dims"):
        fastcp.CPModel(*fit, dims=["a", "b"])
    with pytest.raises(ValueError, match="coords"):
        fastcp.CPModel(*fit, dims=["a", "b", "c"], coords={"a": [1]})


def test_xarray_labels_are_kept_and_respected(data):
    xarray = pytest.importorskip("xarray")
    coords = {"sample": list("abcdefghi"), "nm": 300.0 + np.arange(8)}
    Y = xarray.DataArray(data, dims=["sample", "nm", "time"], coords=coords)
    fit = fastcp.cp_als(Y, 3, mask=(Y > 0).transpose())
    assert fit.dims == Y.dims and fit == fastcp.cp_als(data, 3)
    assert {name: list(values) for name, values in fit.coords.items()} == {
        n: list(v) for n, v in coords.items()
    }
    assert_close(fit.project(Y.transpose()), fit.project(data))
    assert fastcp.split_half(Y, 1).fits[1].coords["sample"].shape == (4,)


def test_labelled_data_are_aligned_or_refused(data):
    xarray = pytest.importorskip("xarray")
    Y = xarray.DataArray(data[:, :7], dims=["s", "em", "ex"], coords={"em": np.arange(7.0)})
    fit, turned = fastcp.cp(Y, 3), Y.transpose("s", "ex", "em")
    mask = random_mask(Y.shape, 0.2)
    assert_close(fit.project(turned.where(mask, 99), mask=mask), fit.project(turned.where(mask)))
    assert_close(fit.project(turned.rename(s="new")), fit.project(Y))
    assert_close(fit.project(turned[3]), fit.project(Y)[3:4])
    assert fastcp.explained_variance(turned.where(mask, 99), fit, mask=mask) > 0.999
    with pytest.warns(fastcp.DataWarning, match="coordinates of 'em'"):
        fit.project(Y.assign_coords(em=Y.em + 1))
    with pytest.raises(ValueError, match="modes"):
        fit.project(Y[:7, 0])
    assert_close(
        fastcp.cp_als(turned, 3, init=fit, max_iter=0, tol=0).to_tensor(),
        fit.to_tensor().swapaxes(1, 2),
        1e-3,
    )
    assert fastcp.factor_match_score(fit, fastcp.cp(turned, 3)) > 0.999


def test_one_sample_in_other_containers(fit, data):
    array, pyttb = pytest.importorskip("dask.array"), pytest.importorskip("pyttb")
    masked = np.ma.masked_equal(np.where(random_mask((8, 7), 0.2), data[0], 99), 99)
    assert_close(fit.project(array.from_array(masked)), fit.project(masked.filled(np.nan)))
    assert_close(fit.project(pyttb.tensor(data[0])), fit.project(data[:1]))


@pytest.mark.parametrize("sample", [0, slice(1)])
def test_a_labelled_mask_follows_its_names(sample):
    xarray = pytest.importorskip("xarray")
    (data, factors), observed = planted((3, 6, 6), 2), random_mask((3, 6, 6), 0.3)
    model = fastcp.CPModel(factors, dims=(dims := ["s", "em", "ex"]))
    y, k = (
        xarray.DataArray(a, dims=dims)[sample] for a in (np.where(observed, data, 99), observed)
    )
    design = np.einsum("jr,kr->jkr", *factors[1:])[observed[0]]
    expected = np.linalg.lstsq(design, data[0][observed[0]], rcond=None)[0][None]
    unnamed = xarray.DataArray(k.T.values)
    for Y, mask in [(y, k.T), (y.T, k), (y.T, k.T), (y.values, k.T), (y.T, unnamed)]:
        assert_close(model.project(Y, mask=mask), expected)


def test_a_mask_with_other_coordinates_is_reported(fit, data):
    xarray = pytest.importorskip("xarray")
    Y = xarray.DataArray(data, dims=["s", "em", "ex"], coords={"em": np.arange(8.0)})
    mask = Y.copy(data=random_mask(Y.shape, 0.2)).assign_coords(em=Y.em + 1)
    for task in (
        lambda: fastcp.cp_als(Y, 1, mask=mask),
        lambda: fastcp.explained_variance(Y, fit, mask=mask.T),
        lambda: fit.project(Y[0], mask=mask[0]),
    ):
        with pytest.warns(fastcp.DataWarning, match="'em' differ from the mask's") as caught:
            task()
        assert len(caught) == 1


def test_a_fit_with_a_ridge_but_without_scores_projects_by_least_squares():
    details = {"rel_error": 0, "n_iter": 0, "converged": True, "stop_reason": "", "history": []}
    factors = [[0, 0], [1, 2], [3, 1]]
    fit = fastcp.CPResult(None, factors, ridge=0.1, fixed_modes=(), **details)
    assert np.allclose(fit.project(5.0 * np.outer(*factors[1:])), 5)
