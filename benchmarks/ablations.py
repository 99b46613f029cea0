"""What each mechanism of `cp` gains: it is switched off, and the jobs that it serves run again.

A mechanism is worth keeping if its loss costs more than another seed does. Times are CPU time,
and each job runs with and without the mechanism in turn. A job is worse if its error, or its
deviance under another loss, is over 0.1% higher. In noise the measure is the match with the truth,
which must be 0.01 lower.
"""

import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import datasets
import defaults
import numpy as np
import slices
import usable
from harness import collinear_problem, command_line, table

import fastcp
from fastcp._fit.tuning import Tuning, tuned


def error_of(Y, rank, seed, **options):
    fit = fastcp.cp(Y, rank, rng=seed, **options)
    return fit.rel_error, fit.converged


def root_deviance(Y, rank, seed, **options):
    fit = fastcp.cp(Y, rank, rng=seed, **options)
    return np.sqrt(1 - fit.explained_deviance), fit.converged


def mismatch(Y, truth, seed):
    """It rises by 0.1% when the match falls by 0.01."""
    fit = fastcp.cp(Y, truth.rank, rng=seed)
    return np.exp(-fastcp.factor_match_score(fit, truth) / 10), fit.converged


def parafac2_error(data, rank, seed):
    fit = fastcp.parafac2(data, rank, rng=seed)
    return fit.rel_error, fit.converged


def minor_component(seed):
    """Three overlapping spectra with little noise, of which one has a thousandth of the size."""
    rng = np.random.default_rng(seed)
    factors = [(rng.random((25, 3)) + 0.05) * [1, 0.5, 0.001]]
    for size in (30, 15):
        distances = np.linspace(0, 1, size)[:, None] - rng.permutation([0.3, 0.5, 0.7])
        factors.append(np.exp(-0.5 * (distances / 0.15) ** 2))
    return fastcp.CPModel(factors).to_tensor() + 1e-5 * rng.normal(size=(25, 30, 15))


@cache
def jobs_of(group):
    """Functions from a seed to a measure of misfit, and whether the fit converged."""
    if group == "noise":
        return [partial(mismatch, *usable.noisy_problem(seed)) for seed in range(20)]
    if group == "kernels":
        return [partial(error_of, Y, rank) for Y, rank in usable.kernels() if len(Y) < 256]
    if group == "collinear":
        rng = np.random.default_rng(0)
        problems = [(collinear_problem((40,) * 3, r, 0.9, rng)[0], r) for r in range(24, 36, 2)]
        # From random starts, sweeps pass through swamps.
        return [partial(error_of, Y, rank, init="random") for Y, rank in problems]
    if group == "minor":
        return [partial(error_of, minor_component(seed), 3, loss="huber") for seed in range(6)]
    if group == "counts":
        lists = [(datasets.load("Enron", sparse=True), rank, "poisson") for rank in (6, 8, 10, 14)]
        links = [(datasets.load("kinship"), rank, "bernoulli_odds") for rank in (6, 10)]
        return [partial(root_deviance, Y, rank, loss=loss) for Y, rank, loss in lists + links]
    if group == "slices":
        return [partial(parafac2_error, slices.public("goldenrod"), rank) for rank in range(2, 7)]
    real = [job for job in defaults.jobs() if job.rank <= 12 and job.name != "Indian Pines"]
    if group == "holes":
        real = [job for job in real if np.isnan(job.tensor()).any()]
    if group == "free":
        real = [job for job in real if not job.nonneg]
    return [partial(error_of, job.tensor(), job.rank, nonneg=job.nonneg) for job in real]


class Ablation(NamedTuple):
    mechanism: str
    group: str
    # Makes the context in which the mechanism is off. None changes only the seed.
    switch_off: Callable | None = None


def without(mechanism, group, **changes):
    return Ablation(mechanism, group, partial(tuned, **changes))


def patched(mechanism, group, target, result):
    """For a mechanism that lies outside `Tuning`: the function that offers it declines."""
    return Ablation(mechanism, group, partial(mock.patch, target, lambda *_, **__: result))


ABLATIONS = [
    Ablation("nothing, but another seed", "real"),
    without("compression", "real", max_uncompressed_size=np.inf, keeps_absent_fibres=False),
    patched("compiled sweeps", "real", "fastcp._gradients.dense_data.DenseData.small_sweeps", None),
    Ablation(
        "Woodbury's preconditioner",
        "real",
        partial(mock.patch, "fastcp._steps.gauss_newton._MAX_SIDE", 0),
    ),
    without("variations of the best start", "real", variation_rounds=0),
    without("starts after the first batch", "real", starts_per_component=0),
    without("dropping starts that fall behind", "real", patience=10**9),
    Ablation("nothing, but another seed", "free"),
    without("the short search while components cancel", "free", cancelling_budget=1.0),
    without("the sound runner-up", "free", keeps_sound_runner_up=False),
    without("a new search under the ridge", "free", repeats_search=False),
    Ablation("nothing, but another seed", "holes"),
    without("imputing holes for the core", "holes", max_imputed_share=0.0),
    without("keeping absent fibres in the core", "holes", keeps_absent_fibres=False),
    Ablation("nothing, but another seed", "noise"),
    without("subspaces from the whole unfoldings", "noise", weak_direction_steps=0),
    Ablation("nothing, but another seed", "kernels"),
    without("the falling ridge", "kernels", first_shrinkage=Tuning.last_shrinkage),
    Ablation("nothing, but another seed", "collinear"),
    without("dropping the ridge after a swamp", "collinear", settled_growth=0.0),
    Ablation("nothing, but another seed", "minor"),
    patched("Huber's unclipped start", "minor", "fastcp._fit.loss_space._unclipped_start", []),
    Ablation("nothing, but another seed", "counts"),
    without("pruning", "counts", pruning_rounds=0),
    Ablation("nothing, but another seed", "slices"),
    patched("Gauss-Newton steps", "slices", "fastcp._parafac2.search._suits_gauss_newton", False),
]


def measured(job, seed, context):
    with context:
        start = time.process_time()
        misfit, converged = job(seed)
        return time.process_time() - start, misfit, converged


def row(ablation):
    ratios = []
    n_unconverged = 0
    for job in jobs_of(ablation.group):
        usual = measured(job, 0, nullcontext())
        if ablation.switch_off is None:
            other = measured(job, 1, nullcontext())
        else:
            other = measured(job, 0, ablation.switch_off())
        ratios.append(np.divide(other[:2], usual[:2]))
        n_unconverged += usual[2] and not other[2]
    times, misfits = np.transpose(ratios)
    return (
        ablation.mechanism,
        f"{len(ratios)} {ablation.group}",
        f"{np.exp(np.log(times).mean()):.2f}×",
        np.count_nonzero(misfits > 1.001),
        np.count_nonzero(misfits < 1 / 1.001),
        f"{max(misfits.max() - 1, 0):.1%}",
        n_unconverged,
    )


if __name__ == "__main__":
    arguments = command_line(__doc__, groups="")
    chosen = [
        x for x in ABLATIONS if not arguments.groups or x.group in arguments.groups.split(",")
    ]
    header = [
        "switched off",
        "jobs",
        "time",
        "worse",
        "better",
        "worst rise",
        "no longer converged",
    ]
    table("ablations", header, map(row, chosen), arguments.write)
