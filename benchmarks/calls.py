"""The fixed cost of a call.

One call of `mttkrp_all` in a user's loop is set against plain NumPy that reuses its products, and
whole fits of tiny tensors against TensorLy's `parafac`, each with its default options.
The first table gives NumPy's time, and then ours over it, on BLAS and in bold with the kernel.
"""

import time

import numpy as np
from harness import (
    PAUSE,
    add_noise,
    best_times,
    command_line,
    duration,
    random_problem,
    shape_name,
    table,
    with_kernel,
)
from tensorly.decomposition import parafac

import fastcp

SHAPES = [
    (10, 10, 10),
    (6, 6, 6, 5),
    (47, 47, 47),
    (18, 18, 18, 18),
    (80, 25, 108),
    (64, 12, 10, 60),
    (100, 100, 100),
    (32, 32, 32, 32),
    (145, 145, 200),
    (50, 50, 50, 50),
]
RANKS = (3, 10, 20)
TINY_SHAPES = [(10, 10, 10), (8, 8, 8), (6, 6, 6, 5)]


def khatri_rao(A, B):
    return (A[:, None] * B).reshape(-1, A.shape[1])


def plain_numpy(Y, factors):
    """Two products with the tensor, each of which serves one or two modes."""
    A, B, C, *rest = factors
    matrix, rank = Y.reshape(len(A) * len(B), -1), A.shape[1]
    right = (matrix @ (khatri_rao(C, *rest) if rest else C)).reshape(len(A), len(B), rank)
    first = [np.einsum("ijr,jr->ir", right, B), np.einsum("ijr,ir->jr", right, A)]
    left = matrix.T @ khatri_rao(A, B)
    if not rest:
        return [*first, left]
    left = left.reshape(len(C), -1, rank)
    return [*first, np.einsum("klr,lr->kr", left, *rest), np.einsum("klr,kr->lr", left, C)]


def call_time(call, seconds=0.06):
    """The median over a loop of calls."""
    clock = [time.perf_counter()]
    while len(clock) < 8 or clock[-1] < clock[0] + seconds:
        call()
        clock.append(time.perf_counter())
    return np.median(np.diff(clock))


def measure(shape, rank, rounds):
    Y, factors = random_problem(shape, rank)
    for ours, theirs in zip(fastcp.mttkrp_all(Y, factors), plain_numpy(Y, factors), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)
    took = []
    for _ in range(rounds):
        plain = call_time(lambda: plain_numpy(Y, factors))
        time.sleep(PAUSE)
        blas = with_kernel("blas", call_time)(lambda: fastcp.mttkrp_all(Y, factors))
        time.sleep(PAUSE)
        auto = call_time(lambda: fastcp.mttkrp_all(Y, factors))
        took.append([plain, blas / plain, auto / plain])
    plain, blas, auto = np.median(took, axis=0)
    return f"{duration(plain)}: {blas:.2f}, **{auto:.2f}**"


def rows(rounds):
    for shape in SHAPES:
        yield shape_name(shape), *(measure(shape, rank, rounds) for rank in RANKS)


def tiny_fit_rows(rounds, count=32, rank=3):
    rng = np.random.default_rng(0)
    for shape in TINY_SHAPES:
        models = ([rng.standard_normal((size, rank)) for size in shape] for _ in range(count))
        tensors = [add_noise(fastcp.CPModel(model).to_tensor(), 0.1, rng) for model in models]

        def fit_all(solver, tensors=tensors):
            return lambda: [solver(Y, rank) for Y in tensors]

        tasks = {kernel: with_kernel(kernel, fit_all(fastcp.cp_als)) for kernel in ("blas", "auto")}
        took = best_times(tasks | {"tensorly": fit_all(parafac)}, rounds)
        ratios = (f"{took[kernel] / took['tensorly']:.2f}" for kernel in tasks)
        yield shape_name(shape), duration(took["tensorly"] / count), *ratios


if __name__ == "__main__":
    arguments = command_line(__doc__, rounds=5, only="")
    if arguments.only in ("", "calls"):
        header = ["tensor", *(f"rank {rank}" for rank in RANKS)]
        table("calls", header, rows(arguments.rounds), arguments.write)
    if arguments.only in ("", "tiny-fits"):
        header = ["tensor", "`parafac`", "`cp_als` over that, blas", "auto"]
        table("tiny-fits", header, tiny_fit_rows(arguments.rounds), arguments.write)
