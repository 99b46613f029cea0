"""Ctrl-C keeps the finished parts of a job of many fits."""

import numpy as np
import pytest
from reference import assert_close, planted

import fastcp
from fastcp._fit.progress import Progress

Y = planted((12, 9, 8), 2, positive=True)[0]


def interrupted(function, *arguments, **options):
    with pytest.raises(KeyboardInterrupt) as caught:
        function(*arguments, **options)
    return caught.value


def press_at_rank(rank):
    def callback(fit):
        if fit.rank == rank:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize("model", ["cp", pytest.param("parafac2", marks=pytest.mark.slow)])
def test_the_finished_ranks_are_kept(model):
    options = {"model": model, "n_starts": 2}
    interrupt = interrupted(fastcp.select_rank, Y, [1, 2, 3], callback=press_at_rank(3), **options)
    expected = fastcp.select_rank(Y, [1, 2], **options)
    assert interrupt.result.ranks == (1, 2) and interrupt.result.best == expected.best
    assert_close(interrupt.result.rel_errors, expected.rel_errors, 1e-3)
    assert interrupt.__notes__ == [interrupt.__notes__[0]] and "ranks" in interrupt.__notes__[0]


def test_an_unfinished_fit_is_not_passed_off_as_a_report():
    assert not hasattr(interrupted(fastcp.select_rank, Y, [2], callback=press_at_rank(2)), "result")


def test_the_finished_splits_are_kept():
    labelled = pytest.importorskip("xarray").DataArray(Y, {"id": range(12)}, ["id", "b", "c"])
    halves = set()

    def callback(fit):
        halves.add(tuple(fit.coords["id"]))
        if len(halves) == 6:
            raise KeyboardInterrupt

    result = interrupted(fastcp.split_half, labelled, 2, n_splits=3, callback=callback).result
    assert_close(result.congruences, fastcp.split_half(Y, 2, n_splits=2).congruences)


def test_the_finished_refits_of_a_jackknife_are_kept(monkeypatch):
    fit = fastcp.cp(Y, 2)
    whole = fastcp.resample(Y, fit, method="jackknife")

    def advance(progress, note):
        progress._count += 1
        if progress._count == 9:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", advance)
    part = interrupted(fastcp.resample, Y, fit, method="jackknife").result
    assert part.left_out.tolist() == list(range(9))
    assert_close(part.influence[:9], whole.influence[:9])
    assert np.isnan(part.influence[9:]).all()
    # The refits that were made stand for all twelve, so the errors keep their scale.
    refits = np.array([model.factors[1] for model in whole.models[:9]])
    assert_close(part.standard_errors[1], refits.std(axis=0, ddof=1) * 11 / 12**0.5)
