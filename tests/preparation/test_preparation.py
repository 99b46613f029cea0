"""Centring and scaling, tables, and the estimator for scikit-learn."""

import pickle
import warnings

import numpy as np
import pytest
from reference import assert_close, dense, planted, random_mask, run_python

import fastcp
from fastcp import from_table, preprocess

pandas, xarray = pytest.importorskip("pandas"), pytest.importorskip("xarray")


def uneven(holes=0.0):
    rng = np.random.default_rng(0)
    Y = (5 + rng.normal(size=(9, 6, 7))) * np.logspace(-3, 4, 6)[:, None] * np.arange(1, 8)
    return np.where(random_mask(Y.shape, holes), Y, np.nan)


@pytest.mark.parametrize("holes", [0, 0.2])
@pytest.mark.parametrize(
    ("center", "scale"),
    [([0], []), ([], [1]), ([0], [1]), ([0], [1, 2]), ([0, 2], [1]), ([0], [0, 1])],
)
def test_all_steps_hold_together(holes, center, scale):
    Y = uneven(holes)
    Y.flags.writeable = False
    Z, step = preprocess(Y, center=center, scale=scale)
    assert np.array_equal(np.isnan(Z), np.isnan(Y))
    for mode in center:
        assert np.abs(np.nanmean(Z, axis=mode)).max() < 1e-9 * np.nanmax(abs(Z))
    for mode in scale:
        squares = np.nanmean(Z**2, axis=tuple({0, 1, 2} - {mode}))
        assert_close(squares, np.ones(len(squares)), 1e-8)
    np.testing.assert_allclose(step.undo(Z), Y, rtol=1e-10)
    assert np.array_equal(pickle.loads(pickle.dumps(step)).apply(Y), Z, equal_nan=True)


def test_centring_takes_away_offsets_and_keeps_the_rank():
    Y, _ = planted((9, 6, 7), 2, 0)
    Z, _ = preprocess(Y + np.random.default_rng(0).normal(size=(6, 7)), center=0, scale=1)
    assert fastcp.cp(Z, 2).rel_error < 1e-7


def test_new_samples_get_the_old_offsets_and_scales():
    Y = uneven()
    _, step = preprocess(Y[:6], center=0, scale=1)
    centred = Y - Y[:6].mean(axis=0)
    expected = centred / np.sqrt((centred[:6] ** 2).mean(axis=(0, 2), keepdims=True))
    assert_close(step.apply(Y[6:]), expected[6:])
    assert_close(step.apply(Y[7]), expected[7])
    with pytest.raises(ValueError, match=r"shape \(any, 6, 7\), got \(9, 6, 3\)"):
        step.apply(Y[:, :, :3])


def test_labels_types_and_storages():
    Y = xarray.DataArray(uneven().astype("f4"), dims=list("abc"), coords={"b": list("uvwxyz")})
    Z, step = preprocess(Y, center="a", scale="b")
    assert Z.dtype == "f4" and Z.dims == Y.dims and Z.b.equals(Y.b)
    assert step.apply(Y[:2].transpose("c", "a", "b")).equals(Z[:2])
    assert_close(preprocess(Y.chunk(a=4), center="a", scale="b")[0], Z.values, 1e-6)
    assert_close(preprocess(1e200 * uneven(), center=0, scale=1)[0], Z.values, 1e-5)


@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_sparse_tensor_can_be_scaled(fill):
    kept = random_mask((9, 6, 7), 0.5)
    Y, unlisted = np.where(kept, uneven(), fill), "missing" if fill else "zero"
    S = fastcp.SparseTensor(np.argwhere(kept), Y[kept], Y.shape, unlisted=unlisted)
    scaled, expected = (preprocess(X, scale=[1, 2])[0] for X in (S, Y))
    np.testing.assert_allclose(scaled.to_tensor(), expected)
    with pytest.raises(ValueError, match="would make a sparse tensor dense"):
        preprocess(S, center=0)


def test_a_constant_slice_is_not_blown_up():
    Y = uneven()
    Y[:, 2] = 0.1
    with pytest.warns(fastcp.DataWarning, match="nothing varies in mode 1 at index 2"):
        Z, _ = preprocess(Y, center=0, scale=1)
    assert np.abs(Z[:, 2]).max() < 1e-12


