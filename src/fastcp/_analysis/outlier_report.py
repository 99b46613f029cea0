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

_MOST_ROWS = 40


@dataclass(frozen=True, repr=False, eq=False)
class OutlierReport(Printed):
    """The result of `find_outliers`. It prints as a table, in a notebook too.

    Attributes
    ----------
    indices : ndarray
        The suspects, from 0: the slices that are above a cut-off.
    residuals : ndarray
        For each slice, the mean squared residual of its observed entries, or their mean deviance.
        Any `entry_weights` multiply them. It is NaN if nothing is observed.
    leverages : ndarray
        For each slice, its leverage among the ordinary ones, from 0 to 1.
    residual_cutoff, leverage_cutoff : float
        A slice that is above either is a suspect.
    residual_cutoffs : ndarray
        The cut-off of each slice's residual, which is lower where the leverage is high.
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

    @property
    def residual_cutoff(self) -> float:
        return self._limits.residual

    @property
    def leverage_cutoff(self) -> float:
        return self._limits.leverage

    @property
    def residual_cutoffs(self) -> Array:
        return self._limits.residual_at(self.leverages)

    @property
    def _labels(self) -> Labels:
        return Labels((self._name,), (self._coordinates,))

    def to_frame(self) -> pandas.DataFrame:
        """A row for every slice."""
        size = len(self.residuals)
        columns = {"residual": self.residuals, "leverage": self.leverages}
        suspects = {"suspect": np.isin(np.arange(size), self.indices)}
        return as_frame(columns | suspects, as_index(self._labels, 0, size))

    def _page(self) -> Page:
        is_named, rows, cutoffs = self._coordinates is not None, [], self.residual_cutoffs
        for index in self.indices[:_MOST_ROWS].tolist():
            residual, leverage = self.residuals[index], self.leverages[index]
            signs = ["fits badly"] * bool(residual > self.residual_cutoff)
            signs = signs or ["fits badly for its leverage"] * bool(residual > cutoffs[index])
            signs += ["steers the model"] * bool(leverage > self.leverage_cutoff)
            name = [label_text(self._labels, 0, index)] * is_named
            numbers = f"{residual:#.3g}".rstrip("."), f"{leverage:.2f}"
            rows.append([str(index), *name, *numbers, ", ".join(signs)])
        count, size = len(self.indices), len(self.residuals)
        advice = f"None of the {size} samples stands out."
        if count:
            advice = (
                f"{count} of {size} samples {'stands' if count == 1 else 'stand'} out. Nothing has "
                "been dropped: look at each before you leave it out."
            ) + " to_frame() lists them all." * (count > _MOST_ROWS)
        advice += f" A typical sample has a residual of {self._limits.typical:.3g}."
        header = ["index", *[self._name or "label"] * is_named, "residual", "leverage", "notes"]
        return Page(header, rows, (), [advice])
