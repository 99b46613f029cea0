"""Fit by GenTen, in a process of its own for its OpenMP threads, and save the model and the time.

Usage: genten_gcp.py TENSOR.npy RANK LOSS SEED MODEL.npz. With a seed of -1 the time is that of one
loss and gradient.
"""

import sys
import time

import numpy as np
import pygenten
import pyttb


def main(path, rank, loss, seed, out):
    tensor = pyttb.tensor(np.asfortranarray(np.load(path)), copy=False)
    options = {"rank": int(rank), "loss_function_type": loss, "seed": int(seed) + 2, "printitn": 0}
    start = time.perf_counter()
    if int(seed) < 0:
        # Any gradient meets this tolerance.
        runs = [pygenten.gcp_opt(tensor, gtol=1e30, **options) for _ in range(3)]
        model, took = runs[0][0], min(history[0].cum_time for _, _, history in runs)
    else:
        model = pygenten.gcp_opt(tensor, maxiters=1000, tol=0.0, **options)[0]
        took = time.perf_counter() - start
    np.savez(out, *model.factor_matrices, weights=model.weights, took=took)


main(*sys.argv[1:])
