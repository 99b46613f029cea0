"""Inputs that are known to trip CP libraries, for every solver."""

import signal
import threading
import time
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import reference
from reference import assert_close, dense, planted, random_mask, random_problem
from solvers import SOLVERS

import fastcp
from fastcp import cp, cp_als, cp_gd, cp_lbfgs, cp_lm, cp_ntf
from fastcp._storage.opening import open_tensor
from fastcp._storage.survey import survey

SHAPE = (8, 7, 6)
SHORT = {"tol": 0, "max_iter": 5}

pytestmark = pytest.mark.filterwarnings("ignore::fastcp.ConvergenceWarning")


@pytest.fixture(params=SOLVERS)
def solver(request):
    return request.param


@pytest.fixture
def Y():
    return planted(SHAPE, 2, positive=True)[0]


def is_finite(fit):
    return all(np.isfinite(part).all() for part in (fit.weights, *fit.factors, fit.rel_error))


def test_arrays_passed_in_are_only_read(solver, Y):
    init, weights, mask = planted(SHAPE, 2, positive=True)[1], np.ones(2), random_mask(SHAPE, 0.2)
    Y[0, 0, 0] = np.nan
    arrays, given = [Y, mask, weights, *init], list(init)
    copies = [array.copy() for array in arrays]
    for writeable in (True, False):
        for array in arrays:
            array.flags.writeable = writeable
        fit = solver(Y, 2, init=(weights, given), mask=mask, fixed_modes=[1], **SHORT)
        assert [array.tobytes() for array in arrays] == [copy.tobytes() for copy in copies]
        assert all(array.flags.writeable == writeable for array in arrays)
        assert all(a is b for a, b in zip(given, init, strict=True))
        assert not np.shares_memory(fit.factors[1], init[1])


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
@pytest.mark.parametrize("init", ["auto", "svd", "gevd", "random"])
def test_the_same_rng_gives_the_same_result(solver, Y, init):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    options = {"init": init, "n_starts": 2, **SHORT}
    assert solver(Y, 7, rng=4, **options) == solver(Y, 7, rng=np.random.default_rng(4), **options)
    assert (solver(Y, 7, **options) == solver(Y, 7, **options)) == (init != "random")
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.parametrize(
    "kind", ["i4", "u1", "?", "f2", ">f8", "list", "pyttb", "F", "transposed", "sliced"]
)
def test_the_same_numbers_give_the_same_result(solver, Y, kind):
    Y = (Y > 1).astype(float) if kind == "?" else np.round(10 * Y)
    convert = {
        "list": Y.tolist,
        "pyttb": lambda: pytest.importorskip("pyttb").tensor(Y),
        "F": lambda: np.asfortranarray(Y),
        "transposed": lambda: Y.transpose(1, 0, 2).copy().transpose(1, 0, 2),
        "sliced": lambda: np.repeat(Y, 2, axis=2)[..., ::2],
    }
    fit = solver(convert.get(kind, lambda: Y.astype(kind))(), 2, **SHORT)
    assert fit.weights.dtype == np.float64
    for factor, expected in zip(fit.factors, solver(Y, 2, **SHORT).factors, strict=True):
        assert_close(factor, expected, 1e-6)


def test_starts_from_other_libraries_and_vectors(solver, Y):
    tensorly, pyttb = pytest.importorskip("tensorly"), pytest.importorskip("pyttb")
    factors = planted(SHAPE, 1, positive=True)[1]
    expected = solver(Y, 1, init=factors, **SHORT)
    for init in (
        [factor[:, 0] for factor in factors],
        [factor.tolist() for factor in factors],
        (None, factors),
        tensorly.cp_tensor.CPTensor((np.ones(1), factors)),
        pyttb.ktensor(factors),
    ):
        assert solver(Y, 1, init=init, **SHORT) == expected


@pytest.mark.parametrize("shape", [(1, 6, 5), (6, 1, 5, 1, 4), (1, 1), (1, 1, 7)])
def test_modes_of_size_one(solver, shape):
    assert solver(planted(shape, 1, noise=0, positive=True)[0], 1).rel_error < 1e-7


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
@pytest.mark.parametrize("init", ["auto", "gevd", "random"])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    ("Y", "rank"),
    [
        (np.ones(SHAPE), 3),
        (np.ones((30, 30, 30)), 2),
        (planted(SHAPE, 2, noise=0, positive=True)[0], 9),
        (np.arange(6.0).reshape(2, 3), 10),
        (np.arange(8.0).reshape(2, 2, 2), 12),
        (np.eye(1, 60).reshape(3, 4, 5), 2),
    ],
)
def test_a_rank_that_is_too_high(solver, Y, rank, dtype, init):
    fit = solver(Y.astype(dtype), rank, init=init, rng=0, max_iter=150)
    assert is_finite(fit) and fit.rel_error < 0.05
    assert fit.rel_error == pytest.approx(reference.error(Y.astype(dtype), fit), abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"ridge": 1.0}, {"mask": random_mask(SHAPE, 0.2)}])
