"""`cp` against TensorLy, both with no options, where a low error is not enough: in heavy noise,
and on the convolution kernels of a trained network at high ranks."""

import os
from pathlib import Path

import numpy as np
from defaults import model_size, shortest, tensorly_fit, tensorly_run, true_error
from harness import command_line, duration, shape_name, table, times

import fastcp

NOISY_SHAPES = ((100, 100, 100), (30, 30, 30, 30), (60, 80, 120), (20, 25, 30, 40), (80, 80, 80))
KERNEL_RANKS = {"conv64": (21, 64, 128), "conv128": (43, 200), "conv256": (85, 400)}


def noisy_problem(seed):
    """Three to six Gaussian components under noise 5 to 15 times their size, and the truth.

    Every other run of shapes has 1% of its entries missing.
    """
    rng = np.random.default_rng(seed)
    run, place = divmod(seed, len(NOISY_SHAPES))
    rank = int(rng.integers(3, 7))
    truth = fastcp.CPModel([rng.normal(size=(size, rank)) for size in NOISY_SHAPES[place]])
    Y = truth.to_tensor()
    Y += rng.uniform(5, 15) * Y.std() * rng.standard_normal(Y.shape)
    if run % 2:
        Y[rng.random(Y.shape) < 0.01] = np.nan
    return Y, truth


def noise_rows(seeds):
    matches = []
    for Y, truth in map(noisy_problem, seeds):
        models = fastcp.cp(Y, truth.rank), tensorly_fit(Y, truth.rank, False)
        matches.append([fastcp.factor_match_score(model, truth) for model in models])
    ours, theirs = np.transpose(matches)
    counts = np.count_nonzero(ours < theirs - 0.01), np.count_nonzero(ours > theirs + 0.01)
    yield len(matches), f"{ours.mean():.3f}", f"{theirs.mean():.3f}", *counts


def kernels():
    """Each kernel with norm 1, as it is and with its last two modes merged, at each rank."""
    arrays = np.load(Path(os.environ["FASTCP_DATA"], "resnet18.npz"))
    for name, ranks in KERNEL_RANKS.items():
        Y = arrays[name] / np.linalg.norm(arrays[name])
        for rank in ranks:
            yield Y, rank
            yield Y.reshape(*Y.shape[:2], -1), rank


def falling_ridge(Y, rank):
    """A recipe by hand: three chained fits of 70 sweeps, for a tensor of norm 1."""
    fit = "auto"
    for ridge in (1e-3, 3e-4, 1e-4):
        fit = fastcp.cp_als(Y, rank, init=fit, ridge=ridge, max_iter=70)
    return fit


def kernel_rows():
    gains = []
    for Y, rank in kernels():
        theirs, model = tensorly_run(Y, rank, False)
        ours, fit = shortest(lambda Y=Y, rank=rank: fastcp.cp(Y, rank))
        gains.append(theirs / ours)
        yield (
            shape_name(Y.shape),
            rank,
            duration(theirs),
            duration(ours),
            times(gains[-1]),
            f"{true_error(Y, model):.3f}",
            f"{fit.rel_error:.3f}",
            f"{model_size(Y, model):.1f}",
            f"{model_size(Y, fit):.1f}",
            f"{fit.rel_error / falling_ridge(Y, rank).rel_error - 1:+.2%}",
        )
    yield "geometric mean", "", "", "", f"**{times(np.exp(np.log(gains).mean()))}**", *[""] * 5


if __name__ == "__main__":
    arguments = command_line(__doc__, noise=1, kernels=1, seed=1000)
    if arguments.noise:
        header = ["tensors", "our mean match", "TensorLy's", "`cp` is worse", "`cp` is better"]
        seeds = range(arguments.seed, arguments.seed + 40)
        table("noise", header, noise_rows(seeds), arguments.write)
    if arguments.kernels and "FASTCP_DATA" in os.environ:
        header = ["layer", "rank", "TensorLy", "`cp`", "speed-up", "TensorLy's error", "our error"]
        header += ["TensorLy's size", "our size", "our error against `falling_ridge`"]
        table("high-ranks", header, kernel_rows(), arguments.write)