def long_table():
    return pandas.DataFrame(
        {
            "who": ["b", "a", "b", "a"],
            "day": pandas.to_datetime(["2024-01-02", "2024-01-01", "2024-01-01", "2024-01-02"]),
            "dose": pandas.Categorical(["high", "low", "low", "low"], ["low", "mid", "high"]),
            "level": pandas.array([1.5, 2, None, 0], "Float64"),
        }
    )


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("indexed", [False, True])
def test_a_long_table(sparse, indexed):
    table = long_table().set_index("who") if indexed else long_table()
    Y = from_table(table, ["who", "day", "dose"], "level", sparse=sparse)
    counts = from_table(table, ["dose", "who"], sparse=sparse)
    expected = np.full((2, 2, 3), np.nan)
    expected[1, 1, 2], expected[0, 0, 0], expected[0, 1, 0] = 1.5, 2, 0
    assert np.array_equal(Y.to_tensor() if sparse else Y, expected, equal_nan=True)
    assert np.array_equal(counts.to_tensor() if sparse else counts, [[2, 1], [0, 0], [0, 1]])
    assert Y.dims == ("who", "day", "dose") and np.asarray(Y.coords["day"]).dtype.kind == "M"
    assert fastcp.cp(counts, 1).coords["dose"].tolist() == ["low", "mid", "high"]


@pytest.mark.parametrize(
    ("modes", "values", "error", "message"),
    [
        (["who", "dose"], "level", ValueError, "several rows for who=a, dose=low"),
        (["who", "hour"], None, ValueError, "no column 'hour', only 'who', 'day'"),
        (["who", "level"], None, ValueError, "'level' is empty in the row 2"),
        (["day", "dose"], "who", TypeError, "'who' must hold numbers"),
        (["who", "who"], None, ValueError, "2 or more different columns"),
        ("who", None, TypeError, "list of the table's columns"),
    ],
)
def test_bad_tables(modes, values, error, message):
    with pytest.raises(error, match=message):
        from_table(long_table(), modes, values)


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "Sparse[int]", ">i4"])
def test_numeric_labels_of_any_type_stay_numbers(dtype):
    table = pandas.DataFrame({"a": pandas.Series([20, 3]).astype(dtype), "b": [0, 1]})
    labels = np.asarray(from_table(table, ["a", "b"]).coords["a"])
    assert labels.dtype.kind in "if" and labels.tolist() == [3, 20]


def test_unusual_columns():
    nan = pandas.arrays.FloatingArray(np.array([1, np.nan]), np.zeros(2, bool))
    table = pandas.DataFrame({1: [0, 1], "1": 0, "b": 0, "nan": nan})
    table["z"] = pandas.arrays.SparseArray([1j, 0])
    assert from_table(table, [1, "b"], "z").values.tolist() == [[1j], [0]]
    with pytest.raises(ValueError, match="'nan' is empty in the row 1"):
        from_table(table, ["nan", "b"])
    with pytest.raises(ValueError, match="must differ as text"):
        from_table(table, [1, "1"])


@pytest.mark.parametrize(("name", "text"), [("a.csv", "x\t1\n"), ("a.txt", "who;level\na;1,5\n")])
def test_a_csv_file_points_to_the_recipe(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=r"pandas\.read_csv, and see docs/tables\.md"):
        fastcp.load_tensor(tmp_path / name)


def test_the_checks_of_scikit_learn():
    checks = pytest.importorskip("sklearn.utils.estimator_checks")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        checks.check_estimator(fastcp.estimator.CP(2))


def test_the_estimator_in_a_grid_search():
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LinearRegression
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline

    X, truth = planted((40, 8, 9), 3, 0.05, positive=True)
    X[~random_mask(X.shape, 0.1)] = np.nan
    steps = make_pipeline(fastcp.estimator.CP(1, nonneg=True), LinearRegression())
    search = GridSearchCV(steps, {"cp__rank": [1, 2, 3]}, cv=3).fit(X, truth[0] @ [1, -2, 1])
    assert search.best_params_ == {"cp__rank": 3} and search.best_score_ > 0.95
    model = search.best_estimator_[0]
    assert model.get_feature_names_out().tolist() == ["cp0", "cp1", "cp2"]
    assert_close(model.inverse_transform(model.transform(X)), dense(model.model_), 1e-3)
    assert model.score(X) == pytest.approx(model.model_.explained_variance)


