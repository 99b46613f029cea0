"""`cp` with no options against that of an earlier commit, on the jobs of `defaults.py`.

Each version runs in a process of its own, and they take turns on each job. The earlier one is
taken from git, and needs Numba if its kernel was not built at install.
"""

import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent


def serve(source, connection):
    """Fit the jobs that arrive, with the fastcp in the folder `source`."""
    sys.path.insert(0, str(source))
    import fastcp

    assert Path(fastcp.__file__).is_relative_to(source)
    fastcp.use_kernel("numba")
    while job := connection.recv():
        Y, rank, options = job
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.perf_counter()
            fit = fastcp.cp(Y, rank, **options)
            seconds = time.perf_counter() - start
        size = np.sum(fit.weights**2) / (np.nanmean(Y**2) * Y.size)
        cancels = any("cancel each other" in str(warning.message) for warning in caught)
        connection.send((seconds, fit.rel_error, size, fit.ridge > 0, cancels))


def started(source):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    context.Process(target=serve, args=(source, theirs), daemon=True).start()
    return ours


def outcomes(versions, n_seeds):
    """An array of jobs × seeds × versions × what `serve` sends."""
    import defaults

    def run(version, Y, job, seed):
        # Idle threads of the other process must have stopped spinning.
        time.sleep(0.05)
        version.send((Y, job.rank, {"nonneg": job.nonneg, "rng": seed}))
        return version.recv()

    jobs, found = defaults.jobs(), []
    for version in versions:
        run(version, jobs[1].tensor(), jobs[1], 0)
    for job in jobs:
        Y = job.tensor()
        found.append([[run(x, Y, job, seed) for x in versions] for seed in range(n_seeds)])
        print(job, np.round(found[-1], 5).tolist(), file=sys.stderr)
    return np.array(found)


def rows(found):
    seconds, errors, sizes, has_ridge, cancels = np.moveaxis(found, -1, 0)
    lowest = errors.min(axis=(1, 2))
    for seed in range(found.shape[1]):
        cancelled = cancels[:, seed, 0] > 0
        earlier, present = errors[:, seed].T
        missed = (errors[:, seed] > 1.001 * lowest[:, None])[~cancelled].sum(axis=0)
        yield (
            seed,
            f"{np.exp(np.log(seconds[:, seed, 1] / seconds[:, seed, 0]).mean()):.2f}",
            f"{sizes[:, seed, 1].max():.1f}",
            cancelled.sum(),
            f"{np.median(sizes[cancelled, seed, 1]):.1f}",
            (present > 1.01 * earlier)[cancelled].sum(),
            (has_ridge[:, seed, 1] > has_ridge[:, seed, 0])[~cancelled].sum(),
            f"{missed[0]}, {missed[1]}",
        )


if __name__ == "__main__":
    from harness import command_line, table

    arguments = command_line(__doc__, commit="654b7e2", seeds=2)
    archive = subprocess.check_output(["git", "archive", arguments.commit, "src"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        versions = [started(Path(folder, "src")), started(ROOT / "src")]
        found = outcomes(versions, arguments.seeds)
    header = ["seed", "time over the earlier", "largest size", "jobs that cancelled"]
    header += ["their median size", "of them over 1% worse", "others with a new ridge"]
    header += ["others that miss the best minimum: earlier, now"]
    table("release", header, rows(found), write=False)
