"""Cross-validation: its folds, its errors, and the rank that it finds."""

import numpy as np
import pytest
from losses import drawn, objective, some_weights
from reference import assert_close, dense, planted, random_mask
from stores import SHAPE, listed, stored

import fastcp
from fastcp import cross_validate
from fastcp._gradients import dense_data
from fastcp.constraints import Smooth


@pytest.mark.slow
def test_the_rank_of_planted_problems():
    right = 0
    for seed in range(20):
        rank = 2 + seed % 3
        Y, _ = planted((12 + seed, 14, 16), rank, 0.5, seed=seed)
        right += cross_validate(Y, range(1, rank + 3)).best == rank
    assert right >= 18


@pytest.mark.slow
def test_the_rank_of_planted_counts():
    right = 0
    for seed in range(10):
        rank = 2 + seed % 2
        means = dense((None, drawn("poisson", (16, 18, 20), rank, seed)[2]))
        # Noise of half the norm of the means.
        Y = np.random.default_rng(seed).poisson(means * 4 * means.sum() / (means**2).sum())
        right += cross_validate(Y, range(1, rank + 2), loss="poisson").best == rank
    assert right >= 9


@pytest.mark.parametrize(
    ("name", "weighted"),
    [("squared", False), ("squared", True), ("poisson", True), ("logit", False)],
)
def test_the_errors_are_those_of_the_fits(name, weighted):
    loss, Y, _ = drawn(name)
    Y[~random_mask(Y.shape, 0.1)] = np.nan
    weights = some_weights(Y.shape) if weighted else np.ones(Y.shape)
    options = {"entry_weights": weights} if weighted else {}
    report = cross_validate(Y, [2, 1], n_folds=3, loss=loss, max_iter=30, **options)
    if name != "poisson":
        assert_close(report.standard_errors, report.test_errors.std(axis=1, ddof=1) / 3**0.5)
    assert report.ranks == (1, 2) and report.test_errors.shape == (2, 3)
    for fold, fit in enumerate(report.fits[2]):
        hidden = report.fold_of() == fold
        for errors, part in ((report.test_errors, hidden), (report.train_errors, ~hidden)):
            own = weights * part * ~np.isnan(Y)
            total = np.nansum(own * Y**2) / 2 if name == "squared" else own.sum()
            ratio = objective(name, Y, fit, own) / total
            assert errors[1, fold] == pytest.approx(ratio**0.5 if name == "squared" else ratio)


@pytest.mark.parametrize(
    "options", [{}, {"nonneg": True, "ridge": "auto"}, {"loss": "huber"}, {"loss": "poisson"}]
)
@pytest.mark.parametrize("shape", [(9, 10, 11), (30, 40, 50)])
@pytest.mark.slow
def test_nothing_held_out_has_any_effect(options, shape):
    Y, options = np.abs(planted(shape, 2, 0.1, positive=True)[0]), options | {"max_iter": 10}
    report = cross_validate(Y, [1, 2], n_starts=2, **options)
    other = cross_validate(np.where(report.fold_of() == 3, 1e6, Y), [1, 2], n_starts=2, **options)
    assert all(other.fits[rank][3] == report.fits[rank][3] for rank in (1, 2))
    assert other.fits[2][2] != report.fits[2][2]


