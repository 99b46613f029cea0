"""Files as other programs write them, and variables that are not the one wanted."""

import gzip
import pickle
import struct
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matlab import Y, cells, matlab_object, put, write_v73
from scipy.io import savemat

import fastcp
from fastcp import load_model, load_tensor

pytestmark = pytest.mark.filterwarnings("error")
A = np.array([[1.0, 2, 3], [4, 5, 6]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.mark.parametrize(
    ("header", "order", "name"), [("2 \n2 3 \n", "F", "columns"), ("2\n2 3\n", "C", "rows")]
)
def test_the_order_of_a_lone_matrix(path, header, order, name):
    path.write_text(f"matrix\n{header}" + "".join(f"{value}\n" for value in A.ravel(order)))
    with pytest.warns(fastcp.DataWarning, match=f"read by {name}: pass matrix_order"):
        assert np.array_equal(load_tensor(path), A)
    assert np.array_equal(load_tensor(path, matrix_order=name), A)
    assert not np.array_equal(
        load_tensor(path, matrix_order="rows" if order == "F" else "columns"), A
    )


def test_a_matrix_with_a_row_on_each_line_is_clear(path):
    path.write_text("matrix\n2 \n2 3 \n1 2 3\n4 5 6\n")
    assert np.array_equal(load_tensor(path), A)


def test_a_model_of_genten(path):
    path.write_text("ktensor\n3\n2 2 2\n1\n3.0\n" + "facmatrix\n2\n2 1\n1.0\n2.0\n" * 3)
    assert load_model(path).to_tensor()[1, 1, 1] == 24


def test_matlab_v4(path):
    savemat(path, {"A": A, "note": "text"}, format="4", appendmat=False)
    assert np.array_equal(load_tensor(path), A)
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(ValueError, match="cannot load"):
        load_tensor(path)


@pytest.mark.parametrize("version", [1, 2])
def test_netcdf_3(path, version):
    with scipy.io.netcdf_file(path, "w", version=version) as file:
        for name, size in zip("ijk", (None, 3, 4), strict=True):
            file.createDimension(name, size)
        file.createVariable("k", "d", ("k",))[:] = np.arange(4)
        packed = file.createVariable("Y", "h", ("i", "j", "k"))
        packed[:] = np.where(Y == 1, -99, 4 * (Y - 2))
        packed.scale_factor, packed.add_offset, packed._FillValue = 0.25, 2.0, -99
    assert np.array_equal(load_tensor(path), np.where(Y == 1, np.nan, Y), equal_nan=True)
    assert load_tensor(path, "k").tolist() == [0, 1, 2, 3]


def write_netcdf(path, stored, own=(), **attributes):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("i", len(stored))
        variable = file.createVariable("Y", stored.dtype, ("i",))
        variable[:] = stored
        # As members they would replace those of SciPy.
        variable._attributes.update(attributes)
        file._attributes.update(own)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int8([1, -56, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 200, np.nan]),
        (np.int16([-32767, -2]), {"_Unsigned": "true"}, [32769, 65534]),
        (np.int8([-56, -2]), {"_Unsigned": "true", "valid_max": np.int8(-6)}, [200, np.nan]),
        (np.int8([1, -56]), {"valid_range": np.int16([0, 255])}, [1, 200]),
        (np.int8([1, -127]), {}, [1, -127]),
        (np.float32([1, 9.969209968386869e36]), {}, [1, np.nan]),
        (np.int16([1, -32767]), {"scale_factor": 0.5}, [0.5, np.nan]),
        (np.int16([1, -32767]), {"_FillValue": np.int16(1)}, [np.nan, -32767]),
        (np.int16([-1, 0, 9, 10]), {"valid_range": np.int16([0, 9])}, [np.nan, 0, 9, np.nan]),
        (np.int16([400]), {"valid_range": np.float32([0, 200]), "scale_factor": 0.5}, [200]),
        (np.int16([0, 1]), {"missing_value": np.float32([1e20, np.nan])}, [0, 1]),
        (np.int8([-15, 1]), {"missing_value": np.int32(-9999)}, [-15, 1]),
        (np.float32([0, -99.9]), {"missing_value": np.float64(-99.9)}, [0, np.nan]),
        (np.float32([0, -999]), {"missing_value": "-999"}, [0, np.nan]),
        (np.float32([0, 1]), {"missing_value": "none"}, [0, 1]),
        (np.float32([0.5, 1]), {"add_offset": np.float64(1e9)}, [1e9 + 0.5, 1e9 + 1]),
    ],
)
def test_the_conventions_of_netcdf(path, stored, attributes, expected):
    write_netcdf(path, stored, **attributes)
    assert np.array_equal(load_tensor(path), expected, equal_nan=True)


