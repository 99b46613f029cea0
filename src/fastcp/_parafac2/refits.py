"""Refits of one model, in which each slice counts some number of times.

A slice that counts n times is the same problem as that slice times √n, with its scores times √n.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._fit.settings import check_nonneg
from .._inputs.labels import Labels
from .._inputs.slices import Slices
from .._model.result import CPResult
from .._utils.algebra import unit_rows
from .._utils.types import Array
from .._utils.warnings import no_warnings
from .comparison import paired_with
from .result import Parafac2Result
from .solver import check_settings, fit_slices


class SliceRefits:
    """The refits for `resample`, with the model's bounds and ridge unless `options` give others."""

    def __init__(self, model: Parafac2Result, slices: Slices, options: Mapping[str, Any]) -> None:
        for name in ("init", "n_starts", "callback"):
            if name in options:
                raise ValueError(f"resample starts each refit from fit, and takes no {name}")
        self._model = model
        self._slices = slices
        self._options = {"ridge": model.ridge or 0.0, **options}
        nonneg = self._options.pop("nonneg", list(model.constraints))
        self._nonneg = check_nonneg(nonneg, 3, False, model.dims or slices.labels.dims)
        self.settings = check_settings(slices, model.rank, self._nonneg, model, self._options)
        if not isinstance(self.settings.ridge, float):
            raise ValueError("resample needs one ridge for all refits: give a number, or none")
        if not self.settings.max_iter:
            raise ValueError("resample needs max_iter above 0")
        self._parts: dict[int, Any] = {}

    def read(self) -> int:
        """Take the slices into memory, and return their number."""
        self._parts = dict(paired_with(self._model, self._slices))
        return len(self._parts)

    def refit(self, counts: Array) -> CPResult:
        """The refit in which slice k counts `counts[k]` times, as a CP model of A, ones and C.

        A slice with a count of zero gets scores of zero.
        """
        model = self._model
        drawn = np.flatnonzero(counts).tolist()
        roots = np.sqrt(counts[drawn])
        scores, profiles, columns = model.factors
        if not scores[drawn].any():
            # Only slices of zeros have been drawn.
            zero = model._without_profiles().factors
            return CPResult(np.zeros(model.rank), zero, **model._small._keywords())
        parts = [self._parts[k] * root for k, root in zip(drawn, roots, strict=True)]
        slices = Slices(parts, Labels.blank(3), [None] * len(parts))
        factors = scores[drawn] * roots[:, None], [profiles[k] for k in drawn], columns
        options: dict[str, Any] = self._options | {"progress": False, "rng": None, "is_refit": True}
        with no_warnings():
            fit, _ = fit_slices(
                slices, model.rank, self._nonneg, (model.weights, factors), **options
            )

        scores = np.zeros_like(scores)
        scores[drawn] = fit.factors[0] / roots[:, None]
        directions, norms = unit_rows(scores.T)
        account = fit._small._keywords() | model._small._labels.keywords()
        loadings = [directions.T, np.ones((1, model.rank)), fit.factors[2]]
        return CPResult(fit.weights * norms, loadings, **account)
