"""The steps of second order, against the Jacobian written out in full."""

import numpy as np
import pytest
from reference import assert_close, dense, planted, random_mask

import fastcp
from fastcp._gradients.source import open_data
from fastcp._inputs.labels import Labels
from fastcp._inputs.operands import gather
from fastcp._steps.gauss_newton import GaussNewton
from fastcp._steps.problem import Problem
from fastcp.constraints._option import check_constraints
from fastcp.constraints._set import ConstraintSet
from fastcp.losses._criteria import SquaredError
from fastcp.losses._option import check_loss

SHAPES = [((5, 9, 12), 3), ((2, 7, 6), 4), ((4, 3, 5, 6), 2), ((7, 6), 1), ((11, 10, 12), 12)]


def system_at(shape, rank, free=None, nonneg=(), damping=0.3):
    """The system at a random model with some zeros, and the scaled JᵀJ of the same unknowns."""
    rng, free = np.random.default_rng(0), free or tuple(range(len(shape)))
    data = open_data(gather(rng.random(shape))).read()
    bounds = ConstraintSet(check_constraints(None, nonneg, shape, rank, Labels.blank(len(shape))))
    problem = Problem(data, SquaredError(data, check_loss("squared")), bounds, rank, free)
    rows = [np.maximum(rng.normal(1, 1, (rank, size)), 0) for size in shape]
    rows = [x + np.eye(1, x.shape[1]) for x in rows]
    gradient = rng.normal(size=(1, rank, sum(shape[mode] for mode in free)))
    system = GaussNewton(problem, [x[None] for x in rows], gradient, np.array([damping]))
    columns = []
    for unit in np.eye(gradient.size):
        parts = system.split(unit.reshape(gradient.shape) * system.scale)
        moved = ([*rows[:m], x[0], *rows[m + 1 :]] for m, x in zip(free, parts, strict=True))
        columns.append(sum(dense((None, [x.T for x in model])) for model in moved).ravel())
    return system, np.array(columns) @ np.transpose(columns), gradient, rows


@pytest.mark.parametrize(("shape", "rank"), SHAPES)
@pytest.mark.parametrize("nonneg", [(), (1,), (0, 1)])
def test_the_product_and_the_inverse_are_those_of_the_jacobian(shape, rank, nonneg):
    system, matrix, vector, _ = system_at(shape, rank, nonneg=nonneg)
    vector *= system.scale > 0
    assert_close(system.times(vector).ravel(), matrix @ vector.ravel())
    step = system.solve(vector)
    assert_close(matrix @ step.ravel() + system.damping_times(step).ravel(), vector.ravel(), 1e-8)


def test_a_fixed_mode_has_no_unknowns():
    system, matrix, vector, _ = system_at((5, 9, 12), 3, free=(0, 2))
    step = system.solve(vector)
    assert step.shape == (1, 3, 17)
    assert_close(matrix @ step.ravel() + system.damping_times(step).ravel(), vector.ravel(), 1e-8)


def test_only_loadings_that_press_against_their_bound_are_held():
    system, _, gradient, rows = system_at((5, 9, 12), 3, nonneg=(0, 1, 2))
    pressed = (np.concatenate(rows, 1) == 0) & (gradient[0] > 0)
    assert pressed.any() and np.array_equal(system.solve(gradient)[0] == 0, pressed)


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("nonneg", [True, [1]])
@pytest.mark.parametrize("shape", [(12, 300, 9), (7, 8, 9, 6)])
def test_cp_lm_reaches_the_minimum_under_bounds(kernel, shape, nonneg, missing):
    rng, mask = np.random.default_rng(0), random_mask(shape, missing)
    truth = [rng.random((size, 3)) * (rng.random((size, 3)) < 0.7) for size in shape]
    Y = dense((None, truth)) + 0.02 * rng.normal(size=shape)
    fit = fastcp.cp_lm(Y, 3, nonneg=nonneg, mask=mask, tol=1e-13)
    assert fit.converged and fit.n_iter < 40 and (fit.factors[1] == 0).any()
    residual, bounded = (dense(fit) - Y) * mask, range(len(shape)) if nonneg is True else nonneg
    for mode, factor in enumerate(fit.factors):
        others = [x for m, x in enumerate(fit.factors) if m != mode]
        letters = "abcd"[: len(shape)]
        formula = ",".join([letters, *(x + "r" for x in letters if x != letters[mode])])
        slope = np.einsum(f"{formula}->{letters[mode]}r", residual, *others)
        held = (factor == 0) & (slope > 0) & (mode in bounded)
        assert np.abs(slope[~held]).max() < 1e-6 * np.linalg.norm(Y)
        assert mode not in bounded or factor.min() >= 0


def test_cp_lm_needs_far_fewer_iterations_than_als_on_collinear_components():
    Y, _ = planted((20, 21, 22), 4, noise=1e-3, cosine=0.97)
    newton = fastcp.cp_lm(Y, 4, tol=1e-12)
    als = fastcp.cp_als(Y, 4, tol=1e-12, accelerate=False, max_iter=20000)
    assert newton.rel_error <= als.rel_error * (1 + 1e-9) and 10 * newton.n_iter < als.n_iter
