"""The time of a sweep of plain ALS, against that of another version of fastcp.

`--source` is the folder `src` of a checkout of that version. Each version runs in a process of its
own with its compiled kernel, and the two take turns.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import datasets
import numpy as np

import fastcp

# A shape or the name of a sparse tensor, the rank, and the sweeps of one timing.
CASES = [
    ((5, 201, 61), 3, 600),
    ("Enron", 10, 300),
    ("long list", 32, 4),
    ((100, 100, 100), 10, 120),
    ((300, 300, 300), 10, 12),
    ((300, 300, 300), 50, 6),
    ((60, 60, 60, 60), 10, 12),
    ((10,) * 7, 10, 12),
    ((20, 20_000, 20), 10, 12),
]


def tensor_of(kind):
    rng = np.random.default_rng(0)
    if kind == "long list":
        shape, count = (20_000, 10_000, 30_000), 3 * 10**6
        rows = [rng.permutation(n)[(n * rng.random(count) ** 3).astype(int)] for n in shape]
        return fastcp.SparseTensor(np.column_stack(rows), 1.0 + rng.poisson(2, count), shape)
    return datasets.load(kind, sparse=True) if isinstance(kind, str) else rng.random(kind)


def serve():
    """For each number of a case on standard input, print the seconds of a sweep."""
    warnings.simplefilter("ignore")
    fastcp.use_kernel("numba")
    current = None
    for line in sys.stdin:
        kind, rank, sweeps = CASES[int(line)]
        if kind != current:
            current = kind
            Y = tensor_of(kind)
        start = [np.random.default_rng(1).random((size, rank)) for size in Y.shape]
        options = {"init": start, "accelerate": False, "tol": 0, "progress": False}
        seconds = []
        for count in (1, 1 + sweeps, 1):
            before = time.perf_counter()
            fastcp.cp_als(Y, rank, max_iter=count, **options)
            seconds.append(time.perf_counter() - before)
        print((seconds[1] - min(seconds[0], seconds[2])) / sweeps, flush=True)


def start_server(source):
    command = [sys.executable, __file__, "--serve"]
    environment = os.environ | {"PYTHONPATH": str(source)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def ask(server, case):
    print(case, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def compare(source, rounds):
    print(
        "| tensor | rank | other version | this version | speed-up |", "| --- " * 5 + "|", sep="\n"
    )
    with start_server(source) as other, start_server(Path(fastcp.__file__).parents[1]) as own:
        for case, (kind, rank, _) in enumerate(CASES):
            if kind == "Enron" and not list(datasets.available([kind])):
                continue
            took = np.array([[ask(other, case), ask(own, case)] for _ in range(rounds)])
            before, now = 1e3 * np.median(took, axis=0)
            name = kind if isinstance(kind, str) else "×".join(map(str, kind))
            ratio = np.median(took[:, 0] / took[:, 1])
            print(
                f"| {name} | {rank} | {before:.3g} ms | {now:.3g} ms | {ratio:.2f}× |", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve()
    elif arguments.source is None:
        parser.error("--source is required")
    else:
        compare(arguments.source, arguments.rounds)
