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


# A generous estimate of the memory that Matplotlib needs for each cell that is drawn.
_BYTES_PER_CELL = 100
# Noise takes some data just below zero. Down to this share of the peak, they count as zero.
_NEGLIGIBLE_NEGATIVE = 0.1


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
        sample was measured, at which a component's shape is only a guess. The data may differ from
        the model in the size of the first mode that is not drawn.
    """
    model = CPModel(model)
    pair = _check_pair(modes, model)
    n_cells = math.prod(model.shape[mode] for mode in pair)
    check_memory("a map over these modes", _BYTES_PER_CELL * model.rank * n_cells)
    titles = checked_names(names, [f"Component {r}" for r in range(model.rank)])
    is_unmeasured = np.array(False) if data is None else unmeasured(data, model, pair)
    x_axis, y_axis = (
        ModeAxis(model._labels, mode, model.shape[mode], as_scale=True) for mode in pair
    )
    x, y = (_with_peaks_of_one(model.factors[mode]) for mode in pair)
    is_signed = min(x.min(), y.min()) < 0

    columns = _n_columns(model.rank)
    figure, panels = new_figure(model.rank, columns, _map_inches(x_axis, y_axis))
    for r, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        values = np.outer(x[:, r], y[:, r])
        drawn = _draw_map(axes, x_axis, y_axis, values, low=-1 if is_signed else 0, high=1)
        if is_unmeasured.any():
            draw_veil(axes, x_axis, y_axis, is_unmeasured)
        plain(axes.set_title(wrapped(title, x_axis.panel_width), fontsize="medium"))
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
    factor = _magnitude_if_complex(factor)
    return factor / np.maximum(np.abs(factor).max(axis=0), 1e-300)


def _n_columns(n_panels: int) -> int:
    if n_panels > 6:
        return 4
    return 2 if n_panels == 4 else 3


def _map_inches(x_axis: ModeAxis, y_axis: ModeAxis) -> tuple[float, float]:
    """The width and the height of a panel, with room for the names along both axes."""
    return x_axis.panel_width + y_axis.extra_width, y_axis.panel_height + x_axis.extra_height


def residuals(
    Y: TensorLike,
    model: ModelLike,
    index: int | str,
    mode: Mode = 0,
    *,
    mask: TensorLike | None = None,
) -> Figure:
    """The data, the model and the residual of one slice.

    A slice with two dimensions is drawn as images, in which missing entries are grey. With one
    dimension it is drawn as lines. With three or more it is unfolded: its first mode runs across,
    and the others upwards. Of complex numbers the magnitude is drawn.

    Parameters
    ----------
    Y : array_like
    model : CPModel, (weights, factors) or list of factors
        A model of `Y`. A slice that it lacks, such as one that was left out, is projected onto it,
        under no constraint but the fit's non-negativity. Without labels, data with as many slices
        as the model are taken to be those that were fitted.
    index : int or label
        An integer is the position of the slice in `Y`, from 0. Anything else is a label.
    mode : int or str
    mask : array_like, optional
        True where `Y` is observed.
    """
    if not isinstance(model, CPModel):
        model = CPModel(model)
    given = adapt("Y", Y)
    mode = check_mode("mode", mode, len(model.shape), model.dims or given.labels.dims)
    inputs = gather_for(model._target(mode), "Y", given, mask)
    position = _position_of_slice(index, inputs.labels, mode, inputs.shape[mode])
    one_slice = inputs.taken(mode, np.array([position]))
    check_memory("one slice", _BYTES_PER_CELL * math.prod(one_slice.shape))
    data = _read_with_nan(one_slice)

    scores = _scores(model, inputs, one_slice, mode, position)
    slice_model = CPModel(None, [*model.factors[:mode], scores, *model.factors[mode + 1 :]])
    expected = model._loss().predict(slice_model.to_tensor())
    parts = [
        _magnitude_if_complex(part.squeeze(mode)) for part in (data, expected, data - expected)
    ]
    mode_axes = [
        ModeAxis(inputs.labels, other, size, as_scale=True)
        for other, size in enumerate(inputs.shape)
        if other != mode
    ]
    figure = _draw_slice(parts, mode_axes)
    name = inputs.labels.names[mode] or f"Mode {mode}, slice"
    plain(figure.suptitle(f"{name} {label_text(inputs.labels, mode, position)}"))
    return figure


def _read_with_nan(inputs: Inputs) -> Array:
    """The values in memory and in double precision, with NaN where they are missing."""
    values = read_whole(inputs.values).astype(double_type(inputs.values.dtype))
    values = np.ma.filled(values, np.nan)
    if inputs.mask is None:
        return np.asarray(values)
    is_observed = as_boolean(np.asarray(read_whole(inputs.mask)))
    return np.where(is_observed, values, np.nan)


def _position_of_slice(index: Any, labels: Labels, mode: int, size: int) -> int:
    """The position of the slice that the user's `index`, a position or a label, refers to."""
    if isinstance(index, int | np.integer) and not isinstance(index, bool):
        if not -size <= index < size:
            raise ValueError(f"index must be a position from 0 to {size - 1}, got {index}")
        return int(index) % size
    coordinates = labels.coordinates[mode]
    positions = np.empty(0, int)
    if coordinates is not None:
        positions = _positions_of(objects([index]), coordinates)
    if not len(positions):
        raise ValueError(
            f"index must be a position or a label of mode {mode}, got {describe(index)}"
        )
    if len(positions) > 1:
        found = format_first(positions.tolist(), 10)
        raise ValueError(f"the slices {found} all have the label {index!r}: give a position")
    return int(positions[0])


