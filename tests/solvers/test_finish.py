"""What `converged` means from `cp` without a `tol`, and the effort of its search."""

import itertools

import numpy as np
import pytest
from reference import dense, match, planted, random_mask, without_minimum
from solvers import SOLVER_NAMES

import fastcp


def way_left(Y, fit, **options):
    """The largest change of a weight or a unit column on the way to the minimum of L-BFGS."""
    Y, options = Y.astype(np.result_type(Y, float)), options | {"ridge": fit.ridge}
    end = fastcp.cp_lbfgs(Y, fit.rank, init=fit, tol=1e-15, max_iter=20000, **options)
    changes = [np.abs(fit.weights / end.weights - 1)]
    changes += [
        np.linalg.norm(a - b, axis=0) for a, b in zip(fit.factors, end.factors, strict=True)
    ]
    return np.max(changes)


def peaks(size, centres, width):
    return np.exp(-0.5 * ((np.linspace(0, 1, size)[:, None] - centres) / width) ** 2)


def overlapping_spectra(noise=0.002, seed=0):
    """Amounts that hardly vary, and wide peaks: ALS gains almost nothing in a sweep."""
    rng = np.random.default_rng(seed)
    truth = [
        1 + 0.15 * rng.normal(size=(30, 4)),
        peaks(30, [0.35, 0.45, 0.55, 0.65], 0.15),
        peaks(20, [0.2, 0.3, 0.4, 0.5], 0.25),
    ]
    return dense((None, truth)) + noise * rng.normal(size=(30, 30, 20)), truth


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("missing", [0, 0.2, 0.6])
@pytest.mark.parametrize("nonneg", [False, True])
def test_converged_means_at_the_minimum(kernel, nonneg, missing, dtype):
    Y, truth = overlapping_spectra()
    Y = np.where(random_mask(Y.shape, missing), Y, np.nan).astype(dtype)
    fit = fastcp.cp(Y, 4, nonneg=nonneg)
    assert fit.converged and match(fit.factors, truth) > 0.98
    assert way_left(Y, fit, nonneg=nonneg) < 1e-3


@pytest.mark.parametrize(("name", "rank"), [("port", 6), ("dorrit23", 5)])
def test_real_spectra_reach_their_minimum(data_folder, name, rank):
    Y = np.load(data_folder / f"ranks/{name}.npz")["tensor"]
    fit = fastcp.cp(Y, rank, nonneg=True)
    assert fit.converged and way_left(Y, fit, nonneg=True) < 0.01


@pytest.mark.parametrize("dtype", [float, complex])
def test_order_four_with_a_long_mode(dtype):
    Y, _ = planted((6, 900, 5, 7), 4, noise=0.05, cosine=0.95, dtype=dtype)
    fit = fastcp.cp(Y, 4)
    assert fit.converged and way_left(Y, fit) < 1e-3


def test_an_explicit_tol_keeps_its_meaning():
    Y, truth = overlapping_spectra()
    start = [x + 0.02 for x in truth]
    fit = fastcp.cp(Y, 4, init=start, tol=1e-8)
    assert fit == fastcp.cp_als(Y, 4, init=start, tol=1e-8) and "tol=1e-08" in fit.stop_reason
    assert way_left(Y, fit) > 0.01 > way_left(Y, fastcp.cp(Y, 4, init=start))


@pytest.mark.parametrize("solver", SOLVER_NAMES[:-1])
def test_named_solvers_need_a_number_as_tol(solver):
    with pytest.raises(TypeError, match=f"tol must be a number for {solver}"):
        getattr(fastcp, solver)(np.ones((3, 4, 5)), 1, tol=None)


@pytest.mark.parametrize("max_iter", [1, 2, 3])
def test_max_iter_counts_sweeps_and_steps_together(max_iter):
    (Y, _), seen = overlapping_spectra(), []
    start = [np.random.default_rng(0).random((size, 4)) for size in Y.shape]
    with pytest.warns(fastcp.ConvergenceWarning, match="max_iter"):
        fit = fastcp.cp(Y, 4, nonneg=True, init=start, max_iter=max_iter, callback=seen.append)
    assert [x.n_iter for x in seen] == list(range(1, max_iter + 1)) and not fit.converged
    assert (np.diff(fit.history) <= 0).all()


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_model_that_diverges_is_neither_polished_nor_called_converged(kernel, missing):
    Y = without_minimum(noise=0.002)
    with pytest.warns(fastcp.DegeneracyWarning, match="cancel") as caught:
        fit = fastcp.cp(Y, 2, mask=random_mask(Y.shape, missing))
    assert len(caught) == 1 and not fit.converged and "keep growing" in fit.stop_reason
    assert fit.n_starts <= 24 and fit.n_iter < 50


def test_three_components_can_cancel_although_no_two_are_opposite():
    rng, angles = np.random.default_rng(0), 2 * np.pi / 3 * np.arange(3)
    truth = [rng.normal(size=(n, 1)) + 0.15 * rng.normal(size=(n, 3)) for n in (9, 10)]
    truth.append(np.array([np.cos(angles), np.sin(angles), np.full(3, 0.1)]))
    terms = np.einsum("ir,jr,kr->rijk", *truth).reshape(3, -1)

    def cosine(a, b):
        return a @ b / np.linalg.norm(a) / np.linalg.norm(b)

    assert min(itertools.starmap(cosine, itertools.combinations(terms, 2))) > -0.55
    least = min(cosine(term, terms.sum(axis=0) - term) for term in terms)
    with pytest.warns(fastcp.DegeneracyWarning, match=f"0, 1 and 2 .* cancel .*{least:.3f}"):
        fastcp.cp(dense((None, truth)), 3, init=truth)


