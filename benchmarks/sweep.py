"""Time per sweep of plain ALS: Algorithm 1, TensorLy, pyttb, GenTen, and fastcp on each kernel."""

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
)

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
    arguments = command_line(__doc__, rounds=3)
    header = ["tensor", "rank", "Algorithm 1", "TensorLy", "pyttb", "GenTen"]
    header += ["blas", "compiled", "auto", "speed-up, blas", "speed-up, auto"]
    table("sweep", header, sweep_rows(arguments.rounds), arguments.write)
    table("memory", ["tensor", "Y", "peak beyond Y", "share of Y"], memory_rows(), arguments.write)
