"""Plain ALS in each library, as a function of the number of sweeps, from one start."""

from functools import reduce

import numpy as np
import pyttb
from harness import with_kernel
from tensorly.decomposition import parafac

import fastcp


def algorithm_1(Y, factors, mode):
    """The paper's direct method: permute and unfold, form the Khatri-Rao product, multiply.

    The first and last modes need no permutation, and get none.
    """
    others = [factor.T for other, factor in enumerate(factors) if other != mode]
    product = reduce(lambda b, a: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), (
        np.ascontiguousarray(rows) for rows in reversed(others)
    ))  # fmt: skip
    if mode == Y.ndim - 1:
        return (product @ Y.reshape(-1, Y.shape[mode])).T
    return (product @ np.moveaxis(Y, mode, 0).reshape(Y.shape[mode], -1).T).T


def direct_als(Y, start):
    def run(sweeps):
        factors = list(start)
        for _ in range(sweeps):
            for mode in range(Y.ndim):
                gram = np.prod(
                    [a.T @ a for other, a in enumerate(factors) if other != mode], axis=0
                )
                factors[mode] = algorithm_1(Y, factors, mode) @ np.linalg.inv(gram)
        return factors

    return run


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