def test_all_zero_data(solver, options):
    warns = pytest.warns(fastcp.DataWarning, match="mask may be inverted")
    with warns if "mask" in options else nullcontext():
        fit = solver(np.zeros(SHAPE), 2, **options)
    assert is_finite(fit) and fit.converged and fit.rel_error == 0 and not fit.to_tensor().any()


@pytest.mark.parametrize("zeros", [[0], [2], [0, 1, 2]])
def test_a_component_of_zero_in_the_start(solver, Y, zeros):
    init = planted(SHAPE, 2, positive=True)[1]
    for mode in zeros:
        init[mode][:, 1] = 0
    fit = solver(Y, 2, init=init)
    assert is_finite(fit) and fit.rel_error < 0.02
    assert_close(np.linalg.norm(fit.factors[1], axis=0), [1, 1])


def test_a_ridge_that_leaves_nothing(solver, Y):
    with pytest.warns(fastcp.DegeneracyWarning, match="zero under the ridge"):
        fit = solver(Y, 2, ridge=1e9)
    assert is_finite(fit) and fit.rel_error == pytest.approx(1, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*zero under the ridge:fastcp.DegeneracyWarning")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_ridge_removes_spare_components_and_keeps_real_ones(solver, dtype):
    Y, truth = planted((6,) * 5, 3, dtype=dtype, positive=solver is cp_ntf)
    fit = solver(Y, 5, ridge=1.0, max_iter=300)
    assert fit.rel_error < 0.03 and reference.match(fit.factors, truth) > 0.95


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
@pytest.mark.parametrize("seed", [2, 6, 9])
@pytest.mark.parametrize(("rank", "missing", "tol"), [(3, 0, 0), (5, 0.7, 0), (5, 0.7, 1e-8)])
def test_the_history_of_a_long_single_precision_fit_is_true(seed, rank, missing, tol):
    Y, errors = planted((10, 10, 10), 3, 0, "f4", positive=True, seed=seed)[0], []
    mask = random_mask(Y.shape, missing, seed)
    fit = cp_als(
        Y,
        rank,
        mask=mask,
        tol=tol,
        max_iter=300,
        callback=lambda now: errors.append(reference.error(Y, now, mask)),
    )
    np.testing.assert_allclose(fit.history, errors, rtol=0.2, atol=3e-5)


def test_every_way_to_say_missing_is_the_same(solver, Y):
    mask = random_mask(SHAPE, 0.3)
    expected = solver(Y, 2, mask=mask, **SHORT)
    assert solver(np.where(mask, Y, np.nan), 2, **SHORT) == expected
    assert solver(np.ma.array(np.where(mask, Y, np.inf), mask=~mask), 2, **SHORT) == expected
    assert solver(np.where(mask, Y, -1e300), 2, mask=mask.astype(int), **SHORT) == expected
    assert solver(np.where(mask, Y, np.nan), 2, mask=mask.astype(float), **SHORT) == expected
    assert solver(Y, 2, mask=np.ones(SHAPE, bool), **SHORT) == solver(Y, 2, **SHORT)


def test_a_slice_with_nothing_observed(solver, Y):
    Y[:, 4] = np.nan
    with pytest.warns(fastcp.DataWarning, match="mode 1 at index 4") as caught:
        fit = solver(Y, 2)
    assert caught[0].filename == __file__
    assert is_finite(fit) and fit.rel_error < 0.02 and np.abs(fit.factors[1][4]).max() < 1e-9


def test_negative_data_in_multiplicative_updates(Y):
    Y -= 0.2
    with pytest.warns(fastcp.DataWarning, match=r"negative.*cp_als\(nonneg=True\)"):
        fit = cp_ntf(Y, 2)
    assert min(factor.min() for factor in fit.factors) >= 0
    assert fit.rel_error < 1.01 * cp_als(Y, 2, nonneg=True).rel_error


@pytest.mark.filterwarnings("ignore::fastcp.DataWarning")
@pytest.mark.parametrize("solver", [cp_als, cp_gd, cp_lbfgs, cp_ntf, cp])
def test_bounds_on_data_that_are_all_negative(solver, Y):
    with pytest.warns(fastcp.DegeneracyWarning, match="the model is zero"):
        fit = solver(-Y, 2, nonneg=True)
    assert is_finite(fit) and fit.rel_error == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("noise", [0, 1e-4, 0.05])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_close_fits_stop_by_themselves_with_the_true_error(solver, dtype, noise, missing):
    rank = 1 if solver is cp_ntf else 3
    Y = planted((20, 21, 22), rank, noise, dtype, positive=solver is cp_ntf)[0]
    mask = random_mask(Y.shape, missing)
    fit = solver(Y, rank, mask=mask)
    assert fit.converged and fit.n_iter < 200 and fit.rel_error < max(1.1 * noise, 1e-6)
    floor = 10 * float(np.finfo(dtype).eps)
    assert fit.rel_error == pytest.approx(reference.error(Y, fit, mask), rel=1e-4, abs=floor)


def test_with_no_tolerance_an_exact_fit_reaches_full_precision():
    fit = cp_als(planted((20, 21, 22), 3, noise=0)[0], 3, tol=0, max_iter=80)
    assert fit.n_iter == 80 and fit.rel_error < 1e-13 and not fit.converged


@pytest.mark.parametrize("solver", [cp_gd, cp_lbfgs, cp_lm])
@pytest.mark.parametrize("tol", [0, 1e-30, 1e-8])
def test_a_line_search_from_the_optimum(solver, Y, tol):
    best = cp_lm(Y, 2, tol=1e-15)
    fit = solver(Y, 2, init=best, tol=tol, max_iter=30)
    assert fit.rel_error <= best.rel_error + 1e-13
    assert fit.converged if tol else (fit.n_iter == 30 and "no lower error" in fit.stop_reason)


@pytest.mark.parametrize("solver", [cp_als, cp_lbfgs, cp_lm, cp])
def test_diverging_components_are_named(solver):
    # A tensor of rank 3 that is a limit of tensors of rank 2.
    Y = np.zeros((2, 2, 2))
    Y[0, 0, 1] = Y[0, 1, 0] = Y[1, 0, 0] = 1
    with pytest.warns(fastcp.DegeneracyWarning, match="components 0 and 1.*ridge.*nonneg"):
        solver(Y, 2, init="random", rng=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", fastcp.DegeneracyWarning)
        solver(Y, 2, init="random", rng=0, ridge=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rank": 0}, "rank must be an integer of at least 1, got 0"),
        ({"rank": 2.5}, "rank .* got 2.5"),
        ({"rank": True}, "rank .* got True"),
        ({"Y": np.ones(4)}, "Y must have order 2"),
        ({"Y": np.ones((3, 0, 2))}, "Y must not be empty"),
        ({"Y": "data.mat"}, "Y must be an array.*load_tensor"),
        ({"Y": np.full(SHAPE, np.inf)}, "Y must be finite"),
        ({"Y": np.full(SHAPE, np.nan)}, "no observed entry"),
        ({"Y": np.full(SHAPE, 1e308)}, "weights .* overflow"),
        ({"init": "best"}, "init must be one of .* got 'best'"),
        ({"init": 3}, "init must be"),
        ({"init": random_problem(SHAPE, 3)[1]}, r"init\[0\] must have shape \(8, 2\)"),
        ({"init": (np.ones(3), random_problem(SHAPE, 2)[1])}, "weights of init"),
        ({"init": random_problem(SHAPE, 2, complex)[1]}, "init must be real"),
        ({"tol": -1}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"max_iter": 1.5}, "max_iter"),
        ({"rng": "seed"}, "rng"),
        ({"mask": np.ones((8, 7))}, "mask must have the shape of Y"),
        ({"mask": np.full(SHAPE, 0.5)}, "mask must hold only .* 0.5"),
        ({"nonneg": [3]}, "nonneg"),
        ({"nonneg": "yes"}, "nonneg"),
        ({"fixed_modes": [0]}, "fixed_modes needs"),
        (
            {"fixed_modes": [0], "nonneg": True, "init": random_problem(SHAPE, 2)[1]},
            "both nonneg and fixed",
        ),
        ({"ridge": -1}, "ridge"),
        ({"n_starts": 0}, "n_starts"),
        ({"callback": 1}, "callback"),
        ({"progress": "bar"}, "progress"),
        ({"n_iter_max": 5}, "unknown option 'n_iter_max'.*max_iter"),
    ],
)
def test_bad_arguments_are_named(solver, Y, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solver(**{"Y": Y, "rank": 2, **arguments})


def test_a_rank_that_cannot_fit_is_refused(solver, Y):
    with pytest.raises(MemoryError, match=r"rank 10000000 .* needs about [\d.]+ .iB"):
        solver(Y, 10**7)


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
def test_callback_and_max_iter(solver):
    Y, states = np.random.default_rng(0).random((20, 21, 22)), []
    fit = solver(Y, 4, tol=0, callback=lambda state: states.append(state) or state.n_iter == 3)
    assert [state.n_iter for state in states] == [1, 2, 3] and states[-1] == fit
    assert "callback" in fit.stop_reason and not fit.converged
    with pytest.warns(fastcp.ConvergenceWarning, match="max_iter=1"):
        assert not solver(Y, 4, max_iter=1).converged
    with warnings.catch_warnings():
        warnings.simplefilter("error", fastcp.ConvergenceWarning)
        start = solver(Y, 4, tol=0, max_iter=0)
    assert start.n_iter == 0 and start.rel_error == pytest.approx(reference.error(Y, start))


def test_progress_goes_to_standard_error_on_request(solver, Y, capsys):
    solver(Y, 2, **SHORT)
    assert capsys.readouterr() == ("", "")
    solver(Y, 2, progress=True, **SHORT)
    out, err = capsys.readouterr()
    assert not out and "5/5" in err and solver.__name__ in err


def test_ctrl_c_leaves_the_last_iterate_and_no_busy_thread(solver):
    Y = np.random.default_rng(0).random((110, 111, 112))
    timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt) as caught:
        solver(
            Y, 5, tol=0, max_iter=10**7, callback=lambda state: state.n_iter == 2 and timer.start()
        )
    last = caught.value.result
    assert last.n_iter >= 2 and "interrupted" in last.stop_reason
    assert last.rel_error == pytest.approx(np.linalg.norm(Y - last.to_tensor()) / np.linalg.norm(Y))
    busy = time.process_time()
    time.sleep(0.6)
    assert time.process_time() - busy < 0.4


