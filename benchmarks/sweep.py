"""Time per sweep of plain ALS: Algorithm 1, TensorLy, pyttb, GenTen, and fastcp on each kernel.

At high ranks the contestant is a loop of NumPy and SciPy's Cholesky factorisation, which tracks no
error. All run on one thread there, since SciPy's BLAS and NumPy's would compete for the cores.
"""

import numpy as np
from contestants import direct_als, fastcp_als, genten_sweep_time, pyttb_als, tensorly_als
from harness import (
    command_line,
    duration,
    iteration_times,
    peak_heap,
    random_problem,
    shape_name,
    table,
    times,
    with_kernel,
)
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

import fastcp

# Shape and rank.
CASES = [
    ((5, 201, 61), 3),
    ((300,) * 3, 10),
    ((300,) * 3, 50),
    ((60,) * 4, 10),
    ((30,) * 5, 10),
    ((20,) * 6, 10),
    ((10,) * 7, 10),
]
MEMORY_SHAPES = [(35,) * 5, (20, 100_000, 20), (300,) * 3]
HIGH_RANKS = [((9, 64, 64), 100), ((9, 128, 128), 200), ((9, 256, 256), 400)]
RIDGE_CASES = [((5, 201, 61), 3), ((100,) * 3, 10), ((9, 128, 128), 200)]


def sweep_rows(rounds):
    for shape, rank in CASES:
        Y, start = random_problem(shape, rank)
        runs = {
            "direct": direct_als(Y, start),
            "tensorly": tensorly_als(Y, start),
            "pyttb": pyttb_als(Y, start),
        } | {kernel: fastcp_als(Y, start, kernel) for kernel in ("blas", "compiled", "auto")}
        # A small tensor has time for more rounds, and shorter ones.
        took = iteration_times(runs, *((rounds, 0.4) if Y.size > 10**6 else (7 * rounds, 0.1)))
        peer = np.minimum(took["tensorly"], took["pyttb"])
        ratios = times(peer / took["blas"]), f"**{times(peer / took['auto'])}**"
        seconds = [*took.values()]
        seconds.insert(3, genten_sweep_time(shape, rank))
        yield shape_name(shape), rank, *map(duration, seconds), *ratios


def cholesky_als(Y, start):
    """ALS of order 3 with two products for each sweep, in the precision of the data."""
    rank = start[0].shape[1]
    matrix = Y.reshape(-1, Y.shape[2])

    def run(sweeps):
        A, B, C = start
        grams = [factor.T @ factor for factor in start]

        def update(mode, rhs):
            new = cho_solve(cho_factor(grams[mode - 1] * grams[mode - 2]), rhs.T).T
            grams[mode] = new.T @ new
            return new

        for _ in range(sweeps):
            projection = (matrix @ C).reshape(*Y.shape[:2], rank)
            A = update(0, np.einsum("ijr,jr->ir", projection, B))
            B = update(1, np.einsum("ijr,ir->jr", projection, A))
            C = update(2, matrix.T @ (A[:, None] * B).reshape(-1, rank))

    return run


def high_rank_rows(rounds):
    rng = np.random.default_rng(0)
    for shape, rank in HIGH_RANKS:
        for dtype in (np.float32, np.float64):
            Y = rng.standard_normal(shape, dtype)
            start = [rng.standard_normal((size, rank), dtype) for size in shape]
            runs = {kernel: fastcp_als(Y, start, kernel) for kernel in ("blas", "auto")}
            runs["loop"] = cholesky_als(Y, start)
            with threadpool_limits(1):
                took = iteration_times(runs, rounds, 0.2, pause=0)
            ratios = (f"{took[kernel] / took['loop']:.2f}" for kernel in ("blas", "auto"))
            yield shape_name(shape), rank, dtype.__name__, duration(took["loop"]), *ratios


def ridge_rows(rounds):
    """Extrapolated sweeps, without and with a weak ridge."""
    for shape, rank in RIDGE_CASES:
        Y, start = random_problem(shape, rank)

        def sweeps_under(ridge, Y=Y, start=start, rank=rank):
            options = {"init": start, "ridge": ridge, "tol": 0, "progress": False}
            return lambda sweeps: fastcp.cp_als(Y, rank, max_iter=sweeps, **options)

        runs = {ridge: with_kernel("auto", sweeps_under(ridge)) for ridge in (0, 1e-3)}
        plain, penalised = iteration_times(runs, 3 * rounds, 0.1, pause=0).values()
        yield shape_name(shape), rank, duration(plain), f"{penalised / plain:.2f}"


def memory_rows():
    for shape in MEMORY_SHAPES:
        Y, _ = random_problem(shape, 1)
        peak, _ = peak_heap(lambda Y=Y: fastcp.cp_als(Y, 10, max_iter=10))
        yield (
            shape_name(shape),
            f"{Y.nbytes / 1e6:.0f} MB",
            f"{peak / 1e6:.0f} MB",
            f"{peak / Y.nbytes:.0%}",
        )


if __name__ == "__main__":
    arguments = command_line(__doc__, rounds=3, only="")
    peers = ["tensor", "rank", "Algorithm 1", "TensorLy", "pyttb", "GenTen"]
    peers += ["BLAS", "compiled", "fastcp", "speed-up without the kernel", "speed-up"]
    high = ["tensor", "rank", "type", "NumPy and Cholesky", "blas over that", "auto over that"]
    ridge = ["tensor", "rank", "sweep", "with a ridge, over that"]
    for name, header, rows in [
        ("sweep", peers, sweep_rows(arguments.rounds)),
        ("high-rank-sweep", high, high_rank_rows(arguments.rounds)),
        ("ridge-sweep", ridge, ridge_rows(arguments.rounds)),
        ("memory", ["tensor", "Y", "peak beyond Y", "share of Y"], memory_rows()),
    ]:
        if arguments.only in ("", name):
            table(name, header, rows, arguments.write)
