"""The engine, on each kernel, gives what the plain statement of the paper gives.

The two share no arithmetic. Unlike einsum, `fastcp.array_api` is quick enough for tensors that the
engine divides into blocks and among threads.
"""

import numpy as np
import pytest
from marks import slow
from reference import assert_close, planted, random_mask, random_problem

import fastcp
from fastcp import array_api

SHAPES = [(70, 90), (97, 101, 103), (5, 3000, 7), (23, 1, 29, 31), (11, 9, 13, 7, 12), (7,) * 6]
TOLERANCES = {"float32": 1e-4, "float64": 1e-10, "complex128": 1e-10}
SWEEPS = {"tol": 0, "max_iter": 4}


def assert_same_fit(fit, expected, tolerance=1e-8):
    assert_close(fit.to_tensor(), fastcp.CPModel(*expected).to_tensor(), tolerance)
    assert_close(fit.rel_error, expected.rel_error, tolerance)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_products_and_loss(kernel, shape, dtype):
    Y, factors = random_problem(shape, 9, dtype)
    pairs = zip(fastcp.mttkrp_all(Y, factors), array_api.mttkrp_all(Y, factors), strict=True)
    for product, expected in pairs:
        assert_close(product, expected, TOLERANCES[dtype])
    loss, _ = fastcp.cp_gradient(Y, factors)
    assert_close(loss, array_api.squared_error(Y, factors), TOLERANCES[dtype])


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_sweeps(kernel, shape):
    Y, factors = random_problem(shape, 5)
    sweeps = zip(fastcp.mttkrp_sweep(Y, factors), array_api.mttkrp_sweep(Y, factors), strict=True)
    for (mode, product), (expected_mode, expected) in sweeps:
        assert mode == expected_mode
        assert_close(product, expected)
        factors[mode] = np.cos(factors[mode])


@pytest.mark.parametrize(
    ("dtype", "missing"), [(float, 0), (complex, 0), (float, 0.3), slow(complex, 0.3)]
)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
def test_iterates_of_als(kernel, shape, dtype, missing):
    Y, _ = planted(shape, 3, 0.1, dtype)
    Y[~random_mask(shape, missing)] = np.nan
    _, start = random_problem(shape, 3, dtype, seed=1)
    fit = fastcp.cp_als(Y, 3, init=start, accelerate=False, **SWEEPS)
    assert_same_fit(fit, array_api.cp_als(Y, 3, init=start, **SWEEPS))


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_iterates_of_multiplicative_updates(kernel, shape, missing):
    Y, _ = planted(shape, 3, 0.1, positive=True)
    Y[~random_mask(shape, missing)] = np.nan
    _, start = planted(shape, 3, positive=True, seed=1)
    fit = fastcp.cp_ntf(Y, 3, init=start, **SWEEPS)
    assert_same_fit(fit, array_api.cp_ntf(Y, 3, init=start, **SWEEPS))


def test_the_minimum_under_a_ridge(kernel):
    Y, truth = planted((9, 10, 11), 3, 0.1)
    options = {"init": truth, "ridge": 2.0, "tol": 1e-14}
    assert_same_fit(fastcp.cp_als(Y, 3, **options), array_api.cp_als(Y, 3, **options), 1e-5)
