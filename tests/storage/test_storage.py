"""Tensors on disk and on Dask give what they give in memory."""

import os
import signal
import threading
import time
import weakref

import numpy as np
import pytest
import reference
from marks import slow
from reference import assert_close, peak_memory, planted, random_mask, random_problem, run_python
from solvers import SOLVERS
from stores import CHUNKS, KINDS, SHAPE, stored

import fastcp
from fastcp import cp, cp_als, cp_gd
from fastcp._storage import opening
from fastcp._storage.block import Job, block_sized, scalars
from fastcp._storage.memory import MemoryTensor
from fastcp._storage.opening import open_tensor

SHORT = {"tol": 0, "max_iter": 4}


@pytest.fixture(autouse=True)
def small_workspace():
    with fastcp.use_workspace(2**20):
        yield


@pytest.fixture(autouse=True)
def maps_stay_on_disk(request, monkeypatch):
    """The tensors here are small, so without this no map would be read in blocks."""
    if "small_maps" not in request.fixturenames:
        monkeypatch.setattr(opening, "_fits_workspace", lambda values, mask: False)


@pytest.fixture
def small_maps():
    """Leaves maps that fit the workspace to count as memory."""


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["f8", "f4", "i2", "c16"])
def test_contractions(kind, dtype, tmp_path):
    Y, factors = random_problem(SHAPE, 3, np.result_type(dtype, float))
    Y = (100 * Y).astype(dtype)
    source = stored(Y, kind, tmp_path)
    together, swept = fastcp.mttkrp_all(source, factors), dict(fastcp.mttkrp_sweep(source, factors))
    for mode in range(3):
        for product in (together[mode], swept[mode], fastcp.mttkrp(source, factors, mode)):
            assert_close(product, reference.mttkrp(Y, factors, mode))
    assert fastcp.cp_gradient(source, factors)[0] == pytest.approx(
        fastcp.cp_gradient(Y, factors)[0]
    )


@pytest.mark.parametrize("kind", ["fortran memmap", "chunked hdf5", "dask"])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_solvers_with_the_default_start(solver, missing, kind, tmp_path):
    Y = planted(SHAPE, 3, positive=True)[0]
    Y[~random_mask(SHAPE, missing)] = np.nan
    fit, expected = solver(stored(Y, kind, tmp_path), 3, **SHORT), solver(Y, 3, **SHORT)
    assert_close(fit.to_tensor(), expected.to_tensor(), 1e-7)
    assert fit.rel_error == pytest.approx(reference.error(Y, fit))


def test_cp_reaches_one_minimum_whether_or_not_it_can_fill_the_holes(tmp_path):
    Y = np.where(random_mask(SHAPE, 0.2), planted(SHAPE, 3, positive=True)[0], np.nan)
    fit, filled = cp(stored(Y, "chunked hdf5", tmp_path), 3), cp(Y, 3)
    assert "not compressed" in fit.route[0] and "compressed to" in filled.route[0]
    assert_close(fit.to_tensor(), filled.to_tensor(), 1e-6)


@pytest.mark.parametrize("kind", ["memmap", "zarr", slow("dask")])
@pytest.mark.parametrize("mask_kind", ["memory", "hdf5", slow("dask")])
def test_masks_in_any_storage(kind, mask_kind, tmp_path):
    Y, mask = planted(SHAPE, 2)[0], random_mask(SHAPE, 0.3)
    given = (
        mask if mask_kind == "memory" else stored(mask.astype("u1"), mask_kind, tmp_path, "mask")
    )
    fit = cp_als(stored(Y, kind, tmp_path), 2, mask=given, **SHORT)
    assert_close(fit.to_tensor(), cp_als(Y, 2, mask=mask, **SHORT).to_tensor(), 1e-8)


def test_empty_and_masked_dask_chunks():
    array = pytest.importorskip("dask.array")
    Y = np.ma.array(planted(SHAPE, 2)[0], mask=~random_mask(SHAPE, 0.3))
    fit = cp_als(array.from_array(Y, ((1, 0, 36), (20, 21), (40, 3)), asarray=False), 2, **SHORT)
    assert_close(fit.to_tensor(), cp_als(Y, 2, **SHORT).to_tensor(), 1e-8)


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "integers"])
@pytest.mark.parametrize("length", [30, 300])
@pytest.mark.slow
def test_workspace_does_not_grow_with_the_tensor(kind, length, tmp_path):
    Y = np.random.default_rng(0).integers(0, 100, (length, 250, 260), np.int16)
    source = Y if kind == "integers" else stored(Y, kind, tmp_path)
    with fastcp.use_workspace(8 * 2**20):
        assert peak_memory(lambda: cp_als(source, 4, **SHORT)) < 8 * 2**20


