"""Ctrl-C while starts are being compared leaves the best of them."""

import numpy as np
import pytest
from reference import planted, random_mask

import fastcp
from fastcp._fit.race import Race

Y, FACTORS = planted((50, 40, 45), 4, 0.1, positive=True)


def result_after(monkeypatch, n_steps, call):
    """What a call leaves when it is interrupted after so many steps of its races."""
    step = Race.step
    steps = iter(range(n_steps))

    def interrupted(race):
        if next(steps, None) is None:
            raise KeyboardInterrupt
        step(race)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(Race, "step", interrupted)
        call()
    return getattr(caught.value, "result", None)


def error_of(fitted, data=Y):
    return np.linalg.norm(fitted - data) / np.linalg.norm(data)


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_model_of_the_core_comes_back_at_full_size(monkeypatch, kernel, nonneg):
    last = result_after(monkeypatch, 1, lambda: fastcp.cp(Y, 4, nonneg=nonneg, init="random"))
    assert last.route[0].endswith("interrupted") and not last.converged
    assert np.isnan(last.rel_error) and error_of(last.to_tensor()) < 0.11
    assert not nonneg or min(factor.min() for factor in last.factors) >= 0
    assert fastcp.cp(Y, 4, nonneg=nonneg, init=last).converged


def test_a_search_of_data_with_holes(monkeypatch):
    small = Y[:12, :12, :12]
    holes = np.where(random_mask(small.shape, 0.1), small, np.nan)
    last = result_after(monkeypatch, 2, lambda: fastcp.cp(holes, 4))
    assert last.n_starts > 1 and error_of(last.to_tensor(), small) < 0.15


def test_there_is_no_result_before_the_first_step(monkeypatch):
    assert result_after(monkeypatch, 0, lambda: fastcp.cp(Y, 4)) is None


def test_a_search_of_coupled_blocks(monkeypatch):
    blocks = [Y, FACTORS[0] @ FACTORS[1].T]
    last = result_after(monkeypatch, 2, lambda: fastcp.cp_coupled(blocks, 4, modes=["ijk", "il"]))
    assert last.rel_errors[0] == pytest.approx(error_of(last.models[0].to_tensor()))
    assert last.rel_errors[0] < 0.15 and "interrupted" in last.stop_reason


def test_a_search_of_slices(monkeypatch):
    last = result_after(monkeypatch, 2, lambda: fastcp.parafac2(Y[:10], 4))
    assert last.rel_error == pytest.approx(error_of(np.stack(last.to_slices()), Y[:10]))
    assert last.rel_error < 0.15 and "interrupted" in last.stop_reason
