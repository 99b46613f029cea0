import json
import os
import threading
import time

import numpy as np
import pytest
from reference import planted
from scipy.io import loadmat

import fastcp

COORDINATES = [
    np.arange(3, dtype="i2"),
    np.array([0.5, np.nan, 2], "f4"),
    np.array(["α", "b ", ""]),
    np.array(["x", "yy", None], object),
    np.array([b"a", b"\xff", b""]),
    np.array([True, False, True]),
    np.array(["2020-01-01", "NaT", "2021-05-05"], "M8[ns]"),
]

both_formats = pytest.mark.parametrize("name", ["model.npz", "model.mat"])


@both_formats
@pytest.mark.parametrize(("dtype", "rank"), [("f8", 2), ("f4", 1), ("c8", 2), ("c16", 1)])
def test_a_fit_comes_back_whole(tmp_path, name, dtype, rank):
    fit = fastcp.cp(planted((4, 1, 5, 6), rank, dtype=dtype)[0], rank)
    fit.save(tmp_path / name)
    again = fastcp.load_model(tmp_path / name)
    assert type(again) is fastcp.CPResult and again == fit
    assert [a.dtype for a in (again.weights, *again.factors)] == [
        a.dtype for a in (fit.weights, *fit.factors)
    ]
    np.testing.assert_equal(vars(again), vars(fit))


@both_formats
@pytest.mark.parametrize("values", COORDINATES)
def test_labels_come_back(tmp_path, name, values):
    fastcp.CPModel([2], [[1, 2, 3], [4, 5]], dims=["λ / nm", "b"], coords={"λ / nm": values}).save(
        tmp_path / name
    )
    again = fastcp.load_model(tmp_path / name)
    assert type(again) is fastcp.CPModel and again.dims == ("λ / nm", "b")
    assert again.coords["λ / nm"].dtype == values.dtype
    np.testing.assert_array_equal(again.coords["λ / nm"], values)


def write_version_1(path, **changes):
    """The format as docs/files.md describes it. Every release must read this."""
    fit = {"rel_error": 0.25, "n_iter": 2, "converged": True, "stop_reason": "done", "solver": "cp"}
    fit |= {"route": ["a", "b"], "n_starts": 4, "n_agreeing": 3}
    coords = {"0": {"dtype": "<f8"}, "1": {"dtype": "<U1", "values": ["p", "q", "r"]}}
    header = {"version": 1, "order": 2, "dims": ["x", "y"], "coords": coords, "fit": fit} | changes
    arrays = {"weights": [2.0], "factor_0": [[1.0], [2.0]], "factor_1": [[1.0], [0.0], [3.0]]}
    np.savez(path, fastcp=json.dumps(header), history=[0.5, 0.25], coords_0=[7.0, 8.0], **arrays)
    return fit


def test_format_version_1(tmp_path):
    details = write_version_1(tmp_path / "old.npz")
    model = fastcp.load_model(tmp_path / "old.npz")
    assert model.to_tensor().tolist() == [[2, 0, 6], [4, 0, 12]] and model.history.tolist() == [
        0.5,
        0.25,
    ]
    assert {name: getattr(model, name) for name in details} == details | {"route": ("a", "b")}
    assert [model.coords[name].tolist() for name in model.dims] == [[7, 8], ["p", "q", "r"]]


def test_a_newer_format_is_refused(tmp_path):
    write_version_1(tmp_path / "new.npz", version=99)
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        fastcp.load_model(tmp_path / "new.npz")


def test_matlab_gets_a_cell_array(tmp_path):
    model = fastcp.CPModel([2, 3], planted((4, 4, 4), 2)[1])
    model.save(tmp_path / "m.mat")
    saved = loadmat(tmp_path / "m.mat")
    assert saved["weights"].shape == (2, 1) and np.array_equal(
        saved["factors"][2, 0], model.factors[2]
    )


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    model, path = fastcp.CPModel([[1, 2], [3, 4]]), tmp_path / "no suffix"
    model.save(path)

    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        fastcp.CPModel([[5, 6], [7, 8]]).save(path)
    assert list(tmp_path.iterdir()) == [path] and fastcp.load_model(path) == model


@both_formats
def test_damaged_files_are_refused(tmp_path, name):
    fastcp.CPModel([[1, 2], [3, 4]]).save(path := tmp_path / name)
    whole = path.read_bytes()
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cannot load"):
            fastcp.load_model(path)


