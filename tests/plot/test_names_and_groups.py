"""Scores by group, the unmeasured part of a map, and names that never overprint."""

from itertools import combinations

import numpy as np
import pytest
from reference import assert_close, planted
from stores import listed

import fastcp
from fastcp import CPModel, plot

pyplot = pytest.importorskip("matplotlib.pyplot")
pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def labelled(names, shape=(6, 5), rank=2):
    factors = planted((len(names), *shape), rank, positive=True)[1]
    return CPModel(factors, dims=["site", "em", "ex"], coords={"site": names})


def overlapping(texts):
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts if text.get_text()]
    return [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)]


@pytest.mark.parametrize("layout", ["overlay", "grid"])
def test_each_score_stands_over_its_group(layout):
    model = labelled(list("abcdefghi"))
    doses = pd.Series([10, 2, 2, 10, 5, 5, 10, 2, 10], pd.Index(list("abcdefghi"), name="site"))
    figure = plot.components(model, groups=doses[::-1], layout=layout)
    axes = figure.axes[3 if layout == "grid" else 0]
    line = axes.lines[0 if layout == "grid" else 1]
    names = [label.get_text() for label in axes.get_xticklabels()]
    assert names == ["2", "5", "10"]
    assert [int(names[round(x)]) for x in line.get_xdata()] == doses.tolist()
    assert_close(line.get_ydata(), model.factors[0][:, 1])
    medians = [segment[0, 1] for segment in axes.collections[-1].get_segments()]
    assert_close(medians, pd.Series(model.factors[0][:, 1]).groupby(doses.values).median())


def test_groups_find_their_mode_or_are_refused():
    model = labelled(list("abcdefghi"))
    assert plot.components(model, groups=list("$$_$_")).axes[2].get_xlabel() == "Group"
    assert plot.components(model, groups=[1, "a", 1] * 3).axes[0].get_xlabel() == "Group"
    with pytest.raises(ValueError, match="each of the 9 samples"):
        plot.components(model, groups=[1, 2])
    with pytest.raises(ValueError, match="no label for"):
        plot.components(model, groups=[1, None, 2] * 3)


def test_the_slices_of_parafac2_are_grouped():
    fit = fastcp.parafac2(planted((6, 6, 5), 1, positive=True)[0], 1)
    axes = plot.components(fit, groups=list("xyxyxy")).axes[0]
    assert np.round(axes.lines[0].get_xdata()).tolist() == [0, 1] * 3


@pytest.mark.parametrize("form", ["array", "masked", "list", "turned", "more samples"])
def test_the_veil_covers_what_no_sample_has(form):
    model = labelled(list("abcd"), (70, 5))
    absent = np.arange(70)[:, None] < 17 * np.arange(5)
    Y = np.where(absent, np.nan, model.to_tensor())
    Y[0, 69] = np.nan
    data = {
        "array": Y,
        "masked": np.ma.masked_invalid(Y),
        "list": listed(Y),
        "turned": xr.DataArray(Y, dims=model.dims).T,
        "more samples": np.concatenate([Y, Y]),
    }[form]
    veil = plot.maps(model, ["em", "ex"], data=data).axes[1].collections[-1]
    assert np.array_equal(~veil.get_array().mask, absent.T)


def test_complete_data_have_no_veil_and_other_data_are_refused():
    model = labelled(list("abcd"))
    figure = plot.maps(model, [1, 2], data=model.to_tensor())
    assert len(figure.axes[0].collections) == 1 and not figure.legends
    with pytest.raises(ValueError, match="data must have shape"):
        plot.maps(model, [1, 2], data=np.ones((4, 3, 5)))


@pytest.mark.parametrize(("count", "stem"), [(4, "WWWMMMWWWM"), (20, "site "), (200, "River Wye ")])
def test_the_names_along_an_axis_do_not_overprint(count, stem):
    model = labelled([f"{stem}{n}" for n in range(count)], rank=1)
    for figure in (plot.components(model), plot.maps(model, ["em", "site"])):
        figure.draw_without_rendering()
        axes = figure.axes[0]
        assert not overlapping(axes.get_xticklabels()) + overlapping(axes.get_yticklabels())


def test_the_names_of_crowded_suspects_do_not_overprint():
    rng = np.random.default_rng(0)
    model = labelled([f"River Wye {n}" for n in range(200)], (12, 10))
    noise = np.where(np.arange(200) < 25, 0.03, 0.01)
    noise[150] = 0.3
    values = model.to_tensor() + noise[:, None, None] * rng.normal(size=model.shape)
    report = fastcp.find_outliers(xr.DataArray(values, model.coords, model.dims), 2)
    figure = plot.outliers(report)
    figure.draw_without_rendering()
    names = figure.axes[0].texts
    assert len(names) >= 8 and names[0].get_text() == "River Wye 150"
    assert not overlapping(names)
