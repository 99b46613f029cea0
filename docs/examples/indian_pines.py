"""Decompose the Indian Pines hyperspectral image, which comes with TensorLy."""

import time

from tensorly.datasets import load_indian_pines

import fastcp

Y = load_indian_pines().tensor
print(fastcp.plan(Y.shape, 10), end="\n\n")

with fastcp.use_kernel("numba"):
    print("Loading the Numba kernel (the first run compiles it, in a few seconds)")
    fastcp.cp_als(Y, 10, nonneg=True, tol=0, max_iter=1)
    start = time.perf_counter()
    # Radiances cannot be negative, and without the bound some components cancel each other.
    fit = fastcp.cp_als(Y, 10, nonneg=True)
    seconds = time.perf_counter() - start

print(fit)
print(f"fit {1 - fit.rel_error:.2%} after {fit.n_iter} sweeps, in {seconds:.2f} s")