def test_data_are_not_a_model(tmp_path):
    np.savez(tmp_path / "data.npz", Y=np.ones((2, 2, 2)))
    with pytest.raises(ValueError, match="load_tensor"):
        fastcp.load_model(tmp_path / "data.npz")


def test_a_tensor_toolbox_model(data_folder):
    expected = pytest.importorskip("pyttb").import_data(str(data_folder / "ktensor.tns"))
    assert fastcp.load_model(data_folder / "ktensor.tns") == fastcp.CPModel(expected)


def test_saving_to_a_folder_names_it(tmp_path):
    (folder := tmp_path / "folder").mkdir()
    with pytest.raises((IsADirectoryError, PermissionError)) as caught:
        fastcp.CPModel([[1], [1]]).save(folder)
    assert caught.value.filename == str(folder) and list(tmp_path.iterdir()) == [folder]


@pytest.fixture
def in_use(monkeypatch):
    """For each file's name, how many more times replacing it fails as it does on Windows."""
    refusals, replace = {}, os.replace

    def as_on_windows(source, target):
        if refusals.get(name := os.path.basename(target), 0):
            refusals[name] -= 1
            error = PermissionError(13, "Access is denied", source)
            error.winerror = 5
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    return refusals


def save_weight(weight, path):
    fastcp.CPModel([[weight], [1]]).save(path)


def saved_weights(folder):
    return {path.name: fastcp.load_model(path).to_tensor().item() for path in folder.iterdir()}


def test_saving_waits_for_a_brief_reader(tmp_path, in_use):
    save_weight(1, tmp_path / "a.npz")
    in_use["a.npz"] = 10
    save_weight(2, tmp_path / "a.npz")
    assert saved_weights(tmp_path) == {"a.npz": 2}


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_that_stays_in_use_loses_neither_model(suffix, tmp_path, in_use):
    name, spare = f"a.{suffix}", f"a.fastcp-new.{suffix}"
    save_weight(1, tmp_path / name)
    in_use[name] = 10**6
    for weight in (2, 3):
        with pytest.warns(UserWarning, match=f"in use.*{spare}"):
            save_weight(weight, tmp_path / name)
        assert saved_weights(tmp_path) == {name: 1, spare: weight}
    in_use.clear()
    save_weight(4, tmp_path / name)
    assert saved_weights(tmp_path) == {name: 4}


def test_a_fit_goes_on_when_the_spare_is_in_use_too(tmp_path, in_use):
    in_use.update({"a.npz": 10**6, "a.fastcp-new.npz": 10**6})
    with pytest.warns(UserWarning, match="in use") as caught:
        fit = fastcp.cp_als(
            planted((4, 5, 6), 2)[0],
            2,
            tol=0,
            max_iter=3,
            callback=lambda state: state.save(tmp_path / "a.npz"),
        )
    last = fastcp.load_model(str(caught[-1].message).partition("saved as ")[2])
    assert last.n_iter == fit.n_iter == 3


def test_a_folder_in_the_way_is_not_taken_for_a_file_in_use(tmp_path, in_use):
    (folder := tmp_path / "a.npz").mkdir()
    in_use["a.npz"] = 10**6
    with pytest.raises(PermissionError):
        save_weight(1, folder)
    assert list(tmp_path.iterdir()) == [folder]


@pytest.mark.skipif(os.name != "nt", reason="only Windows refuses")
def test_saving_over_a_file_that_is_really_open(tmp_path):
    save_weight(1, path := tmp_path / "a.npz")
    with open(path, "rb"), pytest.warns(UserWarning, match="in use"):
        save_weight(2, path)
    assert saved_weights(tmp_path) == {"a.npz": 1, "a.fastcp-new.npz": 2}
    threading.Timer(0.2, path.open("rb").close).start()
    save_weight(3, path)
    assert saved_weights(tmp_path) == {"a.npz": 3}


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
def test_a_private_file_is_private_while_it_is_written(tmp_path, monkeypatch):
    path = tmp_path / "model.npz"
    path.touch(0o600)
    modes = []
    monkeypatch.setattr(np, "savez", lambda file, **_: modes.append(os.stat(file.name).st_mode))
    fastcp.CPModel([[1, 2], [3, 4]]).save(path)
    assert [mode & 0o777 for mode in modes] == [0o600]
