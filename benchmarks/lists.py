"""Sparse tensors: a sweep of ALS, Poisson fits, growth with the list, and completion.

In the Poisson fits, at rank 10, pyttb's `cp_apr` has one start and is stopped after a minute. The
goal is the lower of its objective and the one recorded in POISSON. "Reached after" is the median
time that `cp` takes to that goal with three seeds.

Growth with the list, at shape 20000×10000×5000 and rank 10, with a tenth of each mode's indices
holding nearly half of the entries. The heap covers the `SparseTensor` and a `cp_als` from its
default start, and is compared with the list as 64-bit numbers.

The error of completion is on the hidden entries that are not zero, for which the Bayesian CP of X.
Chen's transdim has 37.7.
"""

import contextlib
import io
import logging
import tempfile
import time
from pathlib import Path

import datasets
import numpy as np
import pyttb
from contestants import fastcp_als, genten_seconds
from harness import (
    command_line,
    duration,
    iteration_times,
    peak_heap,
    shape_name,
    table,
    timed,
    times,
)

import fastcp

# The objectives that pyttb's cp_apr reached in about a minute, on another machine.
POISSON = {"Enron": 59_258, "Uber": -14_579_356}


def generated(shape, count, skew=1):
    rng = np.random.default_rng(0)
    indices = np.empty((count, len(shape)), np.int64)
    for mode, size in enumerate(shape):
        indices[:, mode] = rng.permutation(size)[(size * rng.random(count) ** skew).astype(int)]
    return indices, 1.0 + rng.poisson(2, count), shape


def as_pyttb(S):
    return pyttb.sptensor(S.indices.astype(int), S.values[:, None].copy(), S.shape)


def sweep_rows(rank=10):
    tensors = {name: datasets.load(name, sparse=True) for name in datasets.available(POISSON)}
    tensors["generated"] = fastcp.SparseTensor(*generated((50_000, 50_000, 10), 10**5))
    for name, S in tensors.items():
        start = [np.random.default_rng(0).random((size, rank)) for size in S.shape]
        theirs, init = as_pyttb(S), pyttb.ktensor([np.asfortranarray(x) for x in start])
        runs = {kernel: fastcp_als(S, start, kernel) for kernel in ("blas", "auto")}
        runs["pyttb"] = lambda sweeps, theirs=theirs, init=init: pyttb.cp_als(
            theirs, rank, stoptol=0, maxiters=sweeps, init=init, printitn=0
        )
        took = iteration_times(runs)
        with tempfile.TemporaryDirectory() as folder:
            np.savez(
                path := Path(folder, "Y.npz"), indices=S.indices, values=S.values, shape=S.shape
            )
            genten = genten_seconds("genten_sparse.py", path, rank)
        cells = map(duration, (took["pyttb"], genten, took["blas"], took["auto"]))
        ratio = times(genten / took["auto"]) if genten else ""
        yield name, shape_name(S.shape), f"{len(S.values):,}", *cells, ratio


def rank_rows(ranks=(10, 32)):
    tensors = {name: datasets.load(name, sparse=True) for name in datasets.available(POISSON)}
    tensors["generated"] = fastcp.SparseTensor(*generated((20_000, 10_000, 30_000), 3 * 10**6, 3))
    for name, S in tensors.items():
        rng = np.random.default_rng(0)
        starts = {rank: [rng.random((size, rank)) for size in S.shape] for rank in ranks}
        took = iteration_times({rank: fastcp_als(S, start) for rank, start in starts.items()})
        yield name, shape_name(S.shape), f"{len(S.values):,}", *map(duration, took.values())


def time_to_reach(S, goal, seed):
    start, reached = time.perf_counter(), []

    def watch(state):
        if state.objective <= goal:
            reached.append(time.perf_counter() - start)
        return bool(reached)

    fastcp.cp(S, 10, loss="poisson", rng=seed, callback=watch)
    return min(reached, default=np.inf)


