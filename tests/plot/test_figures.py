"""Categories, maps, residuals, halves and outliers: what is drawn, and that text stays text."""

import numpy as np
import pytest
from reference import assert_close, planted

import fastcp
from fastcp import CPModel, plot

pyplot, xr = pytest.importorskip("matplotlib.pyplot"), pytest.importorskip("xarray")

NAMES = [f"a long name with $_$ {letter} (and the same end)" for letter in "ABCDEFGHIJKLM"]
COORDS = {"$_$": NAMES, "nm": [320, 310, 300, 290, 280]}
Y = xr.DataArray(planted((13, 5, 4), 2, positive=True)[0], COORDS, ["$_$", "nm", "$^$"])
FIT = fastcp.cp(Y, 2, nonneg=True)


@pytest.fixture(autouse=True)
def drawn_and_closed():
    """Drawing fails on these names if they are read as mathematics."""
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_categories_stand_side_by_side_with_names_that_differ():
    axes = plot.components(FIT, names=["$_$", "_b"]).axes[0]
    first, second = (line.get_xdata() for line in axes.lines[:2])
    assert (first < second).all() and np.array_equal(np.round(second), range(13))
    texts = [label.get_text() for label in axes.get_xticklabels()]
    assert len(set(texts)) == 13 and max(map(len, texts)) <= 20


def test_a_grid_has_bars_for_categories():
    panels = plot.components(FIT, layout="grid", weights_in=0).axes
    assert_close([bar.get_height() for bar in panels[3].patches], FIT.to_frames()["$_$"][1])
    assert_close(panels[4].lines[0].get_ydata(), FIT.factors[1][::-1, 1])
    with pytest.raises(ValueError, match="layout"):
        plot.components(FIT, layout="rows")


def test_maps():
    cells = plot.maps(FIT, ["$_$", "nm"]).axes[1].collections[0].get_array()
    expected = np.outer(FIT.factors[1][::-1, 1], FIT.factors[0][:, 1])
    assert_close(cells, expected / expected.max())
    axes = plot.maps(FIT, [1, 2]).axes[0]
    assert axes.get_xlim() == (280, 320) and axes.get_xlabel() == "nm"
    with pytest.raises(ValueError, match="two different"):
        plot.maps(FIT, [1, -2])


@pytest.mark.parametrize("index", [3, -10, NAMES[3]])
@pytest.mark.parametrize("is_left_out", [False, True])
def test_residuals(index, is_left_out):
    fit = fastcp.cp(Y.drop_isel({"$_$": 3}), 2) if is_left_out else FIT
    data, model, residual = (
        axes.collections[0].get_array().T[::-1] for axes in plot.residuals(Y, fit, index).axes[:3]
    )
    expected = CPModel([fit.project(Y[3]), *fit.factors[1:]]).to_tensor()[0]
    assert_close(data, Y[3].values)
    assert_close(model, expected, 1e-4)
    assert_close(residual, data - model)


@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 4, 3)])
def test_residuals_of_other_orders(shape):
    values, truth = planted(shape, 1)
    assert [x.get_title() for x in plot.residuals(values, truth, 0).axes[:3]] == [
        "Data",
        "Model",
        "Residual",
    ]
    with pytest.raises(ValueError, match="from 0 to 5"):
        plot.residuals(values, truth, 6)


def test_halves():
    result = fastcp.split_half(Y, 2, nonneg=True)
    panels = plot.split_half(result).axes
    for r in range(2):
        cosines = [
            a.get_ydata() @ b.get_ydata() for a, b in (x.lines for x in panels[2 * r : 2 * r + 2])
        ]
        assert np.prod(cosines) == pytest.approx(result.congruences[0, r])


