"""The one door through which `_analysis` reaches the solvers: several fits of `cp`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._gradients.gaps import warn_of_gaps
from .._gradients.opening import open_data
from .._model.labels import check_same_modes, labels_of
from .._model.model import CPModel
from .._model.result import CPResult
from .._utils.algebra import balanced_rows
from .._utils.types import Array
from .._utils.validate import format_shape, warn_of_other_coordinates
from ..constraints import L1, NonNegative, Orthogonal
from .auto.cp import DEFAULTS_OF_CP, cp
from .auto.route import cp_method
from .driver.entry import check_workspace, fit
from .driver.options import Options
from .driver.progress import Progress
from .driver.settings import check_names, check_options
from .driver.warnings import describe_removed, warn_of_holes, warn_of_removed
from .refits import refits

__all__ = ["FitsByRank", "Options", "Progress", "Refits", "check_for_many_fits", "cp"]

# By whether the loss is the plain squared one, whose starts are much the cheaper.
_STARTS_IN_FOLD = {True: 8, False: 4}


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
        self._function, self._ranks, self._labels = function, ranks, labels_of(Y)
        self.source = open_data(Y, options.get("mask"), options.get("entry_weights"))
        given = {**DEFAULTS_OF_CP, **options}
        self.settings = check_options(given, self.source, ranks[-1], self._labels.get("dims"))
        self._method = cp_method(ranks[-1]).for_settings(self.settings, len(self.source.shape))
        self.is_least_squares = "normal_equations" in self.settings.offers
        for mode, group in self.settings.constraints.modes.items():
            for item in group.items:
                item.check(mode, self.source.shape[mode], ranks[0])
        check_workspace(self._method, self.source.shape, ranks[-1], self.settings, masked=False)

    def read(self) -> Data:
        """The caller holds `serial_blas`."""
        data = self.source.read()
        check_workspace(self._method, data.shape, self._ranks[-1], self.settings, data.masked)
        warn_of_gaps(data, range(len(data.shape)))
        return data

    def quietly(self, data: Data, seed: int) -> Iterator[tuple[CPResult, bool]]:
        """`each` for a training part of the data, with its own starts and without warnings."""
        quiet = replace(self.settings, progress=False, rng=np.random.default_rng(seed))
        quiet = replace(quiet, n_starts=quiet.n_starts or _STARTS_IN_FOLD[self.is_least_squares])
        method = cp_method(self._ranks[-1]).for_settings(quiet, len(data.shape))
        for rank in self._ranks:
            result, _, runaways, trouble = fit(method, data, rank, quiet, self._labels)
            yield result, bool(runaways or trouble or describe_removed(result))

    def each(self, data: Data) -> Iterator[tuple[CPResult, bool]]:
        """Each fit, and whether it is degenerate. The caller holds `serial_blas`."""
        quiet = replace(self.settings, progress=False)
        with Progress(self.settings.progress, self._function, len(self._ranks)) as progress:
            for rank in self._ranks:
                result, _, runaways, trouble = fit(self._method, data, rank, quiet, self._labels)
                warn_of_removed(result, f"at rank {rank}, ")
                warn_of_holes(data, result, runaways, quiet, f"at rank {rank}, ")
                yield result, bool(runaways) or trouble is not None
                progress.advance(f"rank {rank}: error {result.rel_error:.4g}")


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
        self._mode, self._labels = (
            mode,
            labels_of(Y) or {"dims": model.dims, "coords": model.coords},
        )
        check_same_modes("Y and fit", self._labels["dims"], model.dims)
        self._source = open_data(Y, options.get("mask"), options.get("entry_weights"))
        if self._source.shape != model.shape:
            shapes = f"{format_shape(model.shape)}, got {format_shape(self._source.shape)}"
            raise ValueError(f"Y must have the shape of fit, {shapes}")
        warn_of_other_coordinates(model.coords, self._labels["coords"], "the model's")
        given = {**_options_of(model, "nonneg" in options), **options, "init": model}
        settings = check_options(given, self._source, model.rank, self._labels["dims"])
        if settings.ridge == "auto":
            raise ValueError(
                f"{function} needs one ridge for all refits: fit with ridge='auto' first"
            )
        if not settings.max_iter or mode in settings.fixed:
            raise ValueError(
                f"{function} needs max_iter above 0, and mode {mode} not in fixed_modes"
            )
        # These do not depend on the order of the slices, and the last not on leaving one out.
        allowed = (NonNegative, Orthogonal) if has_repeats else (NonNegative, Orthogonal, L1)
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
        self.settings, self._method = settings, cp_method().for_settings(settings, len(model.shape))
        check_workspace(self._method, model.shape, model.rank, settings, masked=False)
        self._model = model

    def read(self) -> Data:
        """The caller holds `serial_blas`, here and below."""
        if not (data := self._source.read()).norm:
            raise ValueError("Y has nothing to resample: every observed entry is zero")
        return data

    def each(self, data: Data, counts: Array) -> Iterator[CPResult]:
        loss = self.settings.loss.estimated(data, balanced_rows(*self._model, data.dtype))
        quiet = replace(self.settings, progress=False, loss=loss)
        return refits(self._method, data, quiet, self._mode, counts.astype(float), self._labels)


def _options_of(model: CPModel, without_bounds: bool) -> dict[str, Any]:
    """The problem that a fit has recorded."""
    if not isinstance(model, CPResult):
        return {}
    constraints = {
        mode: [item for item in items if not (without_bounds and item == NonNegative())]
        for mode, items in (model.constraints or {}).items()
    }
    return {"loss": model.loss, "ridge": model.ridge or 0.0, "constraints": constraints}
