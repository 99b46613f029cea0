"""The loss, the gradient and the normal equations of a coupled problem, against einsum."""

import numpy as np
import pytest
import xarray as xr
from planted_blocks import block_of, planted, with_holes
from scipy.optimize import minimize

import fastcp
from fastcp._coupled.blocks import check_blocks
from fastcp._coupled.layout import Layout
from fastcp._coupled.problem import balancing_scales
from fastcp._coupled.signs import with_standard_signs
from fastcp._coupled.weighting import read_blocks

PATTERNS = [
    ["ijk"],
    ["ijk", "il"],
    ["ijk", "lj"],
    ["ijk", "ij"],
    ["ijk", "ijk"],
    ["ijk", "ilm", "ino"],
    ["ijk", "kl", "lmn"],
    ["ij", "jk", "ki"],
    ["ii"],
    ["iik"],
    ["iki"],
    ["iii"],
    ["iiii"],
    ["ijij"],
    ["iik", "il"],
    ["ijk", "ii", "jj"],
]
LENGTHS = dict(zip("ijklmno", (5, 4, 3, 6, 3, 4, 2), strict=True))


def problem_of(modes, kind):
    """The data, random factors for them, and the loss by einsum as a function of those."""
    blocks, _, _ = planted(modes, 2, noise=1.0, lengths=LENGTHS)
    given = list(blocks)
    if kind == "holes":
        given = blocks = [with_holes(block, 0.3) for block in blocks]
    if kind == "labels":
        # The last block has its first mode in another order, and lacks a slice if it is shared.
        is_shared = "".join(modes).count(modes[-1][0]) > 1
        kept = np.roll(np.arange(len(blocks[-1])), 1)[is_shared:]
        given = [xr.DataArray(x, list(map(np.arange, x.shape))) for x in blocks]
        if is_shared:
            given[-1] = given[-1][kept]
            is_kept = np.isin(np.arange(len(blocks[-1])), kept)
            blocks[-1] = np.where(is_kept, blocks[-1].T, np.nan).T
    checked = check_blocks(given, modes)
    layout = Layout([part.modes for part in checked.parts])
    weights = np.arange(1.0, len(modes) + 1)
    data = read_blocks(checked, layout, weights)
    targets = [block * weight**0.5 for block, weight in zip(blocks, weights, strict=True)]
    norm = sum(np.nansum(target**2) for target in targets) ** 0.5

    def loss(rows):
        labels = [
            np.arange(n) if x is None else x
            for x, n in zip(checked.labels[1], checked.shape, strict=True)
        ]
        named = {x: rows[n].T[np.argsort(labels[n])] for n, x in enumerate(checked.names)}
        total = 0.0
        for names, own, target in zip(modes, layout.block_factors, targets, strict=True):
            scales = rows[own[-1]][:, 0] if len(own) > len(names) else np.ones(2)
            total += np.nansum((block_of(names, named, scales) - target / norm) ** 2)
        return total

    rng = np.random.default_rng(1)
    return data, [rng.standard_normal((2, length)) / 2 for length in data.shape], loss


def central_differences(loss, rows, mode):
    gradient = np.empty(rows[mode].shape)
    for index in np.ndindex(gradient.shape):
        step = np.zeros(gradient.shape)
        step[index] = 1e-5
        up, down = ([*rows[:mode], rows[mode] + x, *rows[mode + 1 :]] for x in (step, -step))
        gradient[index] = (loss(up) - loss(down)) / 4e-5
    return gradient


