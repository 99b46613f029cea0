"""Figures of a fit's convergence, of the evidence on the rank, and of outliers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.outlier_report import OutlierReport
from .._analysis.rank_report import RankReport
from .._analysis.replication import REPLICATION_THRESHOLD
from .._analysis.validation_report import CrossValidation
from .._coupled.result import CoupledResult
from .._inputs.export import label_text
from .._model.model import CPModel
from .._model.result import CPResult
from .._parafac2.result import Parafac2Result
from .._utils.types import Array
from .._utils.validate import describe
from ._axis import shortened
from ._point_names import name_points
from ._style import (
    COLOURS,
    FEW_POINTS,
    PANEL_INCHES,
    checked_names,
    legend,
    legend_above,
    log_if_wide,
    log_scale,
    new_figure,
    style,
    whole_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The maximum number of suspects that are named in the figure of outliers.
_MAX_NAMED = 15
# The numbers, for `style`, of the lines for the agreement of starts and of halves.
_STARTS_STYLE = 3
_HALVES_STYLE = 2


def convergence(
    *fits: CPResult | Parafac2Result | CoupledResult, names: Sequence[str] | None = None
) -> Figure:
    """The relative error after each iteration, and its decrease, for one or more fits.

    If a fit has another loss than the squared one, the objective is drawn instead. The second
    panel is logarithmic as a rule, so it leaves out the iterations that bring no decrease.

    Parameters
    ----------
    *fits : CPResult, Parafac2Result or CoupledResult
        Or one list or tuple of them.
    names : list of str, optional
        The fits' names in the legend. By default their solvers and ranks.
    """
    fits = _check_fits(fits)
    labels = checked_names(names, [f"{fit.solver}, rank {fit.rank}" for fit in fits])
    all_squared_loss = all(fit.loss == "squared" for fit in fits)
    has_one_loss = len({fit.loss.name for fit in fits}) == 1
    has_objectives = all(fit.objective_history is not None for fit in fits)
    if not all_squared_loss and not (has_one_loss and has_objectives):
        received = ", ".join(repr(fit.loss) for fit in fits)
        raise ValueError(f"fits must have one kind of loss to share a figure, got {received}")
    figure, (errors, gains) = new_figure(2, 2)
    for place, (fit, label) in enumerate(zip(fits, labels, strict=True)):
        iterations = np.arange(1, len(fit.history) + 1)
        line_style = style(place, marked=fit.n_iter <= FEW_POINTS)
        history = np.asarray(fit.history if all_squared_loss else fit.objective_history)
        errors.plot(iterations, history, label=label, **line_style)
        decreases = -np.diff(history)
        gains.plot(iterations[1:][decreases > 0], decreases[decreases > 0], **line_style)
    titles = ("Objective", "Decrease")
    if all_squared_loss:
        titles = ("Relative error", "Decrease of the error")
    for axes, label in zip((errors, gains), titles, strict=True):
        axes.set(xlabel="Iteration", ylabel=label)
        whole_ticks(axes.xaxis)
        log_if_wide(axes)
    legend(errors, list(errors.lines), labels)
    return figure


def _check_fits(fits: tuple[Any, ...]) -> tuple[CPResult, ...]:
    """The results to draw, which may have been given one by one or as a single list."""
    if len(fits) == 1 and isinstance(fits[0], list | tuple) and not isinstance(fits[0], CPModel):
        fits = tuple(fits[0])
    kinds = CPResult, Parafac2Result, CoupledResult
    if not fits or not all(isinstance(fit, kinds) for fit in fits):
        received = ", ".join(type(fit).__name__ for fit in fits) or "nothing"
        raise TypeError(f"fits must be one or more results of solvers, got {received}")
    return fits


def ranks(report: RankReport | CrossValidation) -> Figure:
    """Error, core consistency, and agreement of starts and of halves, with the best rank marked.

    A statistic is left out where it has no meaning. Without any core consistency, the explained
    variance or deviance takes its place. The band in the last panel marks congruences of 0.95 or
    more, at which the halves count as equal.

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
    figure, panels = new_figure(3, 3)
    errors, cores, agreement = panels
    _draw_by_rank(errors, report, np.array(report.rel_errors), "Relative error")
    log_if_wide(errors)
    consistencies = np.array([row.shown_consistency for row in report.rows])
    if np.isnan(consistencies).all():
        # A CP fit lacks a core consistency only under entry weights or another loss. Other kinds
        # of model are always fitted by least squares.
        is_cp = isinstance(report.rows[0].fit, CPResult)
        kind = "deviance" if is_cp and np.isnan(report.core_consistencies).all() else "variance"
        explained = [100 * fit.explained_variance for fit in report.fits.values()]
        _draw_by_rank(cores, report, np.array(explained), f"Explained {kind} (%)")
    else:
        _draw_by_rank(cores, report, np.maximum(consistencies, 0), "Core consistency (%)")

    others = [rank for rank in report.plausible if rank != report.best]
    for axes in panels:
        _mark_best(axes, report)
        for rank in others:
            label = "Plausible" if rank == others[0] else None
            axes.axvline(rank, color="0.6", ls=":", linewidth=1, zorder=0, label=label)
        axes.set_xlim(report.ranks[0] - 0.3, report.ranks[-1] + 0.3)
    cores.set_ylim(-6, 106)
    agreement.set_ylim(-6, 106)

    # Matplotlib leaves out the lines that have no label.
    handles, labels = errors.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    below_zero = np.array(report.ranks)[consistencies < 0]
    if below_zero.size:
        marks = cores.plot(below_zero, 0 * below_zero, "v", color=COLOURS[0], markersize=8)
        entries["Below 0"] = marks[0]
    entries |= _draw_agreement(agreement, report)
    legend_above(figure, list(entries.values()), list(entries))
    return figure


