"""The gradient of a loss, and the time to reach the objective of pyttb's and GenTen's fits.

The Poisson loss and its gradient, as the best of 20 runs. pyttb has whichever of one or two threads
is faster for it. GenTen's time is that of the first evaluation in its `gcp_opt`.
"""

import logging
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import datasets
import numpy as np
import pyttb
from harness import best_times, command_line, duration, peak_heap, table, timed, times, with_kernel
from pyttb.gcp.fg import evaluate
from pyttb.gcp.fg_setup import setup
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from threadpoolctl import threadpool_limits

import fastcp

# Each loss in pyttb, and in GenTen if that has it.
THEIRS = {
    "poisson": (Objectives.POISSON, "poisson"),
    "bernoulli_odds": (Objectives.BERNOULLI_ODDS, "bernoulli"),
    "bernoulli_logit": (Objectives.BERNOULLI_LOGIT, None),
}
PROBLEMS = [
    ("Hangzhou", "poisson", 10),
    ("kinship", "bernoulli_odds", 10),
    ("kinship", "bernoulli_logit", 10),
    ("Oslo bikes", "poisson", 4),
]


def on_threads(count, task):
    with threadpool_limits(count):
        return task()


def genten(Y, rank, loss, seed):
    """The time and the factors, or None."""
    if find_spec("pygenten") is None or THEIRS[loss][1] is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "Y.npy"), Path(folder, "model.npz")
        np.save(data, Y)
        arguments = data, rank, THEIRS[loss][1], seed, out
        command = [sys.executable, Path(__file__).with_name("genten_gcp.py"), *map(str, arguments)]
        environment = {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads"} | dict(os.environ)
        subprocess.run(command, env=environment, capture_output=True, check=True)
        with np.load(out) as saved:
            factors = [saved[f"arr_{mode}"] for mode in range(Y.ndim)]
            return saved["took"], [factors[0] * saved["weights"], *factors[1:]]


def gradient_rows():
    for shape, rank in [((200,) * 3, 10), ((40, 45, 50, 55), 5)]:
        rng = np.random.default_rng(0)
        factors = [rng.random((size, rank)) for size in shape]
        Y = rng.poisson(fastcp.CPModel(factors).to_tensor()).astype(float)
        tensor = pyttb.tensor(np.asfortranarray(Y), copy=False)
        model = pyttb.ktensor([np.asfortranarray(factor) for factor in factors])
        handles = setup(Objectives.POISSON, tensor)[:2]

        def theirs(model=model, tensor=tensor, handles=handles):
            return evaluate(model, tensor, None, *handles)

        def ours(Y=Y, factors=factors):
            return fastcp.cp_gradient(Y, factors, loss="poisson")

        tasks = {
            "one": lambda: on_threads(1, theirs),
            "all": theirs,
            "blas": with_kernel("blas", ours),
            "auto": ours,
            "plain": lambda Y=Y, factors=factors: fastcp.mttkrp_all(Y, factors),
        }
        took = best_times(tasks, rounds=5, repeats=4)
        peer, other = min(took["one"], took["all"]), genten(Y, rank, "poisson", -1)
        yield (
            "×".join(map(str, shape)),
            rank,
            *map(duration, (peer, other and other[0], took["blas"], took["auto"])),
            times(peer / took["auto"]),
            f"{took['auto'] / took['plain']:.2f}",
            f"{peak_heap(ours)[0] / Y.nbytes:.0%}",
        )


def pyttb_fit(tensor, rank, loss, seed, iterations=1000):
    np.random.seed(seed)  # noqa: NPY002 - pyttb draws its start from the global state
    model = pyttb.gcp_opt(tensor, rank, THEIRS[loss][0], LBFGSB(maxiter=iterations), printitn=0)[0]
    return [model.factor_matrices[0] * model.weights, *model.factor_matrices[1:]]


def our_times(Y, rank, loss, seed, goal):
    """The time until the objective is at the goal, that of the whole fit, and its objective."""
    start, reached = time.perf_counter(), []

    def watch(state):
        if state.objective <= goal:
            reached.append(time.perf_counter() - start)
        return bool(reached)

    fastcp.cp(Y, rank, loss=loss, rng=seed, callback=watch)
    took, fit = timed(lambda: fastcp.cp(Y, rank, loss=loss, rng=seed))
    return min(reached, default=np.inf), took, fit.objective


def fit_rows(seeds):
    for name, loss, rank in (p for p in PROBLEMS if datasets.available(p[:1])):
        Y = datasets.load(name).astype(float)
        tensor = pyttb.tensor(np.asfortranarray(Y))

        def fit(threads, seed, iterations=1000, problem=(tensor, rank, loss)):
            return timed(lambda: on_threads(threads, lambda: pyttb_fit(*problem, seed, iterations)))

        threads = min((1, None), key=lambda count: fit(count, 0, 15)[0])
        peers = []
        for runs in (
            [fit(threads, seed) for seed in range(seeds)],
            [genten(Y, rank, loss, seed) for seed in range(seeds)],
        ):
            ends = [(fastcp.cp_gradient(Y, r[1], loss=loss)[0], float(r[0])) for r in runs if r]
            peers.append(sorted(ends)[len(ends) // 2] if ends else None)
        goal, their_time = min(filter(None, peers))
        # Two runs that end in one minimum differ in their last digits.
        goal += 1e-7 * abs(goal)
        ours = np.median([our_times(Y, rank, loss, seed, goal) for seed in range(seeds)], axis=0)
        peer_times = (duration(peer[1]) if peer else "no such loss" for peer in peers)
        sooner = times(their_time / ours[0]) if ours[0] < np.inf else "not reached"
        yield (
            name,
            loss,
            rank,
            *peer_times,
            duration(ours[1]),
            sooner,
            f"{goal:,.0f}",
            f"{ours[2]:,.0f}",
        )


if __name__ == "__main__":
    arguments = command_line(__doc__, seeds=3)
    logging.disable(logging.WARNING)
    header = ["tensor", "rank", "pyttb", "GenTen", "blas", "auto", "speed-up on pyttb"]
    header += ["over `mttkrp_all`", "extra memory, share of Y"]
    table("loss-gradient", header, gradient_rows(), arguments.write)
    if arguments.seeds:
        header = ["tensor", "loss", "rank", "pyttb", "GenTen", "`cp`"]
        header += ["speed-up to the same objective", "the better peer's objective", "our objective"]
        table("loss-fits", header, fit_rows(arguments.seeds), arguments.write)
