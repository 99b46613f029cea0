"""Fits under weights and other losses: what they minimise and recover, and what knows of it."""

import pickle
import warnings

import numpy as np
import pytest
from losses import (
    LOSSES,
    drawn,
    huber,
    logit,
    logit_slope,
    objective,
    poisson,
    poisson_slope,
    some_weights,
)
from marks import slow
from reference import assert_close, dense, match, planted, random_mask
from scipy.optimize import minimize

import fastcp
from fastcp import cp, cp_als, cp_gd, cp_lbfgs, cp_ntf
from fastcp.constraints import L1, Known, Smooth, Unimodal
from fastcp.losses import Custom, Huber

SHAPE = (30, 35, 40)
quiet = pytest.mark.filterwarnings(
    "ignore::fastcp.ConvergenceWarning", "ignore::fastcp.DegeneracyWarning"
)


def takes(solver, name):
    if solver is cp_als:
        return name in ("squared", "huber")
    return solver is not cp_ntf or name in ("poisson", "gamma") or name.startswith("beta")


def never_rises(values):
    return (np.diff(values) <= 1e-12 * np.abs(values[0])).all()


@pytest.mark.parametrize("name", LOSSES)
def test_cp_recovers_planted_factors(name):
    loss, Y, truth = drawn(name, SHAPE)
    fit = cp(Y, 3, loss=loss)
    assert fit.converged and fit.loss == loss and match(fit.factors, truth) >= 0.95
    assert fit.objective <= objective(name, Y, (None, truth))


@quiet
@pytest.mark.parametrize(
    ("solver", "name"),
    [(s, n) for s in (cp, cp_als, cp_gd, cp_lbfgs, cp_ntf) for n in LOSSES if takes(s, n)],
)
def test_results_tell_the_truth(solver, name, kernel):
    loss, Y, _ = drawn(name)
    weights, Y[2, 3], ridge = some_weights(Y.shape), np.nan, 0.3
    fit = solver(Y, 2, loss=loss, entry_weights=weights, ridge=ridge, max_iter=25, n_starts=2)
    penalty = 1.5 * ridge * np.sum(fit.weights ** (2 / 3))
    assert fit.objective == pytest.approx(objective(name, Y, fit, weights) + penalty, rel=1e-10)
    assert never_rises(fit.objective_history) and len(fit.objective_history) == fit.n_iter
    expected = dense(fit) if "custom" in name else LOSSES[name][2](dense(fit))
    assert_close(fit.predict(), expected)
    assert_close(fit.predict([[1, 2, 3], [12, 0, 20]]), expected[[1, 12], [2, 0], [3, 20]])
    kept = (weights > 0) & ~np.isnan(Y)
    error = np.linalg.norm((Y - expected)[kept]) / np.linalg.norm(Y[kept])
    assert fit.rel_error == pytest.approx(error) and fit.history[-1] == fit.rel_error
    assert min(factor.min() for factor in fit.factors) >= 0 or not LOSSES[name][4]


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        (cp_als, "squared"),
        (cp_als, "huber"),
        (cp_gd, "poisson"),
        (cp_gd, "poisson_log"),
        (cp_ntf, "poisson"),
        (cp_ntf, "gamma"),
        (cp_ntf, "beta 1.5"),
        (cp_lbfgs, "rayleigh"),
    ],
)
@pytest.mark.slow
def test_solvers_end_where_scipy_does(solver, name):
    loss, Y, truth = drawn(name, (9, 10, 11), 2)
    weights = some_weights(Y.shape) + 0.1

    def function(x):
        factors = np.split(x.reshape(-1, 2), [9, 19])
        return objective(name, Y, (None, factors), weights)

    start = np.concatenate(truth).ravel()
    bounds = [(1e-9 if LOSSES[name][4] else None, None)] * len(start)
    best = minimize(function, start, bounds=bounds, options={"ftol": 1e-13, "maxfun": 10**6}).fun
    fit = solver(Y, 2, loss=loss, entry_weights=weights, init=truth, tol=1e-10, max_iter=20000)
    assert fit.objective <= best + 1e-6 * abs(best)


