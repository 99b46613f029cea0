import numpy as np
import pytest

import fastcp
from fastcp._steps.gauss_newton import GaussNewton


@pytest.mark.filterwarnings("ignore::fastcp.DegeneracyWarning", "ignore::fastcp.ConvergenceWarning")
def test_cp_lm_takes_few_cg_iterations_at_rank_32(monkeypatch):
    products, times = [], GaussNewton.times
    monkeypatch.setattr(GaussNewton, "times", lambda *args: products.append(1) or times(*args))
    Y = np.random.default_rng(0).standard_normal((30, 30, 9))
    fit = fastcp.cp_lm(Y, 32, tol=0, max_iter=40)
    assert len(products) < 60 * fit.n_iter
    assert fit.rel_error < fastcp.cp_als(Y, 32, tol=0, max_iter=40).rel_error
