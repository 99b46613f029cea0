"""Coupled models in files, in figures, and in the choice and the validation of the rank."""

import json

import numpy as np
import pytest
import xarray as xr
from planted_blocks import LENGTHS, planted

import fastcp
from fastcp import cp_coupled

PAIR = ["ijk", "il"]


@pytest.fixture(scope="module")
def blocks():
    """The matrix lacks a component and some subjects, and has the others in another order."""
    weights = [[3, 2, 1.5], [1, 2, 0]]
    (tensor, matrix), _, _ = planted(PAIR, weights=weights, lengths=LENGTHS | {"i": 24})
    subjects = {"i": [f"s{n}" for n in range(24)]}
    return {
        "$tensor$": xr.DataArray(tensor, subjects, list("ijk")),
        "matrix": xr.DataArray(50 * matrix, subjects, list("il"))[:3:-1],
    }


@pytest.fixture(scope="module")
def fit(blocks):
    return cp_coupled(blocks, 3)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_saved_model_comes_back_whole(fit, blocks, suffix, tmp_path):
    single = [planted(["iii"], 1, nonneg=True)[0][0].astype(np.float32)]
    for model in (cp_coupled(single, 1, modes=["iii"], nonneg=True, ridge=0.01), fit):
        model.save(tmp_path / f"model{suffix}")
        loaded = fastcp.load_model(tmp_path / f"model{suffix}")
        assert loaded == model and loaded.summary() == model.summary()
        assert loaded.weights.dtype == model.weights.dtype
        for name in ("rel_errors", "modes", "constraints", "ridge", "route"):
            assert getattr(loaded, name) == getattr(model, name)
    np.testing.assert_array_equal(loaded.project(blocks), fit.project(blocks))


def test_the_file_is_as_documented_and_is_checked(fit, tmp_path):
    fit.save(tmp_path / "model.npz")
    fields = dict(np.load(tmp_path / "model.npz"))
    header = json.loads(fields["fastcp"].item())
    assert header["version"] == 3 and header["blocks"]["modes"] == [[0, 1, 2], [0, 3]]
    matrix = fields["factor_0"] * fields["factor_4"][1] @ fields["factor_3"].T
    np.testing.assert_allclose(matrix, fit.models["matrix"].to_tensor(), atol=1e-12)

    header["blocks"]["modes"][1] = [0, 4]
    np.savez(tmp_path / "edited.npz", **fields | {"fastcp": json.dumps(header)})
    with pytest.raises(ValueError, match="blocks does not suit its factors"):
        fastcp.load_model(tmp_path / "edited.npz")


@pytest.mark.slow
def test_the_figure_has_a_panel_for_each_name_and_one_for_the_weights(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    *panels, last = fastcp.plot.components(fit).axes
    assert [axes.get_xlabel() for axes in panels] == list("ijkl")
    np.testing.assert_allclose(panels[3].lines[1].get_ydata(), fit.factors["l"][:, 1])
    assert last.get_ylabel() == "Relative weight"
    assert len(last.get_xticklabels()) == 2 and "tensor" in last.get_xticklabels()[0].get_text()
    np.testing.assert_allclose(last.lines[2].get_ydata(), [0.5, 0], atol=0.03)
    for axes in fastcp.plot.components(fit, layout="grid").axes[4::5]:
        assert axes.get_ylim()[1] >= 1
    with pytest.raises(ValueError, match="weights_in has no meaning"):
        fastcp.plot.components(fit, weights_in="i")
    history = fastcp.plot.convergence(fit).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(history, fit.history)
    pyplot.close("all")


@pytest.mark.slow
def test_halves_agree_although_a_block_has_only_noise_for_a_component(blocks):
    result = fastcp.split_half(blocks, 3, "i", model="coupled")
    assert result.worst > 0.99
    for half, indices in zip(result.fits, result.indices, strict=True):
        labels = [f"s{n}" for n in indices]
        alone = cp_coupled([x[np.isin(x.i, labels)] for x in blocks.values()], 3)
        assert half.coords["i"].tolist() == labels
        np.testing.assert_allclose(half.weights, alone.weights, rtol=1e-3)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert len(fastcp.plot.split_half(result).axes) == 3 * 3
    pyplot.close("all")


def test_the_congruence_is_the_cosine_over_all_blocks():
    blocks, other = (planted(PAIR, 1, nonneg=True, seed=seed)[0] for seed in (0, 1))
    first, second = (cp_coupled(x, 1, modes=PAIR) for x in (blocks, other))
    a, b = (
        np.concatenate(
            [
                m.to_tensor().ravel() / np.linalg.norm(x)
                for m, x in zip(fit.models, own, strict=True)
            ]
        )
        for fit, own in ((first, blocks), (second, other))
    )
    cosine = a @ b / np.linalg.norm(a) / np.linalg.norm(b)
    assert fastcp.factor_match_score(first, second) == pytest.approx(cosine)
    opposed = cp_coupled([blocks[0], -blocks[1]], 1, modes=PAIR)
    assert fastcp.factor_match_score(first, opposed, skip_mode="i") < 0.01
    aligned = fastcp.match_components(first, opposed).aligned
    np.testing.assert_allclose(aligned.factors["l"], first.factors["l"], atol=1e-5)
    np.testing.assert_allclose(aligned.models[1].to_tensor(), opposed.models[1].to_tensor())


def test_select_rank_finds_the_planted_rank(blocks):
    report = fastcp.select_rank(blocks, range(2, 5), model="coupled", n_starts=2, tol=1e-6)
    assert report.best == 3 and report.fits[3].rank == 3 and "3" in repr(report)


@pytest.mark.slow
@pytest.mark.parametrize(("names", "mode"), [("iik", "k"), ("iik", "i"), ("iii", 0)])
def test_select_rank_of_symmetric_models(names, mode):
    blocks, _, _ = planted([names], 2)
    options = {"modes": [names], "mode": mode, "n_starts": 2}
    assert fastcp.select_rank(blocks, range(1, 4), model="coupled", **options).best == 2


def test_what_takes_no_coupled_model_says_so(fit, blocks):
    tensor = blocks["$tensor$"]
    with pytest.raises(TypeError, match="one block at a time"):
        fastcp.core_consistency(tensor, fit)
    with pytest.raises(TypeError, match="resample takes no coupled model"):
        fastcp.resample(blocks, fit)
    with pytest.raises(ValueError, match="find_outliers takes no coupled model"):
        fastcp.find_outliers(blocks, 3, model="coupled")
    with pytest.raises(TypeError, match="cp_coupled has no option 'mask'"):
        fastcp.select_rank(blocks, [1], model="coupled", mask=True)
    with pytest.raises(TypeError, match=r"pass one of its \.models"):
        fastcp.CPModel(fit)
    with pytest.raises(ValueError, match="have only the mode 'i'"):
        fastcp.split_half([np.ones((4, 4, 4))], 1, model="coupled", modes=["iii"])
    with pytest.raises(ValueError, match="must have the same blocks"):
        fastcp.factor_match_score(fit, cp_coupled([tensor], 1))


def test_halves_whose_models_are_zero_are_not_compared():
    zeros = [np.zeros((8, 5, 4)), np.zeros((8, 3))]
    with pytest.raises(ValueError, match="the model of one of them is zero"):
        fastcp.split_half(zeros, 2, model="coupled", modes=["ijk", "il"])
