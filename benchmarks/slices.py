"""`parafac2` against TensorLy's one start, its growth with the slices, and its diagnostics."""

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
        errors = (f"{value:.5f}" for value in (error, fit.rel_error, other.rel_error))
        yield (
            name,
            rank,
            duration(seconds),
            duration(ours),
            fit.n_starts,
            times(seconds / ours),
            times(seconds / plain),
            *errors,
            f"{np.sum(fit.weights**2) / sum(np.sum(x**2) for x in slices):.1f}",
        )


def growth_rows():
    for count in (100, 300, 1000):
        slices = generated(count)
        seconds, fit = timed(lambda slices=slices: fastcp.parafac2(slices, 5))
        peak, _ = peak_heap(lambda slices=slices: fastcp.parafac2(slices, 5))
        yield count, duration(seconds), fit.n_starts, f"{peak / sum(x.nbytes for x in slices):.2f}"


def runs(seed, count=20):
    """Three overlapping peaks that shift together, with 5% noise; and their amounts and spectra."""
    rng = np.random.default_rng(seed)
    spectra = rng.random((30, 3)) ** 3
    centres = np.array([30, 40, 50]) + rng.uniform(-10, 10, (count, 1, 1))
    peaks = np.exp(-((np.arange(80)[:, None] - centres) ** 2) / 50)
    peaks *= rng.uniform(0.2, 1.2, (count, 1, 3))
    clean = peaks @ spectra.T
    norms = np.linalg.norm(spectra, axis=0)
    noisy = clean + 0.05 * clean.std() * rng.normal(size=clean.shape)
    return noisy, np.linalg.norm(peaks, axis=1) * norms, spectra / norms


def partners(fit, spectra):
    return np.abs(fit.factors[2].T @ spectra).argmax(axis=1)


def has_right_amounts(seed, share):
    Y, amounts, spectra = runs(seed)
    limit = np.quantile(Y, 1 - share)
    fit = fastcp.parafac2(np.where(limit < Y, np.nan, Y), 3)
    found = fit.factors[0] * fit.weights
    return np.allclose(found, amounts[:, partners(fit, spectra)], rtol=0.1, atol=0)


def suspects(seed):
    """Run 0 gets a fourth compound, whose peak is a fifth as high as a typical one."""
    Y, _, _ = runs(seed)
    spectrum = np.random.default_rng(seed + 100).random(30) ** 3
    Y[0] += 0.14 * np.outer(np.exp(-((np.arange(80) - 45) ** 2) / 50), spectrum)
    return fastcp.find_outliers(Y, 3, model="parafac2").indices


def coverage(seed, **options):
    Y, _, spectra = runs(seed)
    fit = fastcp.parafac2(Y, 3)
    low, high = fastcp.resample(Y, fit, **options).interval()
    truth = spectra[:, partners(fit, spectra)]
    return np.mean((low[2] <= truth) & (truth <= high[2]))


def diagnostic_rows(seeds=range(20)):
    for share in (1e-4, 1e-3, 5e-3):
        count = sum(has_right_amounts(seed, share) for seed in seeds)
        test = f"all amounts are within 10%, with the highest {share:.2%} of the values hidden"
        yield test, f"{count} of {len(seeds)}"
    found = [suspects(seed) for seed in seeds]
    yield "a contaminated run is a suspect", f"{sum(0 in x for x in found)} of {len(seeds)}"
    n_wrong = sum(np.count_nonzero(indices) for indices in found)
    yield "clean runs that are suspects", f"{n_wrong / (19 * len(seeds)):.1%}"
    for name, options in (
        ("jack-knife", {"method": "jackknife"}),
        ("bootstrap", {"n_resamples": 50}),
    ):
        share = np.mean([coverage(seed, **options) for seed in seeds])
        yield f"true loadings within the 95% intervals of the {name}", f"{share:.1%}"


if __name__ == "__main__":
    arguments = command_line(__doc__)
    header = ["data", "rank", "TensorLy", "fastcp", "starts", "speed-up", "speed-up on BLAS"]
    header += ["TensorLy's error", "our error", "our error on BLAS", "our size"]
    table("parafac2", header, speed_rows(), arguments.write)
    header = ["slices", "time", "starts", "peak memory over the data's"]
    table("parafac2-growth", header, growth_rows(), arguments.write)
    table("parafac2-diagnostics", ["test", "result"], diagnostic_rows(), arguments.write)
