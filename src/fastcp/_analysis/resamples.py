"""The refits of `resample`, and what they say about the loadings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._inputs.export import as_frame, as_index
from .._inputs.naming import Names
from .._inputs.packages import required
from .._model.model import CPModel
from .._model.presentation import keys_of
from .._model.result import CPResult
from .._parafac2.result import Parafac2Result
from .._utils.algebra import unit_factors
from .._utils.types import Array, Modes
from .._utils.validate import check_real
from .kinds import view_of

if TYPE_CHECKING:
    import pandas

ByMode = list[Array | None]


@dataclass(frozen=True, repr=False, eq=False)
class Resamples:
    """The result of `resample`.

    Attributes
    ----------
    fit, mode, method
        As they were given.
    models : tuple of CPResult
        The refits, aligned with `fit`. A slice that a resample lacks has loadings of zero.
        Those of PARAFAC2 have A and C, and one row of signs in place of the profiles.
    counts : ndarray
        Resamples × slices: how often each resample has each slice.
    matches : ndarray
        Resamples × components: the product of the cosines with `fit`, in all modes but `mode`.
    standard_errors : list of ndarray
        For each mode, those of the loadings in columns of norm 1. None for `mode`, and for the
        profiles of PARAFAC2.
    influence : ndarray
        For the jack-knife: how far those columns move when each slice is left out, as the root of
        the sum of their squared changes. It is NaN where Ctrl-C has prevented the refit.
    """

    fit: CPModel | Parafac2Result
    mode: int
    method: str
    models: tuple[CPResult, ...]
    counts: Array
    matches: Array

    @property
    def _modes(self) -> Modes:
        """The modes whose loadings get error bars."""
        return view_of(self.fit).modes_besides(self.mode)

    @property
    def _n_samples(self) -> int:
        n_drawn = int(self.counts[0].sum())
        return n_drawn + 1 if self.method == "jackknife" else n_drawn

    def _named(self, indices: Array) -> str:
        return Names(self.models[0]._labels).items("slice", self.mode, indices)

    def _columns(self, model: CPModel | Parafac2Result, mode: int) -> Array:
        factor = view_of(model).loadings.factors[mode]
        return unit_factors([factor], np.result_type(factor, float))[0][0].T

    def _changes(self, mode: int) -> Array:
        """Resamples × I × R."""
        return np.array([self._columns(x, mode) for x in self.models]) - self._columns(
            self.fit, mode
        )

    @cached_property
    def standard_errors(self) -> ByMode:
        scale = 1.0
        if self.method == "jackknife":
            # After Ctrl-C there are fewer refits than samples, and they stand for all.
            scale = (self._n_samples - 1) / self._n_samples**0.5
        return [
            scale * self._changes(mode).std(axis=0, ddof=1) if mode in self._modes else None
            for mode in range(len(self.fit.shape))
        ]

    def interval(self, level: float = 0.95) -> tuple[ByMode, ByMode]:
        """The lower and the upper ends of a confidence interval for each loading.

        It is the loading of `fit`, in a column of norm 1, ± Student's t times the standard error.
        In a non-negative mode it is cut off at zero.

        Parameters
        ----------
        level : float
            Between 0 and 1.

        Returns
        -------
        low, high : list of ndarray
            Like `standard_errors`.
        """
        from scipy.special import stdtrit

        if not 0 < check_real("level", level, "a number between 0 and 1") < 1:
            raise ValueError(f"level must be a number between 0 and 1, such as 0.95, got {level}")
        if any(np.iscomplexobj(factor) for factor in self.models[0].factors):
            raise TypeError("complex loadings have no interval: use standard_errors")
        width = stdtrit(max(self._n_samples - self.fit.rank, 1), (1 + level) / 2)
        low: ByMode = [None] * len(self.fit.shape)
        high, constraints = list(low), self.models[0].constraints or {}
        for mode, errors in enumerate(self.standard_errors):
            if errors is not None:
                centre = self._columns(self.fit, mode)
                floor = 0 if any(item.nonneg for item in constraints.get(mode, ())) else -1
                low[mode] = np.maximum(centre - width * errors, floor)
                high[mode] = np.minimum(centre + width * errors, 1)
        return low, high

    @property
    def left_out(self) -> Array:
        """For the jack-knife: the slice that each refit lacks."""
        if self.method != "jackknife":
            raise AttributeError("only method='jackknife' leaves out one slice at a time")
        return np.flatnonzero(self.counts.any(axis=0))[: len(self.models)]

    @property
    def influence(self) -> Array:
        places = self.left_out
        # A slice whose refit was not finished before Ctrl-C has no known influence.
        moves = np.where(self.counts.all(axis=0), np.nan, 0.0)
        for mode in self._modes:
            moves[places] += (np.abs(self._changes(mode)) ** 2).sum(axis=(1, 2))
        return np.sqrt(moves)

    def to_frame(self, level: float = 0.95) -> pandas.DataFrame:
        """A row for each loading but those of the resampled mode, with its error and interval."""
        is_real = not any(map(np.iscomplexobj, self.models[0].factors))
        ends = self.interval(level) if is_real else ()
        labels = self.models[0]._labels
        rank = self.fit.rank
        parts = []
        for mode, errors in enumerate(self.standard_errors):
            if errors is not None:
                found = [self._columns(self.fit, mode), errors, *(end[mode] for end in ends)]
                names = ("loading", "standard error", "low", "high")
                columns = {
                    "mode": keys_of(labels)[mode],
                    "label": as_index(labels, mode, len(errors)).astype(object).repeat(rank),
                    "component": np.tile(np.arange(rank), len(errors)),
                }
                numbers = {
                    name: np.ravel(np.asarray(x)) for name, x in zip(names, found, strict=False)
                }
                parts.append(as_frame(columns | numbers))
        return required("pandas", "a table").concat(parts, ignore_index=True)

    def __repr__(self) -> str:
        names = Names(self.models[0]._labels)
        text = f"{len(self.models)} {self.method} refits along {names.mode(self.mode)}"
        text += f", lowest match {self.matches.min():.3f}"
        if self.method == "jackknife":
            places = np.argsort(-self.influence)[:3]
            text += f", most influential slices {names.listed(self.mode, places)}"
        return f"Resamples({text})"


Resamples.__module__ = "fastcp"
