"""Figures of models, fits and ranks. Each function returns its Matplotlib figure."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from ._analysis.rank_report import RankReport
from ._analysis.resamples import ByMode, Resamples
from ._analysis.validation_report import CrossValidation
from ._model.model import CPModel
from ._model.result import CPResult
from ._utils.types import Array, Mode, ModelLike
from ._utils.validate import check_mode, describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["components", "convergence", "ranks"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.")
_MARKERS = "os^Dv"
_SECONDS_IN = {"days": 86400, "h": 3600, "min": 60, "s": 1}
# These have no fixed length in seconds.
_CALENDAR_UNITS = {"Y": "years", "M": "months"}
_FEW_POINTS = 30
_PANEL_INCHES = (3.3, 2.7)


def components(
    model: ModelLike,
    *,
    weights_in: Mode | None = None,
    names: Sequence[str] | None = None,
    bands: Resamples | tuple[ByMode, ByMode] | None = None,
) -> Figure:
    """One panel for each mode, with a line for each component.

    Axes take the model's dimension names and coordinates. Imaginary parts are dotted.

    Parameters
    ----------
    model : CPModel, (weights, factors) or list of factors
    weights_in : int or str, optional
        A mode to multiply by the weights, such as that of the samples.
    names : list of str, optional
        The components' names in the legend. By default their numbers, from 0.
    bands : Resamples or (low, high), optional
        From `resample`, whose 95% intervals are drawn around the lines, or from its `interval`.
    """
    model = CPModel(model)
    order = len(model.shape)
    weighted = (
        None if weights_in is None else check_mode("weights_in", weights_in, order, model.dims)
    )
    labels = _names(names, [f"Component {r}" for r in range(model.rank)])
    ends = _band_ends(bands, model)
    figure, panels = _figure(order, 2 if order == 4 else 3)
    for mode, (axes, factor) in enumerate(zip(panels, model.factors, strict=True)):
        name = model.dims[mode] if model.dims else f"Mode {mode} index"
        coordinates, unit = _plottable(model.coords.get(name))
        scale = model.weights if mode == weighted else 1
        band = None if (own := ends[mode]) is None else own * scale
        _draw_factor(axes, factor * scale, coordinates, band)
        axes.set_xlabel(name + unit)
        axes.set_ylabel("Loading × weight" if mode == weighted else "Loading")
    _legend_above(figure, labels, marked=any(axes.lines[0].get_marker() for axes in panels))
    return figure


def _band_ends(bands: Any, model: CPModel) -> ByMode:
    """For each mode None, or 2 × I × R on the scale of the model's own columns."""
    if bands is None:
        return [None] * len(model.shape)
    if isinstance(bands, Resamples) and bands.fit != model:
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


