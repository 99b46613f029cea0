"""Fit by GenTen's `gcp_opt`, in a process of its own for its OpenMP threads, and save the model.

Usage: genten_gcp.py TENSOR.npy RANK LOSS SEED ITERATIONS MODEL.npz
"""

import sys
import time

import numpy as np
import pygenten
import pyttb

path, rank, loss, seed, iterations, out = sys.argv[1:]
tensor = pyttb.tensor(np.asfortranarray(np.load(path)), copy=False)
options = {"seed": int(seed) + 1, "maxiters": int(iterations), "printitn": 0, "tol": 0.0}
start = time.perf_counter()
model, _, history = pygenten.gcp_opt(tensor, rank=int(rank), loss_function_type=loss, **options)
took = time.perf_counter() - start
last = history[history.size() - 1]
each = (last.cum_time - history[0].cum_time) / max(last.iteration - history[0].iteration, 1)
np.savez(out, *model.factor_matrices, weights=model.weights, took=took, each=each)
# GenTen aborts if one of its arrays outlives its shutdown.
del model, history, last, _
