"""The errors of a cross-validation, and the rank that they speak for."""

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

# Relative errors that differ by less than this are those of exact fits.
_EXACT = 1e-5
# Fits that have stopped in slightly different places differ by this share of what they explain.
_NEGLIGIBLE = 1e-5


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
        return "relative error" if self.fits[self.ranks[0]][0].loss == "squared" else "mean loss"

    @property
    def best(self) -> int:
        means = self._scores.mean(axis=1)
        lowest = self._lowest
        if self.guarded_errors is None or self.baseline_errors is None:
            # A pickle of a release that did not compare fold by fold keeps its answer.
            limits = means[lowest] + self.standard_errors[lowest]
        else:
            gain = abs(self.baseline_errors.mean() - means[lowest])
            limits = (
                means[lowest] + _paired(self._scores - self._scores[lowest])[1] + _NEGLIGIBLE * gain
            )
        if self.measure == "relative error":
            limits = np.maximum(limits, _EXACT)
        return self.ranks[int(np.argmax(means <= limits))]

    @property
    def _scores(self) -> Array:
        return self.test_errors if self.guarded_errors is None else self.guarded_errors

    @property
    def _lowest(self) -> int:
        return int(self._scores.mean(axis=1).argmin())

    def fold_of(self, indices: ArrayLike | None = None) -> Array:
        """The fold in which each entry is hidden, or -1 if it never is.

        For the whole tensor, or at the rows of an n × N array of indices.
        """
        shape = (fit := self.fits[self.ranks[0]][0]).shape
        ranges = {mode: slice(0, size) for mode, size in enumerate(shape)}
        if indices is None:
            check_memory("the fold of every entry", 8 * math.prod(shape))
            numbers = self._folds.of_block(ranges, tuple(ranges))
        else:
            numbers = self._folds.of_list(
                ranges, check_indices("indices", indices, shape, fit._labels).T
            )
        return np.where(numbers < self._folds.number, numbers.astype(int), -1)

    def _columns(self) -> dict[str, Any]:
        excess, spread = _paired(self._scores - self._scores[self._lowest])
        columns = {"test": self.test_errors.mean(axis=1)}
        if self.fits[self.ranks[0]][0].loss.nonneg and self.guarded_errors is not None:
            columns["guarded"] = self.guarded_errors.mean(axis=1)
        training = self.train_errors.mean(axis=1)
        return columns | {"above lowest": excess, "standard error": spread, "training": training}

    @property
    def _is_recommended(self) -> bool:
        return not self._doubt()

    def _notes(self, place: int) -> str:
        rank = self.ranks[place]
        fits = self.fits[rank]
        counts = {
            "degenerate": self.n_degenerate[place],
            "not converged": sum(not fit.converged for fit in fits),
        }
        notes = []
        if rank == self.best and self._is_recommended:
            notes.append("recommended")
        if place == self._lowest:
            notes.append("lowest")
        notes += (f"{note} in {count} of {len(fits)}" for note, count in counts.items() if count)
        return ", ".join(notes)

    def _doubt(self) -> str:
        """Why the best rank is not to be recommended, if it is not."""
        place = self.ranks.index(self.best)
        n_folds = self.test_errors.shape[1]
        if self.baseline_errors is not None:
            gain, spread = _paired(self.baseline_errors - self._scores[self._lowest])
            if not gain > spread:
                return (
                    "But no rank predicts hidden data better than no model does, so these data "
                    "support none of them"
                )
        if 2 * self.n_degenerate[place] <= n_folds:
            return ""
        # Some of the fits may have got a ridge from `cp`, which then is no remedy.
        remedies = max(map(Remedies.of, self.fits[self.best]), key=lambda own: own.has_ridge)
        advice = f"try {remedies.in_words(with_ridge=not remedies.has_ridge)}"
        sound = [n for n in range(place) if 2 * self.n_degenerate[n] <= n_folds]
        if sound:
            lower = min(sound, key=lambda n: self._scores[n].mean())
            advice = f"take rank {self.ranks[lower]}"
            if remedies.may_bound:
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
        if doubt := self._doubt():
            return f"{reason}. {doubt}"
        if self.best == self.ranks[-1]:
            reason += (
                ". It is also the highest tried. If the error keeps falling, further components "
                "may describe correlated noise: look at the factors"
            )
            if all(labels.any() for labels in self._folds.labels if len(labels) > 1):
                reason += ", and hold out whole fibres"
        return reason

    def to_frame(self) -> pandas.DataFrame:
        """The printed table, with a row for each rank."""
        notes = list(map(self._notes, range(len(self.ranks))))
        columns = self._columns() | {"degenerate": self.n_degenerate, "notes": notes}
        return as_frame(columns, self.ranks, "rank")

    def _page(self) -> Page:
        columns = self._columns()
        forms = [{"above lowest": "#.2g", "standard error": "#.2g"}.get(x, "#.5g") for x in columns]
        rows = [
            [
                str(rank),
                *(
                    format(x[n], form) if x[n] else "0"
                    for x, form in zip(columns.values(), forms, strict=True)
                ),
                self._notes(n),
            ]
            for n, rank in enumerate(self.ranks)
        ]
        advice = [f"Rank {self.best}: {self.reason}."]
        return Page(
            ["rank", *columns, "notes"], rows, (), advice, marked=self.ranks.index(self.best)
        )


def _paired(differences: Array) -> tuple[Array, Array]:
    """The mean over the folds, and its standard error."""
    with np.errstate(invalid="ignore"):
        spread = differences.std(axis=-1, ddof=1) / differences.shape[-1] ** 0.5
    return differences.mean(axis=-1), spread


CrossValidation.__module__ = "fastcp"
