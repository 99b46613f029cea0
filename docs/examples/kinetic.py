"""Decompose fluorescence spectra that have missing entries. The data come with TensorLy."""

import time

import numpy as np
from tensorly.datasets import load_kinetic

import fastcp

kinetic = load_kinetic()
Y = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
print(f"Samples × emission × excitation × time: {Y.shape}, with {np.isnan(Y).sum()} missing")

start = time.perf_counter()
# Concentrations and spectra cannot be negative.
fit = fastcp.cp(Y, 4, nonneg=True)
print(f"{fit} in {time.perf_counter() - start:.2f} s")
print(*fit.route, sep="\n")

print()
fastcp.show_config()
