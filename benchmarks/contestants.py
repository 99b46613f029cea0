"""Plain ALS in each library, as a function of the number of sweeps, from one start."""

import os
import subprocess
import sys
import time
from functools import reduce
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyttb
from harness import with_kernel
from tensorly.decomposition import parafac

import fastcp


def algorithm_1(Y, factors, mode):
    """The paper's direct method as printed: permute, unfold, multiply by the Khatri-Rao product.

    NumPy unfolds the first and the last mode without a copy.
    """
    others = [factor for other, factor in enumerate(factors) if other != mode]
    product = reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), others)
    return np.moveaxis(Y, mode, 0).reshape(Y.shape[mode], -1) @ product


def algorithm_1_by_rows(Y, factors, mode):
    """The same with fastcp's layout of the factors, which suits NumPy and BLAS better."""
    others = [np.ascontiguousarray(a.T) for other, a in enumerate(factors) if other != mode]
    product = reduce(lambda b, a: (a[:, :, None] * b[:, None]).reshape(len(a), -1), others[::-1])
    return (product @ np.moveaxis(Y, mode, 0).reshape(Y.shape[mode], -1).T).T


def direct_als(Y, start, mttkrp=algorithm_1_by_rows):
    def run(sweeps):
        factors = list(start)
        for _ in range(sweeps):
            for mode in range(Y.ndim):
                grams = [a.T @ a for other, a in enumerate(factors) if other != mode]
                factors[mode] = mttkrp(Y, factors, mode) @ np.linalg.inv(np.prod(grams, axis=0))
        return factors

    return run


def genten_seconds(script, *arguments):
    """The seconds that one of the GenTen scripts prints, or None if pygenten is not installed."""
    if find_spec("pygenten") is None:
        return None
    command = [sys.executable, Path(__file__).with_name(script), *map(str, arguments)]
    environment = {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads"} | dict(os.environ)
    output = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return float(output.stdout.rpartition("seconds")[2].split()[0])


def genten_sweep_time(shape, rank):
    return genten_seconds("genten_peer.py", rank, *shape)


def tensorly_start(start):
    return np.ones(start[0].shape[1]), [factor.copy() for factor in start]


def tensorly_als(Y, start):
    rank = start[0].shape[1]
    return lambda sweeps: parafac(Y, rank, n_iter_max=sweeps, init=tensorly_start(start), tol=0)


def pyttb_als(Y, start):
    tensor = pyttb.tensor(np.asfortranarray(Y), copy=False)
    init = pyttb.ktensor([np.asfortranarray(factor) for factor in start])
    rank = init.ncomponents
    return lambda sweeps: pyttb.cp_als(
        tensor, rank, stoptol=0, maxiters=sweeps, init=init, printitn=0
    )


def fastcp_als(Y, start, kernel="auto"):
    def run(sweeps):
        rank = start[0].shape[1]
        return fastcp.cp_als(
            Y, rank, init=start, accelerate=False, tol=0, max_iter=sweeps, progress=False
        )

    return with_kernel(kernel, run)


def fastcp_sweep_time(Y, start, kernel="auto", sweeps=6):
    """The mean time of plain sweeps after the first, from a clock in the callback."""
    clock = []
    options = {"init": start, "accelerate": False, "tol": 0, "max_iter": 1 + sweeps}
    with fastcp.use_kernel(kernel):
        fastcp.cp_als(
            Y, start[0].shape[1], callback=lambda _: clock.append(time.perf_counter()), **options
        )
    return (clock[-1] - clock[0]) / sweeps
