"""Every kind of labelled input, in every role, for every public function that takes it.

Its axes are turned or its coordinates shuffled, and the result must be that for the plain arrays
in the right order, with no warning. With other labels, a warning must name the mode.
"""

import itertools
import warnings

import numpy as np
import pytest
from marks import slow
from reference import planted
from solvers import SOLVERS

import fastcp
from fastcp.constraints import Known

pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")

# Equal sizes, so that no check of shapes can stand in for the labels.
SIZE, DIMS = 5, ("who", "nm", "day")
COORDS = {
    "who": np.array(list("vwxyz")),
    "nm": 300.0 + 10 * np.arange(SIZE),
    "day": pd.date_range("2024-03-29", periods=SIZE, tz="Europe/Oslo"),
}
RNG = np.random.default_rng(0)
CLEAN, TRUTH = planted((SIZE,) * 3, 2, positive=True)
Y = xr.DataArray(CLEAN * RNG.uniform(0.98, 1.02, CLEAN.shape), COORDS, DIMS)
MASK, WEIGHTS = Y.copy(data=RNG.random(Y.shape) > 0.1), Y.copy(data=RNG.uniform(1, 3, Y.shape))
MODEL = fastcp.CPModel(None, TRUTH, dims=DIMS, coords=COORDS)
SHORT = {"max_iter": 2, "tol": 0, "n_starts": 1}


def disturbed(array, change, keep=()):
    """`keep` names dimensions that stay as they are, in their place."""
    others = [dim for dim in array.dims if dim not in keep]
    if change in ("shuffled", "both"):
        array = array.isel({dim: np.roll([3, 0, 4, 2, 1], n) for n, dim in enumerate(others)})
    if change == "reversed":
        array = array.isel({dim: slice(None, None, -1) for dim in others})
    if change in ("turned", "both"):
        turned = iter(np.roll(others, 1).tolist())
        array = array.transpose(*(dim if dim in keep else next(turned) for dim in array.dims))
    return array.assign_coords(nm=array.nm + 1) if change == "other" else array


def as_list(array):
    labels = {"dims": array.dims, "coords": {dim: array.indexes[dim] for dim in array.dims}}
    indices = np.argwhere(np.ones(array.shape))
    return fastcp.SparseTensor(indices, array.values.ravel(), array.shape, **labels)


def on_disk(array, folder):
    pytest.importorskip("zarr")
    path = folder / str(len(list(folder.iterdir())))
    array.drop_vars(array.dims).rename("y").to_zarr(path, consolidated=False)
    return xr.open_dataarray(path, engine="zarr", consolidated=False).assign_coords(array.coords)


def unnamed(array):
    table = array.to_pandas()
    return (
        table.rename_axis(index=None, columns=None) if table.ndim == 2 else table.rename_axis(None)
    )


# By the order of the array that they can hold.
KINDS = {
    "xarray": ((1, 2, 3), lambda x, _: x),
    "renamed": ((3,), lambda x, _: x.rename({dim: dim.upper() for dim in x.dims})),
    "dask": ((1, 2, 3), lambda x, _: pytest.importorskip("dask") and x.chunk(3)),
    "on disk": ((2, 3), on_disk),
    "list": ((2, 3), lambda x, _: as_list(x)),
    "pandas": ((1, 2), lambda x, _: x.to_pandas()),
    "pandas without names": ((1, 2), lambda x, _: unnamed(x)),
    "frames": ((3,), lambda x, _: [part.to_pandas() for part in x]),
}
CHANGES = ["turned", "shuffled", "reversed", "both", "other"]


WITH_DATA = {
    **{
        solver.__name__: lambda y, solver=solver, **k: solver(
            y, 2, init=TRUTH, **SHORT, **k
        ).to_tensor()
        for solver in SOLVERS
    },
    "cp_gradient": lambda y, **k: fastcp.cp_gradient(y, TRUTH, **k)[1],
    "select_rank": lambda y, **k: fastcp.select_rank(y, [1], **SHORT, **k).rel_errors,
    "cross_validate": lambda y, **k: (
        fastcp.cross_validate(y, [1], n_folds=2, **SHORT, **k).test_errors
    ),
    "split_half": lambda y, **k: fastcp.split_half(y, 1, **SHORT, **k).fits[0].to_tensor(),
}
WITH_MODEL = {
    "project": lambda y, model=MODEL, **k: model.project(y, **k),
    "explained_variance": lambda y, model=MODEL, **k: fastcp.explained_variance(y, model, **k),
    "slice_residuals": lambda y, model=MODEL, **k: fastcp.slice_residuals(y, model, 1, **k),
    "core_consistency": lambda y, model=MODEL, **k: fastcp.core_consistency(y, model, **k),
    "resample": lambda y, model=MODEL, **k: (
        fastcp.resample(y, model, method="jackknife", max_iter=2, tol=0, **k).models[1].to_tensor()
    ),
}
FRAMES = [pd.DataFrame(x, pd.Index(COORDS[d], name=d)) for x, d in zip(TRUTH, DIMS, strict=True)]
STEP = fastcp.preprocess(Y, center="who", scale="nm")[1]
OF_DATA_ALONE = {
    "mttkrp": lambda y: fastcp.mttkrp(y, FRAMES, 1),
    "mttkrp_all": lambda y: fastcp.mttkrp_all(y, FRAMES),
    "mttkrp_sweep": lambda y: [product for _, product in fastcp.mttkrp_sweep(y, FRAMES)],
    "cp_gradient": lambda y: fastcp.cp_gradient(y, FRAMES)[1],
    "apply": lambda y: np.asarray(STEP.apply(y)),
    "undo": lambda y: np.asarray(STEP.undo(y)),
}


