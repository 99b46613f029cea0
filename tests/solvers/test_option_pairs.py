"""Options that meet each other, and the functions that take a fit made with them."""

import warnings

import numpy as np
import pytest
from solvers import SOLVER_NAMES

import fastcp
from fastcp import DegeneracyWarning, cp
from fastcp.constraints import L1, Known, Orthogonal

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
TRUTH = [RNG.random((size, 2)) + 0.1 for size in (7, 6, 5)]
MEANS = 4 * np.einsum("ir,jr,kr->ijk", *TRUTH)
Y, COUNTS = MEANS + 0.1 * RNG.normal(size=MEANS.shape), RNG.poisson(MEANS)


@pytest.mark.parametrize("solver", SOLVER_NAMES)
def test_a_ridge_that_removes_a_component_warns(solver):
    with pytest.warns(DegeneracyWarning, match="component 1 is zero under the ridge 30: lower"):
        getattr(fastcp, solver)(COUNTS, 2, ridge=30)


@pytest.mark.parametrize("options", [{}, {"loss": "poisson"}, {"entry_weights": 2}])
def test_a_ridge_that_removes_every_component_warns(options):
    with pytest.warns(DegeneracyWarning, match="components 0, 1 are zero under the ridge"):
        cp(COUNTS, 2, ridge=1e12, n_starts=1, **options)


def test_a_ridge_and_a_penalty_share_one_warning():
    with pytest.warns(DegeneracyWarning, match="on mode 0 and the ridge 30") as caught:
        cp(COUNTS, 2, ridge=30, constraints={0: L1(0.01)})
    assert len(caught) == 1


def test_a_small_component_that_survives_the_ridge_gives_no_warning():
    truth = fastcp.CPModel([1, 1e-5], [np.eye(4, 2)] * 3)
    fit = fastcp.cp_als(truth.to_tensor(), 2, init=truth, ridge=1e-10)
    assert fit.weights == pytest.approx(truth.weights, rel=0.01)


def test_select_rank_notes_a_component_that_the_ridge_removes():
    report = fastcp.select_rank(COUNTS, [1, 2], ridge=30)
    assert [row.degenerate for row in report.rows] == [False, True]


def test_cross_validation_counts_fits_that_lose_a_component():
    report = fastcp.cross_validate(Y, [1], n_folds=2, n_starts=1, constraints={1: L1(1e3)})
    assert report.n_degenerate == (2,)


def test_an_orthogonal_resampled_mode_with_weights_needs_the_jackknife():
    truth = [np.linalg.qr(TRUTH[0])[0], *TRUTH[1:]]
    Z = 20 * fastcp.CPModel(truth).to_tensor() + Y - MEANS
    fit = cp(Z, 2, constraints={0: Orthogonal()})
    with pytest.raises(ValueError, match="entry_weights: use method='jackknife'"):
        fastcp.resample(Z, fit, entry_weights=1)
    plain, weighted = (
        fastcp.resample(Z, fit, method="jackknife", entry_weights=weights, tol=1e-12)
        for weights in (None, 1)
    )
    assert weighted.standard_errors[1] == pytest.approx(plain.standard_errors[1], rel=0.02)


def test_other_coordinates_warn_in_resample_and_in_a_fixed_mode():
    xarray = pytest.importorskip("xarray")
    labelled = xarray.DataArray(Y, dims=["a", "b", "c"], coords={"b": np.arange(6)})
    fit, moved = cp(labelled, 1), labelled.assign_coords(b=np.arange(6) + 1)
    with pytest.warns(fastcp.DataWarning, match="coordinates of 'b' differ from the model's"):
        fastcp.resample(moved, fit, n_resamples=2)
    with pytest.warns(fastcp.DataWarning, match="coordinates of 'b' differ from those of init"):
        cp(moved, 1, init=fit, fixed_modes=["b"])
    cp(moved, 1, init=fit, fixed_modes=["c"])


def test_scores_under_a_bounded_loss_need_non_negative_factors():
    first, second, third = TRUTH
    with pytest.raises(ValueError, match="non-negative factors, but that of mode 1"):
        fastcp.CPModel([first, second - 0.5, third]).project(COUNTS, loss="poisson")
    scores = [
        fastcp.CPModel([x, second, third]).project(COUNTS, loss="poisson") for x in (first, -first)
    ]
    assert scores[0] == pytest.approx(scores[1])


@pytest.mark.parametrize("loss", ["poisson", "bernoulli_odds", "huber"])
def test_samples_of_zeros_and_models_of_zeros_score_zero(loss):
    assert not fastcp.CPModel(TRUTH).project(0 * Y, loss=loss).any()
    scores = fastcp.CPModel([0, 0], TRUTH).project(COUNTS > 1, loss=loss)
    assert scores.shape == (7, 2) and not scores.any()


def test_samples_of_zeros_must_still_suit_the_loss():
    with pytest.raises(ValueError, match="must be above 0"):
        fastcp.CPModel(TRUTH).project(0 * Y, loss="gamma")


@pytest.mark.parametrize("loss", ["poisson_log", "bernoulli_logit"])
def test_scores_without_a_finite_best_value_warn(loss):
    model, Z = fastcp.CPModel(TRUTH), np.random.default_rng(0).random(Y.shape) < 0.5
    model.project(Z, loss=loss)
    Z[4] = 0
    with pytest.warns(DegeneracyWarning, match="scores of sample 4 grow without bound"):
        model.project(Z, loss=loss)
    with pytest.warns(DegeneracyWarning, match="scores of sample 0 grow without bound"):
        model.project(Z[4], loss=loss)


@pytest.mark.parametrize("constraint", [Orthogonal(), Known(TRUTH[1] - 0.5)])
def test_a_clash_with_the_bound_of_a_loss_names_the_loss(constraint):
    with pytest.raises(ValueError, match="The loss 'poisson' adds NonNegative"):
        cp(COUNTS, 2, loss="poisson", constraints={1: constraint})


def test_an_array_is_refused_as_constraints():
    with pytest.raises(TypeError, match="constraints must be a dictionary"):
        cp(Y, 2, constraints=TRUTH[1])


def test_an_error_in_one_half_gives_the_index_among_all_samples():
    Z = COUNTS.copy()
    Z[6, 1, 1] = -1
    with pytest.raises(ValueError, match=r"Y\[6, 1, 1\] is -1"):
        fastcp.split_half(Z, 1, loss="poisson", n_starts=1)


@pytest.mark.parametrize("rank", [2, 3, 4])
def test_the_algebraic_start_on_data_of_a_lower_rank(rank, kernel):
    # Spare components may cancel and stall the fit. The mark of the module overrules any here.
    warnings.simplefilter("ignore", DegeneracyWarning)
    warnings.simplefilter("ignore", fastcp.ConvergenceWarning)
    for size in range(5, 27, 3):
        fit = fastcp.cp_als(np.ones((size,) * 3), rank, init="gevd", rng=0)
        assert fit.rel_error < 1e-6
