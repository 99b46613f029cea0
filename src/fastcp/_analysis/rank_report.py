"""The evidence for each rank, as a table."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._model.result import CPResult

_HEADER = ("rank", "rel. error", "explained", "core consistency", "starts agreeing", "notes")


class RankRow(NamedTuple):
    """The fit of one rank, and what speaks for or against it."""

    rank: int
    fit: CPResult
    core_consistency: float
    degenerate: bool
    # The gain over the rank before, as a multiple of what a fit to noise would gain.
    gain_over_noise: float


@dataclass(frozen=True, repr=False)
class RankReport:
    """The result of `select_rank`. It prints as a table, in a notebook too.

    Attributes
    ----------
    best : int
        The recommended rank.
    reason : str
        Why.
    ranks, rel_errors, core_consistencies, agreements : tuple
        The columns of the table. An agreement is the share of starts that found the fit.
        Core consistencies are NaN with weights or another loss than the squared one, and the
        column "explained" is then the explained deviance.
    fits : dict
        The `CPResult` of each rank.
    """

    rows: tuple[RankRow, ...]
    best: int
    reason: str

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(row.rank for row in self.rows)

    @property
    def fits(self) -> dict[int, CPResult]:
        return {row.rank: row.fit for row in self.rows}

    @property
    def rel_errors(self) -> tuple[float, ...]:
        return tuple(row.fit.rel_error for row in self.rows)

    @property
    def core_consistencies(self) -> tuple[float, ...]:
        return tuple(row.core_consistency for row in self.rows)

    @property
    def agreements(self) -> tuple[float, ...]:
        return tuple(row.fit.n_agreeing / row.fit.n_starts for row in self.rows)

    def _cells(self, row: RankRow) -> tuple[str, ...]:
        fit, consistency = row.fit, row.core_consistency
        notes = {
            "recommended": row.rank == self.best,
            "fits noise": row.gain_over_noise < 1,
            "degenerate": row.degenerate,
            "ridge added": any(step.startswith("without a ridge") for step in fit.route),
            "not converged": not fit.converged,
        }
        return (
            str(row.rank),
            f"{fit.rel_error:#.4g}",
            f"{fit.explained_variance:.3%}",
            "n/a"
            if math.isnan(consistency)
            else "< -999"
            if consistency < -999
            else f"{consistency:.1f}",
            f"{fit.n_agreeing} of {fit.n_starts}",
            ", ".join(note for note, applies in notes.items() if applies),
        )

    def __repr__(self) -> str:
        import textwrap

        table = [_HEADER, *map(self._cells, self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [_text_line(cells, widths) for cells in table]
        return "\n".join([*lines, "", *textwrap.wrap(f"Rank {self.best}: {self.reason}.", 79)])

    def _repr_html_(self) -> str:
        from html import escape

        def line(tag: str, cells: tuple[str, ...], bold: bool = False) -> str:
            style = ' style="font-weight: bold"' if bold else ""
            return f"<tr{style}>" + "".join(f"<{tag}>{escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(line("td", self._cells(row), row.rank == self.best) for row in self.rows)
        table = f"<table><thead>{line('th', _HEADER)}</thead><tbody>{body}</tbody></table>"
        return f"{table}<p><b>Rank {self.best}</b>: {escape(self.reason)}.</p>"


RankReport.__module__ = "fastcp"


def _text_line(cells: tuple[str, ...], widths: list[int]) -> str:
    """Numbers are set to the right, and the notes at the end to the left."""
    return "  ".join([*map(str.rjust, cells[:-1], widths), cells[-1]]).rstrip()