class Watched:
    """An array that records its reads, and fails at one of them."""

    def __init__(self, values, fail_at=None):
        self.values, self.fail_at, self.reads = values, fail_at, []
        self.shape, self.dtype, self.chunks = values.shape, values.dtype, CHUNKS

    def __getitem__(self, box):
        self.reads.append(box)
        if len(self.reads) == self.fail_at:
            raise RuntimeError("bad sector")
        return self.values[box]


def test_cp_reads_whole_chunks_and_only_a_few_times():
    source = Watched(planted(SHAPE, 3, cosine=0.9)[0])
    cp(source, 3)
    assert sum(source.values[box].size for box in source.reads) <= 15 * source.values.size
    assert all(
        cut.start % size == 0 for box in source.reads for cut, size in zip(box, CHUNKS, strict=True)
    )


def test_a_read_error_comes_with_its_cause():
    with pytest.raises(OSError, match=r"could not read Y\[.*bad sector") as caught:
        cp_als(Watched(planted(SHAPE, 3)[0], fail_at=20), 3)
    assert isinstance(caught.value.__cause__, RuntimeError)


def test_loops_over_an_hdf5_file_do_not_hang(tmp_path):
    pytest.importorskip("dask.array")
    Y, mask = planted(SHAPE, 1)[0], random_mask(SHAPE, 0.2)
    with pytest.importorskip("h5py").File(tmp_path / "file", "w") as file:
        file["data/Y"], file["mask"] = Y, mask
    code = """
        import faulthandler, os, dask.array, fastcp, h5py
        faulthandler.dump_traceback_later(30, exit=True)
        file, short = h5py.File(os.environ["FILE"]), {"tol": 0, "max_iter": 2, "n_starts": 1}
        with fastcp.use_workspace(2**20):
            for name, Y in file["data"].items():
                fit = fastcp.cp_als(Y, 1, **short)
                fastcp.split_half(Y, 1, mask=file["mask"], **short)
            file["data"].visititems(lambda name, Y: print(fastcp.explained_variance(Y, fit)))
            for Y in file["data"].values():
                loaded = fastcp.load_tensor(file.filename, "data/Y")
                for data in (Y, loaded, dask.array.from_array(loaded)):
                    print(fastcp.explained_variance(data, fit, mask=file["mask"]))
    """
    printed = list(map(float, run_python(code, FILE=str(tmp_path / "file")).split()))
    fit = cp_als(Y, 1, tol=0, max_iter=2)
    expected = [1 - reference.error(Y, fit, m) ** 2 for m in (True, mask, mask, mask)]
    assert printed == pytest.approx(expected, abs=1e-10)


def test_arithmetic_overlaps_the_next_read_with_two_chunks_alive():
    copies, reading = [], threading.Semaphore(0)

    class Copying(Watched):
        def __getitem__(self, box):
            assert sum(copy() is not None for copy in copies) <= 1
            copies.append(weakref.ref(values := super().__getitem__(box).copy()))
            reading.release()
            return values

    def compute(block):
        if not any(cut.start for cut in block.ranges.values()):
            assert reading.acquire(timeout=10) and reading.acquire(timeout=10)
        return [scalars(block.values.sum())]

    (total,) = open_tensor(Copying(np.ones(SHAPE))).run(Job(compute, (), lambda sizes: 0))
    assert total.values[0] == np.prod(SHAPE) and len(copies) > 2


def test_arithmetic_keeps_the_callers_settings():
    code = """
        import numba, numpy as np, fastcp
        from fastcp._threads.counts import thread_count
        from fastcp._storage.block import Job, scalars
        from fastcp._storage.disk import DiskTensor
        seen = set()
        def compute(block):
            seen.add((np.geterr()["under"], thread_count()))
            return [scalars(0)]
        numba.set_num_threads(1)
        with np.errstate(under="raise"), fastcp.use_workspace(2**20):
            DiskTensor(np.ones((40, 40, 40)), None).run(Job(compute, (), lambda sizes: 0))
        print(seen)
    """
    pytest.importorskip("numba")
    assert run_python(code) == str({("raise", 1)})


