"""Panels, colours and legends."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.validate import describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.")
_MARKERS = "os^Dv"
FEW_POINTS = 30
PANEL_INCHES = (3.3, 2.7)
# The width of a fairly wide letter, at the size of titles and legends.
_LETTER_INCHES = 0.085


def new_figure(
    count: int, columns: int, inches: tuple[float, float] = PANEL_INCHES
) -> tuple[Figure, list[Axes]]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("fastcp.plot needs Matplotlib: pip install matplotlib") from error
    columns = min(columns, count)
    rows = -(-count // columns)
    size = (inches[0] * columns, inches[1] * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def style(index: int, marked: bool) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": _DASHES[index // len(COLOURS) % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)] if marked else "",
        "markersize": 4,
        "linewidth": 1.4,
    }


def checked_names(names: Sequence[str] | None, defaults: list[str]) -> list[str]:
    if names is None:
        return defaults
    labels = [] if isinstance(names, str) or not np.iterable(names) else list(map(str, names))
    if len(labels) != len(defaults):
        raise ValueError(f"names must be a list of {len(defaults)} strings, got {describe(names)}")
    return labels


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    locator = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    axis.set_major_locator(locator)


def log_if_wide(axes: Axes) -> None:
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
    if values.size and 0 < 10 * values.min() < values.max():
        log_scale(axes)
    else:
        axes.ticklabel_format(axis="y", useOffset=False)


def log_scale(axes: Axes) -> None:
    """Make the vertical axis logarithmic. Up to three decades are numbered as 0.5, 1, 2, …."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 1000 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())


def plain(text: Any) -> Any:
    """A Text of Matplotlib, in which the user's dollar signs do not start mathematics."""
    text.set_parse_math(False)
    text.set_usetex(False)
    return text


def wrapped(text: str, inches: float) -> str:
    """A title or a label, broken into lines that fit this width."""
    return "\n".join(fill(line, int(inches / _LETTER_INCHES)) for line in text.split("\n"))


def legend_above(figure: Figure, handles: Sequence[Any], labels: list[str]) -> None:
    widths = [0.7 + _LETTER_INCHES * len(label) for label in labels]
    columns = len(labels)
    if sum(widths) > figure.get_figwidth():
        columns = max(1, int(figure.get_figwidth() / max(widths)))
    figure.set_figheight(figure.get_figheight() + 0.25 * -(-len(labels) // columns))
    legend(figure, handles, labels, loc="outside upper center", ncols=columns)


def legend(owner: Figure | Axes, handles: Sequence[Any], labels: list[str], **place: Any) -> None:
    # Matplotlib drops a label that starts with "_", so the texts are set afterwards.
    made = owner.legend(handles, ["-"] * len(labels), frameon=False, **place)
    for text, label in zip(made.get_texts(), labels, strict=True):
        plain(text).set_text(label)