def _positions_of(label: Array, among: Array) -> Array:
    """All positions in `among` that have a label, which is given as an array of length 1."""
    # `find` gives the first occurrence of a label, which all its occurrences therefore share.
    first = find(label, among)[0]
    return np.flatnonzero(find(among, among) == first)


def _scores(model: CPModel, inputs: Inputs, one_slice: Any, mode: int, position: int) -> Array:
    """A slice's scores with the weights, 1 × R: the model's own, or else those of a projection."""
    row = _row_in_model(model, inputs, mode, position)
    if row is not None:
        return model.factors[mode][[row]] * model.weights
    nonneg = False
    if isinstance(model, CPResult) and model.constraints:
        nonneg = any(item.nonneg for item in model.constraints.get(mode, ()))
    return model.project(one_slice, mode, nonneg=nonneg)


def _row_in_model(model: CPModel, inputs: Inputs, mode: int, position: int) -> int | None:
    """The row of the model's factor for a slice of the data, or None if the model lacks it.

    The row is found by label if data and model have different labels, and otherwise by position.
    """
    model_labels = model._labels.coordinates[mode]
    data_labels = inputs.labels.coordinates[mode]
    if model_labels is None or data_labels is None or are_same(data_labels, model_labels):
        return position if inputs.shape[mode] == model.shape[mode] else None
    label = data_labels[[position]]
    rows = _positions_of(label, model_labels)
    # Replicates that share a label cannot be told apart by it.
    if len(rows) == 1 and len(_positions_of(label, data_labels)) == 1:
        return int(rows[0])
    return None


def _magnitude_if_complex(values: Array) -> Array:
    """Real values as they are, and the magnitudes of complex ones."""
    return np.abs(values) if np.iscomplexobj(values) else values


def _draw_slice(parts: list[Array], modes: list[ModeAxis]) -> Figure:
    """Three panels for the `parts` of a slice: its data, its model and its residual."""
    x_axis = modes[0]
    y_axis = _vertical_axis(modes[1:], parts[0][0].size)
    width, height = _map_inches(x_axis, y_axis)
    # The colour bar and the figure's title need room too.
    figure, panels = new_figure(3, 3, (width + 0.7, height + 0.3))
    titles = ("Data", "Model", "Residual")
    ranges = _colour_ranges(*parts)
    for axes, values, limits, title in zip(panels, parts, ranges, titles, strict=True):
        axes.set_title(title, fontsize="medium")
        if len(modes) == 1:
            line_style = style(0, marked=x_axis.is_categorical)
            if x_axis.is_categorical:
                line_style["linestyle"] = "none"
            axes.plot(x_axis.positions, values[x_axis.order], **line_style)
            x_axis.label(axes.xaxis)
            continue
        drawn = _draw_map(
            axes, x_axis, y_axis, values.reshape(len(values), -1), *limits, smooth=False
        )
        figure.colorbar(drawn, extend=_exceeded_ends(values, *limits))
    return figure


def _exceeded_ends(values: Array, low: float, high: float) -> str:
    """The ends of a colour bar that need an arrow, as Matplotlib's option `extend`.

    The scale is set by the observed entries, and at missing ones the model may lie beyond it.
    """
    is_below = (values < min(low, -_NEGLIGIBLE_NEGATIVE * high)).any()
    is_above = (values > high).any()
    if is_below:
        return "both" if is_above else "min"
    return "max" if is_above else "neither"


def _colour_ranges(data: Array, model: Array, residual: Array) -> list[tuple[float, float]]:
    """The limits of the three colour scales. Data and model share those of the observed entries."""
    both = np.array([data, model])
    observed = both[np.isfinite(both) & np.isfinite(data)]
    high = np.abs(observed).max(initial=0) or 1.0
    is_signed = observed.min(initial=0) < -_NEGLIGIBLE_NEGATIVE * high
    low = -high if is_signed else 0.0
    max_residual = np.abs(np.nan_to_num(residual)).max(initial=0) or 1.0
    return [(low, high), (low, high), (-max_residual, max_residual)]


def _vertical_axis(modes: list[ModeAxis], size: int) -> ModeAxis:
    """The axis of a slice's further modes, which are unfolded into one if there are several."""
    if len(modes) == 1:
        return modes[0]
    title = " × ".join(axis.title for axis in modes)
    return ModeAxis(Labels((title,), (None,)), 0, size)


def _draw_map(
    axes: Axes,
    x_axis: ModeAxis,
    y_axis: ModeAxis,
    values: Array,
    low: float,
    high: float,
    smooth: bool = True,
) -> Any:
    """Draw `values[x, y]` as contours or cells. Returns the artist for a colour bar."""
    values = values[np.ix_(x_axis.order, y_axis.order)].T
    colours = "RdBu_r" if low < 0 else "viridis"
    if smooth and min(values.shape) > 1 and not (x_axis.is_categorical or y_axis.is_categorical):
        # A contour at zero would trace the signs of the noise.
        tenths = np.arange(1, 11) * high / 10
        levels = np.concatenate([-tenths[::-1] if low < 0 else [0], tenths])
        drawn: Any = axes.contourf(x_axis.positions, y_axis.positions, values, levels, cmap=colours)
    else:
        limits: Any = {"vmin": low, "vmax": high, "cmap": colours, "shading": "nearest"}
        drawn = axes.pcolormesh(
            x_axis.positions, y_axis.positions, values, rasterized=True, **limits
        )
        axes.set_facecolor("0.75")
    x_axis.label(axes.xaxis)
    y_axis.label(axes.yaxis)
    return drawn