def test_the_ratings_of_programmes_are_degenerate_at_rank_3(data_folder):
    """As Lundy, Harshman and Kruskal (1989) found."""
    with pytest.warns(fastcp.DegeneracyWarning, match="cancel"):
        fastcp.cp(np.load(data_folder / "tv.npz")["tensor"], 3)


@pytest.mark.parametrize("seed", range(8))
def test_a_swamp_is_not_divergence(kernel, seed):
    """On the way to collinear components, starts pass through models that cancel."""
    Y, truth = planted((14, 15, 16), 6, noise=0.002, cosine=0.96, seed=seed)
    fit = fastcp.cp(Y, 6)
    assert fit.converged and match(fit.factors, truth) > 0.95


def test_components_that_can_mix_are_named():
    truth = planted((10, 11, 12), 3)[1]
    # Two components with one profile form a matrix, which has many factorisations.
    truth[0][:, 1] = truth[0][:, 0]
    truth[1][:, 2] *= 10
    with pytest.warns(fastcp.DegeneracyWarning, match="do not pin down components 1, 2"):
        fastcp.cp(dense((None, truth)), 3)


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
def test_the_product_of_two_matrices_has_rank_seven(kernel):
    """Strassen 1969. The solutions are many, and the tensor is small enough to pass for noise."""
    Y = np.zeros((4, 4, 4))
    for i, j, k in itertools.product(range(2), repeat=3):
        Y[2 * i + j, 2 * j + k, 2 * i + k] = 1
    assert fastcp.cp(Y, 7).rel_error < 1e-6


def test_n_starts_asks_for_more_than_the_search_would_try():
    with pytest.warns(fastcp.DegeneracyWarning):
        assert fastcp.cp(without_minimum(), 2, n_starts=70).n_starts == 70


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("nonneg", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_error_bars_are_those_of_refits_at_their_minimum(kernel, nonneg, missing):
    Y, truth = overlapping_spectra()
    Y = np.where(random_mask(Y.shape, missing), Y, np.nan)[:12]
    fit, columns = fastcp.cp(Y, 4, nonneg=nonneg, init=[truth[0][:12], *truth[1:]]), []
    for left_out in range(12):
        start = (fit.weights, [np.delete(fit.factors[0], left_out, 0), *fit.factors[1:]])
        options = {"init": start, "nonneg": nonneg, "tol": 1e-15, "max_iter": 20000}
        spectra = fastcp.cp_lbfgs(np.delete(Y, left_out, 0), 4, **options).factors[1]
        columns.append(spectra[:, (fit.factors[1].T @ spectra).argmax(axis=1)])
    right = np.linalg.norm(11 / 12**0.5 * np.std(columns, axis=0, ddof=1), axis=0)
    given = fastcp.resample(Y, fit, method="jackknife").standard_errors[1]
    np.testing.assert_allclose(np.linalg.norm(given, axis=0), right, rtol=0.05)


@pytest.mark.slow
def test_refits_under_weights_reach_their_minimum_too():
    Y, truth = overlapping_spectra()
    fit, weights = fastcp.cp(Y, 4, init=truth), np.full(20, 2.0)
    plain = fastcp.resample(Y, fit, method="jackknife")
    weighted = fastcp.resample(Y, fit, method="jackknife", entry_weights=weights)
    errors = (np.linalg.norm(x.standard_errors[1], axis=0) for x in (weighted, plain))
    np.testing.assert_allclose(*errors, rtol=0.1)


def test_a_callback_sees_convergence_only_at_the_end():
    seen = []
    fit = fastcp.cp(planted((14, 11, 10), 3)[0], 3, callback=seen.append)
    assert [x.converged for x in seen] == [False] * (fit.n_iter - 1) + [True]


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
@pytest.mark.parametrize("seed", range(6))
def test_exact_data_in_single_precision_do_not_diverge(seed):
    Y, _ = planted((18, 15, 9), 3, noise=0, dtype="f4", positive=True, seed=seed)
    fit = fastcp.cp(Y, 4)
    assert fit.converged and fit.rel_error < 1e-5


@pytest.mark.filterwarnings("ignore::fastcp.ConvergenceWarning", "ignore::fastcp.DegeneracyWarning")
@pytest.mark.slow
def test_a_spare_component_in_a_winding_valley():
    left = []
    for seed in range(8):
        Y, _ = planted((20, 6, 5), 3, noise=1e-3, positive=True, seed=seed)
        Y = np.where(random_mask(Y.shape, 0.2), Y, np.nan)
        if (fit := fastcp.cp(Y, 4, nonneg=True)).converged:
            left.append(way_left(Y, fit, nonneg=True))
    assert len(left) >= 4 and max(left) < 0.01


@pytest.mark.parametrize("ridge", [0, 0.01])
def test_many_components_with_holes_reach_their_minimum(kernel, ridge):
    """At this rank the gradient comes from the residual, and not from the normal equations."""
    Y, truth = planted((20, 21, 22), 12, noise=0.05, cosine=0.5)
    options = {"mask": random_mask(Y.shape, 0.3), "fixed_modes": [1]}
    fit = fastcp.cp(Y, 12, init=truth, ridge=ridge, max_iter=8, **options)
    assert fit.converged and "Newton" in fit.route[-1]
    assert way_left(Y, fit, **options) < 1e-4
