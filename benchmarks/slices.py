"""`parafac2` against TensorLy's one start, and its growth with the slices."""

import os
from pathlib import Path

import numpy as np
from harness import command_line, duration, peak_heap, table, timed, times, with_kernel
from threadpoolctl import threadpool_limits

import fastcp


def public(name):
    data = np.load(Path(os.environ["FASTCP_DATA"], f"{name}.npz"))
    rows = data["rows"].astype(float)
    if name == "ifnb":
        totals = rows.sum(axis=1, keepdims=True)
        rows = np.log1p(rows / totals * np.median(totals))
        rows -= rows.mean(axis=0)
    return np.split(rows, np.cumsum(data["lengths"])[:-1])


def generated(count, rank=5, seed=0):
    """Slices of about 100 × 20 with 10% noise, whose profiles have a cosine of 0.4."""
    rng = np.random.default_rng(seed)
    mixing, columns = np.linalg.cholesky(0.4 + 0.6 * np.eye(rank)).T, rng.random((20, rank))
    bases = (np.linalg.qr(rng.normal(size=(n, rank)))[0] for n in rng.integers(80, 121, count))
    clean = [(basis @ mixing * rng.uniform(0.2, 1.2, rank)) @ columns.T for basis in bases]
    return [x + 0.1 * x.std() * rng.normal(size=x.shape) for x in clean]


def error_of(slices, models):
    pairs = zip(slices, models, strict=True)
    return (sum(((x - m) ** 2).sum() for x, m in pairs) / sum((x**2).sum() for x in slices)) ** 0.5


def peer(slices, rank):
    """The better of its times with one thread and with all, and its error."""
    from tensorly.decomposition import parafac2
    from tensorly.parafac2_tensor import parafac2_to_slices

    def run():
        return parafac2(slices, rank, nn_modes=[0], random_state=0)

    seconds, model = timed(run)
    with threadpool_limits(1):
        seconds = min(seconds, timed(run)[0])
    return seconds, error_of(slices, parafac2_to_slices(model))


def own(kernel, slices, rank):
    """The better of two times, as for the peer, and the fit."""
    run = with_kernel(kernel, fastcp.parafac2)
    return min((timed(lambda: run(slices, rank)) for _ in range(2)), key=lambda pair: pair[0])


def speed_rows():
    real = [("goldenrod", 3), ("goldenrod", 5), ("ifnb", 10)] * ("FASTCP_DATA" in os.environ)
    for name, rank in [*real, ("100 generated slices", 5)]:
        slices = generated(100) if name[0].isdigit() else public(name)
        seconds, error = peer(slices, rank)
        (ours, fit), (plain, other) = (own(kernel, slices, rank) for kernel in ("auto", "blas"))
        errors = (f"{value:.6f}" for value in (error, fit.rel_error, other.rel_error))
        yield (
            name,
            rank,
            duration(seconds),
            duration(ours),
            fit.n_starts,
            times(seconds / ours),
            times(seconds / plain),
            *errors,
        )


def growth_rows():
    for count in (100, 300, 1000):
        slices = generated(count)
        seconds, fit = timed(lambda slices=slices: fastcp.parafac2(slices, 5))
        peak, _ = peak_heap(lambda slices=slices: fastcp.parafac2(slices, 5))
        yield count, duration(seconds), fit.n_starts, f"{peak / sum(x.nbytes for x in slices):.2f}"


if __name__ == "__main__":
    arguments = command_line(__doc__)
    header = ["data", "rank", "TensorLy", "fastcp", "starts", "speed-up", "on BLAS"]
    header += ["TensorLy's error", "ours", "on BLAS"]
    table("parafac2", header, speed_rows(), arguments.write)
    header = ["slices", "time", "starts", "peak memory over the data's"]
    table("parafac2-growth", header, growth_rows(), arguments.write)