def test_ctrl_c_stops_the_arithmetic_within_a_read():
    class Interrupted(Watched):
        def __getitem__(self, box):
            if box[0].start:
                signal.raise_signal(signal.SIGINT)
            return super().__getitem__(box)

    def compute(block):
        blocks.append(block.values.size)
        time.sleep(0.05)
        return [scalars(0)]

    blocks, source = [], Interrupted(np.broadcast_to(1.0, (2, 1000, 1000)))
    source.chunks = (1, 1000, 1000)
    with pytest.raises(KeyboardInterrupt):
        open_tensor(source).run(Job(compute, (), block_sized))
    assert sum(blocks) < 1000 * 1000
    assert not any("arithmetic" in thread.name for thread in threading.enumerate())


def test_a_mapped_file_is_never_written_and_may_be_cut_short(tmp_path):
    Y = planted(SHAPE, 2)[0]
    Y[3, 4] = np.nan
    np.save(path := tmp_path / "Y.npy", Y)
    before, mapped = path.read_bytes(), np.load(path, mmap_mode="r+")
    cp(mapped, 2)
    assert path.read_bytes() == before
    os.truncate(path, 1000)
    with pytest.raises(OSError, match="shorter"):
        cp_als(mapped, 2)


@pytest.mark.parametrize("length", [0, 2**16 + 4096])
def test_a_map_with_an_offset_may_be_cut_short(length, tmp_path):
    (path := tmp_path / "file").write_bytes(bytes(2**17) + b"\1" * 2**16)
    mapped = np.memmap(path, "u1", "r", offset=2**17, shape=(16, 64, 64))
    with pytest.raises(OSError, match="shorter"):
        cp_gd(mapped, 2, init="random", callback=lambda _: os.truncate(path, length), **SHORT)
    with pytest.raises(OSError, match="shorter"):
        fastcp.split_half(mapped, 1)
    with pytest.raises(OSError, match="mask has become shorter"):
        cp_als(np.ones(mapped.shape), 1, mask=mapped)


@pytest.mark.parametrize("shape", [SHAPE, (60, 61, 62)])
@pytest.mark.parametrize("missing", ["none", "nan", "mask"])
def test_a_map_that_fits_gives_the_bits_of_memory(shape, missing, small_maps, tmp_path):
    Y, mask = planted(shape, 3)[0], random_mask(shape, 0.2)
    if missing == "nan":
        Y[~mask] = np.nan
    mapped = stored(Y, "memmap", tmp_path)
    masks = (mask, stored(mask, "memmap", tmp_path, "mask")) if missing == "mask" else (None, None)
    with fastcp.use_workspace(2**21):
        assert isinstance(open_tensor(mapped, masks[1]), MemoryTensor)
        expected, fit = cp(Y, 3, mask=masks[0], **SHORT), cp(mapped, 3, mask=masks[1], **SHORT)
    assert np.array_equal(fit.to_tensor(), expected.to_tensor())


def test_a_map_counts_as_memory_up_to_the_workspace(small_maps, tmp_path):
    mapped = stored(np.ones((33, 64, 64)), "memmap", tmp_path)
    assert open_tensor(mapped[:32]).in_memory and not open_tensor(mapped).in_memory
    assert not open_tensor(mapped[:32], np.ones((32, 64, 64), bool)).in_memory
    assert not open_tensor(mapped[:2], Watched(np.ones((2, 64, 64), bool))).in_memory


