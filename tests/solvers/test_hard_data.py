"""Outliers, sparse counts, ratings and holes: the right model, or a warning that says why not."""

import warnings

import numpy as np
import pytest
import reference
from reference import assert_close

import fastcp
from fastcp import SparseTensor, cp, cp_als, cp_ntf
from fastcp.estimator import CP


def recorded(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), [str(warning.message) for warning in caught]


def dense(factors):
    return reference.dense((np.ones(factors[0].shape[1]), factors))


def peaks(axis, centres, width):
    return np.exp(-0.5 * ((axis[:, None] - centres) / width) ** 2)


@pytest.mark.parametrize("solver", [cp, cp_als])
@pytest.mark.parametrize("shape", [(30, 25, 10), (12, 10, 9, 8)])
@pytest.mark.parametrize("spikes", [(10,), (-10, 10), (1000,)])
def test_a_tenth_of_spikes_capture_neither_the_model_nor_delta(solver, shape, spikes):
    rng = np.random.default_rng(0)
    clean = dense([rng.random((size, 3)) for size in shape])
    noisy = clean + 0.02 * rng.normal(size=shape)
    Y = np.where(rng.random(shape) < 0.1, rng.choice(spikes, shape), noisy)
    fit = solver(Y, 3, loss="huber")
    assert np.linalg.norm(fit.predict() - clean) < 0.03 * np.linalg.norm(clean)
    assert fit.loss.delta == pytest.approx(1.345 * 0.02, rel=0.08)


@pytest.mark.parametrize("seed", [2, 5, 7, 9])
def test_narrow_peaks_are_not_taken_for_outliers(seed):
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, 25)
    amounts = (rng.random((10, 3)) + 0.2) * [1, 0.3, 0.1]
    clean = dense([amounts, *(peaks(axis, rng.permutation([0.2, 0.5, 0.8]), 0.03) for _ in "ab")])
    noise = 0.01 * clean.std() * np.random.default_rng(seed).normal(size=clean.shape)
    fit = cp(clean + noise, 3, loss="huber")
    assert np.linalg.norm(fit.predict() - clean) < 0.01 * np.linalg.norm(clean)


def scattered_counts(seed):
    rng, shape = np.random.default_rng(seed), (10, 30, 40)
    indices = np.column_stack(np.unravel_index(rng.choice(12_000, 100, replace=False), shape))
    return SparseTensor(indices, rng.integers(1, 100, 100), shape)


def test_the_search_over_a_few_counts_beats_thirty_single_fits():
    S = scattered_counts(0)
    fit = cp(S, 2, loss="poisson")
    options = {"loss": "poisson", "init": "random", "tol": 1e-5}
    singles = [cp_ntf(S, 2, rng=seed, **options).objective for seed in range(30)]
    assert fit.converged and fit.objective < 1.005 * min(singles)
    assert "variations" in fit.route[0] and "multiplicative" in fit.route[0]
    assert cp(S, 2, loss="poisson", n_starts=3).n_starts == 3