@pytest.mark.parametrize("solver", [cp, cp_als, cp_lbfgs])
def test_whole_weights_are_repeated_slices(solver):
    Y, _ = planted((6, 9, 8), 2, 0.3)
    times = np.array([1, 3, 0, 2, 1, 1])
    with pytest.warns(fastcp.DataWarning, match="mode 0 at index 2"):
        fit = solver(Y, 2, entry_weights=times[:, None, None], tol=1e-12)
    copies = cp(np.repeat(Y, times, axis=0), 2, tol=1e-12)
    assert fit.objective == pytest.approx(copies.objective, rel=1e-8)
    assert match(fit.factors[1:], copies.factors[1:]) > 1 - 1e-6


def test_boolean_weights_are_a_mask():
    Y, mask = planted((6, 9, 8), 2)[0], random_mask((6, 9, 8), 0.2)
    assert fastcp.cp_lm(Y, 2, entry_weights=mask) == fastcp.cp_lm(Y, 2, mask=mask)


@pytest.mark.parametrize("solver", [cp, cp_als, cp_lbfgs])
@pytest.mark.parametrize("seed", range(3))
def test_huber_sees_through_spikes(solver, seed):
    Y, truth = planted(SHAPE, 3, 0.1, seed=seed)
    rng, noise = np.random.default_rng(seed), 0.1 * Y.std()
    spikes = rng.random(SHAPE) < 0.02
    Y[spikes] = 100 * Y.std() * rng.choice([-1, 1] if seed else [1], spikes.sum())
    fit = solver(Y, 3, loss="huber")
    assert match(fit.factors, truth) >= 0.99
    assert fit.loss.delta == pytest.approx(1.345 * noise, rel=0.12)
    assert fit.objective == pytest.approx(huber(fit.loss.delta)(Y, dense(fit)).sum())


def test_small_weights_hide_wild_entries():
    Y, truth = planted(SHAPE, 3, 0.05)
    wild = ~random_mask(SHAPE, 0.05)
    Y[wild] = 300 * Y.std()
    for solver in (cp, cp_als):
        assert match(solver(Y, 3, entry_weights=np.where(wild, 1e-9, 1)).factors, truth) > 0.99


@pytest.mark.parametrize(
    ("name", "value", "slope"),
    [("poisson", poisson, poisson_slope), ("logit", logit, logit_slope)],
)
def test_stopping_ignores_terms_in_the_data_alone(name, value, slope):
    _, Y, truth = drawn(name, SHAPE)
    losses = (
        Custom(lambda y, m, c=c: value(y, m) + c * (y * y + 1), slope, nonneg=name == "poisson")
        for c in (0, 100)
    )
    plain, shifted = (cp_lbfgs(Y, 3, loss=loss, init=truth, tol=1e-6) for loss in losses)
    assert plain.n_iter == shifted.n_iter and match(plain.factors, shifted.factors) > 1 - 1e-9


@pytest.mark.parametrize("scale", [1e6, 1e13])
def test_large_counts(scale):
    _, _, truth = drawn("poisson", SHAPE)
    Y = np.random.default_rng(0).poisson(scale * dense((None, truth)))
    fit = cp(Y, 3, loss="poisson")
    assert fit.converged and match(fit.factors, truth) > 1 - 1e-6


@pytest.mark.parametrize("loss", ["gamma", "poisson", "huber"])
@pytest.mark.parametrize(("scale", "dtype"), [(1e-30, "f8"), (1e30, "f8"), (1e12, "f4")])
def test_the_units_of_the_data_do_not_matter(loss, scale, dtype):
    _, Y, _ = drawn("gamma", (15, 16, 17), 2)
    plain, scaled = cp(Y, 2, loss=loss), cp((scale * Y).astype(dtype), 2, loss=loss)
    assert scaled.weights.dtype == dtype
    assert_close(scaled.weights / scale, plain.weights, 1e-2 if loss == "huber" else 1e-3)


