"""ALS and multiplicative updates, in each library where that matters and otherwise in NumPy."""

import pickle

import numpy as np
import pytest
from array_api_compat import array_namespace
from reference import (
    als_sweeps,
    assert_close,
    dense,
    error,
    match,
    mttkrp,
    normal,
    planted,
    random_mask,
    random_problem,
    summed,
)

import fastcp
from fastcp import array_api

SHAPE = (4, 5, 6)
SOLVERS = [array_api.cp_als, array_api.cp_ntf]
TYPES = ["float32", "float64", "complex64", "complex128"]
any_outcome = pytest.mark.filterwarnings(
    "ignore::fastcp.ConvergenceWarning", "ignore::fastcp.DegeneracyWarning"
)


def with_holes(Y, share):
    return np.where(random_mask(Y.shape, share), Y, np.nan).astype(Y.dtype)


def noisy_batch(count, dtype, shape=(8, 8, 8), rank=3):
    """Tensors with a tenth of noise, and the relative errors of their true models."""
    pairs = [planted(shape, rank, 0.1, dtype, seed=seed) for seed in range(count)]
    errors = [error(Y, (None, factors)) for Y, factors in pairs]
    return np.stack([Y for Y, _ in pairs]), np.array(errors)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_als_takes_the_textbook_steps(library, dtype):
    Y, start = random_problem(SHAPE, 2, dtype)
    fit = array_api.cp_als(library.to(Y), 2, init=library.to(start), tol=0, max_iter=12)
    weights, factors = model = library.model(fit)
    tolerance = 3000 * np.finfo(dtype).eps
    assert_close(dense(model), summed(als_sweeps(Y, start, 12)), tolerance)
    assert_close(library.back(fit.rel_error), error(Y, model), tolerance)
    assert (library.back(fit.n_iter), library.back(fit.converged)) == (12, False)
    assert weights.dtype == Y.real.dtype and weights[0] > weights[1] > 0
    for factor in factors:
        assert factor.dtype == dtype
        assert_close(np.linalg.norm(factor, axis=0), np.ones(2), tolerance)


def test_ntf_takes_the_textbook_steps(library):
    Y, _ = planted(SHAPE, 2, positive=True)
    _, factors = planted(SHAPE, 2, positive=True, seed=1)
    weights = np.array([3.0, 0.5])
    init = library.to((weights, factors))
    fit = array_api.cp_ntf(library.to(Y), 2, init=init, tol=0, max_iter=12)
    factors[0] = factors[0] * weights
    for mode in [0, 1, 2] * 12:
        factors[mode] = (
            factors[mode] * mttkrp(Y, factors, mode) / mttkrp(summed(factors), factors, mode)
        )
    assert_close(dense(library.model(fit)), summed(factors))


def test_nan_is_missing(library):
    Y, _ = planted(SHAPE, 2, 0, "complex64")
    fit = array_api.cp_als(library.to(with_holes(Y, 0.2)), 2)
    assert_close(dense(library.model(fit)), Y, 1e-4)


