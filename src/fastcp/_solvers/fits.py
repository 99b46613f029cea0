"""The one door through which `_analysis` reaches the solvers: several fits of `cp`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._gradients.data import Data
from .._gradients.gaps import warn_of_gaps
from .._gradients.opening import open_data
from .._model.labels import labels_of
from .._model.result import CPResult
from .auto.cp import DEFAULTS_OF_CP, cp
from .auto.route import cp_method
from .driver.entry import check_workspace, fit
from .driver.options import Options
from .driver.progress import Progress
from .driver.settings import check_names, check_options
from .driver.warnings import warn_of_holes, warn_of_removed

__all__ = ["FitsByRank", "Options", "check_for_many_fits", "cp"]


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

    def each(self, data: Data) -> Iterator[tuple[CPResult, bool]]:
        """Each fit, and whether it is degenerate. The caller holds `serial_blas`."""
        check_workspace(self._method, data.shape, self._ranks[-1], self.settings, data.masked)
        warn_of_gaps(data, range(len(data.shape)))
        quiet = replace(self.settings, progress=False)
        with Progress(self.settings.progress, self._function, len(self._ranks)) as progress:
            for rank in self._ranks:
                result, _, runaways, trouble = fit(self._method, data, rank, quiet, self._labels)
                warn_of_removed(result, f"at rank {rank}, ")
                warn_of_holes(data, result, runaways, quiet, f"at rank {rank}, ")
                yield result, bool(runaways) or trouble is not None
                progress.advance(f"rank {rank}: error {result.rel_error:.4g}")
