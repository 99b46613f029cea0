"""Rounding errors that must not pass for data, and IDs that must not pass for numbers."""

import numpy as np
import pytest

import fastcp


def levels_of(labels):
    table = {"a": labels, "b": [0] * len(labels)}
    return fastcp.from_table(table, ["a", "b"]).a.values.tolist()


def test_ids_with_underscores_are_sorted_by_their_parts():
    ids = ["1_1", "1_2", "1_11", "2_1", "11_1"]
    assert levels_of(ids[::-1]) == ids


def test_a_near_duplicate_of_zero():
    with pytest.warns(fastcp.DataWarning, match="two slices"):
        levels_of([0.0, 0.1 + 0.2 - 0.3, 1.0, 2.0])
    dilutions = [0.0, *np.logspace(-12, 0, 13)]
    assert levels_of(dilutions) == dilutions


@pytest.mark.parametrize("center", [0, 1])
def test_a_constant_column_of_long_slices_is_not_scaled(center):
    rng = np.random.default_rng(0)
    slices = [rng.random((10_000 + k, 2)) for k in range(3)]
    for part in slices:
        part[:, 0] = 0.1
    with pytest.warns(fastcp.DataWarning, match="nothing varies"):
        Z, _ = fastcp.preprocess(slices, center=center, scale=2)
    np.testing.assert_allclose(np.vstack(Z).std(axis=0), [0, 1], atol=1e-12)
    np.testing.assert_allclose(np.vstack(Z).mean(axis=0), 0, atol=1e-12)


def test_a_constant_slice_of_many_samples_is_not_scaled():
    Y = np.random.default_rng(0).random((10_000, 3, 4))
    Y[:, :, 0] = 0.1
    with pytest.warns(fastcp.DataWarning, match="nothing varies"):
        Z, _ = fastcp.preprocess(Y, center=0, scale=2)
    np.testing.assert_allclose(Z[:, :, 0], 0, atol=1e-12)
    np.testing.assert_allclose(np.mean(Z[:, :, 1:] ** 2, axis=(0, 1)), 1)
