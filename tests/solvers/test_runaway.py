"""Fits that would grow where data are missing: the warning, the ridge, and no false alarm."""

import warnings

import incomplete
import numpy as np
import pytest
import reference
from reference import dense, match, planted, random_mask
from solvers import NAMED_SOLVERS, SOLVERS

import fastcp
from fastcp import cp, cp_als, cp_lbfgs, cp_lm, cp_ntf

GROWN = "has grown where data are missing"
pytestmark = pytest.mark.filterwarnings("ignore::fastcp.ConvergenceWarning")


def recorded(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), [str(warning.message) for warning in caught]


def distance(fit, truth):
    return np.linalg.norm(dense(fit) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("family", "nonneg"),
    [
        (incomplete.protein, True),
        (incomplete.protein, False),
        (incomplete.fluorophores, True),
        (incomplete.absent_fibres, False),
        (incomplete.dropouts, True),
    ],
)
@pytest.mark.slow
def test_cp_finds_the_truth(family, nonneg):
    good = 0
    for Y, factors, _ in map(family, range(20)):
        fit, messages = recorded(cp, Y, factors[0].shape[1], nonneg=nonneg)
        good += match(fit.factors, factors) >= 0.95 and not messages
    assert good >= 19


@pytest.mark.slow
def test_cp_completes_a_barely_observed_tensor():
    problems = map(incomplete.barely_observed, range(100))
    assert sum(distance(cp(Y, 3), truth) < 0.1 for Y, _, truth in problems) >= 95


@pytest.mark.parametrize("solver", NAMED_SOLVERS)
@pytest.mark.slow
def test_no_solver_is_far_off_in_silence(solver):
    for seed in range(20):
        Y, _, truth = incomplete.barely_observed(seed)
        init = "random" if seed % 2 else "svd"
        fit, messages = recorded(solver, Y, 3, init=init, rng=seed, max_iter=60)
        named = any(GROWN in message for message in messages)
        assert named or distance(fit, truth) < 1 or (messages and not fit.converged)
        assert not named or distance(fit, truth) > 0.1


@pytest.mark.parametrize("solver", [cp_als, cp_lbfgs, cp_lm])
def test_the_default_start_stays_inside_the_data(solver):
    problems = map(incomplete.barely_observed, range(20))
    assert sum(distance(recorded(solver, Y, 3)[0], X) < 0.1 for Y, _, X in problems) >= 19


def test_cp_says_what_it_did_and_gives_the_plain_minimum_on_request(kernel):
    Y, factors, _ = incomplete.protein(0)
    fit = cp(Y, 3, nonneg=True)
    assert GROWN in fit.route[0] and f"ridge: {fit.ridge:.3g}" in fit.route[1]
    protein = np.abs(incomplete.EMISSION[fit.factors[1].argmax(axis=0)] - 340).argmin()
    assert incomplete.EXCITATION[fit.factors[2][:, protein].argmax()] == 280
    with pytest.warns(fastcp.DegeneracyWarning, match=f'component 0 {GROWN}.*ridge="auto"'):
        plain = cp(Y, 3, nonneg=True, ridge=0)
    assert plain.ridge == 0 and match(plain.factors, factors) < 0.9
    assert plain.rel_error < fit.rel_error < 1.001 * plain.rel_error


def test_the_component_that_is_named_is_the_hidden_one():
    Y, factors, _ = incomplete.protein(0)
    factors[2][-3, 2] = 30
    with pytest.warns(fastcp.DegeneracyWarning, match=GROWN) as caught:
        fit = cp_als(Y, 3, init=factors, fixed_modes=[2], nonneg=True)
    assert str(caught[0].message).startswith("component 2") and caught[0].filename == __file__
    seen = np.einsum("ijk,ir,jr,kr->r", ~np.isnan(Y), *(a**2 for a in fit.factors))
    assert f"{seen[2] / np.sum(factors[2][:, 2] ** 2):.1%} of it" in str(caught[0].message)


def test_a_file_gives_the_same_warning(tmp_path):
    h5py, Y = pytest.importorskip("h5py"), incomplete.protein(0)[0]
    with h5py.File(tmp_path / "Y.h5", "w") as file:
        file["Y"] = Y
        results = [recorded(cp_als, Z, 3, nonneg=True)[1] for Z in (Y, file["Y"])]
        assert match(cp(file["Y"], 3, nonneg=True).factors, incomplete.protein(0)[1]) > 0.95
    assert results[0] == results[1] and GROWN in results[0][0]


def test_select_rank_adds_the_ridge_or_warns():
    Y, factors, _ = incomplete.protein(1)
    report = fastcp.select_rank(Y, range(2, 5), nonneg=True)
    assert report.best == 3 and match(report.fits[3].factors, factors) > 0.95
    assert "ridge added" in str(report)
    with pytest.warns(fastcp.DegeneracyWarning, match=f"at rank 3, component . {GROWN}"):
        fastcp.select_rank(Y, [3], nonneg=True, ridge=0)


