"""Lists of entries give what the same data give when dense."""

import pickle
import warnings

import numpy as np
import pytest
import reference
import scipy.sparse
from losses import LOSSES, drawn
from marks import slow
from reference import assert_close, dense, match, peak_memory, planted, random_mask, random_problem
from solvers import NAMED_SOLVERS
from stores import listed

import fastcp
from fastcp import SparseTensor, cp, cp_als, cp_lbfgs, cp_lm, cp_ntf
from fastcp.constraints import L1, Smooth

SHAPE, SHORT = (12, 7, 9, 11), {"tol": 0, "max_iter": 4}
KINDS = ["ours", "scipy", "pydata", "gcxs", "pyttb", "dask", "xarray"]
pytestmark = pytest.mark.filterwarnings(
    "ignore::fastcp.ConvergenceWarning", "ignore::fastcp.DegeneracyWarning"
)


def thinned(fill=0.0, shape=SHAPE, share=0.4, **options):
    Y, factors = planted(shape, 3, 0.05, positive=True, **options)
    return np.where(random_mask(shape, 1 - share), np.abs(Y), fill).astype(Y.dtype), factors


@pytest.mark.parametrize(
    ("shape", "share"),
    [((40, 30), 0.2), ((5, 6, 4000), 0.5), ((900, 5, 6), 0.5), ((6, 5, 7, 8, 9), 0.6),
     ((3, 4, 300, 4, 3), 0.7), ((60, 70, 80), 0.002), ((1, 9, 1), 0.5), ((4, 5, 6), 0)],
)  # fmt: skip
@pytest.mark.parametrize(("rank", "dtype"), [(1, "f8"), (8, "f4"), (19, "f8"), (3, "c16")])
def test_contractions(shape, share, rank, dtype, kernel):
    Y, factors = random_problem(shape, rank, dtype)
    Y *= random_mask(shape, 1 - share)
    S, tolerance = listed(Y), 1e-5 if dtype == "f4" else 1e-12
    together, moving = fastcp.mttkrp_all(S, factors), list(factors)
    for mode, swept in fastcp.mttkrp_sweep(S, moving):
        assert together[mode].dtype == dtype
        assert_close(together[mode], reference.mttkrp(Y, factors, mode), tolerance)
        assert np.array_equal(fastcp.mttkrp(S, factors, mode), together[mode])
        assert_close(swept, reference.mttkrp(Y, moving, mode), tolerance)
        moving[mode] = moving[mode][::-1]
    (loss, grads), (expected, slopes) = (fastcp.cp_gradient(X, factors) for X in (S, Y))
    assert loss == pytest.approx(expected, rel=10 * tolerance)
    assert_close(np.concatenate(grads), np.concatenate(slopes), 10 * tolerance)


@pytest.mark.parametrize("solver", NAMED_SOLVERS)
@pytest.mark.parametrize(
    ("kind", "fill"),
    [
        *((kind, 0.0) for kind in KINDS if kind != "dask"),
        ("ours", np.nan),
        slow("dask", 0.0),
        slow("dask", np.nan),
    ],
)
def test_the_iterates_are_those_of_dense_data(solver, kind, fill):
    Y, _ = thinned(fill)
    fit, expected = solver(listed(Y, kind), 3, **SHORT), solver(Y, 3, **SHORT)
    assert_close(fit.history, expected.history, 1e-7)
    assert_close(dense(fit), dense(expected), 1e-7)


@pytest.mark.parametrize("fill", [0.0, np.nan])
@pytest.mark.parametrize(
    "options",
    [
        {"init": "gevd"},
        {"init": "random", "rng": 1, "n_starts": 3, "ridge": 0.1},
        {"nonneg": True, "constraints": {1: L1(0.01), 2: Smooth(1)}},
        {"entry_weights": np.arange(11.0) + 1},
        {"mask": random_mask(SHAPE, 0.2, 7)},
        {"loss": "huber"},
    ],
)
def test_options(fill, options, kernel):
    Y, _ = thinned(fill)
    fit, expected = (cp_als(X, 3, **SHORT, **options) for X in (listed(Y), Y))
    assert fit.objective == pytest.approx(expected.objective, rel=1e-7)
    assert_close(dense(fit), dense(expected), 1e-5)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("unlisted", ["zero", "missing"])
