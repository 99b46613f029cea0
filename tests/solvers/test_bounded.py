"""The default of `cp` where components would cancel, and the ridge of "auto"."""

import re

import numpy as np
import pytest
import reference
from reference import dense, match, planted, random_mask, without_minimum

import fastcp
from fastcp._fit.tuning import tuned
from fastcp.constraints import Smooth

quiet = pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")


def size(Y, fit):
    return np.sum(np.abs(fit.weights) ** 2) / (np.nanmean(np.abs(Y) ** 2) * Y.size)


def convolution(channels=24):
    """Like a trained kernel: in each mode the directions fall slowly in strength."""
    strengths, taps = np.arange(1, channels + 1) ** -0.5, [1, 0.5, 0.3]
    Y = np.random.default_rng(1).standard_normal((channels, channels, 3, 3))
    return Y * np.einsum("i,j,k,l->ijkl", strengths, strengths, taps, taps)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
def test_components_that_would_cancel_are_bounded_and_named(kernel, dtype, missing):
    Y = without_minimum(noise=0.005).astype(dtype)
    Y = np.where(random_mask(Y.shape, missing), Y, np.nan)
    with pytest.warns(fastcp.DegeneracyWarning, match="without a ridge, components 0 and 1") as w:
        fit = fastcp.cp(Y, 2)
    assert len(w) == 1 and "ridge=0" in str(w[0].message)
    assert "nonneg" not in str(w[0].message), "it would not suit data of both signs"
    assert fit.ridge > 0 and not fit.converged and size(Y, fit) < 20
    assert "cancel" in fit.route[0] and fit.route[1].startswith(f"ridge: {fit.ridge:.3g}")

    with pytest.warns(fastcp.DegeneracyWarning, match="^components 0 and 1 .* cancel"):
        plain = fastcp.cp(Y, 2, ridge=0)
    assert plain.ridge == 0 and size(Y, plain) > 2 * size(Y, fit)
    assert plain.rel_error < fit.rel_error < 1.02 * plain.rel_error


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tol": 1e-8},
        {"init": [np.random.default_rng(0).random((n, 2)) for n in (12, 13, 14)]},
        {"loss": fastcp.losses.Huber(1.0)},
        {"entry_weights": np.linspace(1, 2, 14)},
        {"constraints": {0: Smooth(1e-12)}},
    ],
)
def test_every_kind_of_problem_without_a_minimum_gets_a_usable_model(options):
    Y = without_minimum(noise=0.002)
    fit = fastcp.cp(Y, 2, **options)
    assert fit.ridge > 0 and not fit.converged
    assert size(Y, fit) < 20 and fit.rel_error < 0.06


@quiet
def test_exact_data_without_a_minimum_get_a_usable_model():
    fit = fastcp.cp(Y := without_minimum(), 2)
    assert size(Y, fit) < 20 and fit.rel_error < 0.03


def opposed_spectra(noise):
    """Two components that really cancel: much the same spectra, with scores of opposite sign."""
    rng = np.random.default_rng(0)
    truth = [rng.normal(size=(n, 1)) + 0.1 * rng.normal(size=(n, 2)) for n in (10, 11, 12)]
    truth[0] *= [1, -1]
    Y = dense((None, truth))
    return Y + noise * Y.std() * rng.normal(size=Y.shape), truth


@quiet
@pytest.mark.parametrize("options", [{}, {"tol": 1e-10}, {"loss": "huber"}])
def test_components_that_really_cancel_keep_their_fit(options):
    Y, truth = opposed_spectra(noise=1e-5)
    assert size(Y, fastcp.cp(Y, 2, init=truth, ridge=0)) > 20
    assert fastcp.cp(Y, 2, init=truth, **options).rel_error < 1.3e-5


def test_fixed_spectra_that_cancel_get_no_ridge():
    Y, truth = opposed_spectra(noise=0.01)
    with pytest.warns(fastcp.DegeneracyWarning, match="^components 0 and 1"):
        fit = fastcp.cp(Y, 2, init=truth, fixed_modes=[1, 2])
    assert fit.ridge == 0 and fit.converged and fit.rel_error < 0.01


@quiet
def test_a_fit_that_is_cut_short_is_not_judged():
    Y, truth = opposed_spectra(noise=0.01)
    with pytest.warns(fastcp.ConvergenceWarning, match="max_iter"):
        assert fastcp.cp(Y, 2, init=[x + 0.1 for x in truth], max_iter=2).ridge == 0