def test_netcdf_attributes_may_have_any_name(path):
    write_netcdf(path, A[0], {"mode": "survey", "variables": "Y"}, data=np.float32(7))
    assert np.array_equal(load_tensor(path), A[0])


def test_netcdf_4_is_decoded_like_netcdf_3(path):
    with pytest.importorskip("h5py").File(path, "w") as file:
        for name, rows in (("part", 1), ("whole", 2)):
            file.create_dataset(name, A.shape, "f4", fillvalue=9.969209968386869e36)[:rows] = 1
        file.create_dataset("bytes", data=np.int8([-56])).attrs["_Unsigned"] = "true"
        file.create_dataset("short", (2,), "i2", fillvalue=-32767)[0] = 5
        file.create_dataset("ranged", data=[1.0, -999]).attrs["valid_range"] = [0.0, 100]
        packed = file.create_dataset("packed", data=np.int16([4, -1]))
        packed.attrs.update(_FillValue=np.int16(-1), scale_factor=0.5, add_offset=10.0)
    assert load_tensor(path, "whole").all() and np.isnan(load_tensor(path, "part")).sum() == 3
    expected = {"bytes": [200], "short": [5, np.nan], "ranged": [1, np.nan], "packed": [12, np.nan]}
    for name, values in expected.items():
        assert np.array_equal(load_tensor(path, name), values, equal_nan=True)


def test_archives_of_pydata_sparse(tmp_path):
    sparse, path = pytest.importorskip("sparse"), tmp_path / "Y.npz"
    sparse.save_npz(path, sparse.COO.from_numpy(Y))
    assert np.array_equal(load_tensor(path), Y)
    for other in (sparse.COO.from_numpy(A, fill_value=1.0), sparse.GCXS.from_numpy(Y)):
        sparse.save_npz(path, other)
        with pytest.raises(ValueError, match=r"use sparse\.load_npz"):
            load_tensor(path)


def test_trials_of_fieldtrip_are_stacked(path):
    data = {"trial": cells(*Y).T, "time": cells(*Y[:, :1]).T, "label": cells("Cz", "Pz", "Oz")}
    savemat(path, {"data": data}, appendmat=False)
    for name in (None, "data", "data.trial"):
        assert np.array_equal(load_tensor(path, name), Y)
    savemat(path, {"data": data, "mean": 2 * Y, "uneven": cells(A, A.T)}, appendmat=False)
    assert np.array_equal(load_tensor(path), 2 * Y)
    savemat(path, {"uneven": cells(Y, Y.T)}, appendmat=False)
    with pytest.raises(
        ValueError, match="uneven cannot be stacked, since item 1 is 2×3×4 and item 2"
    ):
        load_tensor(path, "uneven")


def test_a_cell_of_unequal_matrices_is_a_list(path):
    runs = [Y[0], Y[1, :2], Y.reshape(6, 4)]
    savemat(path, {"runs": cells(*runs), "amounts": A}, appendmat=False)
    for name in (None, "runs"):
        loaded = load_tensor(path, name)
        assert isinstance(loaded, list)
        assert all(np.array_equal(x, run) for x, run in zip(loaded, runs, strict=True))
    for option in ("sparse", "labels"):
        with pytest.raises(ValueError, match=r"different sizes.*leave out sparse and labels"):
            load_tensor(path, **{option: True})
    savemat(path, {"runs": cells(*runs), "equal": cells(*Y)}, appendmat=False)
    assert np.array_equal(load_tensor(path), Y)


def test_factors_of_the_n_way_toolbox(path):
    factors = [np.arange(2.0 * size).reshape(size, 2) for size in (3, 4, 5)]
    savemat(path, {"Factors": cells(*factors).T, "X": Y}, appendmat=False)
    assert load_model(path) == fastcp.CPModel(factors)
    savemat(path, {"a": cells(*factors), "fit": {"loads": cells(*factors[1:])}}, appendmat=False)
    assert load_model(path, "fit.loads").shape == (4, 5)
    with pytest.raises(ValueError, match=r"several cells of factors, a, fit\.loads: pass name"):
        load_model(path)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + b"\0" * (-len(content) % 8)


def array(class_number, name, shape, content):
    flags, sizes = struct.pack("<II", class_number, 0), struct.pack(f"<{len(shape)}i", *shape)
    return element(14, element(6, flags) + element(5, sizes) + element(1, name) + content)


