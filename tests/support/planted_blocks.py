"""Planted coupled models, built by einsum alone."""

from itertools import permutations

import numpy as np

LENGTHS = dict(zip("ijklmnop", (14, 11, 9, 12, 8, 10, 7, 6), strict=True))


def block_of(names, factors, weights):
    """One block of a model whose names are letters."""
    axes = "abcdef"[: len(names)]
    recipe = ",".join(f"{axis}r" for axis in axes)
    return np.einsum(f"r,{recipe}->{axes}", weights, *(factors[name] for name in names))


def planted(modes, rank=3, noise=0.05, seed=0, nonneg=False, weights=None, lengths=LENGTHS):
    """Noisy blocks, their unit factors by name, and their weights."""
    rng = np.random.default_rng(seed)
    draw = rng.random if nonneg else rng.standard_normal
    factors = {name: draw((lengths[name], rank)) for name in dict.fromkeys("".join(modes))}
    factors = {name: x / np.linalg.norm(x, axis=0) for name, x in factors.items()}
    if weights is None:
        weights = rng.uniform(1, 2, (len(modes), rank))
    blocks = []
    for names, own in zip(modes, weights, strict=True):
        clean = block_of(names, factors, own)
        errors = rng.standard_normal(clean.shape)
        blocks.append(clean + errors * noise * np.linalg.norm(clean) / np.linalg.norm(errors))
    return blocks, factors, np.asarray(weights, float)


def with_holes(block, share, seed=0):
    return np.where(np.random.default_rng(seed).random(block.shape) < share, np.nan, block)


def match(found, truth):
    """The least absolute cosine of any column under the best pairing, and the order for it."""
    cosines = np.min([np.abs(truth[name].T @ found[name]) for name in truth], axis=0)
    rows = np.arange(len(cosines))
    order = max(permutations(rows), key=lambda order: cosines[rows, order].min())
    return cosines[rows, order].min(), list(order)
