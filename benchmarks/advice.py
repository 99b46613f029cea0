"""How often `select_rank` finds a published or a planted rank, and what `find_outliers` flags."""

import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from harness import command_line, table

import fastcp


def normal(rng, shape, rank):
    return fastcp.CPModel([rng.normal(size=(size, rank)) for size in shape]).to_tensor()


def bands(size, centres, width):
    return np.exp(-0.5 * ((np.arange(size)[:, None] - centres) / width) ** 2)


def uneven_noise(rng, rank):
    signal = normal(rng, (30, 20, 8), rank)
    noise = rng.normal(size=signal.shape) * np.exp(0.6 * rng.normal(size=(30, 1, 8)))
    return signal + 0.2 * signal.std() * noise, {}


def noisy_channels(rng, rank):
    signal = normal(rng, (30, 20, 8), rank)
    noise = rng.normal(size=signal.shape) * np.exp(0.6 * rng.normal(size=(1, 20, 1)))
    return signal + 0.3 * signal.std() * noise, {}


def spikes(rng, rank):
    Y = normal(rng, shape := (24, 20, 12), rank) + 0.3 * rng.normal(size=shape)
    return Y + 50 * (rng.random(shape) < 0.03) * rng.normal(size=shape), {"loss": "huber"}


def sparse_counts(rng, rank):
    truth = [rng.gamma(0.2, 1, (size, rank)) for size in (30, 30, 15)]
    rates = fastcp.CPModel([factor / factor.sum(axis=0) for factor in truth]).to_tensor()
    return rng.poisson(0.1 * rates / rates.mean()), {"loss": "poisson"}


def drifting_spectra(rng, rank):
    """Bands that overlap by half of their height or more, and shift by 5 to 10% of their width."""
    gap = rng.uniform(5, 10)
    drift = rng.uniform(0.2, 0.4)
    excitation = bands(15, np.linspace(4, 11, rank), 2.5)
    samples = []
    for amounts in rng.lognormal(0, 0.6, (rng.integers(20, 50), rank)):
        centres = 10 + gap * np.arange(rank) + drift * rng.normal(size=rank)
        samples.append((bands(10 + 10 * rank, centres, 4) * amounts) @ excitation.T)
    Y = np.array(samples)
    return Y + 0.01 * rng.normal(size=Y.shape), {"nonneg": True}


def minor_components(rng, rank):
    """The last two components hold about 1% each, and twelve samples have a signal of their own."""
    squares = np.append([80, 10, 7][: rank - 2], [1.5, rng.uniform(0.6, 1.2)])
    factors = [rng.normal(size=(size, rank)) for size in (120, 30, 20)]
    factors = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    Y = fastcp.CPModel(np.sqrt(squares), factors).to_tensor()
    for sample, square in enumerate(rng.uniform(0.1, 0.4) * 0.7 ** np.arange(12)):
        own = np.outer(rng.normal(size=30), rng.normal(size=20))
        Y[sample] += np.sqrt(square) * own / np.linalg.norm(own)
    return Y + 0.003 * rng.normal(size=Y.shape), {}


# Each family, with the ranks that are planted in turn.
FAMILIES = {
    drifting_spectra: (2, 3, 4),
    minor_components: (3, 4, 5),
    uneven_noise: (1, 2, 3, 4),
    noisy_channels: (1, 2, 3, 4),
    spikes: (1, 2, 3, 4),
    sparse_counts: (1, 2, 3, 4),
}


def rank_row(name, cases, beyond):
    """The table's row for cases of data, options and the right rank."""
    outcomes = []
    scan_seconds = 0.0
    fit_seconds = 0.0
    for Y, options, rank in cases:
        ranks = range(1, rank + beyond + 1)
        start = time.process_time()
        report = fastcp.select_rank(Y, ranks, **options)
        middle = time.process_time()
        for each in ranks:
            fastcp.cp(Y, each, **options)
        scan_seconds += middle - start
        fit_seconds += time.process_time() - middle
        is_decided = not report.reason.startswith("The data cannot decide")
        is_plausible = rank in report.plausible
        outcomes.append((is_decided, report.best == rank, is_plausible, len(report.plausible)))
    *counts, n_plausible = np.sum(outcomes, axis=0)
    mean_plausible = f"{n_plausible / len(outcomes):.1f}"
    return name, len(outcomes), *counts, mean_plausible, f"{scan_seconds / fit_seconds:.1f}×"