def outcome(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, [item for item in caught if item.category is fastcp.DataWarning]


def check(call, expected, change):
    found, caught = outcome(call)
    if change == "other":
        (warning,) = caught
        assert "'nm' differ from" in str(warning.message) and warning.filename == __file__
    else:
        assert not caught
    np.testing.assert_allclose(found, outcome(expected)[0], rtol=1e-6, atol=1e-9)


def kinds_of(order):
    return [name for name, (orders, _) in KINDS.items() if order in orders]


@pytest.mark.parametrize(
    ("function", "role"),
    [
        (function, role)
        for function in WITH_DATA | WITH_MODEL
        for role in ("mask", "entry_weights")
        if role == "mask" or function not in ("cp_lm", "core_consistency")
    ],
)
@pytest.mark.parametrize("order", [slow(1), 2, slow(3)])
def test_a_mask_or_weights(function, role, order, tmp_path):
    call, whole = (WITH_DATA | WITH_MODEL)[function], MASK if role == "mask" else WEIGHTS
    part = whole.isel(dict.fromkeys(("day", "who")[: 3 - order], 0), drop=True).copy()
    part[(3,) * order] = 0
    plain = np.broadcast_to(part.broadcast_like(Y).transpose(*DIMS).values, Y.shape)
    expected, own = outcome(lambda: call(Y, **{role: plain}))
    for kind, change in itertools.product(kinds_of(order), ("both", "other")):
        if change == "other" and kind == "pandas without names":
            continue
        keep = ("who",) * (kind == "frames")
        given = KINDS[kind][1](disturbed(part, change, keep), tmp_path)
        found, caught = outcome(lambda given=given: call(Y, **{role: given}))
        assert len(caught) == max(len(own), change == "other"), (kind, change)
        assert change != "other" or "'nm' differ from" in str(caught[0].message)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=kind)


@pytest.mark.parametrize("function", WITH_MODEL | OF_DATA_ALONE)
@pytest.mark.parametrize("kind", kinds_of(3))
@pytest.mark.parametrize("change", CHANGES)
def test_data_for_a_model(function, kind, change, tmp_path):
    call = (WITH_MODEL | OF_DATA_ALONE)[function]
    # New samples have no order to keep to.
    keep = ("who",) * (function in ("project", "apply", "undo") or kind == "frames")
    given = KINDS[kind][1](disturbed(Y, change, keep), tmp_path)
    if kind == "list" and function in ("apply", "undo"):
        with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="dense"):
            call(given)
    else:
        check(lambda: call(given), lambda: call(Y.values), change)


@pytest.mark.parametrize("function", ["project", "apply"])
@pytest.mark.parametrize("kind", sorted(set(kinds_of(2)) - {"list"}))
@pytest.mark.parametrize("change", CHANGES)
def test_one_new_sample(function, kind, change, tmp_path):
    call = (WITH_MODEL | OF_DATA_ALONE)[function]
    given = KINDS[kind][1](disturbed(Y.isel(who=1, drop=True), change), tmp_path)
    check(lambda: call(given), lambda: call(Y.values[1]), change)


@pytest.mark.parametrize("function", sorted(set(WITH_MODEL) - {"core_consistency"}))
@pytest.mark.parametrize("labelled", [False, True])
def test_a_mask_and_weights_follow_data_that_are_turned(function, labelled):
    call, keep = WITH_MODEL[function], ("who",) * (function == "project")
    mask, weights = (x if labelled else disturbed(x, "both", keep).values for x in (MASK, WEIGHTS))
    check(
        lambda: call(disturbed(Y, "both", keep), mask=mask, entry_weights=weights),
        lambda: call(Y.values, mask=MASK.values, entry_weights=WEIGHTS.values),
        "both",
    )


