"""Components, data and residuals over two modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs.adapt import adapt
from .._inputs.coordinates import are_same, find, objects
from .._inputs.export import label_text
from .._inputs.labels import Labels
from .._inputs.operands import Inputs, gather_for
from .._inputs.views import read_whole
from .._model.model import CPModel
from .._model.result import CPResult
from .._storage.reading import as_boolean
from .._utils.algebra import double_type
from .._utils.sizes import check_memory
from .._utils.types import Array, Mode, ModelLike, TensorLike
from .._utils.validate import check_mode, describe, format_first
from ._axis import ModeAxis
from ._style import (
    checked_names,
    legend_above,
    new_figure,
    plain,
    style,
    wrapped,
)
from ._unmeasured import VEIL, draw_veil, unmeasured

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def maps(
    model: ModelLike,
    modes: Sequence[Mode],
    *,
    names: Sequence[str] | None = None,
    data: TensorLike | None = None,
) -> Figure:
    """Each component as a contour map over two modes, scaled to a largest magnitude of 1.

    A mode of categories is drawn as cells. Of complex components the magnitude is drawn.

    Parameters
    ----------
    model : CPModel, (weights, factors) or list of factors
    modes : pair of modes
        The horizontal one and the vertical one, such as excitation and emission.
    names : list of str, optional
        The titles of the panels. By default the components' numbers, from 0.
    data : array_like, optional
        The data, with NaN or a mask in their holes. A grey veil then covers the places where no
        sample was measured, at which a component's shape is only a guess.
    """
    model = CPModel(model)
    pair = _check_pair(modes, model)
    n_cells = math.prod(model.shape[mode] for mode in pair)
    check_memory("a map over these modes", 100 * model.rank * n_cells)
    titles = checked_names(names, [f"Component {r}" for r in range(model.rank)])
    is_unmeasured = np.array(False) if data is None else unmeasured(data, model, pair)
    across, up = (ModeAxis(model._labels, mode, model.shape[mode], as_scale=True) for mode in pair)
    x, y = (_with_peaks_of_one(model.factors[mode]) for mode in pair)
    is_signed = min(x.min(), y.min()) < 0

    columns = _n_columns(model.rank)
    figure, panels = new_figure(model.rank, columns, _map_inches(across, up))
    for r, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        drawn = _draw_map(axes, across, up, np.outer(x[:, r], y[:, r]), -1 if is_signed else 0, 1)
        if is_unmeasured.any():
            draw_veil(axes, across, up, is_unmeasured)
        plain(axes.set_title(wrapped(title, across.inches), fontsize="medium"))
    figure.colorbar(
        drawn,
        ax=panels,
        label="Share of the peak",
        shrink=min(1, 1.5 * columns / model.rank),
        spacing="proportional",
        ticks=np.linspace(-1, 1, 5) if is_signed else None,
    )
    if is_unmeasured.any():
        from matplotlib.patches import Patch

        legend_above(figure, [Patch(**VEIL)], ["No sample was measured"])
    return figure


def _check_pair(modes: Any, model: CPModel) -> list[int]:
    if isinstance(modes, str) or not np.iterable(modes):
        raise TypeError(f"modes must be a pair of modes, got {describe(modes)}")
    pair = [check_mode("each of modes", mode, len(model.shape), model.dims) for mode in modes]
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(f"modes must be two different modes, got {describe(modes)}")
    return pair


def _with_peaks_of_one(factor: Array) -> Array:
    factor = _real(factor)
    return factor / np.maximum(np.abs(factor).max(axis=0), 1e-300)


def _n_columns(n_panels: int) -> int:
    if n_panels > 6:
        return 4
    return 2 if n_panels == 4 else 3


def _map_inches(across: ModeAxis, up: ModeAxis) -> tuple[float, float]:
    """The width and the height of a panel, with room for the names along both axes."""
    return across.inches + up.side_inches, up.vertical_inches + across.foot_inches


def residuals(
    Y: TensorLike,
    model: ModelLike,
    index: int | str,
    mode: Mode = 0,
    *,
    mask: TensorLike | None = None,
) -> Figure:
    """The data, the model and the residual of one slice. Missing entries are grey.

    A slice of one mode is drawn as lines. One of three or more is unfolded: its first mode runs
    across, and the others upwards.

    Parameters
    ----------
    Y : array_like
    model : CPModel, (weights, factors) or list of factors
        A model of `Y`. A slice that it lacks, such as one that was left out, gets its best scores.
    index : int or label
        The position of the slice in `Y`, from 0, or a label that is not a whole number.
    mode : int or str
    mask : array_like, optional
        True where `Y` is observed.
    """
    if not isinstance(model, CPModel):
        model = CPModel(model)
    given = adapt("Y", Y)
    mode = check_mode("mode", mode, len(model.shape), model.dims or given.labels.dims)
    inputs = gather_for(model._target(mode), "Y", given, mask)
    place = _place(index, inputs.labels, mode, inputs.shape[mode])
    one = inputs.taken(mode, np.array([place]))
    check_memory("one slice", 100 * math.prod(one.shape))
    data = np.ma.filled(read_whole(one.values).astype(double_type(one.values.dtype)), np.nan)
    if one.mask is not None:
        data = np.where(as_boolean(np.asarray(read_whole(one.mask))), data, np.nan)
    scores = _scores(model, inputs, one, mode, place)
    own = CPModel(None, [*model.factors[:mode], scores, *model.factors[mode + 1 :]])
    expected = model._loss().predict(own.to_tensor())
    parts = [_real(x.squeeze(mode)) for x in (data, expected, data - expected)]
    others = [other for other in range(len(model.shape)) if other != mode]
    figure = _draw_slice(parts, [ModeAxis(inputs.labels, n, inputs.shape[n], True) for n in others])
    name = inputs.labels.names[mode] or f"Mode {mode}, slice"
    plain(figure.suptitle(f"{name} {label_text(inputs.labels, mode, place)}"))
    return figure


def _place(index: Any, labels: Labels, mode: int, size: int) -> int:
    if isinstance(index, int | np.integer) and not isinstance(index, bool):
        if not -size <= index < size:
            raise ValueError(f"index must be a position from 0 to {size - 1}, got {index}")
        return int(index) % size
    own = labels.coordinates[mode]
    if own is None or not len(places := _places_of(objects([index]), own)):
        raise ValueError(
            f"index must be a position or a label of mode {mode}, got {describe(index)}"
        )
    if len(places) > 1:
        found = format_first(places.tolist(), 10)
        raise ValueError(f"the slices {found} all have the label {index!r}: give a position")
    return int(places[0])


def _places_of(label: Array, among: Array) -> Array:
    first = find(label, among)[0]
    return np.flatnonzero(find(among, among) == first)


def _scores(model: CPModel, inputs: Inputs, one: Any, mode: int, place: int) -> Array:
    """The slice's row of the model, with the weights, if the model has one."""
    own, given = model._labels.coordinates[mode], inputs.labels.coordinates[mode]
    if own is None or given is None or are_same(given, own):
        row = place if inputs.shape[mode] == model.shape[mode] else -1
    else:
        # Replicates that share a label cannot be told apart by it.
        rows, twins = (_places_of(given[[place]], labels) for labels in (own, given))
        row = rows[0] if len(rows) == len(twins) == 1 else -1
    if row >= 0:
        return model.factors[mode][[row]] * model.weights
    limits = model.constraints if isinstance(model, CPResult) else None
    return model.project(one, mode, nonneg=any(x.nonneg for x in (limits or {}).get(mode, ())))


