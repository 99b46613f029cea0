"""The one door through which `_analysis` reaches the solvers: several fits of `cp`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._fit.entry import fit_request
from .._fit.findings import Diagnosis
from .._fit.options import Options
from .._fit.progress import Progress
from .._fit.refits import refits
from .._fit.request import check_request
from .._fit.settings import check_names
from .._fit.warnings import describe_removed, warn_of_holes
from .._gradients.data import Data
from .._model.model import CPModel
from .._model.result import CPResult
from .._utils.algebra import balanced_rows
from .._utils.types import Array
from .._utils.warnings import DegeneracyWarning, warn
from ..constraints import L1, NonNegative, Orthogonal
from .cp import DEFAULTS_OF_CP, cp, cp_method

__all__ = ["FitsByRank", "Options", "Progress", "Refits", "check_for_many_fits", "cp"]

# By whether the loss is the plain squared one, whose starts are much the cheaper.
_STARTS_IN_FOLD = {True: 8, False: 4}
# The constraints under which slices can be left out.
_UNTIED = (NonNegative, Orthogonal, L1)
_ROUGH: dict[str, Any] = {
    "tol": 1e-5,
    "settles": False,
    "max_iter": 100,
    "progress": False,
    "callback": None,
}


def check_for_many_fits(function: str, options: Mapping[str, Any]) -> None:
    check_names(function, options)
    if not isinstance(options.get("init", "auto"), str):
        raise ValueError(
            f"{function} makes several independent fits, so init must be 'auto', 'svd', 'gevd' "
            "or 'random', not a model, and no mode can be fixed"
        )


class FitsByRank:
    """Fits at rising ranks, which share one survey of `Y` and its subspaces."""

    def __init__(
        self, function: str, Y: Any, ranks: Sequence[int], options: Mapping[str, Any]
    ) -> None:
        """Checks the options. No entry is read yet."""
        self._function, self._ranks = function, ranks
        given = {**DEFAULTS_OF_CP, **options}
        self._request = request = check_request(cp_method(), Y, ranks[-1], given)
        self.source, self.settings, self.read = request.source, request.settings, request.read
        self.dims = request.labels["dims"]
        self.is_least_squares = "normal_equations" in self.settings.offers
        for mode, group in self.settings.constraints.modes.items():
            for item in group.items:
                item.check(mode, self.source.shape[mode], ranks[0])

    def _outcomes(self, data: Data, **changes: Any) -> Iterator[tuple[CPResult, Diagnosis]]:
        settings = replace(self.settings, progress=False, **changes)
        method = cp_method(self._ranks[-1]).for_settings(settings, len(data.shape))
        for rank in self._ranks:
            request = self._request._replace(method=method, rank=rank, settings=settings)
            yield fit_request(request, data)

    def quietly(self, data: Data, seed: int) -> Iterator[tuple[CPResult, bool]]:
        """`each` for a training part of the data, with its own starts and without warnings."""
        n_starts = self.settings.n_starts or _STARTS_IN_FOLD[self.is_least_squares]
        outcomes = self._outcomes(data, rng=np.random.default_rng(seed), n_starts=n_starts)
        for result, diagnosis in outcomes:
            yield result, diagnosis.is_degenerate or describe_removed(result) is not None

    def of_rank_one(self, data: Data) -> CPResult | None:
        """A quiet fit, unless more columns than one are known."""
        groups = self.settings.constraints.modes.values()
        if any(group.pinned is not None and len(group.pinned) > 1 for group in groups):
            return None
        settings = replace(self.settings, progress=False, callback=None, n_starts=2, ridge=0.0)
        method = cp_method().for_settings(settings, len(data.shape))
        request = self._request._replace(method=method, rank=1, settings=settings)
        result, _ = fit_request(request, data)
        return result

    def refitted(self, data: Data, model: CPResult, mode: int, counts: Array) -> list[CPResult]:
        """Rough refits with weights of 0 or 1 on the slices. Empty if a constraint ties them."""
        if not all(isinstance(x, _UNTIED) for x in (model.constraints or {}).get(mode, ())):
            return []
        changes: dict[str, Any] = {"ridge": model.ridge or 0.0, "loss": model.loss, "n_starts": 1}
        settings = replace(self.settings, init=tuple(model), **changes | _ROUGH)
        request = self._request._replace(rank=model.rank, settings=settings)
        return list(refits(request, data, mode, counts.astype(float)))

    def each(self, data: Data) -> Iterator[tuple[CPResult, bool]]:
        """Each fit, and whether it is degenerate. The caller holds `serial_blas`."""
        with Progress(self.settings.progress, self._function, len(self._ranks)) as progress:
            for result, diagnosis in self._outcomes(data):
                prefix = f"at rank {result.rank}, "
                if removed := describe_removed(result):
                    warn(prefix + removed, DegeneracyWarning)
                warn_of_holes(data, result, diagnosis, self.settings, prefix)
                yield result, diagnosis.is_degenerate
                progress.advance(f"rank {result.rank}: error {result.rel_error:.4g}")


class Refits:
    """Refits of one model with weights on the slices of a mode. See `refits.py`."""

    def __init__(
        self,
        function: str,
        Y: Any,
        model: CPModel,
        mode: int,
        options: Mapping[str, Any],
        has_repeats: bool,
    ) -> None:
        """Checks the options. No entry is read yet."""
        check_names(function, options)
        if unusable := [name for name in ("init", "n_starts", "callback") if name in options]:
            raise ValueError(f"{function} starts each refit from fit, and takes no {unusable[0]}")
        given = {"tol": None, **_options_of(model, "nonneg" in options), **options}
        request = check_request(cp_method(), Y, model.rank, given, refitted=model)
        self._request, self._mode, self._model = request, mode, model
        self.settings = settings = request.settings
        if settings.ridge == "auto":
            raise ValueError(
                f"{function} needs one ridge for all refits: fit with ridge='auto' first"
            )
        if not settings.max_iter or mode in settings.fixed:
            raise ValueError(
                f"{function} needs max_iter above 0, and mode {mode} not in fixed_modes"
            )
        # These do not depend on the order of the slices, and the last not on leaving one out.
        allowed = (NonNegative, Orthogonal) if has_repeats else _UNTIED
        for item in getattr(settings.constraints.modes.get(mode), "items", ()):
            if not isinstance(item, allowed):
                raise ValueError(
                    f"mode {mode} cannot be resampled under {item!r}, which ties its slices"
                )
            # Only the plain squared loss counts a slice in the constraint as often as it is drawn.
            if has_repeats and item == Orthogonal() and "normal_equations" not in settings.offers:
                raise ValueError(
                    f"the bootstrap cannot keep Orthogonal() on the resampled mode {mode} under "
                    f"{settings.describe_loss()}: use method='jackknife'"
                )

    def read(self) -> Data:
        """The caller holds `serial_blas`, here and below."""
        if not (data := self._request.source.read()).norm:
            raise ValueError("Y has nothing to resample: every observed entry is zero")
        return data

    def each(self, data: Data, counts: Array) -> Iterator[CPResult]:
        loss = self.settings.loss.estimated(data, balanced_rows(*self._model, data.dtype))
        quiet = replace(self.settings, progress=False, loss=loss)
        return refits(
            self._request._replace(settings=quiet), data, self._mode, counts.astype(float)
        )


def _options_of(model: CPModel, without_bounds: bool) -> dict[str, Any]:
    """The problem that a fit has recorded."""
    if not isinstance(model, CPResult):
        return {}
    constraints = {
        mode: [item for item in items if not (without_bounds and item == NonNegative())]
        for mode, items in (model.constraints or {}).items()
    }
    return {"loss": model.loss, "ridge": model.ridge or 0.0, "constraints": constraints}
