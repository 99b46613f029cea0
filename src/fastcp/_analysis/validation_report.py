"""The errors of a cross-validation, and the rank that they support."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.export import as_frame
from .._inputs.indices import check_indices
from .._model.remedies import Remedies
from .._model.result import CPResult
from .._storage.selection import Folds
from .._utils.printing import Page, Printed
from .._utils.sizes import check_memory
from .._utils.types import Array

if TYPE_CHECKING:
    import pandas

# A fit with a relative error below this is exact, so no higher rank counts as better.
_EXACT_ERROR = 1e-5
# Two ranks tie if their errors differ by less than this share of the gain over no model, since
# fits that stop in slightly different places differ by as much.
_NEGLIGIBLE_SHARE = 1e-5
# The columns of the table that are printed with two digits.
_ROUGH_COLUMNS = ("above lowest", "standard error")


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Printed):
    """The result of `cross_validate`. It prints as a table, in a notebook too.

    Attributes
    ----------
    best : int
        The lowest rank that, compared fold by fold, is within one standard error of the rank that
        predicts best. `reason` says if there is a doubt about it.
    ranks : tuple of int
    test_errors, train_errors : ndarray
        Ranks × folds: relative errors, or mean losses if the loss is not the squared one.
    guarded_errors : ndarray
        The errors by which ranks are compared. They are the test errors, but under a loss that
        needs m ≥ 0, up to a tenth of a prediction is replaced by the mean if that lowers them.
    baseline_errors : ndarray
        For each fold, the test error of no model: zero, or under most losses the best constant.
    standard_errors : ndarray
        Of each rank's mean test error, less the loss that a perfect fit would have in each fold.
    fits : dict
        For each rank, the `CPResult` of each fold.
    n_degenerate : tuple of int
        For each rank, the folds whose fit would have given a `DegeneracyWarning`.
    """

    fits: dict[int, tuple[CPResult, ...]]
    test_errors: Array
    train_errors: Array
    standard_errors: Array
    n_degenerate: tuple[int, ...]
    _folds: Folds
    guarded_errors: Array | None = None
    baseline_errors: Array | None = None

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(self.fits)

    @property
    def measure(self) -> str:
        """What the errors are, in words."""
        return "relative error" if self._first_fit.loss == "squared" else "mean loss"

    @property
    def _first_fit(self) -> CPResult:
        """One of the fits, for the shape, the labels and the kind of loss that all share."""
        return self.fits[self.ranks[0]][0]

    @property
    def best(self) -> int:
        means = self._compared_errors.mean(axis=1)
        lowest = self._lowest
        if self.guarded_errors is None or self.baseline_errors is None:
            # A pickle of a release that did not compare fold by fold keeps its answer.
            limits = means[lowest] + self.standard_errors[lowest]
        else:
            gain = abs(self.baseline_errors.mean() - means[lowest])
            _, standard_errors = _mean_and_standard_error(
                self._compared_errors - self._compared_errors[lowest]
            )
            limits = means[lowest] + standard_errors + _NEGLIGIBLE_SHARE * gain
        if self._first_fit.loss == "squared":
            limits = np.maximum(limits, _EXACT_ERROR)
        return self.ranks[int(np.argmax(means <= limits))]

    @property
    def _compared_errors(self) -> Array:
        """The errors by which ranks are compared, ranks × folds. Old pickles have none guarded."""
        return self.test_errors if self.guarded_errors is None else self.guarded_errors

    @property
    def _lowest(self) -> int:
        """The position in `ranks` of the rank with the lowest mean error."""
        return int(self._compared_errors.mean(axis=1).argmin())

    def fold_of(self, indices: ArrayLike | None = None) -> Array:
        """The fold in which each entry is hidden, or -1 if it never is.

        For the whole tensor, or at the rows of an n × N array of indices.
        """
        fit = self._first_fit
        shape = fit.shape
        ranges = {mode: slice(0, size) for mode, size in enumerate(shape)}
        if indices is None:
            check_memory("the fold of every entry", 8 * math.prod(shape))
            numbers = self._folds.of_block(ranges, tuple(ranges))
        else:
            entries = check_indices("indices", indices, shape, fit._labels)
            numbers = self._folds.of_list(ranges, entries.T)
        return np.where(numbers < self._folds.number, numbers.astype(int), -1)

    def _columns(self) -> dict[str, Any]:
        """The numeric columns of the table by heading, each with a value for every rank."""
        differences = self._compared_errors - self._compared_errors[self._lowest]
        excess, standard_errors = _mean_and_standard_error(differences)
        columns = {"test": self.test_errors.mean(axis=1)}
        if self._first_fit.loss.nonneg and self.guarded_errors is not None:
            columns["guarded"] = self.guarded_errors.mean(axis=1)
        columns["above lowest"] = excess
        columns["standard error"] = standard_errors
        columns["training"] = self.train_errors.mean(axis=1)
        return columns

    @property
    def _is_recommended(self) -> bool:
        return not self._doubt()

    def _notes(self, position: int) -> str:
        """The remarks in the table on the rank at this position in `ranks`."""
        rank = self.ranks[position]
        fits = self.fits[rank]
        counts = {
            "degenerate": self.n_degenerate[position],
            "not converged": sum(not fit.converged for fit in fits),
        }
        notes = []
        if rank == self.best and self._is_recommended:
            notes.append("recommended")
        if position == self._lowest:
            notes.append("lowest")
        for note, count in counts.items():
            if count:
                notes.append(f"{note} in {count} of {len(fits)}")
        return ", ".join(notes)

    def _doubt(self) -> str:
        """A sentence on why `best` is not recommended, or "" if it is recommended."""
        position = self.ranks.index(self.best)
        n_folds = self.test_errors.shape[1]
        if self.baseline_errors is not None:
            gains = self.baseline_errors - self._compared_errors[self._lowest]
            mean_gain, standard_error = _mean_and_standard_error(gains)
            if not mean_gain > standard_error:
                return (
                    "But no rank predicts hidden data better than no model does, so these data "
                    "support none of them"
                )
        if 2 * self.n_degenerate[position] <= n_folds:
            return ""
        # Some of the fits may have got a ridge from `cp`, which then is no remedy.
        by_fold = [Remedies.of(fit) for fit in self.fits[self.best]]
        remedies = max(by_fold, key=lambda each: each.has_ridge)
        advice = f"try {remedies.in_words(with_ridge=not remedies.has_ridge)}"
        sound = [n for n in range(position) if 2 * self.n_degenerate[n] <= n_folds]
        if sound:
            lower = min(sound, key=lambda n: self._compared_errors[n].mean())
            advice = f"take rank {self.ranks[lower]}"
            if remedies.may_use_nonneg:
                advice += ", or try nonneg"
        return (
            "But most of its fits are degenerate, so its components have no meaning, however well "
            f"it predicts: {advice}"
        )

    @property
    def reason(self) -> str:
        """Why `best` is the best, and any doubt about it."""
        reason = f"the lowest rank whose {self.measure} on hidden data is within one standard "
        reason += "error of the best"
        doubt = self._doubt()
        if doubt:
            return f"{reason}. {doubt}"
        if self.best == self.ranks[-1]:
            reason += (
                ". It is also the highest tried. If the error keeps falling, further components "
                "may describe correlated noise: look at the factors"
            )
            # A mode along which whole fibres are hidden has labels that are all zero.
            hides_entries = all(labels.any() for labels in self._folds.labels if len(labels) > 1)
            if hides_entries:
                reason += ", and hold out whole fibres"
        return reason

    def to_frame(self) -> pandas.DataFrame:
        """The printed table, with a row for each rank."""
        notes = list(map(self._notes, range(len(self.ranks))))
        columns = self._columns() | {"degenerate": self.n_degenerate, "notes": notes}
        return as_frame(columns, self.ranks, "rank")

    def _page(self) -> Page:
        columns = self._columns()
        rows = []
        for position, rank in enumerate(self.ranks):
            cells = [_cell(name, values[position]) for name, values in columns.items()]
            rows.append([str(rank), *cells, self._notes(position)])
        header = ["rank", *columns, "notes"]
        advice = f"Rank {self.best}: {self.reason}."
        return Page(header, rows, after=[advice], marked=self.ranks.index(self.best))


def _cell(column: str, value: float) -> str:
    if not value:
        return "0"
    return format(value, "#.2g" if column in _ROUGH_COLUMNS else "#.5g")


def _mean_and_standard_error(differences: Array) -> tuple[Array, Array]:
    """The mean of paired differences over the folds, on the last axis, and its standard error."""
    n_folds = differences.shape[-1]
    with np.errstate(invalid="ignore"):
        standard_error = differences.std(axis=-1, ddof=1) / n_folds**0.5
    return differences.mean(axis=-1), standard_error


CrossValidation.__module__ = "fastcp"