def test_project_names_the_component_and_the_sample():
    Y, factors, _ = incomplete.protein(0)
    model = fastcp.CPModel(factors)
    assert recorded(model.project, Y)[1] == []
    Y[4, incomplete.EMISSION < 420] = np.nan
    with pytest.warns(fastcp.DegeneracyWarning, match="component 2 .* sample 4, .*ridge"):
        model.project(Y)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.filterwarnings("ignore::fastcp.DataWarning")
def test_the_automatic_ridge_is_minimised_as_reported(solver):
    Y, mask = planted((14, 12, 10), 2, 0.2, positive=True)[0], random_mask((14, 12, 10), 0.5)
    fit = solver(Y, 2, mask=mask, ridge="auto", tol=1e-13, max_iter=3000)
    factors = [factor * fit.weights ** (1 / 3) for factor in fit.factors]
    for mode, factor in enumerate(factors):
        slope = reference.mttkrp((dense(fit) - Y) * mask, factors, mode) + fit.ridge * factor
        slope = np.minimum(slope, factor) if solver is cp_ntf else slope
        assert np.abs(slope).max() < 0.01 * fit.ridge * factor.max()


@pytest.mark.parametrize("fixed", [[], [1]])
def test_the_automatic_ridge_follows_the_noise_and_not_the_units(fixed):
    def ridge(noise, scale):
        Y, truth = planted((20, 21, 22), 3, noise)
        return cp_als(scale * Y, 3, init=truth, fixed_modes=fixed, ridge="auto").ridge

    free = 3 - len(fixed)
    assert ridge(0.01, 1e6) == pytest.approx(ridge(0.01, 1) * 1e6 ** (2 - 2 / free), rel=1e-3)
    assert ridge(0.02, 1) == pytest.approx(4 * ridge(0.01, 1), rel=0.01)


def test_the_automatic_ridge_leaves_exact_data_exact():
    Y = planted((12, 13, 14), 3, noise=0, cosine=0.9)[0]
    assert cp(Y, 3, ridge="auto", mask=random_mask(Y.shape, 0.3)).rel_error < 1e-6


@pytest.mark.parametrize("place", range(14))
def test_exact_data_with_one_entry_of_a_slice(place):
    truth = planted((10, 12, 14), 3, noise=0, positive=True)[0]
    Y = truth.copy()
    Y[3], Y[3, 1, place] = np.nan, truth[3, 1, place]
    # Zeros in that slice would be off by about 0.3.
    assert distance(cp(Y, 3), truth) < 0.5
    fit, messages = recorded(cp_als, Y, 3)
    assert distance(fit, truth) < 0.5 or any(GROWN in message for message in messages)


def test_an_unknown_name_of_a_ridge():
    with pytest.raises(ValueError, match=r"ridge must be 'auto' or a number.*'best'"):
        cp(np.ones((2, 2)), 1, ridge="best")


def real_tensor(name, request):
    if name == "Dorrit":
        path = request.getfixturevalue("data_folder") / "dorrit.mat"
        return recorded(fastcp.load_tensor, path, "EEM")[0]
    datasets = pytest.importorskip("tensorly.datasets")
    if name == "IL-2":
        return datasets.load_IL2data().tensor
    kinetic = datasets.load_kinetic()
    return np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)


@pytest.mark.parametrize("rank", [2, 3, 4, 5, 6])
@pytest.mark.parametrize("name", ["kinetic", "Dorrit", "IL-2"])
def test_no_false_alarm_on_real_data(name, rank, request):
    Y = real_tensor(name, request)
    fit, messages = recorded(cp, Y, rank, nonneg=True)
    assert fit.ridge == 0 and messages == []
    assert recorded(cp_als, Y, rank, nonneg=True, init=fit)[1] == []


@pytest.mark.parametrize("solver", [cp, cp_als])
@pytest.mark.parametrize("pattern", ["blocks", "checkerboard"])
def test_groups_with_nothing_in_common_are_named(solver, pattern):
    Y, _ = planted((14, 12, 10), 2, 0.03)
    rows, columns = np.indices((14, 12))
    apart = (rows < 7) != (columns < 6) if pattern == "blocks" else (rows + columns) % 2 == 1
    Y[apart] = np.nan
    _, messages = recorded(solver, Y, 2)
    assert any("have no observed index of mode 1 in common" in message for message in messages)


def test_a_band_links_all_indices():
    Y, truth = planted((14, 14, 10), 2, 0.001)
    Y[np.abs(np.subtract(*np.indices((14, 14)))) > 2] = np.nan
    _, messages = recorded(cp_als, Y, 2, init=truth)
    assert not any("in common" in message for message in messages)


def test_a_slice_with_fewer_entries_than_the_rank_is_named():
    Y, truth = planted((14, 12, 10), 3, 0.03)
    Y[5].reshape(-1)[2:] = np.nan
    _, messages = recorded(cp_als, Y, 3, init=truth)
    assert any("index 5" in message for message in messages)
    assert not any("fewer observed" in m for m in recorded(cp_als, Y, 3, ridge="auto")[1])
