"""Independent, slow and plain versions of what fastcp computes, and test problems."""

import itertools
import os
import subprocess
import sys
import textwrap
import tracemalloc

import numpy as np
from scipy.optimize import linear_sum_assignment

LETTERS = "abcdefghij"


def mttkrp(Y, factors, mode):
    letters = LETTERS[: Y.ndim]
    others = [n for n in range(Y.ndim) if n != mode]
    formula = ",".join([letters, *(letters[n] + "r" for n in others)]) + f"->{letters[mode]}r"
    operands = [np.conj(factors[n]) for n in others]
    return np.einsum(formula, Y.astype(np.result_type(Y, float)), *operands, optimize=Y.size > 5000)


def summed(factors):
    return dense((np.ones(factors[0].shape[1]), factors))


def dense(model):
    weights, factors = model
    letters = LETTERS[: len(factors)]
    weights = np.ones(factors[0].shape[1]) if weights is None else weights
    weights = weights.astype(np.result_type(weights, float))
    formula = "r," + ",".join(letter + "r" for letter in letters) + "->" + letters
    return np.einsum(formula, weights, *factors)


def error(Y, model, mask=True):
    observed = mask & ~np.isnan(Y)
    Y = np.where(observed, Y, 0).astype(np.result_type(Y, float))
    return np.linalg.norm((Y - dense(model)) * observed) / np.linalg.norm(Y)


def match(first, second):
    """The mean cosine of the best pairing of two lists of factors."""
    units = [[a / np.linalg.norm(a, axis=0) for a in factors] for factors in (first, second)]
    cosines = np.prod([np.abs(a.conj().T @ b) for a, b in zip(*units, strict=True)], axis=0)
    return cosines[linear_sum_assignment(-cosines)].mean()


def als_sweeps(Y, start, sweeps, order=None):
    factors = list(start)
    for mode in itertools.chain(*[order or range(Y.ndim)] * sweeps):
        gram = np.prod([a.T @ a.conj() for n, a in enumerate(factors) if n != mode], axis=0)
        factors[mode] = np.linalg.solve(gram.T, mttkrp(Y, factors, mode).T).T
    return factors


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def random_problem(shape, rank, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    return normal(rng, shape, dtype), [normal(rng, (size, rank), dtype) for size in shape]


def planted(shape, rank, noise=0.01, dtype=float, positive=False, cosine=None, seed=0):
    """A tensor of this rank plus noise, and its factors. Positive ones give positive data."""
    rng = np.random.default_rng(seed)
    wide = np.result_type(dtype, float)
    factors = [normal(rng, (size, rank), wide) for size in shape]
    if positive:
        factors = [np.abs(factor) for factor in factors]
    if cosine is not None:
        mixing = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank)).T
        factors = [np.linalg.qr(factor)[0] @ mixing for factor in factors]
    clean, disturbance = dense((None, factors)), normal(rng, shape, wide)
    Y = clean + disturbance * (noise * np.linalg.norm(clean) / np.linalg.norm(disturbance))
    return (np.abs(Y) if positive else Y).astype(dtype), factors


def random_mask(shape, missing, seed=1):
    return np.random.default_rng(seed).random(shape) >= missing


def assert_close(actual, expected, tolerance=1e-10):
    """Relative to the largest entry."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def peak_memory(task):
    task()
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run_python(code, **environment):
    """Run a script in a fresh interpreter, and return what it prints."""
    folders = filter(None, [os.path.dirname(__file__), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)} | environment
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def without_minimum(shape=(12, 13, 14), noise=0.0, seed=3):
    """A tensor of rank 3 that models of rank 2 come ever closer to (de Silva and Lim 2008)."""
    rng = np.random.default_rng(0)
    pairs = [np.linalg.qr(rng.normal(size=(size, 2)))[0] for size in shape]
    Y = dense((None, [x[:, np.eye(3, dtype=int)[n]] for n, x in enumerate(pairs)]))
    return Y + noise * np.random.default_rng(seed).normal(size=shape)