@pytest.mark.parametrize("length", [20, 80])
@pytest.mark.parametrize("cut", ["Y", "mask"])
def test_a_map_that_counts_as_memory_may_be_cut_short(cut, length, tmp_path):
    Y = planted((length, 50, 50), 2)[0]
    np.save(path := tmp_path / "cut.npy", Y if cut == "Y" else random_mask(Y.shape, 0.1))
    code = f"""
        import os, numpy as np, fastcp
        mapped = np.load(path := os.environ["FILE"], mmap_mode="r")
        Y, mask = (mapped, None) if {cut == "Y"} else (np.ones(mapped.shape), mapped)
        empty = lambda _: os.truncate(path, 0)
        try:
            fastcp.cp_als(Y, 1, mask=mask, max_iter=4, tol=0, callback=empty)
            print("finished")
        except OSError as error:
            print(error)
    """
    printed = run_python(code, FILE=str(path))
    # A small tensor is copied, and so need not notice.
    assert f"{cut} has become shorter" in printed or (length, printed) == (20, "finished")


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("view", ["plain", "transposed", "renamed", "indexed"])
def test_a_lazily_opened_xarray_is_read_in_whole_chunks(view, tmp_path, monkeypatch):
    xarray, zarr = pytest.importorskip("xarray"), pytest.importorskip("zarr")
    Y = np.random.default_rng(0).random((2, 64, 48, 40))
    Y, chunks = (Y, (1, 64, 8, 10)) if view == "indexed" else (Y[0], (64, 8, 10))
    whole = xarray.DataArray(Y, dims=list("tabc")[-Y.ndim :], name="Y")
    whole.to_zarr(tmp_path / "Y", encoding={"Y": {"chunks": chunks}})
    change = {
        "plain": lambda array: array,
        "transposed": lambda array: array.transpose("c", "a", "b"),
        "renamed": lambda array: array.rename(a="x"),
        "indexed": lambda array: array.isel(t=1),
    }[view]
    lazy, Y = change(xarray.open_dataarray(tmp_path / "Y", engine="zarr")), change(whole).values
    keys, get = [], zarr.storage.LocalStore.get

    async def counted(self, key, *arguments, **keywords):
        keys.append(key)
        return await get(self, key, *arguments, **keywords)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counted)
    factors = random_problem(Y.shape, 2)[1]
    assert_close(fastcp.mttkrp(lazy, factors, 0), reference.mttkrp(Y, factors, 0))
    assert len(keys) == len(set(keys)) == 6 * 4


def test_a_source_with_irregular_chunks():
    class Irregular:
        shape, dtype = SHAPE, np.dtype(float)

        @property
        def chunks(self):
            raise NotImplementedError

        def __getitem__(self, box):
            return Y[box]

    Y, factors = planted(SHAPE, 1)
    assert_close(fastcp.mttkrp(Irregular(), factors, 0), reference.mttkrp(Y, factors, 0))
    assert fastcp.split_half(Irregular(), 1, n_starts=1, **SHORT) > 0.99


def test_a_source_that_gives_masked_arrays():
    Y = np.ma.masked_equal(np.where(random_mask(SHAPE, 0.2), planted(SHAPE, 2)[0], -999), -999)
    assert_close(
        cp_als(Watched(Y), 2, **SHORT).to_tensor(), cp_als(Y, 2, **SHORT).to_tensor(), 1e-8
    )
    with pytest.raises(ValueError, match="NaN"):
        fastcp.mttkrp_all(Watched(Y), planted(SHAPE, 2)[1])


def test_a_dask_mask_with_masked_entries():
    array = pytest.importorskip("dask.array")
    (Y, factors), mask = planted(SHAPE, 2), random_mask(SHAPE, 0.2)
    given = array.from_array(np.ma.array(np.ones_like(mask), mask=~mask), CHUNKS)
    loss, _ = fastcp.cp_gradient(array.from_array(Y, CHUNKS), factors, mask=given)
    assert loss == pytest.approx(fastcp.cp_gradient(Y, factors, mask=mask)[0])


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_a_lazily_opened_xarray_is_not_loaded(tmp_path):
    xarray = pytest.importorskip("xarray")
    Y, factors = planted((100, 110, 120), 2)
    xarray.DataArray(Y, name="Y").to_zarr(tmp_path / "Y", encoding={"Y": {"chunks": CHUNKS}})
    lazy = xarray.open_dataarray(tmp_path / "Y", engine="zarr")
    assert_close(fastcp.mttkrp(lazy, factors, 0), reference.mttkrp(Y, factors, 0))
    assert not lazy.variable._in_memory


@pytest.mark.slow
def test_split_half_of_dask_data_with_a_mask_on_disk(tmp_path):
    Y, mask = planted(SHAPE, 1)[0], random_mask(SHAPE, 0.2)
    score = fastcp.split_half(
        stored(Y, "dask", tmp_path), 1, mask=stored(mask, "chunked hdf5", tmp_path)
    )
    assert score == pytest.approx(fastcp.split_half(Y, 1, mask=mask))


def test_a_bad_workspace():
    with pytest.raises(ValueError, match="n_bytes"):
        fastcp.use_workspace(256)


def test_a_closed_hdf5_dataset(tmp_path):
    dataset = stored(np.ones(SHAPE), "hdf5", tmp_path)
    dataset.file.close()
    with pytest.raises(ValueError, match=r"Y is .* closed"):
        cp_als(dataset, 1)
    with pytest.raises(ValueError, match=r"mask is .* closed"):
        cp_als(np.ones(SHAPE), 1, mask=dataset)