def studies():
    for path in sorted(Path(os.environ["FASTCP_DATA"], "ranks").glob("*.npz")):
        study = np.load(path)
        yield study["tensor"], {"nonneg": bool(study["nonneg"])}, int(study["accepted_rank"])


def planted(family, seeds):
    ranks = FAMILIES[family]
    for seed in range(seeds):
        rank = ranks[seed % len(ranks)]
        yield *family(np.random.default_rng(100 + seed), rank), rank


def rank_rows(seeds):
    if "FASTCP_DATA" in os.environ:
        yield rank_row("published studies", studies(), beyond=2)
    for family in FAMILIES:
        name = family.__name__.replace("_", " ")
        yield rank_row(f"simulated: {name}", planted(family, seeds), beyond=3)


# The standard deviation of the noise in each entry, from the signal.
NOISES = {
    "even": lambda signal: np.full(signal.shape, 0.01 * np.median(signal)),
    "shot": lambda signal: 0.03 * np.sqrt(signal * np.median(signal)),
    "proportional": lambda signal: 0.03 * signal,
    "even and proportional": lambda signal: np.hypot(0.03 * signal, 0.03 * np.median(signal)),
}


def noisy_spectra(rng, noise, span):
    """Forty maps whose strengths differ by the factor `span`, and the deviation of their noise."""
    strengths = rng.permutation(np.geomspace(1, span, 40))
    amounts = strengths[:, None] * rng.lognormal(0, 0.4, (40, 3))
    loadings = [bands(30, [8, 15, 22], 4), bands(15, [4, 7, 11], 2.5)]
    signal = fastcp.CPModel([amounts, *loadings]).to_tensor()
    deviations = noise(signal)
    return signal + deviations * rng.normal(size=signal.shape), deviations


def spoil(rng, Y, deviations):
    """Add a foreign peak of twice its noise to a weak, a middling and a strong sample."""
    spoilt = np.argsort(np.linalg.norm(Y, axis=(1, 2)))[[2, 20, 37]]
    for sample in spoilt:
        peak = bands(30, rng.uniform(0, 30), 1.5) @ bands(15, rng.uniform(0, 15), 1.0).T
        Y[sample] += 2 * np.linalg.norm(deviations[sample]) * peak / np.linalg.norm(peak)
    return spoilt


def outlier_rows(seeds):
    find = partial(fastcp.find_outliers, rank=3, nonneg=True)
    for name, noise in NOISES.items():
        for span in (1, 1000):
            n_false = 0
            n_found = np.zeros(3)
            for seed in range(seeds):
                rng = np.random.default_rng(100 + seed)
                Y, deviations = noisy_spectra(rng, noise, span)
                n_false += len(find(Y).indices)
                spoilt = spoil(rng, Y, deviations)
                n_found += np.isin(spoilt, find(Y).indices)
            found = (f"{count / seeds:.0%}" for count in n_found)
            yield name, f"{span:,}×", f"{n_false / (40 * seeds):.1%}", *found


if __name__ == "__main__":
    arguments = command_line(__doc__, seeds=20)
    # Fits above the right rank are expected to be degenerate.
    for category in (fastcp.ConvergenceWarning, fastcp.DataWarning, fastcp.DegeneracyWarning):
        warnings.simplefilter("ignore", category)
    header = ["data", "cases", "validated", "`best` is right", "the right rank is plausible"]
    header += ["mean number of plausible ranks", "time / one `cp` at each rank"]
    table("advice", header, rank_rows(arguments.seeds), arguments.write)
    header = ["noise", "range of strengths", "clean samples flagged"]
    header += [f"{strength} spoilt sample found" for strength in ("weak", "middling", "strong")]
    table("outliers", header, outlier_rows(arguments.seeds), arguments.write)
