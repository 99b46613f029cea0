"""The loadings of a model, mode by mode."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.kinds import view_of
from .._analysis.resamples import ByMode, Resamples
from .._analysis.similarity import match_components
from .._analysis.split_half import SplitHalf
from .._coupled.result import CoupledResult
from .._inputs.coordinates import is_categorical
from .._model.model import CPModel
from .._parafac2.result import Parafac2Result
from .._utils.types import Array, Mode, ModelLike
from .._utils.validate import check_choice, check_mode, describe
from ._axis import MAX_NAMED, ModeAxis
from ._groups import Groups, check_groups, draw_groups
from ._style import (
    FEW_POINTS,
    PANEL_INCHES,
    checked_names,
    legend_above,
    new_figure,
    plain,
    style,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The share of a category's width over which the markers of the components are spread.
_SPREAD = 0.7
_ROW_INCHES = 1.1


def components(
    model: ModelLike | Parafac2Result | CoupledResult,
    *,
    weights_in: Mode | None = None,
    names: Sequence[str] | None = None,
    bands: Resamples | tuple[ByMode, ByMode] | None = None,
    layout: Literal["overlay", "grid"] = "overlay",
    groups: ArrayLike | None = None,
) -> Figure:
    """One panel for each mode, with a line for each component.

    Axes take the model's dimension names and coordinates. Imaginary parts are dotted.

    Parameters
    ----------
    model : CPModel, (weights, factors), list of factors, Parafac2Result or CoupledResult
        Of PARAFAC2, the profiles of all slices are drawn over one another. A coupled model gets a
        last panel with its weights, each over the largest in its block.
    weights_in : int or str, optional
        A mode to multiply by the weights, such as that of the samples.
    names : list of str, optional
        The components' names in the legend. By default their numbers, from 0.
    bands : Resamples or (low, high), optional
        From `resample`, whose 95% intervals are drawn around the lines, or from its `interval`.
    layout : {"overlay", "grid"}
        "grid" has a row of panels for each component, with bars for categories. It suits many
        components or many categories.
    groups : array_like, optional
        A label for each sample, such as its treatment. The scores are then drawn by group, with a
        bar at each median. The samples are the mode that a Series' index names, or else the first
        mode of that length. A Series is matched by its index.
    """
    is_grid = check_choice("layout", layout, ("overlay", "grid")) == "grid"
    view = view_of(model)
    loadings = view.loadings
    order = len(loadings.shape)
    weighted_mode = None
    if weights_in is not None:
        if view.mode_of_weights is not None:
            raise ValueError(
                "each block of a coupled model has its own weights, so weights_in has no meaning: "
                "leave it out, or draw one of the fit's .models"
            )
        weighted_mode = check_mode("weights_in", weights_in, order, loadings.dims)
    labels = checked_names(names, [f"Component {r}" for r in range(loadings.rank)])
    band_ends = _band_ends(bands, CPModel(loadings))
    mode_axes = _mode_axes(loadings, range(order))
    grouped = None
    if groups is not None:
        grouped = check_groups(groups, loadings, view.modes_besides(None))
        mode_axes[grouped.mode] = grouped.axis

    figure, panels = _grid(mode_axes, labels) if is_grid else _side_by_side(mode_axes)
    for mode, axis in enumerate(mode_axes):
        # The panel of each component. Unless the layout is a grid, they all share one.
        mode_panels = panels[mode::order] if is_grid else [panels[mode]] * loadings.rank
        scales = loadings.weights if mode == weighted_mode else np.ones(loadings.rank)
        values = loadings.factors[mode] * scales
        if mode in view.varying_modes:
            for r, axes in enumerate(mode_panels):
                _draw_profiles(axes, view.model, r, scales[r])
        elif grouped is not None and mode == grouped.mode:
            _draw_by_group(mode_panels, grouped, values, is_grid)
        else:
            band = band_ends[mode]
            if band is not None:
                band = band * scales
            _draw_factor(mode_panels, axis, values, band, is_grid)
        title = "Loading × weight" if mode == weighted_mode else "Loading"
        if mode == view.mode_of_weights:
            title = "Relative weight"
            if is_grid:
                for axes in mode_panels[1:]:
                    axes.sharey(mode_panels[0])
                    axes.autoscale(axis="y")
        _finish_mode(mode_panels, axis, title, has_negatives=values.real.min() < 0, is_grid=is_grid)
    if not is_grid:
        is_marked = any(_is_marked(mode_axes[mode]) for mode in view.modes_besides(None))
        _legend_of_components(figure, labels, is_marked)
    return figure


def _draw_factor(
    panels: Sequence[Axes], axis: ModeAxis, factor: Array, band: Array | None, is_grid: bool
) -> None:
    """Draw each column of a factor in its panel. The `band` is 2 × I × R."""
    for r, axes in enumerate(panels):
        values = factor[axis.order, r]
        limits = None if band is None else band[:, axis.order, r]
        if is_grid and axis.is_categorical:
            _draw_bars(axes, axis, values, limits, r)
        else:
            _draw_column(axes, axis, values, limits, r, _offset(r, len(panels)))


def _draw_by_group(panels: Sequence[Axes], groups: Groups, scores: Array, is_grid: bool) -> None:
    rank = len(panels)
    for r, axes in enumerate(panels):
        if is_grid:
            draw_groups(axes, groups, scores[:, r], r, 0.0, _SPREAD)
        else:
            draw_groups(axes, groups, scores[:, r], r, _offset(r, rank), _SPREAD / rank)


def _finish_mode(
    panels: Sequence[Axes], axis: ModeAxis, title: str, has_negatives: bool, is_grid: bool
) -> None:
    """Add the line at zero, the titles and the ticks to the panels of one mode's components."""
    if has_negatives:
        for axes in panels if is_grid else panels[:1]:
            axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axis.label(panels[-1].xaxis)
    if is_grid:
        panels[0].set_title(title, fontsize="medium")
    else:
        panels[0].set_ylabel(title)
        _shade_categories(panels[0], axis, len(panels))


