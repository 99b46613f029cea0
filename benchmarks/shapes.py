"""A sweep of plain ALS over awkward shapes: "auto" against each kernel and the peers.

Times are medians of 11 rounds. "auto" runs the code of one kernel, which the bits of its result
identify. Where that is the better one, the scatter around 1 is the noise of the measurement.
"""

from contextlib import nullcontext

import numpy as np
from contestants import fastcp_als, pyttb_als, tensorly_als
from harness import (
    command_line,
    duration,
    iteration_times,
    random_problem,
    shape_name,
    table,
    times,
)
from threadpoolctl import threadpool_limits

# Shape, rank, order in memory, and a limit on threads.
CASES = [
    ((3, 4, 5), 2, "C", None),
    ((10, 10, 10), 10, "C", None),
    ((4, 4, 4, 4, 4, 4), 3, "C", None),
    ((14, 23, 397), 1, "C", 1),
    ((272, 56), 40, "F", None),
    ((47, 53, 59), 7, "C", None),
    ((64, 12, 10, 60), 4, "F", None),
    ((97, 101, 103), 5, "C", None),
    ((97, 101, 103), 30, "F", 1),
    ((2003, 1999), 10, "C", None),
    ((211, 199, 197), 1, "C", None),
    ((211, 199, 197), 13, "F", None),
    ((211, 199, 197), 13, "C", 1),
    ((211, 199, 197), 100, "C", None),
    ((151, 149, 157), 200, "C", None),
    ((256, 256, 128), 16, "C", None),
    ((15, 40, 7000), 20, "C", None),
    ((15, 40, 7000), 20, "F", 1),
    ((2000, 2000, 2), 5, "C", None),
    ((2000, 2000, 2), 5, "F", None),
    ((20, 20011, 20), 10, "C", None),
    ((200_003, 5, 7), 4, "C", None),
    ((3, 700, 3, 700), 6, "C", None),
    ((13, 11, 17, 19, 23), 8, "F", None),
    ((5,) * 9, 3, "C", None),
]


def measure(shape, rank, order, threads, rounds):
    Y, start = random_problem(shape, rank)
    Y = np.asarray(Y, order=order)
    ours = {kernel: fastcp_als(Y, start, kernel) for kernel in ("blas", "compiled", "auto")}
    peers = {"tensorly": tensorly_als(Y, start), "pyttb": pyttb_als(Y, start)}
    with threadpool_limits(threads) if threads else nullcontext():
        took = iteration_times(ours, rounds, seconds=0.1, pause=0.02)
        peer = np.min([*iteration_times(peers, 3, seconds=0.15).values()])
        bits = {kernel: np.concatenate(run(3).factors).tobytes() for kernel, run in ours.items()}
    same = [kernel for kernel in ("blas", "compiled") if bits[kernel] == bits["auto"]]
    return (
        shape_name(shape),
        rank,
        order,
        threads or "all",
        *map(duration, took.values()),
        " and ".join(same) or "neither",
        f"{took['auto'] / min(took['blas'], took['compiled']):.2f}",
        times(peer / took["auto"]),
    )


if __name__ == "__main__":
    arguments = command_line(__doc__, rounds=11)
    header = [
        "tensor",
        "rank",
        "order",
        "threads",
        "blas",
        "compiled",
        "auto",
        "auto has the bits of",
        "auto / better",
        "speed-up on the faster peer",
    ]
    table("shapes", header, (measure(*case, arguments.rounds) for case in CASES), arguments.write)