def test_the_estimator_takes_labels_and_losses():
    pytest.importorskip("sklearn")
    X = xarray.DataArray(np.abs(planted((9, 8, 7), 2, positive=True)[0]), dims=list("abc"))
    model = fastcp.estimator.CP(2, loss="poisson", nonneg=["b"], random_state=0).fit(X)
    assert_close(model.transform(X[:3]), (model.model_.factors[0] * model.model_.weights)[:3], 1e-4)


def test_the_estimator_keeps_the_masks_of_samples():
    pytest.importorskip("sklearn")
    X = planted((9, 5, 4), 1, 0.05)[0]
    holes = ~random_mask(X.shape, 0.2)
    masked = np.ma.array(np.where(holes, 1e3, X), mask=holes)
    model = fastcp.estimator.CP(1).fit(X)
    assert_close(model.transform(list(masked)), model.transform(np.where(holes, np.nan, X)))
    with pytest.raises(ValueError, match="one mode too few"):
        model.transform(X[0].tolist())


@pytest.mark.parametrize("kind", ["pydata", "tensor", "sptensor"])
def test_the_estimator_takes_the_arrays_of_other_libraries(kind):
    pytest.importorskip("sklearn")
    X = planted((9, 5), 1, 0.05)[0]
    if kind == "pydata":
        other = pytest.importorskip("sparse").COO.from_numpy(X)
    else:
        other = pytest.importorskip("pyttb").tensor(X)
        other = other.to_sptensor() if kind == "sptensor" else other
    model = fastcp.estimator.CP(1)
    assert_close(model.fit_transform(other), model.fit_transform(X), 1e-4)


def test_the_state_of_the_estimator():
    errors = pytest.importorskip("sklearn.exceptions")
    X, model = planted((9, 3), 1, 0.05)[0], fastcp.estimator.CP(0)
    with pytest.raises(ValueError, match="rank"):
        model.fit(X)
    with pytest.raises(errors.NotFittedError):
        model.transform(X)
    model.set_params(rank=1).fit(pandas.DataFrame(X, columns=list("abc")))
    assert not hasattr(model.fit(xarray.DataArray(X)), "feature_names_in_")


def test_scikit_learn_and_pandas_stay_optional():
    code = """
        import sys
        sys.modules.update(sklearn=None, pandas=None)
        from fastcp import *
        try:
            import fastcp.estimator
        except ImportError as error:
            print(error)
    """
    assert run_python(code).endswith("pip install scikit-learn")


def test_the_result_is_not_stored_as_the_data_were(tmp_path):
    counts = xarray.DataArray(np.arange(24).reshape(2, 3, 4) ** 2, attrs={"valid_min": 0})
    counts.encoding = {"dtype": "int16", "_FillValue": -1}
    preprocess(counts, center=0)[0].to_netcdf(tmp_path / "z.nc", engine="scipy")
    assert_close(fastcp.load_tensor(tmp_path / "z.nc"), (counts - counts.mean("dim_0")).values)
    assert counts.attrs and counts.encoding


def test_only_an_error_of_shape_gets_advice_on_slices():
    values = np.arange(1.0, 25).reshape(2, 3, 4)
    step = fastcp.preprocess(values, normalize=0)[1]
    with pytest.raises(ValueError, match=r"must have shape \(2, rank\).*own size back"):
        step.undo_model([np.ones((size, 1)) for size in (1, 3, 4)])
    with pytest.raises(ValueError, match=r"must have shape .*, got shape \(3, 2\)$"):
        step.undo_model([np.ones((2, 1)), np.ones((3, 2)), np.ones((4, 1))])


def test_a_constant_slice_is_named_by_its_label():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame({"IL-2": [1.0, 2, 4], "TNF": [3.0, 3, 3]}).rename_axis(columns="marker")
    with pytest.warns(fastcp.DataWarning, match="nothing varies in marker TNF"):
        fastcp.preprocess(table, center=0, scale=1)