@quiet
@pytest.mark.parametrize("name", ["poisson", "poisson_log", "odds", "logit", "beta 0.5"])
@pytest.mark.parametrize("solver", [cp, cp_gd])
def test_constant_slices_and_constant_data(name, solver):
    loss, Y, _ = drawn(name)
    Y[0], Y[1], Y[:, 4] = 0, 1, 0
    for data, tolerance in ((Y, 0.2), (np.zeros(Y.shape), 1e-3), (np.ones(Y.shape), 1e-3)):
        fit = solver(data, 2, loss=loss, max_iter=200)
        assert np.isfinite([fit.objective, fit.rel_error, *fit.weights]).all()
        assert data is Y or abs(fit.predict() - data).max() < tolerance


def test_a_logit_fit_without_a_minimum_warns():
    _, _, truth = drawn("logit")
    Y = dense((None, truth)) > 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fastcp.ConvergenceWarning)
        with pytest.warns(fastcp.DegeneracyWarning, match="grows without bound.* ridge"):
            cp(Y, 3, loss="bernoulli_logit")
    fit = cp(Y, 3, loss="bernoulli_logit", ridge="auto")
    assert fit.converged and fit.ridge > 0 and match(fit.factors, truth) > 0.8


@quiet
@pytest.mark.parametrize("name", ["poisson", "odds", "huber"])
def test_constraints_under_other_losses(name):
    loss, _, truth = drawn("poisson", SHAPE)
    truth[1] = np.exp(-(((np.arange(35)[:, None] - [8, 17, 26]) / 5) ** 2)) * 3 + 0.01
    loss, _, expected, draw, _ = LOSSES[name]
    Y = draw(np.random.default_rng(0), expected(dense((None, truth))))
    constraints = {0: L1(0.1), 1: Unimodal(), 2: [Known(truth[2][:, 0]), Smooth(1e-4)]}
    fit = cp(Y, 3, loss=loss, constraints=constraints, max_iter=100)
    weights, (a, b, c) = fit
    penalty = 0.1 * weights @ abs(a).sum(0) + 0.5e-4 * weights**2 @ (np.diff(c, 2, 0) ** 2).sum(0)
    assert fit.objective == pytest.approx(objective(name, Y, fit) + penalty, rel=1e-9)
    assert never_rises(fit.objective_history) and match(fit.factors, truth) > 0.93
    for column in b.T:
        top = column.argmax()
        assert (np.diff(column[: top + 1]) >= 0).all() and (np.diff(column[top:]) <= 0).all()


@pytest.mark.parametrize("name", ["poisson", "logit", "negative binomial", "huber"])
def test_fixed_modes_and_scores_agree_with_the_fit(name):
    loss, Y, _ = drawn(name, SHAPE)
    Y[~random_mask(SHAPE, 0.2)] = np.nan
    fit = cp(Y, 3, loss=loss, tol=1e-12)
    scores = fit.factors[0] * fit.weights
    assert_close(fit.project(Y), scores, 1e-4)
    assert_close(fit.project(Y[4]), scores[4:5], 1e-4)
    assert_close(fastcp.CPModel(fit).project(Y[:3], loss=loss), scores[:3], 1e-4)
    start = [np.ones((30, 3)), *fit.factors[1:]]
    held = cp(Y, 3, loss=loss, init=start, fixed_modes=[1, 2], tol=1e-12)
    assert_close(held.factors[0] * held.weights, scores, 1e-4)
    all_held = cp(Y, 3, loss=loss, init=fit.factors, fixed_modes=[0, 1, 2])
    assert_close(all_held.weights, fit.weights, 1e-4)


def test_scores_with_weights():
    Y, _ = planted((5, 9, 8), 2, 0.3)
    fit, weights = cp(Y, 2), some_weights((9, 8))
    design = (fit.factors[1][:, None] * fit.factors[2]).reshape(-1, 2)
    roots = np.sqrt(weights).reshape(-1, 1)
    expected = np.linalg.lstsq(roots * design, roots * Y.reshape(5, -1).T, rcond=None)[0].T
    assert_close(fit.project(Y, entry_weights=weights), expected, 1e-8)
    assert_close(fit.project(Y[1], entry_weights=weights), expected[1:2], 1e-8)


