"""A sweep of plain ALS with holes, over the same sweep without them.

Cells give the range over seven tensors, each the median of three rounds. A percentage is that share
missing at random. The scatter bands are the same in every sample, and "absent fibres" lacks a fifth
of the combinations of the first and last modes.
"""

import time

import datasets
import numpy as np
from harness import command_line, duration, table

import fastcp

SHAPES = [(46,) * 3, (18,) * 4, (100,) * 3, (32,) * 4, (200, 250, 50), (215,) * 3, (56,) * 4]


def scatter(shape, rng):
    """The same bands in every sample, in the last two modes."""
    emission, excitation = np.linspace(290, 550, shape[-2]), np.linspace(240, 450, shape[-1])
    bands = (emission[:, None] < excitation + 15) | (abs(emission[:, None] - 2 * excitation) < 15)
    return np.broadcast_to(~bands, shape)


def absent(shape, rng):
    """A fifth of the combinations of the first and the last mode were never measured."""
    sizes = (shape[0], *[1] * (len(shape) - 2), shape[-1])
    return np.broadcast_to(rng.random(sizes) > 0.2, shape)


def at_random(share):
    return lambda shape, rng: rng.random(shape) >= share


MASKS = {
    "0.01%": at_random(1e-4),
    "1%": at_random(0.01),
    "scatter bands": scatter,
    "absent fibres": absent,
    "5%": at_random(0.05),
    "20%": at_random(0.2),
    "50%": at_random(0.5),
    "90%": at_random(0.9),
}


def sweep_time(Y, start, sweeps):
    """A long run less a short one, so without set-up."""
    options = {"init": start, "accelerate": False, "tol": 0, "progress": False}

    def run(count):
        began = time.perf_counter()
        fastcp.cp_als(Y, start[0].shape[1], max_iter=count, **options)
        return time.perf_counter() - began

    return (run(2 + sweeps) - run(2)) / sweeps


def ratios(complete, masks, rank, kernel, rounds):
    """The time of a complete sweep, and the ratio for each mask: medians of the rounds."""
    rng = np.random.default_rng(0)
    start = [rng.random((size, rank)) for size in complete.shape]
    sweeps = 6 * int(np.clip(3e7 / complete.size, 5, 50))
    tensors = [complete, *(complete.copy(order="K") for _ in masks)]
    for Y, mask in zip(tensors[1:], masks, strict=True):
        Y[~mask] = np.nan
    with fastcp.use_kernel(kernel):
        took = np.median(
            [[sweep_time(Y, start, sweeps) for Y in tensors] for _ in range(rounds)], 0
        )
    return took[0], took[1:] / took[0]


def generated_rows(rounds):
    found = {(kernel, rank): [] for kernel in ("auto", "blas") for rank in (3, 10)}
    for shape in SHAPES:
        rng = np.random.default_rng(0)
        Y, masks = rng.standard_normal(shape), [mask(shape, rng) for mask in MASKS.values()]
        for (kernel, rank), cells in found.items():
            cells.append(ratios(Y, masks, rank, kernel, rounds)[1])
    for key, cells in found.items():
        yield *key, *(f"{min(own):.1f} to {max(own):.1f}" for own in zip(*cells, strict=True))


def real_rows(rounds):
    for name in datasets.available(["kinetic", "Dorrit", "IL-2"]):
        Y = datasets.load(name)
        mask = ~np.isnan(Y)
        for rank in (3, 6, 10):
            cells = [ratios(np.nan_to_num(Y), [mask], rank, k, rounds) for k in ("auto", "blas")]
            figures = (text for t, (r,) in cells for text in (duration(t), f"{r:.1f}"))
            yield name, f"{1 - mask.mean():.1%}", rank, *figures


if __name__ == "__main__":
    arguments = command_line(__doc__, rounds=3)
    header = ["tensor", "missing", "rank", "complete", "ratio", "complete, blas", "ratio, blas"]
    table("holes-real", header, real_rows(arguments.rounds), arguments.write)
    table("holes", ["kernel", "rank", *MASKS], generated_rows(arguments.rounds), arguments.write)
