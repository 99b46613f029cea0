import numpy as np
import pytest
import reference
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from marks import slow
from reference import assert_close, peak_memory, random_problem

import fastcp

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
LAYOUTS = ["C", "F", "transposed", "sliced", "reversed"]


def laid_out(Y, layout, seed=0):
    if layout == "transposed":
        axes = np.random.default_rng(seed).permutation(Y.ndim)
        return np.ascontiguousarray(Y.transpose(axes)).transpose(np.argsort(axes))
    if layout == "sliced":
        return np.repeat(Y, 2, axis=seed % Y.ndim)[(slice(None),) * (seed % Y.ndim) + (np.s_[::2],)]
    if layout == "reversed":
        return np.flip(np.flip(Y).copy())
    return np.array(Y, order=layout)


def check_all_routes(Y, factors):
    tolerance = 2e-4 if np.finfo(Y.dtype).bits == 32 else 1e-11
    together, swept = fastcp.mttkrp_all(Y, factors), dict(fastcp.mttkrp_sweep(Y, factors))
    for mode in range(Y.ndim):
        expected = reference.mttkrp(Y, factors, mode)
        for product in (together[mode], swept[mode], fastcp.mttkrp(Y, factors, mode)):
            assert product.dtype == Y.dtype
            assert_close(product, expected, tolerance)


@st.composite
def shapes(draw):
    order = draw(st.integers(2, 7))
    longest = [0, 0, 150, 35, 12, 7, 5, 4][order]
    return tuple(draw(st.lists(st.integers(1, longest), min_size=order, max_size=order)))


@pytest.mark.parametrize("dtype", DTYPES)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(shapes(), st.integers(1, 23), st.sampled_from(LAYOUTS), st.integers(0, 99))
def test_every_kernel_layout_and_type_agrees_with_einsum(kernel, dtype, shape, rank, layout, seed):
    Y, factors = random_problem(shape, rank, dtype, seed)
    check_all_routes(laid_out(Y, layout, seed), factors)


@pytest.mark.parametrize("layout", [*LAYOUTS[:2], *map(slow, LAYOUTS[2:4])])
@pytest.mark.parametrize(
    ("shape", "rank", "dtype"),
    [
        ((101, 103, 107), 11, np.float64),
        ((7, 20011, 9), 10, np.float64),
        ((700, 901, 2), 3, np.float32),
        ((3, 400_009), 2, np.float64),
        ((37, 40_009), 3, np.float32),
        ((31, 29, 37, 33), 45, np.float32),
        ((13, 11, 17, 12, 14), 6, np.complex128),
    ],
)
def test_tensors_large_enough_for_threads_and_tiles(kernel, shape, rank, dtype, layout):
    Y, factors = random_problem(shape, rank, dtype)
    check_all_routes(laid_out(Y, layout, 1), factors)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("mode_order", ["natural", "pivot"])
@pytest.mark.parametrize("layout", ["C", "F", "transposed"])
def test_a_sweep_sees_each_new_factor(layout, mode_order, in_place):
    Y, factors = random_problem((5, 6, 4, 7, 3), 3)
    rng, seen = np.random.default_rng(1), []
    for mode, product in fastcp.mttkrp_sweep(laid_out(Y, layout), factors, mode_order=mode_order):
        assert_close(product, reference.mttkrp(Y, factors, mode))
        seen.append(mode)
        product[...] = np.nan
        if in_place:
            factors[mode][...] = rng.random(factors[mode].shape)
        else:
            factors[mode] = rng.random(factors[mode].shape)
    assert seen == {"natural": [0, 1, 2, 3, 4], "pivot": [1, 0, 2, 3, 4]}[mode_order]