def _real(values: Array) -> Array:
    return np.abs(values) if np.iscomplexobj(values) else values


def _draw_slice(parts: list[Array], modes: list[ModeAxis]) -> Figure:
    across = modes[0]
    up = _vertical_axis(modes[1:], parts[0][0].size)
    width, height = _map_inches(across, up)
    # The colour bar and the figure's title need room too.
    figure, panels = new_figure(3, 3, (width + 0.7, height + 0.3))
    both = np.array(parts[:2])[np.isfinite(parts[:2]) & np.isfinite(parts[0])]
    top, worst = (np.abs(x).max(initial=0) or 1.0 for x in (both, np.nan_to_num(parts[2])))
    # Noise takes some data just below zero, which should not cost half of the colours.
    low = -top if both.min(initial=0) < -0.1 * top else 0.0
    ranges = (low, top), (low, top), (-worst, worst)
    for axes, values, limits, title in zip(
        panels, parts, ranges, ("Data", "Model", "Residual"), strict=True
    ):
        axes.set_title(title, fontsize="medium")
        if len(modes) == 1:
            form = style(0, marked=across.is_categorical)
            if across.is_categorical:
                form["linestyle"] = "none"
            axes.plot(across.positions, values[across.order], **form)
            across.label(axes.xaxis)
            continue
        drawn = _draw_map(axes, across, up, values.reshape(len(values), -1), *limits, smooth=False)
        # In the holes the model may lie beyond the colours.
        figure.colorbar(drawn, extend="max" if (values > limits[1]).any() else "neither")
    return figure


def _vertical_axis(modes: list[ModeAxis], size: int) -> ModeAxis:
    """The axis of a slice's further modes, which are unfolded into one if there are several."""
    if len(modes) == 1:
        return modes[0]
    title = " × ".join(axis.title for axis in modes)
    return ModeAxis(Labels((title,), (None,)), 0, size)


def _draw_map(
    axes: Axes,
    across: ModeAxis,
    up: ModeAxis,
    values: Array,
    low: float,
    high: float,
    smooth: bool = True,
) -> Any:
    values = values[np.ix_(across.order, up.order)].T
    colours = "RdBu_r" if low < 0 else "viridis"
    if smooth and min(values.shape) > 1 and not (across.is_categorical or up.is_categorical):
        # A contour at zero would trace the signs of the noise.
        tenths = np.arange(1, 11) * high / 10
        levels = np.concatenate([-tenths[::-1] if low < 0 else [0], tenths])
        drawn: Any = axes.contourf(across.positions, up.positions, values, levels, cmap=colours)
    else:
        limits: Any = {"vmin": low, "vmax": high, "cmap": colours, "shading": "nearest"}
        drawn = axes.pcolormesh(across.positions, up.positions, values, rasterized=True, **limits)
        axes.set_facecolor("0.75")
    across.label(axes.xaxis)
    up.label(axes.yaxis)
    return drawn
