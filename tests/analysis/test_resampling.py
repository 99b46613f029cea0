"""The bootstrap and the jack-knife, against refits on copies and against the truth."""

import numpy as np
import pytest
from losses import drawn
from marks import slow
from reference import assert_close, dense, peak_memory, planted, random_mask
from scipy.optimize import linear_sum_assignment
from stores import SHAPE, listed, stored

import fastcp
from fastcp import cp, resample
from fastcp._fit import refits
from fastcp.constraints import L1, Known, Smooth, Unimodal

TIGHT = {"tol": 1e-13, "max_iter": 5000}


def on_copy(Y, fit, mode, counts, **options):
    kept, factors = np.repeat(np.arange(len(counts)), counts), fit.factors
    factors[mode] = factors[mode][kept]
    return cp(Y.take(kept, mode), fit.rank, init=(fit.weights, factors), **TIGHT, **options), kept


@pytest.mark.parametrize("method", [slow("jackknife"), "bootstrap"])
@pytest.mark.parametrize(
    ("mode", "holes", "options"),
    [
        (0, 0, {}),
        (2, 0.2, {"nonneg": True}),
        (1, 0, {"ridge": 0.1}),
        (0, 0.01, {"constraints": {1: Smooth(0.01), 2: L1(0.02)}}),
        (1, 0.1, {"loss": "poisson"}),
        (0, 0, {"loss": fastcp.losses.Huber(0.05)}),
        (2, 0, {"entry_weights": np.arange(1.0, 9)[:, None]}),
    ],
)
def test_refits_are_those_on_copies(method, mode, holes, options, kernel):
    Y = np.abs(planted((9, 8, 10), 2, 0.05, positive=True)[0])
    Y[~random_mask(Y.shape, holes)] = np.nan
    fit = cp(Y, 2, **TIGHT, **options)
    again = {key: options[key] for key in options.keys() & {"entry_weights"}}
    again |= {"n_resamples": 4} if method == "bootstrap" else {}
    result = resample(Y, fit, mode, method=method, **TIGHT, **again)
    for model, counts in list(zip(result.models, result.counts, strict=True))[:4]:
        expected, kept = on_copy(Y, fit, mode, counts, **options)
        assert_close(dense(model).take(kept, mode), dense(expected), 2e-5)
        assert model.objective == pytest.approx(expected.objective, rel=1e-7)
        assert not model.factors[mode][counts == 0].any()


def test_the_standard_errors_of_the_jackknife():
    Y, _ = planted((9, 8, 10), 1, 0.3)
    fit = cp(Y, 1, **TIGHT)
    result = resample(Y, fit, method="jackknife", **TIGHT)
    columns = np.array([cp(np.delete(Y, i, 0), 1, **TIGHT).factors[2] for i in range(9)])
    columns *= np.sign(np.sum(columns * fit.factors[2], axis=1, keepdims=True))
    assert result.standard_errors[0] is None
    assert_close(result.standard_errors[2], np.sqrt(8 * columns.var(axis=0)), 1e-4)


@pytest.mark.parametrize("method", [pytest.param("bootstrap", marks=pytest.mark.slow), "jackknife"])
def test_intervals_cover_the_truth(method):
    inside = []
    for seed in range(12):
        Y, truth = planted((30, 12, 14), 3, 0.3, seed=seed)
        fit = cp(Y, 3)
        units = [x / np.linalg.norm(x, axis=0) for x in truth]
        order = linear_sum_assignment(-abs(fit.factors[1].T @ units[1]))[1]
        low, high = resample(Y, fit, method=method).interval()
        for mode in (1, 2):
            true = units[mode][:, order]
            true *= np.sign(np.sum(true * fit.factors[mode], axis=0))
            inside.append(np.mean((low[mode] <= true) & (true <= high[mode])))
    assert 0.9 <= np.mean(inside) <= 0.98


def test_components_keep_the_order_and_signs_of_the_fit():
    Y, truth = planted((25, 8, 10), 3, 0.1)
    truth[1] = -truth[1]
    truth[2] = -truth[2]
    for model in resample(Y, truth, n_resamples=20).models:
        for mode in (1, 2):
            cosines = np.sum(model.factors[mode] * truth[mode], 0) / np.linalg.norm(
                truth[mode], axis=0
            )
            assert cosines.min() > 0.98


def test_the_jackknife_finds_the_sample_that_moves_the_model():
    Y, _ = planted((15, 8, 10), 2, 0.02)
    Y[6] += 2 * Y.std() * np.outer(np.hanning(8), np.hanning(10))
    result = resample(Y, cp(Y, 2), method="jackknife")
    assert result.influence.argmax() == 6 and "most influential slices 6, " in repr(result)