def test_ctrl_c_on_the_way_to_the_ridge_keeps_the_plain_fit(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("fastcp._fit.ridge.anneal", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        fastcp.cp(without_minimum(noise=0.005), 2)
    assert caught.value.result.rel_error < 0.14 and caught.value.result.ridge == 0


@quiet
def test_the_reported_ridge_is_the_one_that_was_minimised(kernel):
    Y = 1e4 * without_minimum(noise=0.01)
    fit = fastcp.cp(Y, 2)
    penalty = fit.ridge * 3 * np.sum(fit.weights ** (2 / 3))
    assert fit.objective == pytest.approx((np.sum((Y - dense(fit)) ** 2) + penalty) / 2)
    further = fastcp.cp_als(Y, 2, init=fit, ridge=fit.ridge, tol=0, max_iter=500)
    assert further.objective > 0.999 * fit.objective
    assert fastcp.cp(Y / 1e4, 2).ridge == pytest.approx(fit.ridge / 1e4 ** (4 / 3), rel=0.01)


@quiet
def test_a_ridge_that_is_given_is_never_changed():
    assert fastcp.cp(without_minimum(noise=0.005), 2, ridge=1e-9).ridge == 1e-9


def test_a_callback_can_stop_the_plain_fit_or_the_bounded_one():
    Y, seen = without_minimum(noise=0.005), []
    with pytest.warns(fastcp.DegeneracyWarning):
        fastcp.cp(Y, 2, callback=seen.append)
        first = fastcp.cp(Y, 2, callback=lambda fit: True)
        second = fastcp.cp(Y, 2, callback=lambda fit: fit.ridge > 0)
        # This callback stops in the very iteration that converges.
        last = fastcp.cp(Y, 2, tol=1e-4, callback=lambda fit: fit.converged)
    assert last.converged and last.ridge == 0
    assert seen[0].ridge == 0 and seen[-1].ridge > 0 and not seen[-1].converged
    assert first.ridge == 0 and second.ridge > 0
    assert first.stop_reason == second.stop_reason == "stopped by the callback"


def test_select_rank_counts_a_bounded_rank_as_degenerate():
    Y = without_minimum(noise=0.005)
    report = fastcp.select_rank(Y, [1, 2])
    assert [row.degenerate for row in report.rows] == [False, True]
    with pytest.warns(fastcp.DegeneracyWarning):
        assert report.fits[2].ridge == pytest.approx(fastcp.cp(Y, 2).ridge, rel=0.05)


@pytest.mark.parametrize(
    ("name", "rank", "plain_error"), [("tv", 6, 0.59116), ("hangzhou", 5, 0.16231)]
)
def test_real_data_lose_little_to_the_ridge(data_folder, name, rank, plain_error):
    """The errors are those of fits whose size is 10⁴ or more."""
    Y = np.load(data_folder / f"{name}.npz")["tensor"].astype(float)
    with pytest.warns(fastcp.DegeneracyWarning, match="cancel") as caught:
        fit = fastcp.cp(Y, rank)
    assert size(Y, fit) < 6 and fit.rel_error < 1.01 * plain_error

    # The components that are named are those of the model that is returned.
    named = re.search(r"components (.*) are large", str(caught[0].message))[1]
    named = [int(r) for r in re.findall(r"\d+", named)]
    cosines = np.prod([x.T @ x for x in fit.factors], axis=0)
    assert cosines[np.ix_(named, named)].min() < 0.9 * cosines.min() < 0


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_model_that_grows_again_in_the_search_or_the_finish_is_held_back(data_folder, seed):
    """The plain fits of these chromatograms have sizes in the thousands, and gain much by it."""
    Y = np.load(data_folder / "hplc_tea.npz")["tensor"].astype(float)
    Y = np.where(random_mask(Y.shape, 0.2), Y, np.nan)
    fit = fastcp.cp(Y, 12, rng=seed)
    assert size(Y, fit) < 20 and fit.rel_error < 0.035


@quiet
def test_a_falling_ridge_finds_a_lower_minimum_at_a_high_rank():
    Y = convolution()
    fit = fastcp.cp(Y, 64)
    with tuned(first_shrinkage=0.003):
        at_once = fastcp.cp(Y, 64)
    short = fastcp.cp_als(Y, 64, tol=0, max_iter=100)
    assert size(Y, fit) < 10 and fit.rel_error < 0.99 * min(at_once.rel_error, short.rel_error)


def test_a_swamp_that_the_ridge_has_left_needs_no_ridge():
    Y, truth = planted((40, 40, 40), 24, noise=0.01, cosine=0.5)
    # Two components of the start are huge and cancel, and no Newton step is affordable.
    start = [factor.copy() for factor in truth]
    for factor in start:
        factor[:, 1] = factor[:, 0] + 0.01 * factor[:, 1]
    start[0][:, :2] *= [100, -100]
    with tuned(cancelling_budget=0.01):
        fit = fastcp.cp(Y, 24, init=start)
        assert fit.converged and fit.ridge == 0 and match(fit.factors, truth) > 0.999
        with tuned(settled_growth=0.0), pytest.warns(fastcp.DegeneracyWarning):
            assert fastcp.cp(Y, 24, init=start).ridge > 0


@pytest.mark.parametrize("solver", [fastcp.cp, fastcp.cp_als])
def test_the_automatic_ridge_removes_no_component(solver):
    Y = convolution(12)
    fit = solver(Y, 24, ridge="auto", tol=1e-5)
    assert fit.ridge > 0 and fit.weights[-1] > 1e-3 * fit.weights[0]


@quiet
def test_only_rounding_is_blamed_on_the_precision():
    """A smooth function on a grid is fitted to many digits, but not to all."""
    Y = 1 / (1 + sum(np.ix_(*[np.linspace(0, 1, 4)] * 7)))
    fit = fastcp.cp(Y, 10)
    assert 1e-13 < reference.error(Y, fit) < 1e-6
    assert "precision" not in fit.stop_reason