@pytest.mark.parametrize("ridge", [0, 0.01])
def test_communities_in_long_modes_are_found_by_updates_that_never_raise_the_loss(ridge):
    rng, size = np.random.default_rng(0), 3000
    group = rng.integers(3, size=18_000)
    ends = 3 * rng.integers(size // 3, size=(2, len(group))) + group
    S = SparseTensor(np.column_stack([*ends, group]), np.ones(len(group)), (size, size, 3))
    fit = cp(S, 3, loss="poisson", ridge=ridge)
    assert fit.converged and fit.route[-1].startswith("extrapolated multiplicative updates")
    assert (np.diff(fit.objective_history) <= 1e-9 * abs(fit.objective)).all()
    truth = [np.eye(3)[np.arange(n) % 3] for n in S.shape]
    assert fastcp.factor_match_score(fit, truth) > 0.8
    if not ridge:
        assert fit.objective == pytest.approx(
            fastcp.cp_gradient(S, [fit.factors[0] * fit.weights, *fit.factors[1:]], loss="poisson")[
                0
            ]
        )


@pytest.mark.filterwarnings("ignore::fastcp.DataWarning")
def test_the_automatic_ridge_predicts_ratings():
    rng, shape = np.random.default_rng(0), (200, 1000)
    popularity = 1 / (np.arange(1000) + 20)
    items = rng.choice(1000, 14_000, p=popularity / popularity.sum())
    indices = np.unique(np.column_stack([rng.integers(200, size=len(items)), items]), axis=0)
    truth = fastcp.CPModel([0.5 * rng.normal(size=(size, 3)) for size in shape])
    values = truth.predict(indices) + 0.8 * rng.normal(size=len(indices))
    hidden = rng.random(len(values)) < 0.2
    S = SparseTensor(indices[~hidden], values[~hidden], shape, unlisted="missing")
    fits = [cp_als(S, 3, ridge=ridge, tol=1e-5) for ridge in ("auto", 2, 4, 8)]
    auto, *grid = (np.linalg.norm(f.predict(indices[hidden]) - values[hidden]) for f in fits)
    assert auto < 1.02 * min(grid) and auto < 0.98 * np.linalg.norm(values[hidden])
    assert fits[0].route[0] == f"ridge: {fits[0].ridge:.3g}, from hidden entries"


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
def test_the_automatic_ridge_predicts_links():
    rng, group, rules = np.random.default_rng(0), np.arange(40) % 8, np.zeros((10, 8, 8))
    for pair in rng.choice(64, 8, replace=False):
        rules[rng.random(10) < 0.3, pair // 8, pair % 8] = 1
    Y = rng.random((10, 40, 40)) < 0.9 * rules[:, group][:, :, group] + 0.001
    hidden = rng.random(Y.shape) < 0.1

    def log_loss(ridge):
        options = {"loss": "bernoulli_logit", "mask": ~hidden, "n_starts": 2, "tol": 1e-4}
        p = cp(Y, 9, ridge=ridge, **options).predict()[hidden]
        return -np.mean(np.log(np.where(Y[hidden], p, 1 - p)))

    assert log_loss("auto") < 1.2 * log_loss(1.0)


@pytest.mark.parametrize("scale", [1e-3, 1e4])
@pytest.mark.parametrize("options", [{}, {"nonneg": True}, {"loss": "poisson"}, {"loss": "huber"}])
def test_samples_are_scored_under_the_ridge_of_their_fit(options, scale):
    rng = np.random.default_rng(0)
    Y = scale * dense([0.1 + rng.random((size, 2)) for size in (9, 8, 7)])
    Y *= rng.uniform(0.8, 1.2, Y.shape)
    loss = options.get("loss", "squared")
    options = options | {"loss": fastcp.losses.Huber(0.1 * scale) if loss == "huber" else loss}
    ridge = 0.01 * scale ** (1 / 3 if loss == "poisson" else 4 / 3)
    fit = cp(Y, 2, ridge=ridge, **options)
    nonneg, own = options.get("nonneg", False), fit.factors[0] * fit.weights
    assert_close(fit.project(Y, nonneg=nonneg), own, 1e-4)
    plain = fit.project(Y, nonneg=nonneg, loss=fit.loss)
    assert np.abs(plain - own).max() > 3e-4 * own.max()


@pytest.mark.parametrize("fixed", [(1,), (1, 2)])
def test_fixed_modes_keep_their_scale_when_samples_are_scored_under_a_ridge(fixed, tmp_path):
    rng = np.random.default_rng(0)
    factors = [scale * rng.random((size, 2)) for size, scale in ((12, 1), (11, 100), (10, 100))]
    Y = dense(factors) * rng.uniform(0.5, 1.5, (12, 11, 10))
    cp(Y, 2, ridge="auto", init=factors, fixed_modes=fixed).save(tmp_path / "fit.npz")
    fit = fastcp.load_model(tmp_path / "fit.npz")
    assert fit.ridge > 0 and fit.fixed_modes == fixed
    assert_close(fit.project(Y), fit.factors[0] * fit.weights, 1e-4)


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
def test_the_estimator_gives_thinly_observed_samples_the_scores_of_its_fit():
    rng = np.random.default_rng(0)
    Y = dense([rng.random((size, 3)) for size in (60, 25, 8)]) + 0.1 * rng.normal(size=(60, 25, 8))
    Y[rng.random(Y.shape) > rng.choice([0.02, 0.04, 0.3], 60)[:, None, None]] = np.nan
    scores, model = (estimator := CP(3, ridge="auto")).fit_transform(Y), estimator.model_
    assert_close(scores, model.factors[0] * model.weights, 1e-3)


@pytest.mark.parametrize("shortest", [30, 66])
@pytest.mark.parametrize("nonneg", [False, True])
def test_trials_that_end_before_a_component_begins_are_named(nonneg, shortest):
    rng = np.random.default_rng(0)
    courses = peaks(np.arange(80), [15, 40, 65], 7)
    clean = dense([rng.gamma(0.5, 1, (20, 3)), courses, rng.uniform(0.5, 1.5, (40, 3))])
    lengths = np.linspace(shortest, 80, 40)
    Y = np.where(np.arange(80)[:, None] < lengths, clean + rng.normal(0, 0.2, clean.shape), np.nan)
    fit, messages = recorded(cp, Y, 3, nonneg=nonneg)
    late = np.abs(fit.factors[1]).argmax(axis=0).argmax()
    named = f"the loadings of component {late} at index 0, 1, 2,"
    assert [named in x and "of mode 2" in x for x in messages] == [True] * (shortest == 30)


@pytest.mark.parametrize(("shared", "is_dark"), [(250, True), (400, False)])
@pytest.mark.parametrize("listed", [False, True])
def test_batches_that_overlap_only_where_there_is_no_signal_are_named(shared, is_dark, listed):
    rng = np.random.default_rng(0)
    emission = np.concatenate([[shared], np.arange(251, 560, 8.0), np.arange(255, 560, 8.0)])
    spectra = (
        peaks(emission, [350, 420, 480], 28),
        peaks(np.arange(240, 401, 10), [275, 320, 360], 25),
    )
    truth = [rng.uniform(0.5, 1.5, (24, 3)), *spectra]
    Y = dense(truth) + 0.002 * rng.normal(size=(24, len(emission), 17))
    Y[:12, 40:] = Y[12:, 1:40] = np.nan
    if listed:
        Y = SparseTensor(np.argwhere(Y == Y), Y[Y == Y], Y.shape, unlisted="missing")
    fit, messages = recorded(cp, Y, 3, nonneg=True)
    if is_dark:
        (message,) = messages
        assert "of mode 0 and the other indices have in common only indices of mode 1" in message
        assert message.startswith(
            ("index 0, 1, 2, 3, 4 and 7 more", "index 12, 13, 14, 15, 16 and 7")
        )
    else:
        assert not messages and fastcp.factor_match_score(fit, truth) > 0.99


@pytest.mark.filterwarnings("ignore::fastcp.DataWarning")
@pytest.mark.parametrize("option", ["entry_weights", "mask"])
@pytest.mark.parametrize("others", [False, True])
def test_weights_that_are_a_list_are_never_made_dense(option, others):
    rng, shape = np.random.default_rng(0), (20_000, 20_000, 1000)
    Y = dense([rng.random((size, 2)) for size in (15, 12, 10)]) + rng.normal(0, 0.01, (15, 12, 10))
    indices = np.argwhere(rng.random(Y.shape) < 0.5)
    given = np.argwhere(rng.random(Y.shape) < 0.8) if others else indices
    weights = np.zeros(Y.shape)
    weights[tuple(given.T)] = 1 + rng.random(len(given)) * (option != "mask")
    values, own = Y[tuple(indices.T)], weights[tuple(indices.T)]
    listed = {option: SparseTensor(given, weights[tuple(given.T)], shape)}
    S = SparseTensor(indices, values, shape, unlisted="missing")
    fit = cp_als(S, 2, ridge=0, max_iter=3, tol=0, **listed)
    assert fit.objective == pytest.approx(own @ (values - fit.predict(indices)) ** 2 / 2, 1e-6)


def test_the_start_for_many_short_modes_takes_few_products(monkeypatch):
    from fastcp._core import listed

    rng, widths, products = np.random.default_rng(0), [], listed.products
    S = SparseTensor(rng.integers(2, size=(200, 32)), rng.random(200), (2,) * 32)
    monkeypatch.setattr(
        listed, "products", lambda *x: (widths.append(len(x[1][0])), products(*x))[1]
    )
    recorded(cp, S, 2, max_iter=5, n_starts=1)
    assert 0 < sum(widths) < 32 * 500


@pytest.mark.parametrize("is_dense", [False, True])
def test_a_table_of_yes_and_no_is_fitted_as_well_as_by_its_largest_entries(is_dense):
    rng = np.random.default_rng(0)
    S = SparseTensor(rng.integers(2, size=(20, 10)), rng.random(20), (2,) * 10)
    fit, _ = recorded(cp, S.to_tensor() if is_dense else S, 2)
    rest = np.linalg.norm(np.sort(S.values)[:-2]) / np.linalg.norm(S.values)
    assert fit.rel_error < 1.02 * rest