def _legend_above(figure: Figure, labels: list[str], marked: bool) -> None:
    from matplotlib.lines import Line2D

    entry_inches = 0.7 + 0.08 * max(map(len, labels))
    columns = max(1, min(len(labels), int(figure.get_figwidth() / entry_inches)))
    figure.set_figheight(figure.get_figheight() + 0.25 * -(-len(labels) // columns))
    handles = [Line2D([], [], **_style(r, marked)) for r in range(len(labels))]
    _legend(figure, handles, labels, loc="outside upper center", ncols=columns)


def _legend(owner: Figure | Axes, handles: Sequence[Any], labels: list[str], **place: Any) -> None:
    # Matplotlib drops a label that starts with "_", so the texts are set afterwards.
    legend = owner.legend(handles, ["-"] * len(labels), frameon=False, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def _plottable(coordinates: Array | None) -> tuple[Array | None, str]:
    """Times in a form that Matplotlib puts on a scale, and the unit to add to the label."""
    if coordinates is None:
        return None, ""
    if coordinates.dtype.kind == "m":
        if (code := np.datetime_data(coordinates.dtype)[0]) in _CALENDAR_UNITS:
            return coordinates / np.array(1, f"m8[{code}]"), f" ({_CALENDAR_UNITS[code]})"
        seconds = coordinates / np.timedelta64(1, "s")
        longest = np.nanmax(np.abs(seconds))
        unit = next((unit for unit, length in _SECONDS_IN.items() if longest >= 2 * length), "s")
        return seconds / _SECONDS_IN[unit], f" ({unit})"
    if coordinates.dtype.kind == "O" and all(isinstance(value, date) for value in coordinates):
        local = [v.replace(tzinfo=None) if isinstance(v, datetime) else v for v in coordinates]
        return np.array(local, "M8[us]"), ""
    return coordinates, ""


def _draw_factor(axes: Axes, factor: Array, coordinates: Array | None, band: Array | None) -> None:
    positions: Array = np.arange(len(factor))
    categories = coordinates is not None and coordinates.dtype.kind not in "iufM"
    if coordinates is not None and categories:
        _category_ticks(axes, coordinates)
    elif coordinates is not None:
        order = np.argsort(coordinates, kind="stable")
        positions, factor = coordinates[order], factor[order]
        band = None if band is None else band[:, order]
    if positions.dtype.kind in "iu" and not categories:
        _whole_ticks(axes)
    _draw_columns(axes, positions, factor, categories)
    for r, (low, high) in enumerate(() if band is None else np.moveaxis(band, 2, 0)):
        colour = _style(r, marked=False)["color"]
        if categories:
            axes.vlines(positions, low, high, color=colour, linewidth=1)
        else:
            axes.fill_between(positions, low, high, color=colour, alpha=0.25, linewidth=0)
    if positions.dtype.kind == "M":
        _date_ticks(axes)
    if factor.real.min() < 0:
        axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)


def _draw_columns(axes: Axes, positions: Array, factor: Array, categories: bool) -> None:
    for r, column in enumerate(factor.T):
        style = _style(r, marked=categories or len(factor) <= _FEW_POINTS)
        if categories:
            # A line between categories would suggest values in between.
            style["linestyle"] = "none"
        axes.plot(positions, column.real, **style)
        if np.iscomplexobj(column):
            style.update(linestyle="none" if categories else ":", markerfacecolor="none")
            axes.plot(positions, column.imag, **style)


def _category_ticks(axes: Axes, categories: Array) -> None:
    step = -(-len(categories) // 12)
    texts = [_shortened(str(category)) for category in categories[::step]]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len("".join(texts)) > 24 else {}
    axes.set_xticks(range(0, len(categories), step), texts, parse_math=False, **slant)


def _shortened(text: str) -> str:
    return text if len(text) <= 14 else f"{text[:7]}…{text[-6:]}"


def _date_ticks(axes: Axes) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def convergence(*fits: CPResult, names: Sequence[str] | None = None) -> Figure:
    """The relative error after each iteration, and its decrease, for one or more fits.

    If a fit has another loss than the squared one, the objective is drawn instead.

    Parameters
    ----------
    *fits : CPResult
        Or one list or tuple of them.
    names : list of str, optional
        The fits' names in the legend. By default their solvers and ranks.
    """
    fits = _check_fits(fits)
    labels = _names(names, [f"{fit.solver}, rank {fit.rank}" for fit in fits])
    plain = all(fit.loss == "squared" for fit in fits)
    if not plain and (
        len({fit.loss.name for fit in fits}) > 1
        or any(fit.objective_history is None for fit in fits)
    ):
        came = ", ".join(repr(fit.loss) for fit in fits)
        raise ValueError(f"fits must have one kind of loss to share a figure, got {came}")
    figure, (errors, gains) = _figure(2, 2)
    for place, (fit, label) in enumerate(zip(fits, labels, strict=True)):
        iterations = np.arange(1, len(fit.history) + 1)
        style = _style(place, marked=fit.n_iter <= _FEW_POINTS)
        history = np.asarray(fit.history if plain else fit.objective_history)
        errors.plot(iterations, history, label=label, **style)
        falls = -np.diff(history)
        gains.plot(iterations[1:][falls > 0], falls[falls > 0], **style)
    titles = ("Relative error", "Decrease of the error") if plain else ("Objective", "Decrease")
    for axes, label in zip((errors, gains), titles, strict=True):
        axes.set(xlabel="Iteration", ylabel=label)
        _whole_ticks(axes)
        _log_if_wide(axes)
    _legend(errors, list(errors.lines), labels)
    return figure


def _check_fits(fits: tuple[Any, ...]) -> tuple[CPResult, ...]:
    if len(fits) == 1 and isinstance(fits[0], list | tuple) and not isinstance(fits[0], CPModel):
        fits = tuple(fits[0])
    if not fits or not all(isinstance(fit, CPResult) for fit in fits):
        came = ", ".join(type(fit).__name__ for fit in fits) or "nothing"
        raise TypeError(f"fits must be one or more results of solvers, got {came}")
    return fits


def ranks(report: RankReport | CrossValidation) -> Figure:
    """Error, core consistency and agreement between starts by rank, with the best one marked.

    With weights or another loss, the explained deviance takes the place of core consistency.

    Parameters
    ----------
    report : RankReport or CrossValidation
        From `select_rank`; or from `cross_validate`, for its test and training errors.
    """
    if isinstance(report, CrossValidation):
        return _cross_validation(report)
    if not isinstance(report, RankReport):
        raise TypeError(
            f"report must be the result of select_rank or cross_validate, got {describe(report)}"
        )
    figure, (errors, cores, starts) = _figure(3, 3)
    consistencies = np.array(report.core_consistencies)
    _draw_by_rank(errors, report, np.array(report.rel_errors), "Relative error")
    if np.isnan(consistencies).all():
        explained = [100 * fit.explained_variance for fit in report.fits.values()]
        _draw_by_rank(cores, report, np.array(explained), "Explained deviance (%)")
    else:
        _draw_by_rank(cores, report, np.maximum(consistencies, 0), "Core consistency (%)")
    _draw_by_rank(starts, report, 100 * np.array(report.agreements), "Starts that agree (%)")
    _log_if_wide(errors)
    for axes in (errors, cores, starts):
        _mark_best(axes, report.best)
    for axes in (cores, starts):
        axes.set_ylim(-6, 106)
    _mark_below_zero(cores, np.array(report.ranks)[consistencies < 0])
    errors.legend(frameon=False)
    return figure


def _cross_validation(report: CrossValidation) -> Figure:
    figure, (axes,) = _figure(1, 1)
    figure.set_figwidth(1.4 * _PANEL_INCHES[0])
    test, train = report.test_errors.mean(axis=1), report.train_errors.mean(axis=1)
    label = "Hidden entries, ± standard error"
    axes.errorbar(report.ranks, test, report.standard_errors, label=label, **_style(0, marked=True))
    axes.plot(report.ranks, train, label="Fitted entries", **_style(2, marked=True))
    axes.set(xlabel="Rank", ylabel=report.measure.capitalize())
    _whole_ticks(axes)
    _log_if_wide(axes)
    _mark_best(axes, report.best)
    axes.legend(frameon=False)
    return figure


def _draw_by_rank(axes: Axes, report: RankReport, values: Array, label: str) -> None:
    axes.plot(report.ranks, values, **_style(0, marked=True))
    axes.set(xlabel="Rank", ylabel=label)
    _whole_ticks(axes)


def _mark_best(axes: Axes, rank: int) -> None:
    axes.axvline(rank, color=_COLOURS[1], ls="--", linewidth=1, zorder=0, label="Recommended")


def _mark_below_zero(axes: Axes, places: Array) -> None:
    if places.size:
        marks = axes.plot(places, 0 * places, "v", color=_COLOURS[0], markersize=8, label="Below 0")
        axes.legend(handles=marks, frameon=False, loc="best")


def _figure(count: int, columns: int) -> tuple[Figure, list[Axes]]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("fastcp.plot needs Matplotlib: pip install matplotlib") from error
    columns = min(columns, count)
    rows = -(-count // columns)
    size = (_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _style(index: int, marked: bool) -> dict[str, Any]:
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index // len(_COLOURS) % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)] if marked else "",
        "markersize": 4,
        "linewidth": 1.4,
    }


def _names(names: Sequence[str] | None, defaults: list[str]) -> list[str]:
    if names is None:
        return defaults
    labels = [] if isinstance(names, str) or not np.iterable(names) else list(map(str, names))
    if len(labels) != len(defaults):
        raise ValueError(f"names must be a list of {len(defaults)} strings, got {describe(names)}")
    return labels


def _whole_ticks(axes: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    locator = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    axes.xaxis.set_major_locator(locator)


def _log_if_wide(axes: Axes) -> None:
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    if values.size and 0 < 10 * values.min() < values.max():
        axes.set_yscale("log")
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
