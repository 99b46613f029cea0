import errno
import gzip
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import scipy.sparse
from matlab import Y, cells, matlab_object, put, write_v73
from scipy.io import savemat

import fastcp
from fastcp import load_tensor

TEXT = "tensor\n3\n2 3 4\n" + "".join(f"{value}\n" for value in Y.ravel("F"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def write(path, kind):
    if kind == "v7.3":
        return write_v73(path, lambda file: put(file, "Y", Y))
    with open(path, "wb") as file:
        {
            "npy": lambda: np.save(file, Y),
            "npz": lambda: np.savez_compressed(file, Y=Y, axis=np.arange(3), note="text"),
            "mat": lambda: savemat(file, {"axis": np.arange(3), "note": "text", "Y": Y}),
            "compressed mat": lambda: savemat(file, {"Y": Y}, do_compression=True),
            "text": lambda: file.write(TEXT.encode()),
        }[kind]()


every_format = pytest.mark.parametrize(
    "kind", ["npy", "npz", "mat", "compressed mat", "v7.3", "text"]
)


@every_format
def test_the_format_is_told_by_the_content(path, kind):
    write(path, kind)
    assert np.array_equal(load_tensor(path), Y)


@every_format
def test_a_truncated_file(path, kind):
    write(path, kind)
    whole = path.read_bytes()
    for length in range(0, len(whole) - 6, 11):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cannot load"):
            load_tensor(path, "Y" if kind == "mat" else None)


def test_the_amino_acid_files_agree(data_folder, amino):
    for name in ("claus.mat", "aminoacids.mat", "aminoacid_data_dense.txt"):
        np.testing.assert_allclose(load_tensor(data_folder / name), amino, rtol=1e-14, atol=1e-13)


def test_the_other_public_files(data_folder):
    shapes = {"brod.mat": (10, 11, 8), "tensor.tns": (3, 3, 3), "sptensor.tns": (5, 4, 3)}
    assert {name: load_tensor(data_folder / name).shape for name in shapes} == shapes
    assert load_tensor(data_folder / "brod.mat").dtype == np.float64
    assert np.array_equal(
        load_tensor(data_folder / "testfile14.mat"), np.arange(1, 25).reshape(3, 1, 4, 2, order="F")
    )
    with pytest.warns(fastcp.DataWarning, match="4 of 27 in mode 0.*119 of 551.*6 of 24"):
        spectra = load_tensor(data_folder / "dorrit.mat")
    assert spectra.shape == (27, 551, 24) and np.isnan(spectra).sum() == 2848


@pytest.mark.parametrize("name", ["tensor.tns", "sptensor.tns"])
def test_text_reads_as_in_pyttb(data_folder, name):
    expected = pytest.importorskip("pyttb").import_data(str(data_folder / name)).full().data
    assert np.array_equal(load_tensor(data_folder / name), expected)


def test_memory_mapping(path):
    write(path, "npy")
    mapped = load_tensor(path, mmap=True)
    assert (
        isinstance(mapped, np.memmap) and not mapped.flags.writeable and np.array_equal(mapped, Y)
    )
    write(path.with_name("other"), "npz")
    with pytest.raises(ValueError, match="mmap"):
        load_tensor(path.with_name("other"), mmap=True)


def test_names_in_structs_cells_and_objects(path):
    sparse = matlab_object(
        "sptensor", subs=np.array([[1, 2, 1], [2, 1, 2]]), vals=[[5.0], [6.0]], size=[2, 2, 2]
    )
    variables = {
        "study": {"eem": 1j * Y, "inner": {"counts": Y.astype("i2")}},
        "batches": cells("text", 2 * Y),
        "T": matlab_object("tensor", data=Y[:, :, 0], size=[2, 3, 1]),
        "S": sparse,
        "K": matlab_object("ktensor", **{"lambda": [[2.0]], "u": cells([[1.0], [2.0]], [[3.0]])}),
    }
    savemat(path, variables, appendmat=False)
    assert np.array_equal(load_tensor(path, "study.eem"), 1j * Y)
    assert load_tensor(path, "study.inner").dtype == np.int16
    assert np.array_equal(load_tensor(path, "batches{2}"), 2 * Y)
    assert np.array_equal(load_tensor(path, "T"), Y[:, :, :1])
    assert load_tensor(path, "S").tolist() == [[[0, 0], [5, 0]], [[0, 6], [0, 0]]]
    assert fastcp.load_model(path).to_tensor().tolist() == [[6], [12]]
    for name in (None, "absent"):
        with pytest.raises(
            ValueError, match=r"'study.eem' \(2×3×4\).*'batches\{2\}'.*'T' \(2×3×1\)"
        ):
            load_tensor(path, name)


def test_version_7_3_containers(path):
    def fill(file):
        pairs = np.rec.fromarrays([Y, -Y], names="real,imag")
        put(put(file, "study", None, "struct"), "eem", pairs)
        put(file, "flags", (Y > 1).astype("u1"), "logical")
        put(file, "note", np.ones((2, 2, 2), "u2"), "char")
        dataset, store = put(file, "D", None, "dataset"), file.create_group("#refs#")
        put(dataset, "data", Y)
        links = [
            put(store, str(n), [kept]).ref for n, kept in enumerate([[1, 2], [1, 3], [1, 2, 3, 4]])
        ]
        dataset.create_dataset("include", data=[links], dtype=pytest.importorskip("h5py").ref_dtype)

    write_v73(path, fill)
    assert np.array_equal(load_tensor(path, "study"), Y - 1j * Y)
    assert load_tensor(path, "flags").dtype == bool
    with pytest.warns(fastcp.DataWarning, match=r"1 of 3 in mode 1 \(indices 1\)"):
        assert np.array_equal(load_tensor(path, "D"), Y)
    with pytest.raises(ValueError, match="no one array named 'note'"):
        load_tensor(path, "note")


def test_plain_hdf5_keeps_its_axes(path):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file["run/Y"] = Y
        file["link"] = file["run/Y"]
        file.create_dataset("packed", data=Y[0]).attrs["_FillValue"] = 0
    assert all(np.array_equal(load_tensor(path, name), Y) for name in (None, "/run/Y", "link"))
    assert np.array_equal(np.isnan(load_tensor(path, "packed")), Y[0] == 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", " \t\n\n"])
def test_text_as_other_systems_save_it(path, encoding, ending):
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert np.array_equal(load_tensor(path), Y)


@pytest.mark.parametrize(
    ("flag", "entry", "base", "place"),
    [
        ("", "0 1 1", None, (0, 1, 1)),
        ("", "3 1 1", None, (2, 0, 0)),
        ("", "1 1 1", 0, (1, 1, 1)),
        ("indices-start-at-zero", "1 1 1", None, (1, 1, 1)),
        ("indices-start-at-one", "1 1 1", None, (0, 0, 0)),
    ],
)
def test_what_sparse_indices_count_from(path, flag, entry, base, place):
    path.write_text(f"sptensor {flag}\n3\n3 3 3\n2\n{entry} 2.5\n{entry} 1\n")
    tensor = load_tensor(path, index_base=base)
    assert tensor[place] == tensor.sum() == 3.5


def test_ambiguous_sparse_indices(path):
    path.write_text("sptensor\n3\n3 3 3\n1\n1 2 1 4\n")
    with pytest.warns(fastcp.DataWarning, match="index_base"):
        assert load_tensor(path)[0, 1, 0] == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("0.25", "0,25"), "line 10 is '0,25'.*decimal point"),
        (TEXT + "7\n", "line 28.*more than the header"),
        ("tensor\n3\n100000 100000 100000\n1\n", "cannot fit"),
        ("tensor\n3\n2 -3 4\n1\n", "line 3 should be the sizes"),
        ("sptensor\n3\n100000 100000 100000\n1\n0 0 0 1\n", "needs about 7.105 PiB"),
        ("sptensor\n2\n2 2\n2\n0 1 5\n2 1 5\n", r"entry 2 has the index \(2, 1\)"),
        ("sptensor\n2\n2 2\n2\n1 1\n2 1 5 5\n", "line 5 has the wrong number"),
        ("one two\n", "its format is none of"),
    ],
)
def test_faults_in_text_are_located(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        load_tensor(path)


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "v7.3"])
def test_a_header_that_claims_an_impossible_size(path, kind):
    write(path, "mat" if kind == "mat" else "npy")
    false = path.read_bytes().replace(b"(2, 3, 4), }" + b" " * 15, b"(200000, 300000, 400000), }")
    path.write_bytes(false.replace(struct.pack("<3i", 2, 3, 4), struct.pack("<3i", *[10**5] * 3)))
    if kind == "npz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("Y.npy", false)
    if kind == "v7.3":
        write_v73(path, lambda file: file.create_dataset("Y", (10**5,) * 3, "f8", chunks=(9, 9, 9)))
    with pytest.raises(ValueError, match="claims"):
        load_tensor(path)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_nothing_is_unpickled(path, save, monkeypatch):
    with open(path, "wb") as file:
        save(file, Y.astype(object))
    monkeypatch.setattr("pickle.load", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(ValueError, match=r"pickled|no numeric array"):
        load_tensor(path)


def test_a_missing_file(path):
    with pytest.raises(FileNotFoundError):
        load_tensor(path)


@pytest.mark.parametrize("size", [512, 1024, 4096])
def test_hdf5_after_a_user_block(path, size):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=size) as file:
        file["Y"] = Y
    assert np.array_equal(load_tensor(path), Y)


