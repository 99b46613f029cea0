"""The products and the loss against einsum, in each library."""

import numpy as np
import pytest
from reference import assert_close, mttkrp, normal, peak_memory, random_problem, summed

from fastcp import array_api

# Between them, these have the split after each of the modes 0 to 3.
SHAPES = [(4, 7), (9, 3, 2), (2, 3, 9), (3, 1, 4, 5), (1, 4, 1), (2, 2, 3, 2, 30), (2, 3) * 3]
TOLERANCES = {"float32": 1e-5, "float64": 1e-12, "complex64": 1e-5, "complex128": 1e-12}


def half_squared_error(Y, factors):
    return np.linalg.norm(Y - summed(factors)) ** 2 / 2


def assert_agrees_with_einsum(library, shape, rank, dtype):
    Y, factors = random_problem(shape, rank, dtype)
    products = library.back(array_api.mttkrp_all(library.to(Y), library.to(factors)))
    assert len(products) == len(shape)
    for mode, product in enumerate(products):
        assert product.dtype == dtype
        assert_close(product, mttkrp(Y, factors, mode), TOLERANCES[dtype])
    loss = library.back(array_api.squared_error(library.to(Y), library.to(factors)))
    assert loss.dtype == Y.real.dtype
    assert_close(loss, half_squared_error(Y, factors), TOLERANCES[dtype])


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_order_and_split(library, shape):
    assert_agrees_with_einsum(library, shape, 3, "complex128")


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_every_type(library, dtype):
    assert_agrees_with_einsum(library, (4, 5, 6), 2, dtype)


@pytest.mark.parametrize("shape", [(9, 3, 2), (2, 3) * 3], ids=str)
def test_a_sweep_sees_each_new_factor(library, shape):
    Y, expected = random_problem(shape, 3, complex)
    _, replacements = random_problem(shape, 3, complex, seed=1)
    factors = library.to(expected)
    modes = []
    for mode, product in array_api.mttkrp_sweep(library.to(Y), factors):
        assert_close(library.back(product), mttkrp(Y, expected, mode))
        expected[mode] = replacements[mode]
        factors[mode] = library.to(replacements[mode])
        modes.append(mode)
    assert modes == list(range(len(shape)))


def test_a_sweep_sees_changes_in_place():
    Y, factors = random_problem((3, 4, 5, 2), 2)
    for mode, product in array_api.mttkrp_sweep(Y, factors):
        assert_close(product, mttkrp(Y, factors, mode))
        factors[mode] += 1


@pytest.mark.parametrize(
    ("of_data", "of_factors"),
    [((2, 3), [(2, 3)] * 3), ((2, 3), [()] * 3), ((), [(2, 3), (), ()]), ((3,), [(), (2, 1), ()])],
    ids=["each its own", "shared factors", "shared data", "broadcast"],
)
def test_leading_axes_are_a_batch(library, of_data, of_factors):
    rng = np.random.default_rng(0)
    shape = (4, 5, 6)
    Y = normal(rng, (*of_data, *shape))
    factors = [normal(rng, (*own, size, 2)) for own, size in zip(of_factors, shape, strict=True)]
    products = library.back(array_api.mttkrp_all(library.to(Y), library.to(factors)))
    losses = library.back(array_api.squared_error(library.to(Y), library.to(factors)))
    assert losses.shape == (2, 3)
    for index in np.ndindex(2, 3):
        one = np.broadcast_to(Y, (2, 3, *shape))[index]
        own = [np.broadcast_to(f, (2, 3, *f.shape[-2:]))[index] for f in factors]
        assert_close(losses[index], half_squared_error(one, own))
        for mode, product in enumerate(products):
            assert_close(product[index], mttkrp(one, own, mode))


def test_mixed_types_are_promoted(library):
    Y = np.arange(24).reshape(2, 3, 4)
    _, factors = random_problem(Y.shape, 2, "complex128")
    factors[1] = factors[1].real.astype("float32")
    product = library.back(array_api.mttkrp_all(library.to(Y), library.to(factors))[0])
    assert_close(product, mttkrp(Y, factors, 0))


def test_vectors_are_factors_of_rank_1(library):
    Y, factors = random_problem((4, 5, 6), 1)
    vectors = [factor[:, 0] for factor in factors]
    product = library.back(array_api.mttkrp_all(library.to(Y), library.to(vectors))[1])
    assert_close(product, mttkrp(Y, factors, 1))


@pytest.mark.parametrize("shape", [(1000, 1000, 2), (38,) * 4], ids=str)
@pytest.mark.parametrize("order", "CF")
def test_no_temporary_has_the_size_of_the_tensor(shape, order):
    Y, factors = random_problem(shape, 5)
    Y = np.asarray(Y, order=order)
    assert peak_memory(lambda: array_api.mttkrp_all(Y, factors)) < 0.05 * Y.nbytes
    assert peak_memory(lambda: array_api.squared_error(Y, factors)) < 0.3 * Y.nbytes
    assert peak_memory(lambda: array_api.cp_als(Y, 5, tol=0, max_iter=1)) < 0.5 * Y.nbytes


def test_a_tensor_of_several_blocks_is_summed_whole():
    Y, factors = random_problem((83, 85, 87), 2)
    assert_close(array_api.squared_error(Y, factors), half_squared_error(Y, factors))
    fit = array_api.cp_als(Y, 2, tol=0, max_iter=1)
    model = [fit.factors[0] * fit.weights, *fit.factors[1:]]
    assert_close(fit.rel_error**2, 2 * half_squared_error(Y, model) / np.sum(Y**2))