@pytest.mark.filterwarnings("ignore::fastcp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "where"), [("jackknife", "without slice 4"), ("bootstrap", "in .* of 200 resamples")]
)
def test_a_component_of_one_sample_does_not_come_back(method, where):
    _, truth = planted((15, 8, 10), 2)
    truth[0][:, 1] = np.arange(15) == 4
    Y = dense((None, truth)) + 0.01 * np.random.default_rng(0).normal(size=(15, 8, 10))
    with pytest.warns(fastcp.DegeneracyWarning, match=f"component 1 was not recovered {where}"):
        resample(Y, cp(Y, 2), method=method)


@pytest.mark.parametrize("kind", ["hdf5", "dask", "list", "zeros"])
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_every_storage(kind, loss, tmp_path):
    Y = drawn("poisson", SHAPE, 2)[1]
    if kind != "zeros":
        Y[~random_mask(SHAPE, 0.3)] = np.nan
    source, fit = (
        listed(Y) if kind in ("list", "zeros") else stored(Y, kind, tmp_path),
        cp(Y, 2, loss=loss),
    )
    result, expected = (resample(X, fit, 1, n_resamples=2, tol=0, max_iter=3) for X in (source, Y))
    assert_close(result.standard_errors[0], expected.standard_errors[0], 1e-6)
    for field in ("objective", "rel_error"):
        assert getattr(result.models[1], field) == pytest.approx(getattr(expected.models[1], field))


def test_no_copy_of_the_data_is_made():
    Y, _ = planted((100, 200, 200), 2)
    fit = cp(Y, 2)
    assert peak_memory(lambda: resample(Y, fit, n_resamples=10)) < Y.nbytes / 3


def test_known_columns_and_fixed_modes_have_no_error():
    Y, truth = planted((12, 8, 10), 2, 0.1, positive=True)
    fit = cp(Y, 2, constraints={1: Known(truth[1][:, 1])})
    errors = resample(Y, fit, n_resamples=10, fixed_modes=[2]).standard_errors
    assert errors[2].max() < 1e-12 and errors[1].max(axis=0).min() < 1e-12 < errors[1].max()


def test_seeds_progress_and_bands(capsys):
    pytest.importorskip("matplotlib").use("Agg")
    Y, _ = planted((12, 8, 10), 2, 0.1, dtype="f4")
    fit = cp(Y, 2)
    first = resample(Y, fit, n_resamples=9, rng=1, progress=True)
    assert "9/9" in capsys.readouterr().err
    same, other = (resample(Y, fit, n_resamples=9, rng=seed) for seed in (1, 2))
    assert first.models == same.models != other.models
    for bands in (first, first.interval()):
        panels = fastcp.plot.components(fit, bands=bands).axes
        assert [len(axes.collections) for axes in panels] == [0, 2, 2]
        top = panels[1].collections[0].get_paths()[0].vertices[:, 1].max()
        assert top == pytest.approx(first.interval()[1][1][:, 0].max())
    with pytest.raises(ValueError, match="this very model"):
        fastcp.plot.components(cp(Y, 1), bands=first)


def test_ctrl_c_keeps_the_finished_refits(monkeypatch):
    made, result = [], refits._result

    def interrupt(*arguments):
        if len(made) == 5:
            raise KeyboardInterrupt
        made.append(result(*arguments))
        return made[-1]

    monkeypatch.setattr(refits, "_result", interrupt)
    Y, _ = planted((12, 8, 10), 2)
    with pytest.raises(KeyboardInterrupt) as caught:
        resample(Y, cp(Y, 2))
    assert len(caught.value.result.models) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bayes"}, "'bootstrap', 'jackknife'"),
        ({"method": "jackknife", "n_resamples": 5}, "for the bootstrap"),
        ({"init": "svd"}, "takes no init"),
        ({"ridge": "auto"}, "one ridge for all"),
        ({"fixed_modes": [0]}, "mode 0 not in fixed_modes"),
        ({"constraints": {0: Unimodal()}}, r"cannot be resampled under Unimodal\(\)"),
        ({"mode": 3}, "from 0 to 2"),
    ],
)
def test_bad_input(options, message):
    Y, truth = planted((6, 7, 8), 2, positive=True)
    with pytest.raises(ValueError, match=message):
        resample(Y, truth, **options)


def test_too_many_resamples_are_refused_at_once():
    Y = planted((20, 4, 5), 1)[0]
    with pytest.raises(MemoryError, match="keeping 10,000,000,000 refits"):
        fastcp.resample(Y, fastcp.cp(Y, 1), n_resamples=10**10)