def test_hdf5_that_needs_a_plugin(path):
    with pytest.importorskip("h5py").File(path, "w") as file:
        options = {"chunks": Y.shape, "compression": 40000, "allow_unknown_filter": True}
        file.create_dataset("Y", Y.shape, "f8", **options).id.write_direct_chunk((0, 0, 0), b"x")
    with pytest.raises(ValueError, match="plugin for HDF5 filter 40000"):
        load_tensor(path)


# The first writer holds a lock of the system. The second only sets a flag in the superblock.
@pytest.mark.parametrize(
    "opening",
    [
        "f = h5py.File(path, 'w')",
        "f = h5py.File(path, 'w', libver='latest', userblock_size=512); f.swmr_mode = True",
    ],
    ids=["locked", "flagged"],
)
def test_hdf5_that_another_process_writes(opening, path):
    pytest.importorskip("h5py")
    code = f"import h5py, sys; path = sys.argv[1]; {opening}; f.flush(); print(); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", code, path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="is locked"):
            load_tensor(path)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("length", [10, 100])
def test_truncated_hdf5_is_not_called_locked(libver, length, path):
    with pytest.importorskip("h5py").File(path, "w", libver=libver) as file:
        file["Y"] = Y
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match="it is truncated or damaged"):
        load_tensor(path)