@pytest.mark.parametrize("name", ["poisson", "custom poisson"])
def test_diagnostics_use_the_deviance_or_refuse(name):
    loss, Y, _ = drawn(name)
    fit = cp(Y, 3, loss=loss)
    deviance, null = (2 * (poisson(Y, m) - poisson(Y, Y)) for m in (dense(fit), Y.mean()))
    assert fit.explained_variance == pytest.approx(1 - deviance.sum() / null.sum())
    assert fastcp.explained_variance(Y, fit) == pytest.approx(fit.explained_deviance)
    assert_close(fastcp.slice_residuals(Y, fit, 1), deviance.sum(axis=(0, 2)), 1e-9)
    for call in (lambda: fastcp.core_consistency(Y, fit), lambda: fastcp.leverage(fit)):
        with pytest.raises(ValueError, match="rests on least squares"):
            call()


@pytest.mark.parametrize("name", ["poisson", slow("logit"), slow("gamma"), slow("huber")])
def test_select_rank_and_split_half(name):
    loss, Y, _ = drawn(name, (24, 25, 26), 2)
    report = fastcp.select_rank(Y, range(1, 5), loss=loss, max_iter=200)
    assert report.best == 2 and "n/a" in str(report)
    assert fastcp.split_half(Y, 2, loss=loss, entry_weights=some_weights(Y.shape) + 0.5) > 0.8


def test_plots_show_the_loss():
    pytest.importorskip("matplotlib").use("Agg")
    loss, Y, _ = drawn("poisson")
    report = fastcp.select_rank(Y, [1, 2], loss=loss)
    assert fastcp.plot.ranks(report).axes[1].get_ylabel() == "Explained deviance (%)"
    fit = report.fits[2]
    assert_close(fastcp.plot.convergence(fit).axes[0].lines[0].get_ydata(), fit.objective_history)
    with pytest.raises(ValueError, match="one kind of loss"):
        fastcp.plot.convergence(fit, cp(Y, 1))


@quiet
@pytest.mark.parametrize("name", ["logit", "negative binomial", "beta 1", "huber"])
@pytest.mark.parametrize("suffix", ["npz", "mat", "pickle"])
def test_saved_models_keep_their_loss(name, suffix, tmp_path):
    loss, Y, _ = drawn(name)
    fit = cp_lbfgs(Y, 2, loss=loss, max_iter=5)
    if suffix == "pickle":
        back = pickle.loads(pickle.dumps(fit))
    else:
        fit.save(tmp_path / f"fit.{suffix}")
        back = fastcp.load_model(tmp_path / f"fit.{suffix}")
    assert back.loss == loss and repr(back) == repr(fit)
    assert back.explained_variance == fit.explained_variance
    assert np.array_equal(back.predict(), fit.predict())
    assert np.array_equal(back.objective_history, fit.objective_history)


def test_a_custom_loss_is_saved_without_its_functions(tmp_path):
    Y, loss = np.outer([1, 2], [3, 4]), Custom(lambda y, m: (m - y) ** 2, lambda y, m: 2 * (m - y))
    fit = cp(Y, 1, loss=loss)
    fit.save(tmp_path / "fit.npz")
    for back in (fastcp.load_model(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert back == fit and back.objective == fit.objective
        with pytest.raises(ValueError, match="not saved with the model"):
            back.project(Y)
        assert_close(back.project(Y, loss=loss), fit.factors[0] * fit.weights, 1e-5)


def test_huber_by_name_is_huber_without_delta():
    assert Huber() == "huber" and Huber(1) != "huber" and len({Huber(2), Huber(2.0)}) == 1


@quiet
@pytest.mark.parametrize(
    ("file", "name", "published"),
    [
        ("hangzhou", "poisson", -128_289_755),
        ("kinship", "odds", 30_174),
        ("kinship", "logit", 9470),
    ],
)
@pytest.mark.slow
def test_real_data(file, name, published, data_folder):
    with np.load(data_folder / f"{file}.npz") as fields:
        if "tensor" in fields:
            Y = fields["tensor"]
        else:
            Y = np.zeros(fields["shape"], bool)
            Y[tuple(fields["indices"].T)] = True
    # Each published figure is the better of two runs, and so is ours.
    fits = (cp(Y, 10, loss=LOSSES[name][0], rng=seed) for seed in range(2))
    assert any(objective(name, Y, fit) <= published for fit in fits)