def test_the_form_of_the_result(solver):
    fit = solver(planted(SHAPE, 3, positive=solver is cp_ntf)[0], 3)
    assert np.all(np.diff(fit.weights) <= 0) and fit.weights[-1] > 0
    for factor in fit.factors[1:]:
        assert np.array_equal(factor.max(axis=0), np.abs(factor).max(axis=0))
    assert_close(fit.to_tensor(), dense(fit))


def test_lists_of_masked_arrays_keep_their_masks(Y):
    mask, factors = random_mask(SHAPE, 0.3), planted(SHAPE, 2)[1]
    masked = np.ma.array(np.where(mask, Y, -999), mask=~mask)
    expected = np.sum(((Y - dense((None, factors))) * mask) ** 2) / 2
    for nested in (list(masked), tuple(masked), [list(matrix) for matrix in masked]):
        assert fastcp.cp_gradient(nested, factors)[0] == pytest.approx(expected)
    with pytest.raises(ValueError, match="masked"):
        fastcp.CPModel([list(masked[0]), list(masked[1])])


def test_the_advice_on_a_negative_fixed_factor_works(Y):
    options = {"init": planted(SHAPE, 2)[1], "fixed_modes": [0, 2], **SHORT}
    with pytest.raises(ValueError, match=r"cp_als\(nonneg=\[1\]\)"):
        cp_ntf(Y, 2, **options)
    assert cp_als(Y, 2, nonneg=[1], **options).factors[1].min() >= 0


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")
def test_a_mask_whose_true_byte_is_255(kernel):
    Y, mask = planted((5, 70, 66), 2)[0], random_mask((5, 70, 66), 0.2)
    mask[:, 2] = False
    wide = (mask * np.uint8(255)).view(bool)
    for mode, counts in enumerate(survey(open_tensor(Y, wide)).missing):
        assert np.array_equal(counts, np.moveaxis(~mask, mode, 0).sum(axis=(1, 2)))
    with pytest.warns(fastcp.DataWarning, match="mode 1 at index 2"):
        fits = [cp_als(Y, 5, mask=given, **SHORT) for given in (mask, wide)]
    assert fits[0] == fits[1]
