"""The other solvers and missing data at 60⁴ and rank 10, against TensorLy."""

import numpy as np
from contestants import fastcp_als, tensorly_start
from harness import (
    add_noise,
    best_times,
    command_line,
    duration,
    iteration_times,
    random_problem,
    table,
    timed,
    times,
)
from tensorly.decomposition import non_negative_parafac, non_negative_parafac_hals, parafac

import fastcp

SHAPE, RANK = (60,) * 4, 10


def iteration_rows(rounds):
    Y, start = random_problem(SHAPE, RANK)

    def ours(solver, **options):
        return lambda count: solver(Y, RANK, init=start, tol=0, max_iter=count, **options)

    def theirs(solver):
        return lambda count: solver(Y, RANK, init=tensorly_start(start), tol=0, n_iter_max=count)

    pairs = {
        "`cp_ntf`": (ours(fastcp.cp_ntf), theirs(non_negative_parafac)),
        "`cp_als(nonneg=True)`": (
            ours(fastcp.cp_als, nonneg=True),
            theirs(non_negative_parafac_hals),
        ),
    }
    runs = {(name, side): run for name, pair in pairs.items() for side, run in enumerate(pair)}
    took = iteration_times(runs | {"plain": fastcp_als(Y, start)}, rounds)
    for name in pairs:
        own, peer = took[name, 0], took[name, 1]
        yield name, duration(own), f"{own / took['plain']:.2f}", duration(peer), times(peer / own)


def gradient_rows(rounds):
    Y, factors = random_problem(SHAPE, RANK)
    tasks = {
        task: lambda task=task: task(Y, factors) for task in (fastcp.mttkrp_all, fastcp.cp_gradient)
    }
    products, gradient = best_times(tasks, 4 * rounds, repeats=5).values()
    yield duration(products), duration(gradient), f"{gradient / products:.2f}"


def missing_rows():
    rng = np.random.default_rng(0)
    clean = fastcp.CPModel([rng.standard_normal((size, RANK)) for size in SHAPE]).to_tensor()
    Y = add_noise(clean, 0.01, rng)
    for share in (0.1, 0.9):
        mask = rng.random(SHAPE) >= share
        hidden = Y * mask
        options = {"tol": 1e-8, "n_iter_max": 300, "random_state": 0, "return_errors": True}
        peer, (model, errors) = timed(lambda: parafac(hidden, RANK, mask=mask, **options))  # noqa: B023
        goal = np.linalg.norm((fastcp.CPModel(model).to_tensor() - Y) * mask) / np.linalg.norm(
            hidden
        )

        def ours(hidden=hidden, mask=mask, goal=goal):
            return fastcp.cp_als(
                hidden, RANK, mask=mask, callback=lambda now: now.rel_error <= goal * 1.0001
            )

        own, fit = min((timed(ours) for _ in range(3)), key=lambda pair: pair[0])
        yield (
            f"{share:.0%}", f"{goal:.6f}", f"{duration(peer)}, {len(errors)} sweeps",
            f"{fit.rel_error:.6f}", f"{duration(own)}, {fit.n_iter} sweeps", times(peer / own),
        )  # fmt: skip


if __name__ == "__main__":
    arguments = command_line(__doc__, rounds=3)
    header = ["solver", "iteration", "in plain sweeps", "TensorLy", "speed-up"]
    table("nonneg", header, iteration_rows(arguments.rounds), arguments.write)
    header = ["`mttkrp_all`", "`cp_gradient`", "ratio"]
    table("gradient", header, gradient_rows(arguments.rounds), arguments.write)
    header = ["missing", "TensorLy's error", "time", "fastcp's error", "time", "speed-up"]
    table("missing", header, missing_rows(), arguments.write)
