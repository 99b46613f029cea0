"""The samples that stand out, as a table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._inputs.export import as_frame, as_index, label_text
from .._inputs.labels import Labels
from .._model.result import CPResult
from .._parafac2.result import Parafac2Result
from .._utils.printing import Page, Printed
from .._utils.types import Array
from .outlier_limits import Limits

if TYPE_CHECKING:
    import pandas

_MAX_ROWS = 40


@dataclass(frozen=True, repr=False, eq=False)
class OutlierReport(Printed):
    """The result of `find_outliers`. It prints the suspects as a table, the worst first.

    Attributes
    ----------
    indices : ndarray
        The suspects, from 0 and rising: the slices that are above a cut-off.
    residuals : ndarray
        For each slice, the mean squared residual of its observed entries, or their mean deviance.
        Any `entry_weights` multiply them. It is NaN if nothing is observed.
    expected_residuals : ndarray
        For each slice, the residual of an ordinary one of the same strength.
    leverages : ndarray
        For each slice, its leverage among the ordinary ones, from 0 to 1. Where strengths range
        widely, the strong slices are first scaled down to twice the size of the median one.
    residual_cutoffs : ndarray
        The cut-off of each slice's residual, which follows the expected residual, and is lower
        where the leverage is high. A slice above it is a suspect.
    residual_cutoff : float
        That cut-off for a slice of median strength and low leverage.
    leverage_cutoff : float
        A slice with a higher leverage is a suspect too.
    fit : CPResult or Parafac2Result
        The fit of the other slices, in their order.
    mode : int
    """

    __module__ = "fastcp"

    indices: Array
    residuals: Array
    leverages: Array
    fit: CPResult | Parafac2Result
    mode: int
    _limits: Limits
    _name: str | None
    _coordinates: Array | None
    # Each expected residual over that at the median strength. Older pickles have even noise.
    _relative_noise: Array | float = 1.0

    @property
    def expected_residuals(self) -> Array:
        return np.full(len(self.residuals), self._limits.typical) * self._relative_noise

    @property
    def residual_cutoff(self) -> float:
        return self._limits.residual

    @property
    def leverage_cutoff(self) -> float:
        return self._limits.leverage

    @property
    def residual_cutoffs(self) -> Array:
        return self._limits.residual_at(self.leverages) * self._relative_noise

    @property
    def _labels(self) -> Labels:
        return Labels((self._name,), (self._coordinates,))

    @property
    def _comparable_residuals(self) -> Array:
        """Each residual as it would be in a sample of median strength."""
        return self.residuals / self._relative_noise

    @property
    def _worst_first(self) -> list[int]:
        """The suspects, by how many times their residual exceeds the expected one."""
        order = np.argsort(-self._comparable_residuals[self.indices], kind="stable")
        return list(self.indices[order].tolist())

    def to_frame(self) -> pandas.DataFrame:
        """A row for every slice, in their order."""
        size = len(self.residuals)
        columns = {
            "residual": self.residuals,
            "expected": self.expected_residuals,
            "leverage": self.leverages,
            "suspect": np.isin(np.arange(size), self.indices),
        }
        return as_frame(columns, as_index(self._labels, 0, size))

    def _page(self) -> Page:
        has_labels = self._coordinates is not None
        header = ["index", "residual", "expected", "leverage", "notes"]
        if has_labels:
            header.insert(1, self._name or "label")
        expected = self.expected_residuals
        rows = []
        for index in self._worst_first[:_MAX_ROWS]:
            row = [str(index), _number(self.residuals[index]), _number(expected[index])]
            row += [f"{self.leverages[index]:.2f}", self._notes(index)]
            if has_labels:
                row.insert(1, label_text(self._labels, 0, index))
            rows.append(row)
        return Page(header, rows, (), [self._advice()])

    def _notes(self, index: int) -> str:
        residual = self._comparable_residuals[index]
        leverage = self.leverages[index]
        notes = []
        if residual > self.residual_cutoff:
            notes.append("fits badly")
        elif residual > self._limits.residual_at(leverage):
            notes.append("fits badly for its leverage")
        if leverage > self.leverage_cutoff:
            notes.append("steers the model")
        return ", ".join(notes)

    def _advice(self) -> str:
        count = len(self.indices)
        size = len(self.residuals)
        if not count:
            return f"None of the {size} samples stands out."
        sentences = [
            f"{count} of {size} samples {'stands' if count == 1 else 'stand'} out.",
            "Nothing has been dropped: look at each before you leave it out.",
        ]
        if count > _MAX_ROWS:
            sentences.append(f"These are the worst {_MAX_ROWS}, and to_frame() lists them all.")
        return " ".join(sentences)


def _number(value: float) -> str:
    return f"{value:#.3g}".rstrip(".")