def split_half(result: SplitHalf) -> Figure:
    """The loadings of the two halves, with a row for each component and its congruence.

    Parameters
    ----------
    result : SplitHalf
        From `fastcp.split_half`. Of several splits the first is drawn.
    """
    if not isinstance(result, SplitHalf) or not result.fits:
        raise TypeError(f"result must be the result of split_half, got {describe(result)}")
    first, second = (view_of(fit).loadings for fit in result.fits)
    match = match_components(first, second, skip_mode=result._mode)
    shown = view_of(result.fits[0]).modes_besides(result._mode)
    mode_axes = _mode_axes(first, shown)
    labels = [f"Component {r}\n{value:.3f}" for r, value in enumerate(result.congruences[0])]
    figure, panels = _grid(mode_axes, labels)
    for place, (mode, axis) in enumerate(zip(shown, mode_axes, strict=True)):
        column = panels[place :: len(mode_axes)]
        for r, axes in enumerate(column):
            for half, model in enumerate((first, view_of(match.aligned).loadings)):
                values = model.factors[mode][axis.order, r]
                dashes = ("-", "--")[half]
                _draw_column(axes, axis, values, None, half, _offset(half, 2) / 2, dashes)
        axis.label(column[-1].xaxis)
    names = [f"{len(half)} samples of half {n}" for n, half in enumerate(result.indices, 1)]
    # The lines of imaginary parts, which have hollow markers, stay out of the legend.
    lines = [line for line in panels[0].lines if line.get_markerfacecolor() != "none"]
    legend_above(figure, lines, names)
    return figure


def _mode_axes(model: CPModel, modes: Sequence[int]) -> list[ModeAxis]:
    return [ModeAxis(model._labels, mode, model.shape[mode]) for mode in modes]


def _side_by_side(mode_axes: Sequence[ModeAxis]) -> tuple[Figure, list[Axes]]:
    """A figure with one panel for each mode, as wide as the names along its axis need."""
    columns = min(len(mode_axes), 2 if len(mode_axes) == 4 else 3)
    widths = [max(axis.panel_width for axis in mode_axes[n::columns]) for n in range(columns)]
    height = PANEL_INCHES[1] + max(axis.extra_height for axis in mode_axes)
    figure, panels = new_figure(len(mode_axes), columns, (sum(widths) / columns, height))
    panels[0].get_gridspec().set_width_ratios(widths)  # type: ignore[union-attr]
    return figure, panels


def _grid(mode_axes: Sequence[ModeAxis], labels: Sequence[str]) -> tuple[Figure, list[Axes]]:
    """A figure with a row for each label and a column for each mode, and its panels row by row."""
    count = len(mode_axes)
    widths = [axis.panel_width for axis in mode_axes]
    labels = [wrapped(label, 1.2 * _ROW_INCHES) for label in labels]
    figure, panels = new_figure(count * len(labels), count, (sum(widths) / count, _ROW_INCHES))
    panels[0].get_gridspec().set_width_ratios(widths)  # type: ignore[union-attr]
    figure.set_figheight(figure.get_figheight() + 0.8 + max(x.extra_height for x in mode_axes))
    bottom_row = panels[-count:]
    for place, axes in enumerate(panels[:-count]):
        axes.sharex(bottom_row[place % count])
        axes.tick_params(labelbottom=False)
    for axes, label in zip(panels[::count], labels, strict=True):
        plain(axes.set_ylabel(label, fontsize="small"))
    return figure, panels


