"""Labels of every type that NumPy, pandas, xarray and Arrow make go through a model and a file."""

import datetime
import decimal

import numpy as np
import pytest
from reference import assert_close

import fastcp

pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")

NAMES = ["b", "a", "ç"]
DAYS = pd.date_range("2024-03-30", periods=3)


def variable_strings(labels, **options):
    pytest.importorskip("numpy", "2")
    return np.array(labels, np.dtypes.StringDType(**options))


def in_arrow(labels, kind=None):
    pa = pytest.importorskip("pyarrow")
    return pd.Index(pd.arrays.ArrowExtensionArray(pa.array(labels, kind and getattr(pa, kind)())))


LABELS = {
    "StringDType": lambda: variable_strings(NAMES),
    "StringDType with a hole": lambda: variable_strings(["a", np.nan, "b"], na_object=np.nan),
    "pandas' text": lambda: pd.Index(NAMES, dtype="string"),
    "nullable integers": lambda: pd.Index([7, 3, 5], dtype="Int64"),
    "bytes as objects": lambda: pd.Index([b"a", b"\xff", b"c"], dtype=object),
    "seconds": lambda: DAYS.as_unit("s"),
    "categories of times": lambda: pd.CategoricalIndex(DAYS.tz_localize("UTC")),
    "bins": lambda: pd.CategoricalIndex(pd.cut(np.arange(3), 3)),
    "another calendar": lambda: (
        pytest.importorskip("cftime") and xr.date_range("2000", periods=3, calendar="noleap")
    ),
    "Arrow's text": lambda: in_arrow(NAMES, "large_string"),
    "Arrow's zoned times": lambda: in_arrow(list(DAYS.tz_localize("Europe/Oslo"))),
    "Arrow's dates": lambda: in_arrow(list(DAYS.date)),
    "Arrow's durations": lambda: in_arrow([datetime.timedelta(n) for n in range(3)]),
    "Arrow's decimals": lambda: in_arrow([decimal.Decimal(n) / 4 for n in range(3)]),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_are_kept_and_found(kind, tmp_path):
    labels = LABELS[kind]()
    values = np.outer([1.0, 2, 4], [1, 3])
    Y = xr.DataArray(values, {"k": labels}, ["k", "j"])
    fit = fastcp.cp_als(Y, 1)
    assert len(set(map(str, fit.to_frames()["k"].index))) == fit.to_xarray().sizes["k"] == 3
    fit.save(tmp_path / "model.npz")
    direct = fastcp.CPModel(fit, dims=["k", "j"], coords={"k": labels})
    for model in (fit, direct, fastcp.load_model(tmp_path / "model.npz")):
        assert_close(model.predict(at={"k": labels[1:], "j": 0}), values[1:, 0])
        assert fastcp.explained_variance(Y[::-1], model) == pytest.approx(1)


def test_the_recipe_for_one_file_per_sample():
    values = np.random.default_rng(0).random((3, 4, 5))
    matrices = [xr.DataArray(pd.DataFrame(x), dims=["emission", "excitation"]) for x in values]
    Y = xr.concat(matrices, pd.Index(NAMES, name="sample"), join="outer")
    assert fastcp.cp(Y, 1).to_frames()["sample"].index.tolist() == NAMES
    assert fastcp.parafac2(Y, 1).to_frames()["sample"].index.tolist() == NAMES