def test_every_loss(name, unlisted, kernel):
    loss, Y, factors = drawn(name)
    if unlisted == "missing":
        Y[~random_mask(Y.shape, 0.5)] = np.nan
    S = listed(Y)
    (value, grads), (expected, slopes) = (fastcp.cp_gradient(X, factors, loss=loss) for X in (S, Y))
    assert value == pytest.approx(expected, rel=1e-11)
    assert_close(np.concatenate(grads), np.concatenate(slopes))
    fit, other = (cp_lbfgs(X, 3, loss=loss, **SHORT) for X in (S, Y))
    for field in ("objective", "rel_error", "explained_deviance"):
        assert getattr(fit, field) == pytest.approx(getattr(other, field), rel=1e-6)
    assert_close(*(fastcp.slice_residuals(X, fit, 1) for X in (S, Y)))


@pytest.mark.parametrize("kind", ["ours", "dask"])
def test_multiplicative_updates_for_counts(kind):
    _, Y, _ = drawn("poisson")
    fit, expected = (cp_ntf(X, 3, loss="poisson", **SHORT) for X in (listed(Y, kind), Y))
    assert_close(fit.objective_history, expected.objective_history, 1e-9)


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_cp_and_the_diagnostics(fill):
    Y, _ = thinned(fill, share=0.8)
    S, fit = listed(Y), cp(Y, 2)
    assert cp(S, 2).rel_error == pytest.approx(fit.rel_error, rel=1e-6)
    for function in (fastcp.core_consistency, fastcp.explained_variance, fastcp.slice_residuals):
        assert_close(function(S, fit), function(Y, fit), 1e-8)
    assert_close(fit.project(S), fit.project(Y), 1e-8)
    assert_close(fit.project(listed(Y[:, 2]), 1), fit.project(Y[:, 2], 1), 1e-8)
    assert fastcp.select_rank(S, [1, 2, 3]).best == fastcp.select_rank(Y, [1, 2, 3]).best
    assert fastcp.split_half(S, 1) == pytest.approx(fastcp.split_half(Y, 1), rel=1e-6)


def blocks(shape, per_mode, rank=3, seed=0):
    """A tensor of exactly this rank, whose factors are zero except at a few indices."""
    rng, indices, values = np.random.default_rng(seed), [], []
    factors = [np.zeros((size, rank)) for size in shape]
    for r in range(rank):
        places = [rng.choice(size, per_mode, replace=False) for size in shape]
        for factor, place in zip(factors, places, strict=True):
            factor[place, r] = rng.uniform(1, 2, per_mode)
        indices.append(np.stack(np.meshgrid(*places), -1).reshape(-1, len(shape)))
        values.append(np.prod([a[i, r] for a, i in zip(factors, indices[-1].T, strict=True)], 0))
    return np.concatenate(indices), np.concatenate(values), factors


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.filterwarnings("error::fastcp.ConvergenceWarning")
def test_a_shape_beyond_64_bits(loss):
    shape = (7000,) * 5
    indices, values, truth = blocks(shape, 4)
    fit = cp(SparseTensor(indices, values, shape), 3, loss=loss)
    assert match(fit.factors, truth) > 0.9999 and fit.rel_error < 1e-4
    assert_close(fit.predict(indices), values, 1e-4)
    with pytest.raises(MemoryError, match="dense tensor of shape 7000×"):
        fit.predict()