def disturbed_model(kind, change):
    like = disturbed(Y, change)
    rows = {dim: Y.indexes[dim].get_indexer(like.indexes[dim]) for dim in DIMS}
    rows["nm"] = np.arange(SIZE) if change == "other" else rows["nm"]
    parts = [
        xr.DataArray(TRUTH[DIMS.index(dim)][rows[dim]], {dim: like.indexes[dim], "r": [0, 1]})
        for dim in like.dims
    ]
    if kind == "model":
        coords = {dim: like.indexes[dim] for dim in like.dims}
        return fastcp.CPModel(None, [x.values for x in parts], dims=like.dims, coords=coords)
    parts[1] = parts[1].isel(r=[1, 0])
    return [x.T for x in parts] if kind == "xarray" else [x.to_pandas() for x in parts]


@pytest.mark.parametrize("kind", ["model", "xarray", "frames"])
@pytest.mark.parametrize("change", CHANGES)
class TestModels:
    @pytest.mark.parametrize("solver", SOLVERS)
    def test_a_start(self, solver, kind, change):
        def fit(init):
            return solver(Y, 2, init=init, fixed_modes=["nm"], **SHORT).to_tensor()

        check(lambda: fit(disturbed_model(kind, change)), lambda: fit(TRUTH), change)

    def test_the_other_model_of_a_comparison(self, kind, change):
        other = disturbed_model(kind, change)
        check(lambda: fastcp.factor_match_score(MODEL, other), lambda: 1.0, change)

    def test_the_model_of_some_data(self, kind, change):
        call, other = WITH_MODEL["explained_variance"], disturbed_model(kind, change)
        check(lambda: call(Y, other), lambda: call(Y), change)


@pytest.mark.parametrize("kind", ["xarray", "pandas", "pandas without names"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("function", ["cp", "cp_als", "split_half", "resample"])
def test_known_columns(function, change, order, kind):
    columns = xr.DataArray(TRUTH[1][:, :1], {"nm": COORDS["nm"], "r": [0]})
    columns = disturbed(columns.squeeze(drop=True), change)
    columns = (
        columns
        if order == 1
        else columns.expand_dims("r", int(change != "turned" or "without" in kind))
    )
    call = (WITH_DATA | WITH_MODEL)[function]
    check(
        lambda: call(Y, constraints={"nm": Known(KINDS[kind][1](columns, None))}),
        lambda: call(Y, constraints={"nm": Known(TRUTH[1][:, 0])}),
        change,
    )


@pytest.mark.parametrize("function", WITH_DATA)
@pytest.mark.parametrize("kind", ["xarray", "pandas", "pandas without names"])
@pytest.mark.parametrize("change", CHANGES)
def test_the_items_of_a_list(function, kind, change):
    items = [disturbed(x, change) if n % 2 else x for n, x in enumerate(Y.drop_vars("who"))]
    given, call = [KINDS[kind][1](item, None) for item in items], WITH_DATA[function]
    if change == "other" and kind == "pandas without names":
        with pytest.warns(fastcp.DataWarning, match="mode 1 differ from one item of Y to another"):
            call(given)
    else:
        check(lambda: call(given), lambda: call(Y.values), change)


@pytest.mark.parametrize("kind", ["xarray", "frames", "dask"])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("method", ["transform", "score"])
def test_the_estimator(method, change, kind):
    CP = pytest.importorskip("fastcp.estimator", exc_type=ImportError).CP
    call = getattr(CP(2, init=TRUTH, **SHORT).fit(Y), method)
    given = KINDS[kind][1](disturbed(Y, change, ("who",)), None)
    check(lambda: call(given), lambda: call(Y.values), change)


def tables(columns):
    yield dict(columns)
    yield (frame := pd.DataFrame(columns))
    yield frame.astype("category")
    yield pd.MultiIndex.from_frame(frame)
    yield frame.to_records(index=False)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_indices(order):
    places = np.array([[0, 1, 2], [4, 3, 0]])
    expected = MODEL.to_tensor()[tuple(places.T)]
    report = fastcp.cross_validate(Y, [1], n_folds=2, **SHORT)
    for table in tables({DIMS[n]: places[:, n] for n in order}):
        np.testing.assert_allclose(MODEL.predict(table), expected)
        assert np.array_equal(report.fold_of(table), report.fold_of(places))
        listed = fastcp.SparseTensor(table, [1, 2], Y.shape, dims=DIMS)
        assert np.array_equal(listed.indices, places)
    for table in tables({"note": [0, 0]} | {DIMS[n]: COORDS[DIMS[n]][places[:, n]] for n in order}):
        np.testing.assert_allclose(MODEL.predict(at=table), expected)
