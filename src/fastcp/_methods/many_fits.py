"""Repeated fits of `cp` to one tensor. `_analysis` reaches the solvers only through this module.

The constructors check the options, and read no entry. The methods that read or fit must be called
while `serial_blas` is held. `function` is always the name of the public caller, for messages.
"""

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

# The starts of each fit in a cross-validation. Those of least squares are much cheaper.
_LEAST_SQUARES_STARTS_PER_FOLD = 8
_OTHER_STARTS_PER_FOLD = 4
# The constraints that keep their meaning when slices of their mode are repeated, and when slices
# are left out. A repeat is run as a weight on the slice's loss, which `L1` would not count. The
# other constraints depend on the position of each slice.
_ALLOW_REPEATS = (NonNegative, Orthogonal)
_ALLOW_OMISSIONS = (NonNegative, Orthogonal, L1)


def check_for_many_fits(function: str, options: Mapping[str, Any]) -> None:
    """Refuse unknown options, and a model as `init`, which cannot start independent fits."""
    check_names(function, options)
    if not isinstance(options.get("init", "auto"), str):
        raise ValueError(
            f"{function} makes several independent fits, so init must be 'auto', 'svd', 'gevd' "
            "or 'random', not a model, and no mode can be fixed"
        )


class FitsByRank:
    """Fits at each of the ascending `ranks`.

    They share the first pass over `Y`, which finds its norm and its missing entries, and the
    leading singular subspaces of its modes.
    """

    def __init__(
        self, function: str, Y: Any, ranks: Sequence[int], options: Mapping[str, Any]
    ) -> None:
        self._function = function
        self._ranks = ranks
        request = check_request(cp_method(), Y, ranks[-1], {**DEFAULTS_OF_CP, **options})
        self._request = request
        self.source = request.source
        self.settings = request.settings
        self.read = request.read
        self.dims = request.labels["dims"]
        self.is_least_squares = "normal_equations" in self.settings.offers
        # The request was checked at the highest rank. The constraint `Known`, which prescribes some
        # components, also limits the lowest.
        for mode, group in self.settings.constraints.modes.items():
            for item in group.items:
                item.check(mode, self.source.shape[mode], ranks[0])

    def _outcomes(self, data: Data, **changes: Any) -> Iterator[tuple[CPResult, Diagnosis]]:
        """The result and the diagnosis at each rank, with some settings changed."""
        settings = replace(self.settings, progress=False, **changes)
        method = cp_method(self._ranks[-1]).for_settings(settings, len(data.shape))
        for rank in self._ranks:
            request = self._request._replace(method=method, rank=rank, settings=settings)
            yield fit_request(request, data)

    def quietly(self, data: Data, seed: int) -> Iterator[tuple[CPResult, bool]]:
        """Fit the training part of a fold at each rank, from starts of its own, without warnings.

        Yields each result, and whether it is degenerate or has lost a component.
        """
        default_starts = _OTHER_STARTS_PER_FOLD
        if self.is_least_squares:
            default_starts = _LEAST_SQUARES_STARTS_PER_FOLD
        n_starts = self.settings.n_starts or default_starts
        outcomes = self._outcomes(data, rng=np.random.default_rng(seed), n_starts=n_starts)
        for result, diagnosis in outcomes:
            yield result, diagnosis.is_degenerate or describe_removed(result) is not None

    def of_rank_one(self, data: Data) -> CPResult | None:
        """A fit of rank 1 without warnings, or None if `Known` prescribes several components."""
        groups = self.settings.constraints.modes.values()
        if any(group.pinned is not None and len(group.pinned) > 1 for group in groups):
            return None
        settings = replace(self.settings, progress=False, callback=None, n_starts=2, ridge=0.0)
        method = cp_method().for_settings(settings, len(data.shape))
        request = self._request._replace(method=method, rank=1, settings=settings)
        result, _ = fit_request(request, data)
        return result

    def each(self, data: Data) -> Iterator[tuple[CPResult, Diagnosis]]:
        """Fit at each rank, with warnings. Yields each result with its diagnosis."""
        with Progress(self.settings.progress, self._function, len(self._ranks)) as progress:
            for result, diagnosis in self._outcomes(data):
                occasion = f"at rank {result.rank}"
                if removed := describe_removed(result):
                    warn(removed, DegeneracyWarning, topic=describe_removed, occasion=occasion)
                warn_of_holes(data, result, diagnosis, self.settings, occasion)
                yield result, diagnosis
                progress.advance(f"rank {result.rank}: error {result.rel_error:.4g}")


class Refits:
    """Refits of one model to resamples of the slices of a mode. `_fit/refits.py` runs them.

    `has_repeats` says whether a resample may hold a slice more than once, as in the bootstrap.
    """

    def __init__(
        self,
        function: str,
        Y: Any,
        model: CPModel,
        mode: int,
        options: Mapping[str, Any],
        has_repeats: bool,
    ) -> None:
        check_names(function, options)
        for name in ("init", "n_starts", "callback"):
            if name in options:
                raise ValueError(f"{function} starts each refit from fit, and takes no {name}")
        recorded = _recorded_options(model, without_bounds="nonneg" in options)
        given = {"tol": None, **recorded, **options}
        self._request = check_request(cp_method(), Y, model.rank, given, refitted=model)
        self._mode = mode
        self._model = model
        settings = self._request.settings
        self.settings = settings
        if settings.ridge == "auto":
            raise ValueError(
                f"{function} needs one ridge for all refits: fit with ridge='auto' first"
            )
        if not settings.max_iter or mode in settings.fixed:
            raise ValueError(
                f"{function} needs max_iter above 0, and mode {mode} not in fixed_modes"
            )
        allowed = _ALLOW_REPEATS if has_repeats else _ALLOW_OMISSIONS
        group = settings.constraints.modes.get(mode)
        for item in group.items if group else ():
            if not isinstance(item, allowed):
                raise ValueError(
                    f"mode {mode} cannot be resampled under {item!r}, which ties its slices"
                )
            # Orthogonality must count a slice as often as it is drawn, which only the refits of
            # unweighted least squares can do.
            if has_repeats and item == Orthogonal() and "normal_equations" not in settings.offers:
                raise ValueError(
                    f"the bootstrap cannot keep Orthogonal() on the resampled mode {mode} under "
                    f"{settings.describe_loss()}: use method='jackknife'"
                )

    def read(self) -> Data:
        """Read the data. Raises ValueError if they are all zero."""
        data = self._request.source.read()
        if not data.norm:
            raise ValueError("Y has nothing to resample: every observed entry is zero")
        return data

    def each(self, data: Data, counts: Array) -> Iterator[CPResult]:
        """One refit for each row of `counts`, which says how often each slice is drawn."""
        # A parameter that the user left open, such as Huber's δ, is estimated once for all refits.
        loss = self.settings.loss.estimated(data, balanced_rows(*self._model, data.dtype))
        settings = replace(self.settings, progress=False, loss=loss)
        request = self._request._replace(settings=settings)
        return refits(request, data, self._mode, counts.astype(float))


def _recorded_options(model: CPModel, without_bounds: bool) -> dict[str, Any]:
    """The loss, the ridge and the constraints of a fit, as options. A plain model has none.

    `without_bounds` leaves out `NonNegative`, for a caller whose own `nonneg` replaces it.
    """
    if not isinstance(model, CPResult):
        return {}
    constraints = {
        mode: [item for item in items if not (without_bounds and item == NonNegative())]
        for mode, items in (model.constraints or {}).items()
    }
    return {"loss": model.loss, "ridge": model.ridge or 0.0, "constraints": constraints}
