"""Decompose fluorescence spectra that have missing entries. The data come with TensorLy."""

import time

import numpy as np
from tensorly.datasets import load_kinetic

import fastcp

kinetic = load_kinetic()
Y = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
print(f"Samples × emission × excitation × time: {Y.shape}, with {np.isnan(Y).sum()} missing")


def timed_fit():
    start = time.perf_counter()
    # Concentrations and spectra cannot be negative.
    fit = fastcp.cp(Y, 4, nonneg=True)
    print(f"{fit} in {time.perf_counter() - start:.2f} s")
    return fit


print(*timed_fit().route, sep="\n")

# A script need not do this: it gets the compiled kernel as soon as that has been built.
print("\nOnce more with the compiled kernel. The first run builds it, in a minute or two.")
with fastcp.use_kernel("numba"):
    timed_fit()
