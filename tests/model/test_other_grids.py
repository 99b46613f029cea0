"""Models and data on different grids of wavelengths: matching, and scores of new samples."""

import numpy as np
import pytest
from fluorescence import DIMS, EMISSION, EXCITATION, bands, fluorescence_model
from reference import assert_close

import fastcp

xr = pytest.importorskip("xarray")

MODEL = fluorescence_model()
OTHER_GRIDS = {
    "finer and wider": (np.arange(280, 601), np.arange(230, 450, 2)),
    "coarser and narrower": (np.arange(313, 530, 7), np.arange(252, 395, 10)),
    "uneven and falling": (np.geomspace(560, 305, 80), np.arange(398, 243, -3)),
    "as long, but shifted": (EMISSION + 14, EXCITATION - 7),
}


def data_of(model):
    return xr.DataArray(model.to_tensor(), model.coords, model.dims)


@pytest.mark.parametrize("grids", OTHER_GRIDS)
def test_the_same_spectra_match_on_another_grid(grids):
    other = fluorescence_model(*OTHER_GRIDS[grids], n_samples=1)
    factors = [factor[:, [2, 0, 1]] for factor in other.factors]
    factors[1] = -factors[1]
    shuffled = fastcp.CPModel(None, factors, dims=DIMS, coords=other.coords)
    match = fastcp.match_components(MODEL, shuffled)
    assert match.order.tolist() == [1, 2, 0] and match.modes == (1, 2)
    assert match.congruences.prod(axis=1).min() > 0.999
    assert_close(match.aligned.factors[1], other.factors[1])
    assert_close(match.aligned.to_tensor(), shuffled.to_tensor())
    assert fastcp.factor_match_score(shuffled, MODEL) == pytest.approx(match.score, abs=1e-12)
    assert fastcp.factor_match_score(MODEL, shuffled, skip_mode="sample") == match.score


def test_the_congruence_is_that_of_the_curves():
    # Two Gaussian bands of width w, d apart, have the cosine exp(−d² / 4w²).
    grid = np.arange(200, 700, 3.0)
    factors = [np.ones((1, 3)), bands(grid, [365, 430, 500], 25), MODEL.factors[2]]
    other = fastcp.CPModel(None, factors, dims=DIMS, coords=MODEL.coords | {"emission": grid})
    congruences = fastcp.match_components(MODEL, other).congruences
    assert congruences[1] == pytest.approx([np.exp(-(20**2) / (4 * 25**2)), 1], abs=1e-3)


def test_modes_are_paired_by_names_that_are_alike():
    other = fluorescence_model(*OTHER_GRIDS["finer and wider"], 1, ("Sample", "Em", "Ex"))
    order = [2, 0, 1]
    turned = fastcp.CPModel(
        None,
        [other.factors[mode] for mode in order],
        dims=[other.dims[mode] for mode in order],
        coords=other.coords,
    )
    assert fastcp.factor_match_score(MODEL, turned) > 0.9999


def test_times_are_a_grid_too():
    def model(step):
        hours = np.arange(0, 97, step)
        factors = [np.sin(hours / 20), [1, 2]]
        times = np.datetime64("2024-01-01T00") + hours
        return fastcp.CPModel(None, factors, dims=["time", "b"], coords={"time": times})

    assert fastcp.factor_match_score(model(3), model(4), consider_weights=True) > 0.99


def test_a_component_outside_the_shared_range_is_named():
    narrow = fluorescence_model(np.arange(300, 440, 5), n_samples=1)
    with pytest.warns(fastcp.DataWarning, match="component 2 of a lies mostly outside.*'emission'"):
        fastcp.match_components(MODEL, narrow)


@pytest.mark.filterwarnings("ignore::fastcp.DataWarning")
def test_components_that_are_zero_only_in_the_shared_range_do_not_match():
    def model(loadings, grid):
        return fastcp.CPModel(None, [loadings, [1, 1]], dims=["x", "y"], coords={"x": grid})

    first = model([1, 0, 0, 0], [0, 1, 2, 3])
    assert fastcp.factor_match_score(first, model([0, 0, 0, 0, 1], [1, 2, 3, 4, 5])) == 0


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (fluorescence_model(np.arange(545, 700, 5)), {}, "'emission'.*range that they share"),
        (fluorescence_model(np.repeat(EMISSION, 2)), {}, "'emission'.*without repeats"),
        (fluorescence_model(n_samples=5), {}, "'sample' if you leave it out with skip_mode"),
        (fluorescence_model(n_samples=1), {"consider_weights": True}, "length 1 in 'sample'"),
    ],
)
def test_what_cannot_be_compared_is_refused(other, options, message):
    with pytest.raises(ValueError, match=message):
        fastcp.factor_match_score(MODEL, other, **options)


@pytest.mark.parametrize("scale", ["max", "norm"])
@pytest.mark.parametrize("mode", [0, 2])
def test_scores_have_the_scale_of_the_tables(mode, scale):
    scores, emission, excitation = MODEL.factors
    model = fastcp.CPModel([2, -3, 5], [scores, -4 * emission, 0.1 * excitation])
    expected = model.to_frames(weights_in=mode, scale=scale)[mode].to_numpy()
    assert_close(model.project(model.to_tensor(), mode, scale=scale), expected, 1e-8)
    with pytest.raises(ValueError, match="scale must be one of"):
        model.project(model.to_tensor(), scale="fmax")


WIDE = data_of(fluorescence_model(np.arange(600.0, 280, -2), np.arange(230.0, 450, 5)))


@pytest.mark.parametrize(
    "form",
    [
        lambda Y: Y,
        lambda Y: Y.transpose("excitation", "sample", "emission"),
        lambda Y: [sample.to_pandas().T.rename_axis(index=None, columns=None) for sample in Y],
        lambda Y: Y.chunk(50) if pytest.importorskip("dask") else None,
    ],
)
def test_data_on_a_wider_grid_are_cut(form):
    spoilt = WIDE.where(WIDE.emission.isin(EMISSION) & WIDE.excitation.isin(EXCITATION), 99)
    assert_close(MODEL.project(form(spoilt)), MODEL.factors[0], 1e-8)


def test_a_mask_and_a_single_sample_are_cut_too():
    mask = WIDE.emission > WIDE.excitation + 10
    assert_close(MODEL.project(WIDE.where(mask, 99), mask=mask), MODEL.factors[0], 1e-8)
    assert_close(MODEL.project(WIDE[3]), MODEL.factors[0][3:4], 1e-8)


def test_the_advice_for_another_grid_can_be_followed():
    Y_new = data_of(fluorescence_model(np.arange(311.0, 600, 2)))
    with pytest.raises(ValueError, match=r"lacks 300\.0 in 'emission'") as caught:
        MODEL.project(Y_new)
    advice = str(caught.value).partition(", as ")[2].partition(" does")[0]
    scores = MODEL.project(eval(advice, {"Y_new": Y_new, "model": MODEL}))
    np.testing.assert_allclose(scores, MODEL.factors[0], rtol=2e-3)