def _offset(place: int, count: int) -> float:
    """How far one of `count` markers stands beside the centre of its category."""
    return _SPREAD * ((place + 0.5) / count - 0.5)


def _is_marked(axis: ModeAxis) -> bool:
    return axis.is_categorical or len(axis.positions) <= FEW_POINTS


def _draw_column(
    axes: Axes,
    axis: ModeAxis,
    values: Array,
    band: Array | None,
    r: int,
    offset: float,
    dashes: str | None = None,
) -> None:
    """Draw one column of loadings in the style of component `r`, with its `band` of 2 × I."""
    line_style = style(r, _is_marked(axis))
    places = axis.positions
    line_style["linestyle"] = dashes or line_style["linestyle"]
    if axis.is_categorical:
        # A line between categories would suggest values in between.
        line_style["linestyle"] = "none"
        places = places + offset
        line_style["markersize"] = 4 if len(places) <= 2 * MAX_NAMED else 1.5
    axes.plot(places, values.real, **line_style)
    if np.iscomplexobj(values):
        line_style.update(linestyle="none" if axis.is_categorical else ":", markerfacecolor="none")
        axes.plot(places, values.imag, **line_style)
    if band is not None and axis.is_categorical:
        axes.vlines(places, band[0], band[1], color=line_style["color"], linewidth=1)
    elif band is not None:
        axes.fill_between(
            places, band[0], band[1], color=line_style["color"], alpha=0.25, linewidth=0
        )


def _draw_profiles(axes: Axes, model: Parafac2Result, r: int, scale: float) -> None:
    """Draw every slice's profile of component `r`, over numeric row labels or else positions."""
    from matplotlib.collections import LineCollection

    rows: list[Any] = model.row_coords
    is_scale = all(x is not None and x.dtype.kind in "iuf" and not is_categorical(x) for x in rows)
    lines = []
    for profiles, labels in zip(model.factors[1], rows, strict=True):
        places = labels if is_scale else np.arange(len(profiles))
        points = np.column_stack([places, profiles[:, r] * scale])
        lines.append(points[np.argsort(places)])
    alpha = float(np.clip(2 / len(lines) ** 0.5, 0.1, 0.9))
    colour = style(r, False)["color"]
    axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.8, alpha=alpha))
    axes.autoscale_view()


def _draw_bars(axes: Axes, axis: ModeAxis, values: Array, band: Array | None, r: int) -> None:
    """Draw one column of loadings as bars in the colour of component `r`."""
    colour = style(r, False)["color"]
    places = axis.positions
    if len(places) <= 2 * MAX_NAMED:
        axes.bar(places, values.real, 0.8, color=colour, snap=False)
    else:
        # Hundreds of bars take seconds to draw, and fade where they are thinner than a pixel.
        width = max(50 * axis.panel_width / len(places), 0.5)
        axes.vlines(places, 0, values.real, color=colour, linewidth=width, snap=False)
    if np.iscomplexobj(values):
        axes.plot(places, values.imag, "o", color="0.2", markersize=3, markerfacecolor="none")
    if band is not None:
        axes.vlines(places, band[0], band[1], color="0.2", linewidth=1)


def _shade_categories(axes: Axes, axis: ModeAxis, rank: int) -> None:
    """Shade every second category, so that markers side by side are seen to belong to one."""
    if axis.is_categorical and rank > 1 and len(axis.positions) <= MAX_NAMED:
        for place in axis.positions[1::2]:
            axes.axvspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=-1)
        axes.set_xlim(-0.5, len(axis.positions) - 0.5)


def _legend_of_components(figure: Figure, labels: list[str], marked: bool) -> None:
    from matplotlib.lines import Line2D

    legend_above(figure, [Line2D([], [], **style(r, marked)) for r in range(len(labels))], labels)


def _band_ends(bands: Any, model: CPModel) -> ByMode:
    """For each mode, the lower and upper ends of its band as 2 × I × R, or None if it has none.

    `bands` refer to columns of norm 1, and the result to the model's own columns.
    """
    if bands is None:
        return [None] * len(model.shape)
    if isinstance(bands, Resamples) and view_of(bands.fit).loadings != model:
        raise ValueError("bands must come from resampling this very model")
    pair = bands.interval() if isinstance(bands, Resamples) else bands
    try:
        ends = [
            None if low is None else np.array([low, high], float)
            for low, high in zip(*pair, strict=True)
        ]
        pairs = list(zip(ends, model.factors, strict=True))
    except (TypeError, ValueError):
        pairs = []
    if not pairs or any(end is not None and end.shape[1:] != x.shape for end, x in pairs):
        raise ValueError(
            f"bands must be the result of resample or of its interval(), got {describe(bands)}"
        )
    return [None if end is None else end * np.linalg.norm(x, axis=0) for end, x in pairs]