def _draw_agreement(axes: Axes, report: RankReport) -> dict[str, Any]:
    """Draw the agreement of starts and of halves, and return their lines by label."""
    series = {
        "Starts that agree": [row.shown_agreement for row in report.rows],
        "Congruence of halves": [row.replication for row in report.rows],
    }
    lines = {}
    for index, (label, values) in zip((_STARTS_STYLE, _HALVES_STYLE), series.items(), strict=True):
        if not np.isnan(values).all():
            percentages = 100 * np.array(values)
            (lines[label],) = axes.plot(report.ranks, percentages, **style(index, marked=True))
    if "Congruence of halves" in lines:
        threshold = 100 * REPLICATION_THRESHOLD
        axes.axhspan(threshold, 100, color=COLOURS[_HALVES_STYLE], alpha=0.2, linewidth=0, zorder=0)
    if not lines:
        axes.text(0.5, 0.5, "Not applicable", transform=axes.transAxes, ha="center", color="0.4")
    axes.set(xlabel="Rank", ylabel="Agreement (%)")
    whole_ticks(axes.xaxis)
    return lines


def _cross_validation(report: CrossValidation) -> Figure:
    """The test and training errors by rank."""
    figure, (axes,) = new_figure(1, 1)
    figure.set_figwidth(1.4 * PANEL_INCHES[0])
    test = report._compared_errors.mean(axis=1)
    train = report.train_errors.mean(axis=1)
    label = "Hidden entries, ± standard error"
    axes.errorbar(
        report.ranks,
        test,
        report._columns()["standard error"],
        label=label,
        **style(0, marked=True),
    )
    axes.plot(report.ranks, train, label="Fitted entries", **style(2, marked=True))
    axes.set(xlabel="Rank", ylabel=report.measure.capitalize())
    whole_ticks(axes.xaxis)
    log_if_wide(axes)
    _mark_best(axes, report)
    axes.legend(frameon=False)
    return figure


def _draw_by_rank(axes: Axes, report: RankReport, values: Array, label: str) -> None:
    axes.plot(report.ranks, values, **style(0, marked=True))
    axes.set(xlabel="Rank", ylabel=label)
    whole_ticks(axes.xaxis)


def _mark_best(axes: Axes, report: RankReport | CrossValidation) -> None:
    label = "Recommended" if report._is_recommended else "Best, but not recommended"
    axes.axvline(report.best, color=COLOURS[1], ls="--", linewidth=1, zorder=0, label=label)


def outliers(report: OutlierReport) -> Figure:
    """The leverage of each sample against its residual, with the cut-offs and the suspects' names.

    A residual is drawn as a multiple of that expected at the sample's strength, which is the mean
    square of its signal. The worst 15 suspects are named, as far as there is room.

    Parameters
    ----------
    report : OutlierReport
        From `find_outliers`.
    """
    if not isinstance(report, OutlierReport):
        raise TypeError(f"report must be the result of find_outliers, got {describe(report)}")
    figure, (axes,) = new_figure(1, 1, (1.8 * PANEL_INCHES[0], 1.5 * PANEL_INCHES[1]))
    leverages = report.leverages
    # Exact fits would stretch a logarithmic axis without end.
    ratios = np.maximum(report.residuals / report.expected_residuals, 1e-3)
    is_suspect = np.isin(np.arange(len(leverages)), report.indices)
    for place, (flags, name) in enumerate(((~is_suspect, "Ordinary"), (is_suspect, "Suspects"))):
        line_style: dict[str, Any] = style(place, marked=True) | {"linestyle": "none"}
        axes.plot(leverages[flags], ratios[flags], label=name, **line_style)

    # The dashed line follows the residual's cut-off, and then drops at that of the leverage.
    # `_limits` refer to a sample of median strength, whose expected residual is `typical`.
    along = np.linspace(0, report.leverage_cutoff, 200)
    cutoffs = report._limits.residual_at(along) / report._limits.typical
    edge = np.append(along, along[-1]), np.append(cutoffs, np.nanmin(ratios) / 1.5)
    axes.plot(*edge, "--", color="0.5", linewidth=1, zorder=0, label="Cut-off")
    measure = "Squared residual" if report.fit.loss == "squared" else "Deviance"
    axes.set(xlabel="Leverage", ylabel=f"{measure}, over the expected one")
    log_scale(axes)
    axes.margins(x=0.08, y=0.08)
    legend_above(figure, list(axes.lines), [str(line.get_label()) for line in axes.lines])

    named = report._worst_first[:_MAX_NAMED]
    names = shortened([label_text(report._labels, 0, index) for index in named])
    name_points(axes, np.column_stack([leverages, ratios]), dict(zip(named, names, strict=True)))
    return figure
