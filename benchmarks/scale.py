"""Tensors on disk and on Dask: heap, time against memory, and growth with size.

Dask has two workers of one thread, which share the cores with the scheduler and the client.
Needs 9 GB of free disk in --folder, and 14 GB of memory.
"""

import tempfile
from pathlib import Path

import dask.array
import h5py
import numpy as np
from contestants import fastcp_sweep_time
from distributed import Client, LocalCluster, wait
from harness import command_line, duration, peak_heap, shape_name, table, timed

import fastcp

RANK = 10
SWEEP_SHAPES = [(800,) * 3, (150,) * 4]


def fill_planted(target):
    """Write a rank-10 tensor with 1% noise, slab by slab."""
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, RANK)) for size in target.shape]
    for start in range(0, len(factors[0]), 10):
        slab = fastcp.CPModel([factors[0][start : start + 10], *factors[1:]]).to_tensor()
        slab += (rng.random(slab.shape) - 0.5) * (0.01 * (12 * RANK) ** 0.5)
        target[start : start + 10] = slab
    return fastcp.CPModel(factors)


def mapped_file(path, shape):
    planted = fill_planted(np.lib.format.open_memmap(path, "w+", np.float64, shape))
    return np.load(path, mmap_mode="r"), planted


def sweep_time(Y, sweeps=6):
    rng = np.random.default_rng(0)
    return fastcp_sweep_time(Y, [rng.random((size, RANK)) for size in Y.shape], sweeps=sweeps)


def best_sweep_times(tensors, rounds):
    return np.min([[sweep_time(Y) for Y in tensors] for _ in range(rounds)], axis=0)


def large_file_rows(folder):
    def row(name, Y, planted):
        heap, (took, fit) = peak_heap(lambda: timed(lambda: fastcp.cp(Y, RANK)))
        match = fastcp.factor_match_score(fit, planted)
        return (
            name,
            f"{Y.size * 8 / 1e9:.1f} GB",
            f"{heap / 1e6:.0f} MB",
            duration(took),
            f"{match:.5f}",
        )

    shape = (1030,) * 3
    yield row("memory map", *mapped_file(folder / "large.npy", shape))
    (folder / "large.npy").unlink()
    with h5py.File(folder / "large.h5", "w") as file:
        planted = fill_planted(file.create_dataset("Y", shape, np.float64))
    with h5py.File(folder / "large.h5") as file:
        yield row("HDF5", file["Y"], planted)
    (folder / "large.h5").unlink()


def growth_rows(folder):
    for length in (400, 4000):
        with h5py.File(folder / "growth.h5", "w") as file:
            fill_planted(
                file.create_dataset("Y", (length, 500, 500), np.float64, chunks=(10, 100, 500))
            )
        with h5py.File(folder / "growth.h5") as file:
            Y, gigabytes = file["Y"], length * 500 * 500 * 8 / 1e9
            took = min(sweep_time(Y, 2) for _ in range(2))
            heap, _ = peak_heap(lambda Y=Y: fastcp.cp_als(Y, RANK, max_iter=3))
            yield (
                shape_name(Y.shape),
                f"{gigabytes:g} GB",
                duration(took),
                duration(took / gigabytes),
                f"{heap / 1e6:.0f} MB",
            )
    (folder / "growth.h5").unlink()


def sweep_rows(folder, rounds):
    for shape in SWEEP_SHAPES:
        mapped, _ = mapped_file(folder / "sweep.npy", shape)
        Y = np.array(mapped)

        def row(name, other, Y=Y):
            memory, stored = best_sweep_times([Y, other], rounds)
            return (
                shape_name(Y.shape),
                name,
                duration(memory),
                duration(stored),
                f"{stored / memory:.2f}",
            )

        yield row("cached memory map", mapped)
        del mapped
        (folder / "sweep.npy").unlink()
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
            for chunks in ("auto", ("auto", *shape[1:])):
                persisted = dask.array.random.default_rng(0).random(shape, chunks=chunks).persist()
                wait(persisted)
                yield row(f"Dask, chunks of {shape_name(persisted.chunksize)}", persisted)
                del persisted
        del Y, row


if __name__ == "__main__":
    arguments = command_line(__doc__, rounds=3, folder=tempfile.gettempdir(), only="")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        tables = {
            "stored": (
                ["tensor", "storage", "sweep in memory", "sweep", "ratio"],
                sweep_rows(folder, arguments.rounds),
            ),
            "large": (
                ["file", "size", "peak heap", "time of `cp`", "factor match"],
                large_file_rows(folder),
            ),
            "growth": (
                ["HDF5 dataset", "size", "sweep", "per GB", "peak heap"],
                growth_rows(folder),
            ),
        }
        for key, (header, rows) in tables.items():
            if arguments.only in ("", key):
                table(key, header, rows, arguments.write)