def test_hdf5_on_a_file_system_without_locks_is_not_called_damaged(path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    h5py.File(path, "w").close()

    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(h5py, "File", refuse)
    with pytest.raises(ValueError, match=r"cannot lock or read it .*No locks available"):
        load_tensor(path)


FROSTT = "# counts\n1 1 1 1.5\n\n2 3 4 7.0  # a remark\n1 1 1 1\n"


@pytest.mark.parametrize("name", ["a.tns", "a.tns.gz", "A.TNS"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_frostt(name, encoding, tmp_path):
    content = FROSTT.replace("\n", "\r\n").encode(encoding)
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    S = fastcp.load_tensor(tmp_path / name, sparse=True)
    assert S.shape == (2, 3, 4) and S.indices.tolist() == [[0, 0, 0], [1, 2, 3]]
    assert S.values.tolist() == [2.5, 7]
    assert np.array_equal(fastcp.load_tensor(tmp_path / name), S.to_tensor())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", FROSTT, "begins with numbers.* sparse=True"),
        ("a.tns", "1 1 1 2\n# note\n1 2 3\n", "line 3 has the wrong number of values"),
        ("a.tns", "1 1.5 1 2\n", r"entry 1 has the index \(1, 1.5, 1\)"),
        ("a.tns", "1 -1 1 2\n", r"entry 1 has the index \(1, -1, 1\)"),
        ("a.tns", "1 1 1 2,5\n", "decimal point"),
        ("a.tns", "1 2\n", "not 2 or more indices"),
        ("a.tns", "100000 100000 100000 2\n", "without sparse=True"),
    ],
)
def test_bad_frostt(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        fastcp.load_tensor(tmp_path / name)


def test_every_format_can_give_a_list(tmp_path):
    Y = np.zeros((2, 3))
    Y[0, 1], Y[1, 2] = 4, 5
    np.save(tmp_path / "dense.npy", Y)
    np.savez(tmp_path / "list.npz", indices=[[0, 1], [1, 2]], values=[4, 5], shape=Y.shape)
    scipy.sparse.save_npz(tmp_path / "scipy.npz", scipy.sparse.csr_array(Y))
    (tmp_path / "toolbox.txt").write_text("sptensor\n2\n2 3\n2\n1 2 4\n2 3 5\n")
    (tmp_path / "from_zero.txt").write_text("0 1 4\n1 2 5\n")
    for path in tmp_path.iterdir():
        assert np.array_equal(fastcp.load_tensor(path, sparse=True).to_tensor(), Y), path


def test_running_out_of_memory_is_named(path, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    with open(path, "wb") as file:
        np.save(file, Y)
    monkeypatch.setattr(np, "load", fail)
    with pytest.raises(ValueError, match="not enough memory"):
        load_tensor(path)


def test_the_dense_form_of_complex_entries_is_counted_in_full(path, monkeypatch):
    with open(path, "wb") as file:
        np.savez(file, indices=[[0, 0, 0]], values=[1j], shape=[10, 10, 10])
    monkeypatch.setattr("fastcp._utils.sizes._memory_limit", lambda: 12 * 1000)
    with pytest.raises(ValueError, match="the dense form"):
        load_tensor(path)