def rare_text(name):
    text = "rate \U0001d6fc".encode("utf-16-le")
    return array(4, name, (1, len(text) // 2), element(17, text))


def compressed(variable):
    content = zlib.compress(variable)
    return struct.pack("<II", 15, len(content)) + content


@pytest.mark.parametrize("pack", [bytes, compressed])
def test_text_that_scipy_cannot_read_blocks_nothing(path, pack):
    savemat(path, {"A": A}, appendmat=False)
    numbers = array(6, b"", Y.shape, element(9, Y.tobytes("F")))
    with open(path, "ab") as file:
        file.write(pack(rare_text(b"note")))
        file.write(pack(array(1, b"both", (1, 2), rare_text(b"") + numbers)))
    assert np.array_equal(load_tensor(path, "A"), A)
    assert np.array_equal(load_tensor(path), Y)


def test_a_damaged_variable_is_named_only_if_it_is_wanted(path):
    savemat(path, {"A": A}, appendmat=False)
    with open(path, "ab") as file:
        file.write(array(6, b"bad", (2, 2, 2), element(9, bytes(16))))
        file.write(array(6, b"A2", (1, 1), element(9, bytes(8))) * 2)
    assert np.array_equal(load_tensor(path, "A"), A)
    for name in (None, "bad"):
        with pytest.raises(ValueError, match="bad is truncated or damaged"):
            load_tensor(path, name)


def test_odd_neighbours_block_nothing(path):
    odd = {"T": matlab_object("tensor", other=1), "S": scipy.sparse.csc_array(A), "Y": Y}
    savemat(path, odd, appendmat=False)
    assert np.array_equal(load_tensor(path), Y) and np.array_equal(load_tensor(path, "S"), A)
    with open(path, "wb") as file:
        np.savez(file, Y=Y, notes=np.array([{}]))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("junk.npy", "not an array")
    assert np.array_equal(load_tensor(path), Y)
    with pytest.raises(ValueError, match="notes holds pickled objects"):
        load_tensor(path, "notes")


def test_struct_arrays_sparse_matrices_and_objects_of_v73(path):
    h5py = pytest.importorskip("h5py")

    def fill(file):
        field = put(file, "runs", None, "struct").create_dataset("data", (2, 1), h5py.ref_dtype)
        for place in range(2):
            field[place, 0] = put(file, f"#refs#/{place}", place * Y).ref
        put(file, "samples", np.ones((6, 1), "u4"), "Spectra").attrs["MATLAB_object_decode"] = 3
        matrix, group = scipy.sparse.csc_array(A), put(file, "S", None)
        group.attrs["MATLAB_sparse"] = 2
        group["data"], group["ir"], group["jc"] = matrix.data, matrix.indices, matrix.indptr

    write_v73(path, fill)
    assert np.array_equal(load_tensor(path, "runs(2).data"), Y)
    assert np.array_equal(load_tensor(path, "S", sparse=True).to_tensor(), A)
    for name in ("samples", "samples.data"):
        with pytest.raises(ValueError, match="samples is an object of the classdef class Spectra"):
            load_tensor(path, name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(Y), "a pickle.* pickle.load"),
        (b"PAR1" + bytes(30), "Parquet.* pandas.read_parquet"),
        (b"II*\0" + bytes(30), "TIFF.* tifffile"),
        (gzip.compress(bytes(344) + b"n+1\0"), "NIfTI.* nibabel"),
        (gzip.compress(b"RDX3\nX\n"), "R workspace.* rdata"),
        (gzip.compress(b"\x93NUMPY"), "unpack it first"),
        (gzip.compress(b"tensor\n" * 99)[:15], "truncated or damaged"),
        (b"CDF\x05" + bytes(30), "CDF-5.* netCDF4"),
        (b"[[1, 2], [3, 4]]", "JSON"),
        (bytes(range(200, 256)), "not with binary data"),
    ],
    ids=range(10),
)
def test_other_formats_are_named(path, content, message):
    path.write_bytes(content)
    for load in (load_tensor, load_model):
        with pytest.raises(ValueError, match=message):
            load(path)


def test_workbooks_and_folders_are_named(path, tmp_path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match=r"Excel workbook.* pandas\.read_excel"):
        load_tensor(path)
    (tmp_path / "zarr.json").touch()
    with pytest.raises(IsADirectoryError, match="Zarr store"):
        load_tensor(tmp_path)


@pytest.mark.parametrize("corner", ["Sample", ""])
def test_a_table_with_tabs_is_pointed_to_pandas(tmp_path, corner):
    (tmp_path / "river.dat").write_text(f"{corner}\t260\t255\n300.5\t0.1\t0.2\n")
    with pytest.raises(ValueError, match=r"pandas\.read_csv, and see docs/tables\.md"):
        fastcp.load_tensor(tmp_path / "river.dat")