@pytest.mark.parametrize("n_folds", [2, 3, 5, 11])
@pytest.mark.parametrize("hold_out", ["entries", 1])
def test_no_fold_empties_a_slice(n_folds, hold_out):
    Y, _ = planted((12, 9, 14), 1)
    Y[3], Y[:, :, 5] = np.nan, np.nan
    Y[3, :, 0], Y[7, 2, 5] = 1, 1
    report = cross_validate(Y, [1], n_folds=n_folds, hold_out=hold_out)
    folds, observed = report.fold_of(), ~np.isnan(Y)
    assert folds[7, 2, 5] == -1 and report.fold_of([[7, 2, 5], [1, 2, 3]])[1] == folds[1, 2, 3]
    sizes = np.bincount(folds[observed] + 1)[1:]
    assert len(sizes) == n_folds and sizes.max() < 1.5 * sizes.min()
    for fold in range(n_folds):
        for axes in ((0, 1), (0, 2), (1, 2)):
            assert (observed & (folds != fold)).any(axis=axes).all()
    assert (folds == folds[:, :1]).all() == (hold_out == 1)


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "dask", "list", "list on dask", "zeros"])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.slow
def test_every_storage(kind, loss, tmp_path):
    Y = np.abs(planted(SHAPE, 2, 0.1, positive=True)[0])
    Y[~random_mask(SHAPE, 0.3)] = 0 if kind == "zeros" else np.nan
    if kind in ("list", "zeros"):
        source = listed(Y)
    elif kind == "list on dask":
        source = pytest.importorskip("dask.array").from_array(listed(Y, "pydata"), (20, 41, 43))
    else:
        source = stored(Y, kind, tmp_path)
    options = {"n_folds": 2, "loss": loss, "nonneg": True, "n_starts": 1, "max_iter": 8}
    report, expected = (cross_validate(X, [1], **options) for X in (source, Y))
    assert_close(report.test_errors, expected.test_errors, 1e-3)


def test_the_data_are_surveyed_once(monkeypatch):
    calls, survey = [], dense_data.survey
    monkeypatch.setattr(dense_data, "survey", lambda tensor: calls.append(1) or survey(tensor))
    cross_validate(planted((9, 10, 11), 2)[0], [1, 2, 3])
    assert len(calls) == 1


def test_labels_constraints_seeds_and_the_report(capsys):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("matplotlib").use("Agg")
    Y = xarray.DataArray(planted((9, 10, 11), 2, 0.2)[0], dims=["a", "b", "c"])
    options = {"hold_out": "b", "constraints": {"c": Smooth(1e-3)}, "n_starts": 2}
    first = cross_validate(Y, range(1, 4), rng=1, progress=True, **options)
    assert "15/15" in capsys.readouterr().err and first.fits[2][0].dims == ("a", "b", "c")
    same, other = (cross_validate(Y, range(1, 4), rng=seed, **options) for seed in (1, 2))
    assert np.array_equal(first.test_errors, same.test_errors)
    assert (first.fold_of() != other.fold_of()).any()
    assert "Rank 2: the lowest rank" in str(first) and "<table>" in first._repr_html_()
    line = fastcp.plot.ranks(first).axes[0].lines[0]
    assert_close(np.array(line.get_ydata(), float), first.test_errors.mean(axis=1))


def test_exact_data_get_their_own_rank():
    assert cross_validate(planted((9, 10, 11), 2, 0)[0], range(1, 5)).best == 2


def test_ctrl_c_keeps_the_finished_folds():
    fits = []

    def interrupt(state):
        fits.append(state.n_iter == 1)
        if sum(fits) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        cross_validate(planted((9, 10, 11), 2)[0], [2], callback=interrupt)
    assert caught.value.result.test_errors.shape == (1, 3)


@pytest.mark.parametrize(
    ("Y", "options", "message"),
    [
        (np.ones((3, 4, 5)), {"n_folds": 1}, "n_folds must be an integer of at least 2"),
        (np.ones((2, 2)), {"n_folds": 9}, "n_folds=9 is too many"),
        (np.ones((3, 4, 5)), {"hold_out": "fibres"}, "'entries' or a mode"),
        (np.ones((3, 4)), {"hold_out": 0}, "whole slices"),
        (np.ones((3, 4)), {"init": [[1] * 3, [1] * 4]}, "several independent fits"),
        (-np.eye(9), {"loss": "poisson"}, r"Y\[0, 0\] is -1"),
        (np.zeros((3, 4)), {}, "every observed entry is zero"),
    ],
)
def test_bad_input(Y, options, message):
    with pytest.raises(ValueError, match=message):
        cross_validate(Y, [1], **options)


@pytest.mark.parametrize("option", [{"model": "parafac2"}, {"modes": ["ijk", "il"]}])
def test_other_models_are_refused_by_name(option):
    with pytest.raises(TypeError, match="fits only the CP model of one tensor"):
        cross_validate([np.ones((3, 4, 5)), np.ones((3, 2))], [1], **option)
