"""What a `CoupledResult` offers."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr
from planted_blocks import block_of, planted, with_holes

from fastcp import DataWarning, DegeneracyWarning, cp_coupled

PAIR = ["ijk", "il"]
SUBJECTS = [f"<s{n}>" for n in range(14)]


@pytest.fixture(scope="module")
def blocks():
    (tensor, matrix), _, _ = planted(PAIR)
    return {
        "tensor": xr.DataArray(tensor, {"i": SUBJECTS}, list("ijk")),
        "matrix": xr.DataArray(1000 * matrix, {"i": SUBJECTS}, list("il"))[3:],
    }


@pytest.fixture(scope="module")
def fit(blocks):
    return cp_coupled(blocks, 3)


def test_the_models_are_made_of_the_factors_and_the_weights(fit, blocks):
    assert fit.modes == {"tensor": tuple("ijk"), "matrix": tuple("il")}
    for (key, model), names, weights in zip(fit.models.items(), PAIR, fit.weights, strict=True):
        dense = block_of(names, fit.factors, weights)
        np.testing.assert_allclose(model.to_tensor(), dense)
        assert model.dims == tuple(names) and model.coords["i"].tolist() == SUBJECTS
        own = blocks[key].values
        error = np.linalg.norm(own - dense[-len(own) :]) / np.linalg.norm(own)
        assert fit.rel_errors[key] == pytest.approx(error)
    assert fit.rel_error**2 == pytest.approx(np.mean(np.square(list(fit.rel_errors.values()))))
    assert fit.solver == "cp_coupled" and fit.history[-1] == fit.rel_error


def test_it_is_immutable_and_can_be_copied(fit):
    with pytest.raises(AttributeError, match="immutable"):
        fit.weights = None
    with pytest.raises(ValueError, match="read-only"):
        fit.factors["i"][0] = 1
    for other in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert other == fit and other.summary() == fit.summary()


@pytest.mark.parametrize("scale", ["norm", "max"])
def test_the_frames_rebuild_the_blocks(fit, scale):
    frames = fit.to_frames(scale=scale)
    assert list(frames) == [*"ijkl", "weights"] and frames["i"].index.tolist() == SUBJECTS
    assert (scale == "max") == np.allclose(frames["j"].max(), 1)
    for key, names in zip(fit.models, PAIR, strict=True):
        dense = block_of(names, frames, frames["weights"].loc[key])
        np.testing.assert_allclose(dense, fit.models[key].to_tensor())


def test_the_summary_has_each_block_and_keeps_labels_as_text(fit):
    text = fit.summary()
    peak = SUBJECTS[np.abs(fit.factors["i"][:, 0]).argmax()]
    assert f"matrix: 14 i × 12 l, with a relative error of {fit.rel_errors['matrix']:#.4g}" in text
    assert "weight in tensor" in text and peak in text
    assert peak not in fit._repr_html_() and peak.replace("<", "&lt;")[:-1] in fit._repr_html_()
    assert repr(fit).startswith("CoupledResult([14 i × 11 j × 9 k, 14 i × 12 l], rank=3")


@pytest.mark.parametrize(
    "options", [{}, {"ridge": 0.01}, {"nonneg": True}, {"block_weights": [1, 5]}]
)
@pytest.mark.parametrize("modes", [PAIR, ["jjk", "kl"], ["ijk", "ij"]])
def test_the_fitted_samples_get_their_own_scores(modes, options):
    blocks, _, _ = planted(modes, 2, nonneg="nonneg" in options)
    blocks = [with_holes(block, 0.1) for block in blocks]
    fit = cp_coupled(blocks, 2, modes=modes, n_starts=1, **options)
    mode = modes[1][0]
    np.testing.assert_allclose(fit.project(blocks, mode), fit.factors[mode], atol=1e-3)


def test_new_samples_are_scored_by_least_squares(fit, blocks):
    rng = np.random.default_rng(0)
    tensor, matrix = rng.standard_normal((2, 11, 9)), 1000 * rng.standard_normal((2, 12))
    _, j, k, columns = fit.factors.values()
    designs = [np.einsum("jr,kr->jkr", j, k).reshape(-1, 3), columns]
    norms = [np.linalg.norm(block) for block in blocks.values()]
    designs = [x * w / norm for x, w, norm in zip(designs, fit.weights, norms, strict=True)]
    sides = [tensor.reshape(2, -1) / norms[0], matrix / norms[1]]

    both = np.linalg.lstsq(np.vstack(designs), np.hstack(sides).T, rcond=None)[0].T
    np.testing.assert_allclose(fit.project([tensor, matrix]), both)
    np.testing.assert_allclose(fit.project([tensor[0], matrix[0]]), both[:1])
    alone = np.linalg.lstsq(designs[1], sides[1].T, rcond=None)[0].T
    np.testing.assert_allclose(fit.project({"matrix": matrix}), alone)
    np.testing.assert_allclose(fit.project([None, matrix]), alone)


def test_the_labels_of_new_samples_are_joined(fit, blocks):
    turned = blocks | {"matrix": blocks["matrix"][::-1].T}
    np.testing.assert_allclose(fit.project(turned), fit.factors["i"], atol=1e-4)
    # Here the subjects are not the samples, and the matrix has only some of them.
    np.testing.assert_allclose(fit.project(turned, "l"), fit.factors["l"], atol=1e-4)


def test_scores_that_the_given_blocks_leave_open_are_warned_of():
    (tensor, matrix), _, _ = planted(PAIR, noise=0.01, weights=[[3, 2, 1], [2, 1, 0]])
    fit = cp_coupled([tensor, matrix], 3, modes=PAIR)
    with pytest.warns(DegeneracyWarning, match="almost nothing about component 2"):
        fit.project([None, matrix])
    tensor[1] = np.nan
    with pytest.warns(DataWarning, match="nothing is observed of sample 1"):
        assert not fit.project([tensor, None])[1].any()


def test_a_sample_with_fewer_entries_than_scores_is_warned_of(fit, blocks):
    new = blocks["matrix"][:2].copy()
    new[1, 2:] = np.nan
    with pytest.warns(DegeneracyWarning, match="sample '?<s4>'? say almost nothing"):
        fit.project({"matrix": new})


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ([np.ones((2, 11, 9))], "an item for each of the 2 blocks"),
        ([None, None], "no block with the mode 'i'"),
        ({"other": np.ones((2, 12))}, "must be among"),
        ({"matrix": np.ones((2, 5))}, r"new_blocks\['matrix'\] must have shape \(any, 12\)"),
        ([np.ones((2, 11, 9)), np.ones((3, 12))], "two lengths"),
    ],
)
def test_new_blocks_must_suit_the_model(fit, new, message):
    with pytest.raises(ValueError, match=message):
        fit.project(new)


def test_a_repeated_mode_cannot_be_projected():
    blocks, _, _ = planted(["iik"], 1)
    with pytest.raises(ValueError, match="has mode 'i' twice"):
        cp_coupled(blocks, 1, modes=["iik"]).project(blocks)