def test_a_device_without_double_precision_serves(strict_without_doubles):
    library = strict_without_doubles
    Y = np.stack([planted(SHAPE, 2, dtype="f4", positive=True, seed=n)[0] for n in range(3)])
    Y = with_holes(Y, 0.1)
    options = {"ridge": 1e-3, "tol": 0, "max_iter": 5, "batch_dims": 1}
    for solver in SOLVERS:
        fit = solver(library.to(Y), 2, **options)
        assert_close(library.back(fit.weights), solver(Y, 2, **options).weights, 1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("ridge", [0, 0.1])
@any_outcome
def test_with_most_entries_missing_the_loss_never_rises(solver, ridge):
    Y = with_holes(planted((20, 20, 20), 4, positive=True)[0], 0.9)
    losses = []
    for count in range(1, 15):
        fit = solver(Y, 4, ridge=ridge, tol=0, max_iter=count)
        assert_close(fit.rel_error, error(Y, fit))
        penalty = 3 * ridge * np.sum(fit.weights ** (2 / 3))
        losses.append(np.nansum((Y - dense(fit)) ** 2) + penalty)
    assert (np.diff(losses) < 0).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_ridge_leads_to_where_the_penalised_gradient_is_zero(solver, missing):
    Y = with_holes(30 * planted(SHAPE, 2, positive=True)[0], missing)
    weights, factors = solver(Y, 2, ridge=5, tol=1e-13, max_iter=20_000)
    factors = [factor * weights ** (1 / 3) for factor in factors]
    residual = np.nan_to_num(summed(factors) - Y)
    for mode, factor in enumerate(factors):
        # Under a bound, the gradient is zero only where the loading is not.
        assert_close(-mttkrp(residual, factors, mode) * factor, 5 * factor**2, 1e-3)
    assert weights.min() > 1


def test_a_ridge_does_not_end_a_random_start():
    Y, truth = planted((40, 40, 40), 2)
    fit = array_api.cp_als(Y, 2, init="random", rng=0, ridge=100)
    assert match(fit.factors, truth) > 0.99


@pytest.mark.parametrize(("dtype", "share"), [("float32", 0.99), ("complex64", 0.97)])
@any_outcome
def test_one_start_nearly_always_reaches_the_noise(dtype, share):
    Y, noise = noisy_batch(300, dtype)
    assert np.mean(array_api.cp_als(Y, 3, batch_dims=1).rel_error <= noise) >= share


@pytest.mark.parametrize("mode", range(3))
def test_the_start_loses_no_component_that_shares_a_column(mode):
    factors = [np.eye(4, 3) for _ in range(3)]
    factors[mode][:, 2] = factors[mode][:, 1]
    assert array_api.cp_als(dense((np.array([3, 2, 1]), factors)), 3).rel_error < 1e-6


def test_each_tensor_of_a_batch_ends_as_it_would_alone(library, monkeypatch):
    # A batch of three is then the smallest to be swept, so this one is halved once.
    monkeypatch.setattr("fastcp.array_api._iteration._SMALL_STACK", 3 * np.prod(SHAPE))
    Y = with_holes(noisy_batch(6, "float64", SHAPE, 2)[0], 0.1)
    rng = np.random.default_rng(0)
    start = [normal(rng, (6, size, 2)) for size in SHAPE]
    init = library.to([factor.reshape(2, 3, -1, 2) for factor in start])
    options = {"ridge": 0.01, "tol": 1e-7}
    fit = array_api.cp_als(
        library.to(Y.reshape(2, 3, *SHAPE)), 2, init=init, batch_dims=2, **options
    )
    weights, factors = library.model(fit)
    n_iter = library.back(fit.n_iter)
    assert len(np.unique(n_iter)) > 2 and library.back(fit.converged).all()
    for number, index in enumerate(np.ndindex(2, 3)):
        alone = array_api.cp_als(Y[number], 2, init=[f[number] for f in start], **options)
        assert n_iter[index] == alone.n_iter
        assert_close(library.back(fit.rel_error)[index], alone.rel_error)
        assert_close(dense((weights[index], [f[index] for f in factors])), dense(alone), 1e-8)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("shape", [(7, 3), SHAPE, (3, 4, 2, 5, 3)], ids=str)
def test_fortran_order_gives_the_same_iterates(library, shape, missing):
    Y = with_holes(planted(shape, 2, 0.1)[0], missing)
    reverse = tuple(reversed(range(Y.ndim)))
    transposed = library.to(np.ascontiguousarray(Y.T))
    in_fortran_order = array_namespace(transposed).permute_dims(transposed, reverse)
    fit = array_api.cp_als(in_fortran_order, 2, tol=0, max_iter=3)
    expected = array_api.cp_als(Y, 2, tol=0, max_iter=3)
    assert_close(dense(library.model(fit)), dense(expected), 1e-8)
    assert_close(library.back(fit.rel_error), expected.rel_error, 1e-8)


def test_ctrl_c_leaves_the_fits_of_a_batch_as_they_stood(monkeypatch):
    Y, _ = noisy_batch(40, "float64")
    Y[5] = planted((8, 8, 8), 3, cosine=0.9)[0]
    solve = np.linalg.solve
    sizes = []

    def interrupted(matrices, sides):
        # The batch is halved, and then swept for two tests of convergence and a little more.
        sizes.append(len(matrices))
        if sizes.count(20) > 3 * 25:
            raise KeyboardInterrupt
        return solve(matrices, sides)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr("array_api_compat.numpy.linalg.solve", interrupted)
        array_api.cp_als(Y, 3, batch_dims=1)
    last = caught.value.result
    assert last.converged.sum() > 20 and not last.converged[5]
    for k, tensor in enumerate(Y):
        model = last.weights[k], [factor[k] for factor in last.factors]
        assert last.rel_error[k] == pytest.approx(error(tensor, model), abs=1e-9)


def test_fits_that_have_converged_cost_few_more_sweeps(monkeypatch):
    Y, _ = noisy_batch(300, "float64")
    Y[5] = planted((8, 8, 8), 3, cosine=0.9)[0]
    solve = np.linalg.solve
    sizes = []

    def counted(matrices, sides):
        sizes.append(len(matrices))
        return solve(matrices, sides)

    monkeypatch.setattr("array_api_compat.numpy.linalg.solve", counted)
    n_iter = array_api.cp_als(Y, 3, batch_dims=1).n_iter
    assert n_iter.sum() <= sum(sizes) / 3 <= len(Y) * n_iter.max() / 5


@pytest.mark.parametrize("solver", SOLVERS)
def test_bad_tensors_do_not_spoil_the_others(library, solver):
    good, _ = planted(SHAPE, 2, dtype="float32", positive=True)
    ones = np.ones_like(good)
    Y = np.stack([ones, 0 * ones, np.nan * ones, good, 1e30 * good, 1e-30 * good])
    with pytest.warns(fastcp.DataWarning, match=r"Y\[2\] is all NaN"):
        fit = solver(library.to(Y), 2, tol=1e-6, batch_dims=1)
    weights, factors = library.model(fit)
    errors = library.back(fit.rel_error)
    assert all(np.isfinite(array).all() for array in (weights, *factors))
    assert library.back(fit.converged).tolist() == [True, True, False, True, True, True]
    assert errors[0] < 1e-3 and errors[1] < 1e-10 and np.isnan(errors[2])
    assert not weights[1:3].any()
    for n in (3, 4, 5):
        assert error(Y[n], (weights[n], [factor[n] for factor in factors])) < 0.011


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(
    ("shape", "rank"), [((4, 5, 6), 3), ((2, 2, 3), 20), ((1, 5, 1), 2), ((6, 4), 9)]
)
@any_outcome
def test_a_rank_that_is_too_high_gives_an_exact_fit(shape, rank, dtype):
    Y = np.stack([np.ones(shape, dtype)] * 20 + [planted(shape, 1, 0, dtype)[0]] * 20)
    for init in ("auto", "random", [np.ones((size, rank)) for size in shape]):
        fit = array_api.cp_als(Y, rank, init=init, rng=0, batch_dims=1)
        assert fit.rel_error.max() < 1e-4


@pytest.mark.parametrize("dtype", TYPES)
def test_an_exact_fit_stops_by_itself_and_reports_its_true_error(dtype):
    Y, _ = planted((10, 11, 12), 3, 0, dtype)
    fit = array_api.cp_als(Y, 3)
    assert fit.converged and fit.n_iter <= 50
    assert fit.rel_error < max(30 * np.finfo(dtype).eps, 1e-10)
    assert abs(fit.rel_error - error(Y, fit)) < 3 * np.finfo(dtype).eps


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_of_the_data_does_not_matter(solver, unit):
    Y, start = planted(SHAPE, 2, positive=True)
    for init, scaled in (("auto", "auto"), (start, [unit * factor for factor in start])):
        expected = solver(Y, 2, init=init, tol=0, max_iter=5)
        fit = solver(unit * Y, 2, init=scaled, tol=0, max_iter=5)
        assert_close(dense(fit) / unit, dense(expected))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_ridge_far_above_the_data_leaves_zero(solver):
    Y, _ = planted(SHAPE, 2, dtype="float32", positive=True)
    fit = solver(1e-30 * Y, 2, ridge=1e30)
    assert fit.rel_error == pytest.approx(1) and fit.weights.max() < 1e-40


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
@pytest.mark.parametrize("solver", SOLVERS)
def test_starts_repeat_and_differ_within_a_batch(solver):
    Y = np.stack([planted(SHAPE, 2, positive=True)[0]] * 2)

    def weights(**options):
        return solver(Y, 2, tol=0, max_iter=1, batch_dims=1, **options).weights.tolist()

    assert weights() == weights() != weights(rng=1)
    assert weights(init="random", rng=1) == weights(init="random", rng=np.random.default_rng(1))
    assert weights(init="random") != weights(init="random")
    assert weights()[0] != weights()[1]


def test_a_result_serves_as_a_start_and_as_a_model_of_fastcp():
    Y, _ = planted(SHAPE, 2)
    first = array_api.cp_als(Y, 2, tol=0, max_iter=2)
    expected = dense(array_api.cp_als(Y, 2, tol=0, max_iter=5))
    for init in (first, tuple(first), pickle.loads(pickle.dumps(first)), fastcp.CPModel(*first)):
        assert_close(dense(array_api.cp_als(Y, 2, init=init, tol=0, max_iter=3)), expected)
    assert_close(fastcp.CPModel(first).to_tensor(), dense(first))
    assert f"rel_error={first.rel_error:.6g}, n_iter=2, converged=False" in repr(first)


def test_an_empty_slice_is_named(library):
    Y, _ = planted(SHAPE, 2)
    Y[:, 3] = np.nan
    with pytest.warns(fastcp.DataWarning, match="Y has nothing observed at index 3 of mode 1"):
        fit = array_api.cp_als(library.to(Y), 2)
    assert not library.back(fit.factors[1])[3].any() and library.back(fit.rel_error) < 0.01


def test_negative_data_get_a_warning_and_a_non_negative_fit():
    Y, truth = planted((10, 11, 12), 2, positive=True)
    Y += 0.2 * normal(np.random.default_rng(1), Y.shape)
    with pytest.warns(fastcp.DataWarning, match=r"Y\[0\] \(like 1 more .* negative entries"):
        weights, factors = array_api.cp_ntf(np.stack([Y, -abs(Y)]), 2, tol=1e-6, batch_dims=1)
    assert min(factor.min() for factor in factors) >= 0
    assert match([factor[0] for factor in factors], truth) > 0.99
    assert weights[1].max() < 1e-20


def test_a_fit_that_is_cut_short_says_so_at_the_line_of_the_call():
    Y = np.stack([np.ones(SHAPE), planted(SHAPE, 2, cosine=0.95)[0]])
    with pytest.warns(fastcp.ConvergenceWarning, match=r"Y\[1\] has not .* max_iter=25") as caught:
        fit = array_api.cp_als(Y, 2, max_iter=25, batch_dims=1)
    assert caught[0].filename == __file__
    assert (fit.n_iter.tolist(), fit.converged.tolist()) == ([20, 25], [True, False])


def test_components_that_cancel_are_named_and_a_ridge_mends_them():
    # The best model of rank 2 does not exist for this tensor of rank 3.
    Y = np.zeros((2, 2, 2))
    Y[0, 0, 1] = Y[0, 1, 0] = Y[1, 0, 0] = 1
    with pytest.warns(fastcp.DegeneracyWarning, match=r"\[0, 1\].*ridge"):
        array_api.cp_als(Y, 2, tol=0, max_iter=3000)
    assert array_api.cp_als(Y, 2, ridge=0.02).converged