@pytest.mark.filterwarnings("error::fastcp.ConvergenceWarning")
@pytest.mark.parametrize("size", [20, 500])
@pytest.mark.parametrize("solver", [cp, cp_als, cp_lbfgs, cp_lm])
def test_an_exact_fit_stops_by_itself(solver, size):
    indices, values, _ = blocks((size,) * 3, 6)
    assert solver(SparseTensor(indices, values, (size,) * 3), 3).rel_error < 1e-6


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    Y, _ = thinned()
    fit, expected = cp_als(listed(Y * scale), 2, **SHORT), cp_als(Y, 2, **SHORT)
    assert_close(fit.weights / scale, expected.weights, 1e-8)


def test_completion_warns_as_dense_data_do():
    Y, _ = thinned(np.nan)
    Y[:, 3] = np.nan
    with pytest.warns(fastcp.DataWarning, match="nothing is observed in mode 1 at index 3"):
        cp_als(listed(Y), 2)


def test_nan_among_zeros_is_missing():
    Y, _ = thinned()
    Y[1, 2, 3, 4] = np.nan
    S = SparseTensor(np.argwhere(Y), Y[Y != 0], Y.shape)
    assert_close(dense(cp_als(S, 2, **SHORT)), dense(cp_als(Y, 2, **SHORT)), 1e-8)
    with pytest.raises(ValueError, match="holds 1 NaN"):
        fastcp.mttkrp_all(S, [np.ones(size) for size in SHAPE])


def test_an_empty_list():
    S = SparseTensor([], [], (3, 4, 5))
    assert not cp(S, 2).weights.any() and not cp(S, 2, loss="poisson").weights.any()
    with pytest.raises(ValueError, match="no observed entry"):
        cp(SparseTensor([], [], (3, 4, 5), unlisted="missing"), 2)


def test_the_list_is_sorted_summed_and_its_own():
    indices, values = np.array([[1, 2], [0, 1], [1, 2.0]]), np.array([1, 2, 3])
    S = SparseTensor(indices, values, (2, 3), dims=["a", "b"], coords={"a": ["x", "y"]})
    indices[:] = values[:] = 0
    for other in (S, pickle.loads(pickle.dumps(S))):
        assert other.indices.tolist() == [[0, 1], [1, 2]] and other.values.tolist() == [2, 4]
        assert cp(other, 1).coords["a"].tolist() == ["x", "y"]
    assert not S.values.flags.writeable and not S.indices.flags.writeable
    observed = SparseTensor([[0, 0], [1, 1]], [np.nan, 0], (2, 2), unlisted="missing")
    assert np.array_equal(observed.to_tensor(), [[np.nan, np.nan], [np.nan, 0]], equal_nan=True)


