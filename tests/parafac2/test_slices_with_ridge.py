"""The ridge of PARAFAC2, its bounded default, and its Gauss-Newton steps."""

import numpy as np
import pytest
from shifted import error_of, peaks, residuals_of, with_holes

import fastcp
from fastcp._fit.scaling import Scaling
from fastcp._inputs.slices import adapt_slices
from fastcp._parafac2.gauss_newton import gauss_newton_stepper
from fastcp._parafac2.projected import ProjectedData
from fastcp._parafac2.solver import check_settings
from fastcp._parafac2.stack import Stack
from fastcp._steps.least_squares import Start


def without_minimum():
    """A derivative of a component has rank 2 only in the limit."""
    rng = np.random.default_rng(0)
    (a, da), (b, db), (c, dc) = (rng.normal(size=(2, size)) for size in (8, 2, 10))
    terms = [(da, b, c), (a + 5, db, c), (a + 5, b, dc)]
    small = sum(np.einsum("k,i,j->kij", *term) for term in terms)
    slices = [np.linalg.qr(rng.normal(size=(20, 2)))[0] @ x for x in small]
    return np.array([x + 0.5 * rng.normal(size=x.shape) for x in slices])


def size_of(fit, slices):
    return np.sum(fit.weights**2) / sum(np.nansum(x**2) for x in slices)


@pytest.mark.parametrize("n_holes", [0, 3])
def test_components_that_cancel_are_bounded_and_warned_of(n_holes):
    Y = without_minimum()
    Y[range(n_holes), 5, 5] = np.nan
    with pytest.warns(fastcp.DegeneracyWarning, match="cancel"):
        plain = fastcp.parafac2(Y, 2, ridge=0)
    with pytest.warns(fastcp.DegeneracyWarning, match=r"without a ridge, .*cancel"):
        fit = fastcp.parafac2(Y, 2)
    assert plain.ridge == 0 < fit.ridge
    assert not fit.converged
    assert not plain.converged
    assert size_of(fit, Y) < 20 < size_of(plain, Y)
    assert fit.rel_error == pytest.approx(error_of(Y, fit))
    assert fit.rel_error < 1.01 * plain.rel_error
    assert "ridge" in fit.summary()


@pytest.mark.filterwarnings("ignore:without a ridge")
def test_a_bounded_fit_resumes():
    Y = without_minimum()
    fit = fastcp.parafac2(Y, 2)
    resumed = fastcp.parafac2(Y, 2, init=fit)
    assert resumed.rel_error < 1.002 * fit.rel_error
    assert size_of(resumed, Y) < 20


def test_a_true_minimum_with_cancelling_components_is_not_taken_for_divergence():
    rng = np.random.default_rng(0)
    scores = rng.uniform(0.5, 1.5, (10, 1)) + rng.uniform(0, 0.2, (10, 2))
    mixing = np.array([[1, -1], [0.1, 0.1]])
    columns = rng.normal(size=(12, 1)) + 0.15 * rng.normal(size=(12, 2))
    bases = np.linalg.qr(rng.normal(size=(10, 20, 2)))[0]
    Y = (bases @ mixing * scores[:, None]) @ columns.T
    Y += 1e-4 * rng.normal(size=Y.shape)
    with pytest.warns(fastcp.DegeneracyWarning, match="cancel"):
        plain = fastcp.parafac2(Y, 2, ridge=0)
    assert plain.converged
    assert size_of(plain, Y) > 15


def test_a_sound_fit_gets_no_ridge():
    Y = peaks()[0]
    assert fastcp.parafac2(Y, 3) == fastcp.parafac2(Y, 3, ridge=0)


def test_a_bounded_rank_counts_as_degenerate():
    report = fastcp.select_rank(without_minimum(), [1, 2], model="parafac2")
    assert [row.degenerate for row in report.rows] == [False, True]


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("hide", [np.asarray, with_holes])
def test_a_given_ridge_is_minimised(hide, nonneg):
    Y = hide(peaks(count=8)[0])
    ridge = 0.1
    fit = fastcp.parafac2(Y, 3, ridge=ridge, nonneg=nonneg)

    def objective(weights):
        squares = np.nansum(np.square(residuals_of(Y, (weights, fit.factors))))
        return squares / 2 + ridge / 2 * 3 * np.sum(weights ** (2 / 3))

    assert fit.converged
    assert fit.ridge == ridge
    assert fit.objective == pytest.approx(objective(fit.weights))
    for change in 1e-3 * np.vstack([np.eye(3), -np.eye(3)]):
        assert objective(fit.weights * (1 + change)) > fit.objective
    if not nonneg:
        np.testing.assert_allclose(fit.project(Y), fit.factors[0] * fit.weights, rtol=1e-3)


def test_the_automatic_ridge_grows_with_the_noise_and_ignores_the_unit():
    quiet, noisy = (peaks(noise=noise)[0] for noise in (0.02, 0.2))
    fits = [fastcp.parafac2(Y, 3, ridge="auto") for Y in (quiet, noisy, 1000 * noisy)]
    assert 0 < 5 * fits[0].ridge < fits[1].ridge
    assert fits[1].rel_error < 1.01 * fastcp.parafac2(noisy, 3).rel_error
    np.testing.assert_allclose(fits[2].weights, 1000 * fits[1].weights, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::fastcp.ConvergenceWarning")
@pytest.mark.parametrize("rank", [4, 5])
def test_exact_data_at_too_high_a_rank_are_warned_of(rank):
    Y = peaks(noise=0)[0]
    assert fastcp.parafac2(Y, 3).rel_error < 1e-5
    with pytest.warns(fastcp.DegeneracyWarning, match=r"have rank 3.*lower the rank"):
        fastcp.parafac2(Y, rank)


def test_gauss_newton_steps_converge_in_a_few_iterations():
    """With steps of zero, the sweeps that follow them leave an error of 0.007."""
    rng = np.random.default_rng(0)
    truth = [rng.uniform(0.2, 1.2, (3, 5)), rng.normal(size=(3, 3)), rng.normal(size=(3, 3))]
    Y = np.einsum("rk,ri,rj->kij", *truth)
    norm = np.linalg.norm(Y)
    data = ProjectedData(Stack(Y / norm, [3] * 5, 3, False), 3, norm)
    settings = check_settings(adapt_slices("Y", Y), 3, (), "auto", {})
    start = [x * rng.uniform(0.95, 1.05, x.shape) / norm ** (1 / 3) for x in truth]
    stepper = gauss_newton_stepper(Scaling(data, 3, settings).problem, [Start(start, "given")])
    errors = [stepper.step()[0].error for _ in range(15)]
    assert errors[-1] < 1e-8
