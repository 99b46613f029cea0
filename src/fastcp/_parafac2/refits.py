"""The refits of the bootstrap and the jackknife, in which each slice counts some number of times.

A slice that counts n times gives the same loss as that slice times √n, with its scores times √n.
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
    """Refits a model for `resample`, with its constraints and ridge unless `options` differ."""

    def __init__(self, model: Parafac2Result, slices: Slices, options: Mapping[str, Any]) -> None:
        for name in ("init", "n_starts", "callback"):
            if name in options:
                raise ValueError(f"resample starts each refit from fit, and takes no {name}")
        self._model = model
        self._slices = slices
        self._options = {"ridge": model.ridge or 0.0, **options}
        nonneg = self._options.pop("nonneg", list(model.constraints))
        dims = model.dims or slices.labels.dims
        self._nonneg = check_nonneg(nonneg, order=3, is_complex=False, dims=dims)
        self.settings = check_settings(slices, model.rank, self._nonneg, model, self._options)
        # A ridge that is not a number would be chosen from the data, anew in each refit.
        if not isinstance(self.settings.ridge, float):
            raise ValueError("resample needs one ridge for all refits: give a number, or none")
        if not self.settings.max_iter:
            raise ValueError("resample needs max_iter above 0")
        self._parts: dict[int, Any] = {}

    def read(self) -> int:
        """Take the slices into memory, and return their number."""
        if not self._model.weights.any():
            raise ValueError("fit has nothing to resample: every weight of the model is zero")
        self._parts = dict(paired_with(self._model, self._slices))
        return len(self._parts)

    def refit(self, counts: Array) -> CPResult:
        """Return the refit in which slice k counts `counts[k]` times.

        The result is a CP model of A, one row of ones in place of the profiles, and C, so that
        `resample` can treat it like the refit of a CP model. A slice with a count of zero gets
        scores of zero.
        """
        model = self._model
        drawn = np.flatnonzero(counts).tolist()
        root_counts = np.sqrt(counts[drawn])
        A, profiles, C = model.factors
        if not A[drawn].any():
            # Only slices of zeros have been drawn.
            zero_factors = model._without_profiles().factors
            return CPResult(np.zeros(model.rank), zero_factors, **model._small._keywords())
        parts = [self._parts[k] * root for k, root in zip(drawn, root_counts, strict=True)]
        slices = Slices(parts, Labels.blank(3), [None] * len(parts))
        drawn_scores = A[drawn] * root_counts[:, None]
        drawn_profiles = [profiles[k] for k in drawn]
        start = (model.weights, (drawn_scores, drawn_profiles, C))
        options: dict[str, Any] = self._options | {"progress": False, "rng": None, "is_refit": True}
        with no_warnings():
            fit, _ = fit_slices(slices, model.rank, self._nonneg, start, **options)

        A = np.zeros_like(A)
        A[drawn] = fit.factors[0] / root_counts[:, None]
        unit_At, norms = unit_rows(A.T)
        keywords = fit._small._keywords() | model._small._labels.keywords()
        loadings = [unit_At.T, np.ones((1, model.rank)), fit.factors[2]]
        return CPResult(fit.weights * norms, loadings, **keywords)
