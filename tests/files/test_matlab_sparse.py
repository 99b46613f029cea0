"""Sparse matrices in MATLAB files, whose shape says nothing of the size of the file."""

import numpy as np
from scipy.io import savemat
from scipy.sparse import csc_matrix

from fastcp import load_tensor


def test_a_large_logical_matrix_is_not_taken_for_damage(tmp_path):
    links = csc_matrix(([True], ([5], [7])), shape=(10**8, 10))
    Y = np.arange(24.0).reshape(2, 3, 4)
    savemat(tmp_path / "a.mat", {"links": links, "Y": Y})
    np.testing.assert_array_equal(load_tensor(tmp_path / "a.mat", "Y"), Y)
    assert load_tensor(tmp_path / "a.mat", "links").shape == links.shape