@pytest.mark.parametrize("kind", ["complete", "holes", "labels"])
@pytest.mark.parametrize("modes", PATTERNS, ids=",".join)
def test_gradients_and_equations_agree_with_finite_differences(modes, kind):
    data, rows, loss = problem_of(modes, kind)
    assert data.squared_error(rows) == pytest.approx(loss(rows))
    expected = [central_differences(loss, rows, mode) for mode in range(len(rows))]
    for exact in (False, True):
        value, gradient = data.gradient(rows, exact, False)
        assert value == pytest.approx(loss(rows))
        for found, wanted in zip(gradient, expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-8)

    equations = data.normal_equations(data.layout.update_order(), 2)
    stacked = [factor[None] for factor in rows]
    for mode, wanted in enumerate(expected):
        (gram,), (rhs,) = equations.at(mode, stacked)
        product = gram @ rows[mode] if gram.ndim == 2 else np.einsum("rqi,qi->ri", gram, rows[mode])
        np.testing.assert_allclose(product - rhs, wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("modes", PATTERNS, ids=",".join)
def test_every_iteration_reports_the_true_error(modes):
    blocks, _, _ = planted(modes, 2, noise=0.3, lengths=LENGTHS)
    start = planted(modes, 2, seed=1, lengths=LENGTHS)[1]
    errors = []

    def note(fit):
        pairs = zip(blocks, fit.models, strict=True)
        shares = [np.sum((x - model.to_tensor()) ** 2) / np.sum(x**2) for x, model in pairs]
        assert fit.rel_error == pytest.approx(np.mean(shares) ** 0.5)
        np.testing.assert_allclose(fit.rel_errors, np.sqrt(shares))
        errors.append(fit.rel_error)

    with pytest.warns(Warning) as _:
        fastcp.cp_coupled(blocks, 2, modes=modes, init=start, ridge=0, max_iter=4, callback=note)
    assert len(errors) == 4 and errors == sorted(errors, reverse=True)


@pytest.mark.parametrize("modes", [["ijk"], ["ijk", "il"], ["iik", "ij"], ["ijk", "kl", "lmn"]])
def test_balancing_keeps_the_blocks_and_has_the_least_penalty(modes):
    names = list(dict.fromkeys("".join(modes)))
    layout = Layout([tuple(map(names.index, own)) for own in modes])
    norms = np.exp(np.random.default_rng(0).normal(0, 1.5, layout.n_factors))
    scales = balancing_scales(norms[None], layout.rescalings())[0]
    counts = np.array(
        [np.bincount(own, minlength=layout.n_factors) for own in layout.block_factors]
    )
    np.testing.assert_allclose(counts @ np.log(scales), 0, atol=1e-12)
    best = minimize(
        lambda logs: np.log(np.sum((norms * np.exp(logs)) ** 2)),
        np.zeros(len(norms)),
        constraints={"type": "eq", "fun": counts.__matmul__},
        tol=1e-12,
    )
    assert np.sum((norms * scales) ** 2) == pytest.approx(np.exp(best.fun), rel=1e-6)


@pytest.mark.parametrize(
    ("modes", "nonneg", "n_negative"),
    [
        (["ijk", "il"], "", [0, 0, 0, 0]),
        (["ijk", "ij"], "", [0, 0, 0, 0]),
        (["iik", "il"], "", [0, 0, 0, 0]),
        (["iii", "ii"], "", [0, 1, 0, 1]),
        (["ijk", "ijk"], "", [0, 1, 1, 0]),
        (["iiii", "iik"], "", [0, 0, 1, 1]),
        (["ijk", "il"], "jkl", [0, 1, 1, 0]),
    ],
)
def test_weights_are_negative_only_where_no_factor_can_take_the_sign(modes, nonneg, n_negative):
    weights = np.array([[2.0, 2, -2, -2], [1, -1, 1, -1]])
    _, factors, _ = planted(modes, 4)
    factors |= {name: np.abs(factors[name]) for name in nonneg}
    names = list(factors)
    layout = Layout([tuple(map(names.index, own)) for own in modes], list(map(names.index, nonneg)))
    rows, turned = with_standard_signs(layout, [x.T for x in factors.values()], weights)
    assert (turned < 0).sum(axis=0).tolist() == n_negative
    found = {name: x.T for name, x in zip(names, rows, strict=True)}
    assert all(found[name].min() >= 0 for name in nonneg)
    for own, old, new in zip(modes, weights, turned, strict=True):
        np.testing.assert_allclose(block_of(own, found, new), block_of(own, factors, old))