def poisson_rows():
    for name in datasets.available(POISSON):
        S = datasets.load(name, sparse=True)
        np.random.seed(0)  # noqa: NPY002 - pyttb draws its start from the global state
        with contextlib.redirect_stdout(io.StringIO()):
            took, (model, *_) = timed(
                lambda S=S: pyttb.cp_apr(as_pyttb(S), 10, stoptime=60, printitn=0)
            )
        factors = [model.factor_matrices[0] * model.weights, *model.factor_matrices[1:]]
        reached = fastcp.cp_gradient(S, factors, loss="poisson")[0]
        goal = min(reached, POISSON[name])
        ours = np.median([time_to_reach(S, goal, seed) for seed in range(3)])
        whole, fit = timed(lambda S=S: fastcp.cp(S, 10, loss="poisson"))
        cells = f"{duration(took)}, {reached:,.0f}", f"{duration(whole)}, {fit.objective:,.0f}"
        yield name, *cells, f"{goal:,.0f}", duration(ours), times(took / ours)


def growth_rows():
    for count in (10**6, 10**7):
        listed = generated((20_000, 10_000, 5_000), count, skew=3)
        setup, S = timed(lambda listed=listed: fastcp.SparseTensor(*listed))
        start = [np.random.default_rng(0).random((size, 10)) for size in S.shape]
        sweep = iteration_times({"": fastcp_als(S, start)})[""]
        del S
        peak, _ = peak_heap(lambda x=listed: fastcp.cp_als(fastcp.SparseTensor(*x), 10, max_iter=3))
        ratio = peak / (listed[0].nbytes + listed[1].nbytes)
        yield f"{count:,}", duration(setup), duration(sweep), f"{peak / 1e6:.0f} MB", f"{ratio:.2f}"


def other_rows():
    S = fastcp.SparseTensor(*generated((10**5,) * 4, 10**5, skew=3))
    took, (peak, _) = timed(lambda: peak_heap(lambda: fastcp.cp(S, 10)))
    yield (
        "(10⁵)⁴ with 10⁵ non-zeros, rank 10",
        duration(took),
        f"a peak heap of {peak / 1e6:.0f} MB",
    )
    for name in datasets.available(["Hangzhou"]):
        Y = datasets.load(name)
        hidden = np.random.default_rng(0).random(Y.shape) < 0.4
        # As in the published figure, a count of zero is neither fitted nor scored.
        seen, asked = (np.argwhere(flags & (Y > 0)) for flags in (~hidden, hidden))
        S = fastcp.SparseTensor(seen, Y[tuple(seen.T)], Y.shape, unlisted="missing")
        for options in ({}, {"loss": "poisson"}):
            took, fit = timed(lambda S=S, options=options: fastcp.cp(S, 30, **options))
            error = np.mean((fit.predict(asked) - Y[tuple(asked.T)]) ** 2) ** 0.5
            given = "".join(f', `{key}="{value}"`' for key, value in options.items())
            yield f"Hangzhou, 40% hidden, rank 30{given}", duration(took), f"RMSE {error:.1f}"


if __name__ == "__main__":
    arguments = command_line(__doc__, only="")
    logging.disable(logging.WARNING)
    sweeps = [
        "tensor",
        "shape",
        "non-zeros",
        "pyttb",
        "GenTen",
        "fastcp without the kernel",
        "fastcp",
        "speed-up on GenTen",
    ]
    for name, header, rows in [
        ("sparse-sweep", sweeps, sweep_rows),
        ("sparse-ranks", ["tensor", "shape", "non-zeros", "rank 10", "rank 32"], rank_rows),
        (
            "sparse-poisson",
            ["tensor", "`cp_apr`", "`cp`", "goal", "reached after", "sooner"],
            poisson_rows,
        ),
        (
            "sparse-growth",
            ["entries", "sorting", "sweep", "peak heap", "over the list"],
            growth_rows,
        ),
        ("sparse-other", ["fit by `cp`", "time", "result"], other_rows),
    ]:
        if arguments.only in name:
            table(name, header, rows(), arguments.write)
