"""The loop over ranks for PARAFAC2 and coupled models, whose fits of different ranks share nothing.

`cp` has its own scan, in `cp_samples.py`, which reuses one pass over the data for all ranks.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Generator, Mapping, Sequence
from typing import Any

from .._methods.many_fits import Progress
from .._utils.warnings import no_warnings
from .interfaces import RankScan, ScannedFit

# A fit that leaves less than this share of the sum of squares counts as exact.
EXACT_MISFIT = 1e-10


class IndependentScan(RankScan):
    """A `RankScan` that calls the solver afresh for each rank, with the user's `options`."""

    def __init__(self, ranks: Sequence[int], options: Mapping[str, Any]) -> None:
        self._ranks = ranks
        self._options = dict(options)

    @abstractmethod
    def _solve(self, rank: int, options: dict[str, Any]) -> tuple[Any, bool]:
        """The fit of all samples at this rank, and whether it is degenerate."""

    def _core_consistency(self, fit: Any) -> float:
        """The core consistency of a fit, or NaN if it has none."""
        return math.nan

    def fit_rank_one(self) -> Any:
        fit, _ = self._solve_quietly(1)
        return fit

    def fits(self) -> Generator[ScannedFit]:
        with Progress(self._options.get("progress"), "select_rank", len(self._ranks)) as progress:
            for rank in self._ranks:
                fit, is_degenerate = self._solve_quietly(rank)
                yield ScannedFit(fit, is_degenerate, self._core_consistency(fit))
                progress.advance(f"rank {rank}: error {fit.rel_error:.4g}")

    def _solve_quietly(self, rank: int) -> tuple[Any, bool]:
        """`_solve` with no warnings, which the report replaces, and no progress bar of its own."""
        with no_warnings():
            return self._solve(rank, self._options | {"progress": False})


def refuse_model_as_init(function: str, options: Mapping[str, Any]) -> None:
    """Raise an error in the name of `function` unless `init` names a kind of start."""
    if not isinstance(options.get("init", "auto"), str):
        raise ValueError(f"{function} makes several independent fits, so init cannot be a model")