HUGE = SparseTensor([[0, 1, 2]], [1], (10**4,) * 3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: SparseTensor([[0, 3]], [1], (2, 3)), ValueError, "0 to 2 in mode 1.* row 0 has 3"),
        (lambda: SparseTensor([[0, 0], [-1, 0]], [1, 1], (2, 3)), ValueError, "row 1 has -1"),
        (lambda: SparseTensor([[0.5, 0]], [1], (2, 3)), ValueError, "whole numbers.* has 0.5"),
        (lambda: SparseTensor([[np.nan, 0]], [1], (2, 3)), ValueError, "whole numbers.* has nan"),
        (lambda: SparseTensor([[0, 0, 0]], [1], (2, 3)), ValueError, "and 2 columns"),
        (lambda: SparseTensor([[0, 0]], [1, 2], (2, 3)), ValueError, "one for each row"),
        (lambda: SparseTensor([[0, 1]], [np.inf], (2, 3)), ValueError, r"infinite.* \[0, 1\]"),
        (lambda: SparseTensor([[0]], [1], (2,)), ValueError, "order 2 or more"),
        (lambda: SparseTensor([[0, 0]], [1], (2, 3), unlisted="nan"), ValueError, "'missing'"),
        (
            lambda: SparseTensor([[0, 1], [0, 1]], [1, 2], (2, 3), unlisted="missing"),
            ValueError,
            r"\[0, 1\] is listed more than once",
        ),
        (lambda: cp(HUGE, 1, loss="bernoulli_logit"), ValueError, r"logit' needs every.* 1e\+12"),
        (lambda: cp(HUGE, 1, entry_weights=2), ValueError, "entry_weights needs every entry"),
        (lambda: HUGE.to_tensor(), MemoryError, "dense form"),
        (lambda: cp(SparseTensor([[0, 0]], [1], (10**15, 2)), 1), MemoryError, "needs about"),
        (
            lambda: cp(SparseTensor([[1, 2]], [-1], (2, 3)), 1, loss="poisson"),
            ValueError,
            r"Y\[1, 2\] is -1",
        ),
        (
            lambda: cp(SparseTensor([[0, 0]], [1], (2, 3)), 1, loss="gamma"),
            ValueError,
            r"Y\[0, 1\] is 0",
        ),
        (
            lambda: fastcp.mttkrp_all(listed(np.array([[1, np.nan]])), [[1], [1, 1]]),
            ValueError,
            "a list of observations",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_memory_follows_the_list_and_bits_repeat(kernel):
    rng, shape = np.random.default_rng(0), (3000, 2000, 1000)
    indices = (rng.random((10**6, 3)) ** 3 * shape).astype(int)
    values, fits = rng.random(10**6), []

    def fit():
        fits.append(cp_als(SparseTensor(indices, values, shape), 10, init="random", rng=0, **SHORT))

    assert peak_memory(fit) < 3 * (indices.nbytes + values.nbytes)
    assert fits[0] == fits[1]


def test_counts_of_e_mails(data_folder):
    S = fastcp.load_tensor(data_folder / "enron.npz", sparse=True)
    fit = cp(S, 10, loss="poisson")
    means = fit.predict(S.indices)
    assert fit.to_tensor().sum() - S.values @ np.log(means) == pytest.approx(fit.objective)
    assert fit.objective <= 59_258


@pytest.mark.parametrize("size", [50, 2**18, 2**20, 2**30])
def test_a_list_is_sorted_whatever_room_its_indices_take(size):
    rng = np.random.default_rng(0)
    indices = rng.integers(size, size=(600, 3))[rng.integers(600, size=1000)]
    indices[0], values = size - 1, rng.random(1000)
    expected, places = np.unique(indices, axis=0, return_inverse=True)
    S = SparseTensor(indices, values, (size,) * 3)
    assert np.array_equal(S.indices, expected)
    assert_close(S.values, np.bincount(places.ravel(), values), 1e-14)


@pytest.mark.parametrize("share", [0.08, 0.12])
def test_observations_give_the_dense_fit_with_and_without_a_mask_of_their_own(share, kernel):
    Y, _ = thinned(np.nan, share=share)
    fit, expected = (cp_als(X, 2, **SHORT) for X in (listed(Y), Y))
    assert_close(dense(fit), dense(expected), 1e-7)


def test_scipy_subclasses_and_repeated_booleans_mean_what_they_do_in_scipy():
    class Links(scipy.sparse.coo_array):
        pass

    links = Links(([True, True, True], ([0, 0, 1], [1, 1, 0])), shape=(2, 2))
    assert_close(fastcp.mttkrp(links, [np.eye(2)] * 2, 0), links.toarray().astype(float), 1e-15)
    assert links.nnz == 3


def test_the_chunks_say_what_is_unlisted():
    Y, _ = thinned()
    S = listed(Y, "dask")
    with np.errstate(invalid="ignore"):
        scaled = S / S.max()
    assert_close(cp_als(scaled, 2, **SHORT).history, cp_als(Y, 2, **SHORT).history, 1e-7)
    holes = listed(thinned(np.nan)[0], "dask")
    mixed = pytest.importorskip("dask.array").map_blocks(
        lambda x, y: x if len(x) == 7 else y, S, holes, meta=S._meta
    )
    with pytest.raises(ValueError, match="must have one fill_value"):
        cp_als(mixed, 2)


@pytest.mark.slow
def test_sparse_chunks_of_unknown_size():
    S = listed(thinned()[0], "dask")
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        cp_als(S[pytest.importorskip("dask.array").ones(len(S), dtype=bool, chunks=7)], 2)


@pytest.mark.parametrize(("option", "dtype"), [("mask", bool), ("entry_weights", float)])
@pytest.mark.parametrize("storage", ["memory", "dask", "list"])
@pytest.mark.parametrize("kind", ["pydata", "dask", "masked"])
def test_sparse_and_masked_masks(option, dtype, storage, kind):
    array = pytest.importorskip("dask.array")
    Y, factors = thinned(np.nan, (8, 5, 3), 0.9)
    Y = Y if storage == "list" else np.nan_to_num(Y)
    plain = random_mask(Y.shape, 0.3, 5).astype(dtype)
    if kind == "masked":
        given = array.ma.masked_array(array.ones(Y.shape, dtype=dtype, chunks=4), plain == 0)
    else:
        given = listed(plain, kind)
    X = listed(Y) if storage == "list" else array.from_array(Y, 4) if storage == "dask" else Y
    value, expected = (
        fastcp.cp_gradient(data, factors, **{option: mask})[0]
        for data, mask in ((X, given), (Y, plain))
    )
    assert value == pytest.approx(expected)


def long_list(shape, count=7001, **options):
    rng = np.random.default_rng(0)
    # Some slices are full and many are empty.
    indices = np.column_stack([(size * rng.random(count) ** 3).astype(int) for size in shape])
    indices = np.unique(indices, axis=0)
    return SparseTensor(indices, 1.0 + rng.poisson(2, len(indices)), shape, **options)


def rows_but(S, factors, skip):
    return np.prod([a[S.indices[:, m]] for m, a in enumerate(factors) if m != skip], axis=0)


def scattered(S, values, factors, mode):
    out = np.zeros_like(factors[mode])
    np.add.at(out, S.indices[:, mode], values[:, None] * rows_but(S, factors, mode))
    return out


@pytest.mark.parametrize("rank", [3, 10, 17])
@pytest.mark.parametrize("shape", [(2500, 4099, 6), (3, 2049, 4, 3000), (5000, 2100)])
def test_als_on_long_modes_is_the_textbooks(kernel, shape, rank):
    S, rng = long_list(shape), np.random.default_rng(1)
    factors = [rng.random((size, rank)) for size in shape]
    fit = fastcp.cp_als(S, rank, init=factors, accelerate=False, tol=0, max_iter=2)
    for mode in [*range(len(shape))] * 2:
        gram = np.prod([a.T @ a for m, a in enumerate(factors) if m != mode], axis=0)
        factors[mode] = np.linalg.solve(gram, scattered(S, S.values, factors, mode).T).T
    assert_close(fit.predict(S.indices), rows_but(S, factors, -1).sum(axis=1), 1e-8)


@pytest.mark.parametrize("unlisted", ["zero", "missing"])
def test_poisson_updates_on_long_modes_are_expectation_maximisation(kernel, unlisted):
    S, options = long_list((2500, 4099, 6), unlisted=unlisted), {"loss": "poisson", "tol": 0}
    start = [np.random.default_rng(1).uniform(0.5, 1, (size, 4)) for size in S.shape]
    seen = []
    with warnings.catch_warnings():
        # Most slices have too few entries for their loadings.
        warnings.simplefilter("ignore", UserWarning)
        fastcp.cp_ntf(S, 4, init=start, max_iter=3, callback=seen.append, **options)
    factors = [seen[0].factors[0] * seen[0].weights, *seen[0].factors[1:]]
    for mode in [0, 1, 2] * 2:
        up = scattered(S, S.values / rows_but(S, factors, -1).sum(axis=1), factors, mode)
        down = scattered(S, np.ones(len(S.values)), factors, mode)
        if unlisted == "zero":
            down = np.prod([a.sum(axis=0) for m, a in enumerate(factors) if m != mode], axis=0)
        factors[mode] = factors[mode] * up / np.maximum(down, 1e-300)
    assert_close(seen[2].predict(S.indices), rows_but(S, factors, -1).sum(axis=1), 1e-6)
