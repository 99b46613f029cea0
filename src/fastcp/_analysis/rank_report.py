"""The evidence for each rank, as a table."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._inputs.export import as_frame
from .._model.result import CPResult
from .._utils.printing import Page, Printed
from .rank_row import RankRow, last_above_noise
from .replication import REPLICATION_THRESHOLD

if TYPE_CHECKING:
    import pandas

# Released pickles look for `RankRow` in this module.
__all__ = ["RankReport", "RankRow"]

_FORMATS = {"rel. error": "#.4g", "explained": ".3%", "core consistency": ".1f", "halves": ".2f"}


@dataclass(frozen=True, repr=False)
class RankReport(Printed):
    """The result of `select_rank`. It prints as a table, in a notebook too.

    Attributes
    ----------
    best : int
        The recommended rank, or the best guess if the data cannot decide.
    plausible : tuple of int
        The few ranks that the evidence leaves open, rising. `best` is one of them.
    reason : str
        What speaks for and against each plausible rank.
    ranks, rel_errors, core_consistencies, agreements : tuple
        By rank, also where the table leaves one out for having no meaning. An agreement is the
        share of starts that found the fit. Core consistencies are NaN with weights or another
        loss than the squared one, and the column "explained" is then the explained deviance.
    fits : dict
        The fit of each rank.
    """

    rows: tuple[RankRow, ...]
    best: int
    reason: str
    _plausible: tuple[int, ...] = ()
    # Whether some rank is validated. None in older pickles, whose `reason` is only a clause.
    _is_decided: bool | None = None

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

    @property
    def plausible(self) -> tuple[int, ...]:
        return self._plausible or (self.best,)

    @property
    def _is_recommended(self) -> bool:
        if self._is_decided is not None:
            return self._is_decided
        # An older pickle does not record the verdict, so it is derived from the rows.
        best = self.rows[self.ranks.index(self.best)]
        return best.is_sound and best.rank <= last_above_noise(self.rows)

    def _notes(self, row: RankRow) -> str:
        notes = []
        if row.rank > last_above_noise(self.rows):
            notes.append("fits noise")
        elif row.rank == self.best and self._is_recommended:
            notes.append("recommended")
        elif row.rank in self.plausible:
            notes.append("plausible")
        if row.degenerate:
            notes.append("degenerate")
        if row.lone_sample is not None:
            notes.append(f"a component fits only {row.lone_name}")
        if row._has_unmeasured_component:
            notes.append("unmeasured peak")
        if row.is_validated and row.n_failed_splits:
            notes.append(f"{row.n_failed_splits} of {len(row._by_split)} splits fails")
        if row._has_added_ridge:
            notes.append("ridge added")
        if not row.fit.converged:
            notes.append("not converged")
        return ", ".join(notes)

    def _columns(self) -> dict[str, list[float]]:
        """The numeric columns by heading. NaN means "n/a", and a column of NaN is left out."""
        columns = {
            "rel. error": list(self.rel_errors),
            "explained": [row.fit.explained_variance for row in self.rows],
            "core consistency": [row.shown_consistency for row in self.rows],
            "starts agreeing": [row.shown_agreement for row in self.rows],
            "halves": [row.replication for row in self.rows],
        }
        return {
            name: values for name, values in columns.items() if not all(map(math.isnan, values))
        }

    def to_frame(self) -> pandas.DataFrame:
        """The printed table, with a row for each rank, and NaN for "n/a"."""
        flags = {
            "plausible": [rank in self.plausible for rank in self.ranks],
            "notes": list(map(self._notes, self.rows)),
        }
        return as_frame(self._columns() | flags, self.ranks, "rank")

    def _page(self) -> Page:
        columns = self._columns()
        lines = []
        for position, row in enumerate(self.rows):
            cells = [_cell(name, values[position], row.fit) for name, values in columns.items()]
            lines.append([str(row.rank), *cells, self._notes(row)])
        advice = f"{self.reason}."
        if self._is_decided is None:
            advice = f"Rank {self.best}: {advice}"
        header = ["rank", *columns, "notes"]
        return Page(header, lines, (), [advice], marked=self.ranks.index(self.best))


def _cell(column: str, value: float, fit: CPResult) -> str:
    if math.isnan(value):
        return "n/a"
    if column == "starts agreeing":
        return f"{fit.n_agreeing} of {fit.n_starts}"
    if column == "halves" and value < REPLICATION_THRESHOLD:
        # Rounding must not lift a rank that fails to the level that passes.
        value = math.floor(100 * value + 1e-6) / 100
    if value < -999:
        return "< -999"
    return format(value, _FORMATS[column])


RankReport.__module__ = "fastcp"