def test_outliers():
    report = fastcp.find_outliers(Y + 0.1 * (Y["$_$"] == NAMES[2]) * (Y.nm == 300), 2)
    axes = plot.outliers(report).axes[0]
    assert 2 in report.indices and len(axes.texts) == len(report.indices)
    assert_close(axes.lines[1].get_xdata(), report.leverages[report.indices])
    for function in (plot.outliers, plot.split_half):
        with pytest.raises(TypeError, match="must be the result of"):
            function(FIT)


@pytest.mark.parametrize("function", [fastcp.select_rank, fastcp.cross_validate])
def test_a_figure_recommends_only_what_its_table_does(function):
    noise = np.random.default_rng(0).normal(size=(20, 15, 12))
    for values, expected in ((Y, True), (noise, False)):
        report = function(values, [1, 2], n_starts=1)
        labels = plot.ranks(report).axes[0].get_legend_handles_labels()[1]
        assert ("Recommended" in labels) == ("recommended" in str(report)) == expected


def test_replicates_with_one_label_keep_their_own_scores():
    twins = Y.assign_coords({"$_$": list("aabbccddeeffg")})
    fit = fastcp.cp(twins[1:], 2)
    for index in (0, 3):
        drawn = plot.residuals(twins, fit, index).axes[1].collections[0].get_array().T[::-1]
        basis = np.einsum("jr,kr->jkr", *fit.factors[1:]).reshape(20, 2)
        assert_close(
            drawn.ravel(), basis @ np.linalg.lstsq(basis, Y[index].values.ravel(), None)[0]
        )
    with pytest.raises(ValueError, match="slices 2, 3 all have the label 'b'"):
        plot.residuals(twins, fit, "b")


def test_noise_about_zero_has_one_colour_and_a_clipped_model_is_marked():
    model = CPModel([[1, 0.01, -0.01], [0.01, 1, -0.01]])
    levels = plot.maps(model, [0, 1]).axes[0].collections[0].levels
    assert len(set(np.digitize([-0.01, 0.01], levels))) == 1 and levels[[0, -1]].tolist() == [-1, 1]
    panels = plot.residuals(Y.where(Y[0].max() / 2 > Y), FIT, 0).axes[:3]
    assert [x.collections[0].colorbar.extend for x in panels] == ["neither", "max", "neither"]


def test_a_slice_without_a_coordinate_is_drawn():
    gap = Y.assign_coords(nm=[320, np.nan, 300, 290, 280])
    fit = fastcp.cp(gap, 2)
    assert np.isfinite(plot.components(fit).axes[1].lines[0].get_xydata()).all()
    assert_close(plot.residuals(gap, fit, 0).axes[0].collections[0].get_array().T, Y[0].values)


def test_hundreds_of_categories_are_lines():
    factors = planted((500, 3), 1)[1]
    model = CPModel(factors, dims=["a", "b"], coords={"a": [f"g{n}" for n in range(500)]})
    lines = plot.components(model, layout="grid").axes[0].collections[0].get_segments()
    assert_close([line[1, 1] for line in lines], factors[0][:, 0])


def test_the_convergence_of_parafac2():
    fit = fastcp.parafac2(Y, 1)
    assert_close(plot.convergence(fit).axes[0].lines[0].get_ydata(), fit.history)


@pytest.mark.parametrize(("loadings", "arrow"), [([-5, 1, 1], "min"), ([-5, 5, 1], "both")])
def test_a_model_below_the_colour_scale_is_marked(loadings, arrow):
    model = CPModel([[1, 1], loadings, [1, 1]])
    data = model.to_tensor()
    data[:, :2] = np.nan
    panels = plot.residuals(data, model, 0).axes[:3]
    assert [x.collections[0].colorbar.extend for x in panels] == ["neither", arrow, "neither"]


def test_the_ranks_of_a_coupled_model_explain_variance():
    tensor = planted((3, 5, 4), 1)[0]
    modes = [("sample", "a", "b"), ("sample", "a")]
    report = fastcp.select_rank([tensor, tensor[..., 0]], [1], model="coupled", modes=modes)
    assert plot.ranks(report).axes[1].get_ylabel() == "Explained variance (%)"
