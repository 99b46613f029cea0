"""Coupled fits of some of the samples, and at several ranks."""

from __future__ import annotations

import inspect
import math
from collections.abc import Generator, Sequence
from typing import Any, NoReturn

import numpy as np

from .._coupled.blocks import Blocks, check_blocks
from .._coupled.layout import Layout
from .._coupled.result import CoupledResult
from .._coupled.solver import cp_coupled, fit_blocks
from .._coupled.symmetry import warn_of_asymmetry
from .._coupled.warnings import warn_of_empty_slices
from .._coupled.weighting import check_block_weights, read_blocks
from .._holes.support import noise_gain, noise_variance
from .._methods.many_fits import Progress
from .._utils.types import Array, Mode
from .._utils.validate import check_integer, check_mode
from .._utils.warnings import no_warnings
from .interfaces import Misfits, Projection, RankScan, Samples, ScannedFit

# A fit that leaves less than this share of the sum of squares counts as exact.
_EXACT = 1e-10


class CoupledSamples(Samples):
    """The samples are the indices of one name, in all blocks that have it."""

    def __init__(self, function: str, Y: Any, rank: int, mode: Mode, options: Any) -> None:
        if function == "find_outliers":
            _refuse_outliers()
        check_integer("rank", rank, 1)
        blocks, self._options = _check_call(function, Y, options)
        self.mode = check_mode("mode", mode, len(blocks.shape), blocks.names)
        if len(blocks.shape) == 1:
            raise ValueError(
                f"{function} compares the halves in their other modes, but the blocks have only "
                f"the mode {blocks.names[0]!r}"
            )
        self.labels = blocks.labels
        self.n_samples = blocks.shape[self.mode]
        if blocks.labels.coordinates[self.mode] is None:
            # With their indices as labels, the warnings of a part name the samples as among all.
            numbered = blocks.labels.with_coordinates(self.mode, np.arange(self.n_samples))
            blocks = blocks._replace(labels=numbered)
        self._blocks = blocks

    def fit(
        self, indices: Array, rank: int, name: str, is_repeat: bool = False, **changes: Any
    ) -> CoupledResult:
        try:
            part = self._blocks.taken(self.mode, indices)
            fit, _ = fit_blocks(part, rank, **self._options | changes)
        except ValueError as error:
            error.add_note(f"This arose in the fit of {name}.")
            raise
        return fit

    def read(self) -> tuple[Array, Array]:
        _refuse_outliers()

    def sort_keys(self) -> Array:
        _refuse_outliers()

    def project(self, fit: CoupledResult) -> Projection:
        _refuse_outliers()


class CoupledScan(RankScan):
    def __init__(self, Y: Any, ranks: Sequence[int], mode: Mode, options: Any) -> None:
        self._blocks, self._options = _check_call("select_rank", Y, options)
        self._ranks = ranks
        self._mode = check_mode("mode", mode, len(self._blocks.shape), self._blocks.names)
        self.samples = None
        if len(self._blocks.shape) > 1:
            self.samples = CoupledSamples("select_rank", self._blocks, ranks[-1], mode, options)

    def read(self) -> Array:
        blocks = self._blocks
        keys = [part.key for part in blocks.parts]
        weights = check_block_weights(self._options.get("block_weights", "equal"), keys)
        self._data = read_blocks(blocks, Layout([part.modes for part in blocks.parts]), weights)
        warn_of_asymmetry(blocks)
        warn_of_empty_slices(blocks, self._data)
        return np.flatnonzero(self._data.counts[self._mode])

    def fit_rank_one(self) -> CoupledResult:
        fit, _ = self._fit(1)
        return fit

    def fits(self) -> Generator[ScannedFit]:
        with Progress(self._options.get("progress"), "select_rank", len(self._ranks)) as progress:
            for rank in self._ranks:
                fit, is_degenerate = self._fit(rank)
                yield ScannedFit(fit, is_degenerate, math.nan)
                progress.advance(f"rank {rank}: error {fit.rel_error:.4g}")

    def _fit(self, rank: int) -> tuple[CoupledResult, bool]:
        with no_warnings():
            return fit_blocks(self._blocks, rank, **self._options | {"progress": False})

    def misfits(self, fits: Sequence[CoupledResult]) -> Misfits:
        values = [fit.rel_error**2 for fit in fits]
        return Misfits(values, list(map(self._noise_gain, fits)), 1.0, _EXACT)

    def _noise_gain(self, fit: CoupledResult) -> float:
        """A further component can gain no more than one of its own would in each block."""
        total = 0.0
        for block, error in zip(self._data.blocks, fit._errors, strict=True):
            variance = noise_variance(block.data, fit.rank, error * block.norm)
            total += variance * noise_gain(block.data.shape)
        return total


def _check_call(function: str, Y: Any, options: Any) -> tuple[Blocks, dict[str, Any]]:
    """The blocks, and the options for `fit_blocks`."""
    names = list(inspect.signature(cp_coupled).parameters)[2:]
    if unknown := [name for name in options if name not in names]:
        raise TypeError(f"cp_coupled has no option {unknown[0]!r}: it takes {', '.join(names)}")
    if not isinstance(options.get("init", "auto"), str):
        raise ValueError(f"{function} makes several independent fits, so init cannot be a model")
    others = dict(options)
    return check_blocks(Y, others.pop("modes", None)), others


def _refuse_outliers() -> NoReturn:
    raise ValueError("find_outliers takes no coupled model: give it one block at a time")