@pytest.mark.parametrize("layout", ["C", "F", "transposed"])
@pytest.mark.parametrize("shape", [(45, 46, 47, 48), (10, 50_000, 10), (1500, 1500, 2)])
def test_the_tensor_is_not_copied(kernel, shape, layout):
    Y, factors = random_problem(shape, 5)
    Y = laid_out(Y, layout, 3)
    assert peak_memory(lambda: fastcp.mttkrp_all(Y, factors)) < 0.3 * Y.nbytes
    assert peak_memory(lambda: list(fastcp.mttkrp_sweep(Y, factors))) < 0.3 * Y.nbytes


@pytest.mark.parametrize("dtype", ["u1", "i8", "?", "f2", ">f8", ">i4", np.longdouble])
def test_other_types_give_the_result_of_floats(dtype):
    rng = np.random.default_rng(0)
    Y, factors = rng.integers(0, 9, (4, 5, 6)).astype(dtype), random_problem((4, 5, 6), 2)[1]
    product = fastcp.mttkrp_all(Y, factors)[1]
    assert product.dtype == np.float64
    assert_close(product, reference.mttkrp(Y.astype(float), factors, 1))


def test_mixed_types_are_promoted():
    Y, factors = random_problem((4, 5, 6), 2, np.complex128)
    Y = Y.real.astype(np.float32)
    assert_close(fastcp.mttkrp(Y, factors, -1), reference.mttkrp(Y, factors, 2))


def test_lists_and_vectors():
    products = fastcp.mttkrp_all([[1, 2], [3, 4]], [[1, 2], [3, 4]])
    assert [product.tolist() for product in products] == [[[11], [25]], [[7], [10]]]


def test_unaligned_memory(kernel):
    Y, factors = random_problem((20, 30, 40), 3)
    shifted = np.frombuffer(b"\0" + Y.tobytes(), offset=1).reshape(Y.shape)
    check_all_routes(shifted, factors)


ONES = [np.ones((2, 2)), np.ones((3, 2))]


@pytest.mark.parametrize(
    "function",
    [
        fastcp.mttkrp_all,
        lambda Y, A: fastcp.mttkrp(Y, A, 0),
        lambda Y, A: [*fastcp.mttkrp_sweep(Y, A)],
    ],
)
@pytest.mark.parametrize(
    ("Y", "factors", "message"),
    [
        (np.ones(3), ONES, "Y must have order 2"),
        (np.ones((2, 0)), ONES, "Y must not be empty"),
        ([[1, 2], [3]], ONES, "Y must be a rectangular"),
        ([["a", "b"]], ONES, "Y must be a dense array"),
        (np.full((2, 3), np.nan), ONES, "6 NaN"),
        (np.full((2, 3), np.inf), ONES, "infinite"),
        (np.full((2, 3), 1e308), ONES, "overflows"),
        (np.ma.masked_equal(np.eye(2, 3), 0), ONES, "masked array"),
        (np.ones((2, 3)), ONES[:1], "factors must hold 2"),
        (np.ones((2, 3)), ONES[::-1], r"factors\[0\] must have shape \(2, rank\)"),
        (np.ones((2, 3)), [ONES[0], np.ones((3, 1))], r"factors\[1\] must have shape \(3, 2\)"),
        (np.ones((2, 3)), [ONES[0], np.nan * ONES[1]], r"factors\[1\] must be finite"),
        (np.ones((2, 3)), (np.ones(2), ONES), r"\.factors"),
    ],
)
def test_bad_input_is_named(function, Y, factors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(Y, factors)


def test_bad_modes_and_options_fail_at_once():
    with pytest.raises(ValueError, match="mode must be a mode from 0 to 1, got 2"):
        fastcp.mttkrp(np.ones((2, 3)), ONES, 2)
    with pytest.raises(ValueError, match="mode_order must be one of"):
        fastcp.mttkrp_sweep(np.ones((2, 3)), ONES, mode_order="best")


def test_a_bad_update_is_named():
    factors = list(ONES)
    with pytest.raises(ValueError, match=r"factors\[0\] must have shape"):
        for mode, product in fastcp.mttkrp_sweep(np.ones((2, 3)), factors):
            factors[mode] = product[:, :1]
