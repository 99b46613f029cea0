"""The normal equations of each mode, on either kernel, against einsum."""

import numpy as np
import pytest
import reference
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reference import assert_close

from fastcp._gradients.dense_data import DenseData
from fastcp._storage.opening import open_tensor


@st.composite
def shapes(draw):
    order = draw(st.integers(2, 6))
    longest = [0, 0, 70, 21, 10, 6, 4][order]
    return tuple(draw(st.lists(st.integers(1, longest), min_size=order, max_size=order)))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(shapes(), st.integers(1, 11), st.integers(0, 99))
def test_the_equations_follow_any_change_of_the_factors(kernel, shape, rank, seed):
    """Modes come in any order, factors are replaced at random, and starts come and go."""
    rng = np.random.default_rng(seed)
    axes = rng.permutation(len(shape))
    Y = rng.uniform(1, 2, shape).transpose(axes).copy().transpose(np.argsort(axes))
    order = tuple(rng.permutation(len(shape)).tolist())
    equations = DenseData(open_tensor(Y)).normal_equations(order, rank)
    for count in (1, 3, 2):
        factors = [rng.random((count, rank, size)) for size in shape]
        for mode in (*order, *order, *rng.choice(order, 3).tolist()):
            gram, rhs = equations.at(mode, factors)
            others = factors[:mode] + factors[mode + 1 :]
            assert_close(gram, np.prod([x @ x.swapaxes(1, 2) for x in others], axis=0))
            for start in range(count):
                expected = reference.mttkrp(Y, [x[start].T for x in factors], mode)
                assert_close(rhs[start].T, expected / np.linalg.norm(Y))
            for other in {mode, rng.choice([mode, mode, *order])}:
                # A view that is not contiguous.
                factors[other] = rng.random((shape[other], rank, count)).T


@pytest.mark.parametrize("shape", [(5, 201, 61), (10, 10, 10)])
def test_a_small_tensor_takes_one_compiled_call_for_each_mode(kernel, shape, monkeypatch):
    passes = []
    data = DenseData(open_tensor(np.ones(shape)))
    equations = data.normal_equations((0, 1, 2), 3)
    original = type(data.new_sweep((0,))).products
    monkeypatch.setattr(
        "fastcp._core.sweep.Sweep.products", lambda *args: passes.append(1) or original(*args)
    )
    equations.at(0, [np.ones((1, 3, size)) for size in shape])
    assert bool(passes) == (kernel == "blas")
