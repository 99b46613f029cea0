"""Types of data that are wider than a double."""

import numpy as np
import pytest

from fastcp.array_api import _checks, cp_als


@pytest.mark.parametrize(
    ("extended", "double"), [(np.longdouble, float), (np.clongdouble, complex)]
)
def test_extended_precision_is_fitted_in_double(extended, double):
    Y = np.random.default_rng(0).random((3, 4, 5))
    fit = cp_als(Y.astype(extended), 1)
    np.testing.assert_allclose(fit.weights, cp_als(Y.astype(double), 1).weights)


def test_a_complex_workspace_is_twice_a_real_one(monkeypatch):
    sizes = []
    monkeypatch.setattr(_checks, "check_memory", lambda _, n_bytes: sizes.append(n_bytes))
    for dtype in (float, complex):
        _checks.check_workspace(np.ones((1, 3, 4, 5), dtype), has_holes=False, rank=2)
    assert sizes[1] == 2 * sizes[0]
