"""Planted PARAFAC2 models, and errors that are computed by hand."""

import numpy as np


def peaks(seed=0, count=12, noise=0.02):
    """Three overlapping peaks, which each slice shifts together, and the true model."""
    rng = np.random.default_rng(seed)
    columns, scores = rng.random((30, 3)) ** 3, rng.uniform(0.2, 1.2, (count, 3))
    places = np.arange(80)[:, None] - [30, 40, 50]
    profiles = [np.exp(-((places - shift) ** 2) / 50) for shift in rng.uniform(-10, 10, count)]
    Y = np.array([(own * a) @ columns.T for own, a in zip(profiles, scores, strict=True)])
    return Y + noise * Y.std() * rng.normal(size=Y.shape), (scores, profiles, columns)


def ragged(seed=0, count=12):
    return [x[k % 3 : 80 - k % 5] for k, x in enumerate(peaks(seed, count)[0])]


def with_holes(Y, seed=0):
    return np.where(np.random.default_rng(seed).random(np.shape(Y)) < 0.2, np.nan, Y)


def residuals_of(slices, model):
    weights, (scores, profiles, columns) = model
    parts = zip(slices, scores, profiles, strict=True)
    return [x - np.einsum("r,r,ir,jr", weights, a, b, columns) for x, a, b in parts]


def error_of(slices, model):
    left = sum(np.nansum(x**2) for x in residuals_of(slices, model))
    return (left / sum(np.nansum(x**2) for x in slices)) ** 0.5
