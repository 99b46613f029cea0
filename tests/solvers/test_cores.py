"""The search of `cp` on a core of data with holes, which it fills or keeps."""

import incomplete
import numpy as np
import pytest
from reference import error, match, planted, random_mask

import fastcp
from fastcp._fit.search import Search
from fastcp.constraints import Unimodal


def core_shape(fit):
    (step,) = (x for x in fit.route if x.startswith("compressed to"))
    return tuple(map(int, step.split()[2].strip(",").split("×")))


def test_scattered_holes_are_filled(kernel):
    Y, truth = planted((40, 41, 42), 3, positive=True)
    fit = fastcp.cp(np.where(random_mask(Y.shape, 0.25), Y, np.nan), 3, nonneg=True)
    assert match(fit.factors, truth) > 0.999
    assert max(core_shape(fit)) < 20 and "on the core" in fit.route[1]


@pytest.mark.parametrize("scattered", [0, 0.1])
@pytest.mark.parametrize(
    ("shape", "repeats", "options", "dtype"),
    [
        ((60, 31, 22), (0,), {}, float),
        ((31, 60, 22), (1,), {"nonneg": True}, float),
        ((31, 22, 60), (2,), {"nonneg": [0]}, np.float32),
        ((60, 31, 22), (0,), {}, complex),
        ((30, 13, 25, 12), (0, 2), {"nonneg": True}, float),
        ((9, 13, 40, 12), (2,), {"ridge": 1e-3}, float),
    ],
)
def test_absent_fibres_are_kept(kernel, shape, repeats, options, dtype, scattered):
    Y, truth = planted(shape, 3, 0.05, dtype, positive=dtype is not complex)
    fibres = random_mask([1 if mode in repeats else n for mode, n in enumerate(shape)], 0.3)
    mask = fibres & random_mask(shape, scattered, seed=2)
    Y = np.asfortranarray(np.where(mask, Y, np.nan))
    fit = fastcp.cp(Y, 3, **options)
    pairs = enumerate(zip(core_shape(fit), shape, strict=True))
    assert tuple(mode for mode, (width, size) in pairs if width < size) == repeats
    assert "on the core" in fit.route[1] and fit.converged and fit.n_agreeing >= 3
    from_truth = fastcp.cp_als(Y, 3, init=truth, tol=1e-10, **options)
    Y = np.nan_to_num(Y)
    assert error(Y, fit, mask) == pytest.approx(error(Y, from_truth, mask), rel=1e-4)
    assert match(fit.factors, from_truth.factors) > 0.9999


def test_most_fibres_may_be_absent_and_some_slices_empty(kernel):
    Y, truth = planted((50, 40, 30), 3, positive=True)
    Y[:, ~random_mask((40, 30), 0.6)] = Y[7] = Y[:, 3] = np.nan
    with pytest.warns(fastcp.DataWarning, match="nothing is observed"):
        fit = fastcp.cp(Y, 3, nonneg=True)
    assert core_shape(fit)[1:] == (40, 30)
    truth[0][7] = truth[1][3] = 0
    assert match(fit.factors, truth) > 0.999 and not fit.factors[0][7].any()


def test_fibres_in_two_directions_are_searched_on_the_data(kernel):
    Y, truth = planted((40, 41, 42), 3, positive=True)
    mask = random_mask((1, 41, 42), 0.15) & random_mask((40, 1, 42), 0.15, seed=2)
    fit = fastcp.cp(np.where(mask, Y, np.nan), 3, nonneg=True)
    assert "on the full tensor" in fit.route[1] and match(fit.factors, truth) > 0.999


def test_a_constraint_holds_on_a_core_with_holes(kernel):
    Y, truth, _ = incomplete.fluorophores(1)
    fit = fastcp.cp(Y, truth[0].shape[1], nonneg=True, constraints={1: Unimodal()})
    assert core_shape(fit)[1:] == Y.shape[1:] and match(fit.factors, truth) > 0.98
    for column in fit.factors[1].T:
        assert (np.diff(column[: column.argmax() + 1]) >= 0).all()
        assert (np.diff(column[column.argmax() :]) <= 0).all()


@pytest.mark.filterwarnings("ignore:.*ignore those loadings")
@pytest.mark.parametrize("name", ["protein", "milk"])
def test_a_ridge_repeats_the_search_only_if_it_costs_error(name, monkeypatch, request):
    """In milk a component lies wholly in the holes, and the ridge takes its gain away."""
    if name == "milk":
        Y, rank = np.load(request.getfixturevalue("data_folder") / "ranks/milk.npz")["tensor"], 3
    else:
        Y, rank = incomplete.protein(0)[0], 3
    searches, run = [], Search.run
    monkeypatch.setattr(Search, "run", lambda *x, **y: searches.append(1) or run(*x, **y))
    fit = fastcp.cp(Y, rank, nonneg=True)
    assert fit.ridge and len(searches) == (2 if name == "milk" else 1)
    searched = fastcp.cp(Y, rank, nonneg=True, ridge=fit.ridge, n_starts=30)
    assert fit.rel_error == pytest.approx(searched.rel_error, rel=1e-5)


@pytest.mark.parametrize("shape", [(20, 15), (20, 1, 15), (20, 1, 1, 15), (1, 20, 15)])
def test_a_matrix_with_an_empty_column_in_any_shape(kernel, shape):
    matrix = np.random.default_rng(0).random((20, 15))
    matrix[:, 3] = np.nan
    with pytest.warns(fastcp.DataWarning, match="nothing is observed"):
        fit = fastcp.cp(matrix.reshape(shape), 1)
    values = np.linalg.svd(np.nan_to_num(matrix), compute_uv=False)
    assert fit.rel_error == pytest.approx(np.linalg.norm(values[1:]) / np.linalg.norm(values))
