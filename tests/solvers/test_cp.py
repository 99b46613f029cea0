"""The front door, and the starts and compression behind it."""

import numpy as np
import pytest
import reference
from reference import dense, match, peak_memory, planted, random_mask, random_problem

import fastcp

pytestmark = pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning")


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((9, 8, 7), 4),
        ((2, 30, 20), 6),
        ((6, 5, 7, 4), 6),
        ((3, 3, 3, 3, 3), 7),
        ((9, 1, 8, 7), 3),
        ((12,) * 5, 10),
    ],
)
def test_gevd_alone_is_exact_on_exact_data(shape, rank, dtype):
    Y, _ = planted(shape, rank, noise=0, dtype=dtype)
    assert fastcp.cp_als(Y, rank, init="gevd", tol=0, max_iter=0).rel_error < 1e-6


@pytest.mark.parametrize(("shape", "rank"), [((4, 5, 6), 6), ((9, 8), 3)])
def test_gevd_falls_back_where_it_does_not_apply(shape, rank):
    fit = fastcp.cp_als(planted(shape, rank)[0], rank, init="gevd", tol=1e-5)
    assert fit.rel_error < 0.05 and "svd" in fit.route[0] and "gevd" in fit.route[0]


def test_the_svd_start_has_the_leading_singular_vectors():
    Y, _ = planted((30, 40, 50), 4, noise=0.05)
    start = fastcp.cp_als(Y, 4, init="svd", tol=0, max_iter=0)
    for mode, factor in enumerate(start.factors):
        vectors = np.linalg.svd(
            np.moveaxis(Y, mode, 0).reshape(len(factor), -1), full_matrices=False
        )[0]
        assert match([factor], [vectors[:, :4]]) > 0.999


@pytest.mark.parametrize("seed", range(20))
def test_at_least_as_good_as_the_planted_model(seed):
    rng = np.random.default_rng(seed)
    order, rank = 3 + seed % 3, int(rng.integers(3, 11))
    shape = tuple(rng.integers(10, [50, 20, 12][order - 3], order))
    Y, truth = planted(shape, rank, cosine=rng.uniform(0.5, 0.95), seed=seed)
    assert fastcp.cp(Y, rank).rel_error <= reference.error(Y, (None, truth))


def test_the_result_is_a_stationary_point_of_the_full_problem():
    Y, _ = planted((50, 60, 70), 12, noise=0.2)
    fit = fastcp.cp(Y, 3, tol=1e-14)
    assert "compressed to" in fit.route[0] and "full tensor" in fit.route[-1]
    assert fit.rel_error == pytest.approx(reference.error(Y, fit), rel=1e-10)
    for mode in range(3):
        slope = reference.mttkrp(dense(fit) - Y, fit.factors, mode)
        assert np.linalg.norm(slope) < 1e-6 * np.linalg.norm(Y)


def test_data_that_compress_need_few_sweeps_of_the_tensor():
    Y, truth = planted((60, 60, 60), 5, cosine=0.9)
    fit = fastcp.cp(Y, 5)
    assert fit.n_iter <= 5 and fit.n_agreeing >= 2 and match(fit.factors, truth) > 0.99


@pytest.mark.parametrize("shape", [(12, 13, 14), (40, 41, 42), (15, 16, 17, 18)])
def test_noise_is_fitted_at_least_as_well_as_from_one_start(shape):
    Y = random_problem(shape, 1)[0]
    fit = fastcp.cp(Y, 4, tol=1e-5, ridge=0)
    assert fit.explained_variance > 0.95 * fastcp.cp_als(Y, 4, tol=1e-5).explained_variance


@pytest.mark.parametrize(
    "options",
    [
        {"nonneg": True},
        {"mask": random_mask((40, 41, 42), 0.02)},
        {"mask": random_mask((40, 41, 42), 0.02), "nonneg": [1], "ridge": 0.1},
        {"ridge": 0.1},
        {"init": "random", "rng": 0},
    ],
)
def test_options_on_the_compressed_route(kernel, options):
    Y, truth = planted((40, 41, 42), 4, positive=True)
    fit = fastcp.cp(Y, 4, **options)
    assert "compressed to" in fit.route[0] and match(fit.factors, truth) > 0.999
    assert 4 <= fit.n_starts >= fit.n_agreeing >= 2


@pytest.mark.parametrize("count", [1, 3, 21])
@pytest.mark.parametrize("missing", [0, 0.6])
def test_a_given_number_of_starts_is_tried(kernel, count, missing):
    Y, mask = planted((40, 41, 42), 2)[0], random_mask((40, 41, 42), missing)
    fit = fastcp.cp(Y, 2, n_starts=count, mask=mask)
    assert fit.n_starts == count >= fit.n_agreeing >= 0.7 * count


def test_amino_acids(amino):
    assert 1 - fastcp.cp(amino, 3).rel_error == pytest.approx(0.974951, abs=1e-6)


def test_real_data_with_poor_local_minima():
    kinetic = pytest.importorskip("tensorly.datasets").load_kinetic()
    Y = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
    # The best of 40 random starts has 0.027022, and their median is 2.5% higher.
    assert fastcp.cp(Y, 5, nonneg=True).rel_error < 0.02703


@pytest.mark.parametrize("shape", [(30,) * 5, (20, 100_000, 20)])
def test_memory_beyond_the_tensor(shape):
    Y = fastcp.CPModel(
        [np.random.default_rng(n).random((size, 10)) for n, size in enumerate(shape)]
    ).to_tensor()
    assert peak_memory(lambda: fastcp.cp(Y, 10, tol=0, max_iter=3)) < 0.25 * Y.nbytes


@pytest.mark.parametrize("solver", [fastcp.cp, fastcp.cp_als])
def test_starts_on_a_matrix_agree_only_if_their_components_do(solver):
    Y = planted((30, 20), 3, noise=0.01, positive=True)[0]
    assert solver(Y, 1, n_starts=6).n_agreeing == 6
    # Any rotation of the components has the same error.
    assert solver(Y, 3, n_starts=6).n_agreeing <= 2


@pytest.mark.parametrize(("noise", "is_short"), [(0.01, True), (0.5, False)])
def test_starts_that_agree_end_the_search_only_if_the_residual_is_small(noise, is_short):
    Y, _ = planted((20, 21, 22), 6, noise, seed=1)
    fit = fastcp.cp(Y, 6)
    assert ("variations" not in " ".join(fit.route)) == is_short
