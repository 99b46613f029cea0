"""Coupled fits of some of the samples, and at several ranks."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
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
from .._utils.types import Array, Mode
from .._utils.validate import check_integer, check_mode
from .independent_scan import EXACT_MISFIT, IndependentScan, refuse_model_as_init
from .interfaces import Misfits, Projection, Samples


class CoupledSamples(Samples):
    """The `Samples` of a coupled model: the indices of one named mode, in all blocks that have it.

    The methods that serve only `find_outliers` raise an error, since it takes no coupled model.
    """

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
            # Samples are labelled by their indices, so that a warning from the fit of a subset
            # gives a sample's index in the whole data.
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


class CoupledScan(IndependentScan):
    """The `RankScan` of `cp_coupled`. With only one named mode it has no `samples` to halve."""

    def __init__(self, Y: Any, ranks: Sequence[int], mode: Mode, options: Any) -> None:
        self._blocks, solver_options = _check_call("select_rank", Y, options)
        super().__init__(ranks, solver_options)
        self._mode = check_mode("mode", mode, len(self._blocks.shape), self._blocks.names)
        self.samples = None
        if len(self._blocks.shape) > 1:
            self.samples = CoupledSamples("select_rank", self._blocks, ranks[-1], mode, options)

    def read(self) -> Array:
        blocks = self._blocks
        keys = [part.key for part in blocks.parts]
        weights = check_block_weights(self._options.get("block_weights", "equal"), keys)
        layout = Layout([part.modes for part in blocks.parts])
        self._data = read_blocks(blocks, layout, weights)
        warn_of_asymmetry(blocks)
        warn_of_empty_slices(blocks, self._data)
        return np.flatnonzero(self._data.counts[self._mode])

    def _solve(self, rank: int, options: dict[str, Any]) -> tuple[CoupledResult, bool]:
        return fit_blocks(self._blocks, rank, **options)

    def misfits(self, fits: Sequence[CoupledResult]) -> Misfits:
        values = [fit.rel_error**2 for fit in fits]
        noise_gains = [self._noise_gain(fit) for fit in fits]
        return Misfits(values, noise_gains, null=1.0, exact=EXACT_MISFIT)

    def _noise_gain(self, fit: CoupledResult) -> float:
        """An upper bound on the fall in misfit that one more component would bring on pure noise.

        The bound is the sum of the gains that an uncoupled component would have in each block.
        """
        total = 0.0
        for block, error in zip(self._data.blocks, fit._errors, strict=True):
            variance = noise_variance(block.data, fit.rank, error * block.norm)
            total += variance * noise_gain(block.data.shape)
        return total


def _check_call(function: str, Y: Any, options: Any) -> tuple[Blocks, dict[str, Any]]:
    """Check a call of the public `function`, and return the blocks and the solver's options."""
    # The first two parameters of `cp_coupled` are the blocks and the rank.
    names = list(inspect.signature(cp_coupled).parameters)[2:]
    for name in options:
        if name not in names:
            raise TypeError(f"cp_coupled has no option {name!r}: it takes {', '.join(names)}")
    refuse_model_as_init(function, options)
    solver_options = dict(options)
    modes = solver_options.pop("modes", None)
    return check_blocks(Y, modes), solver_options


def _refuse_outliers() -> NoReturn:
    raise ValueError("find_outliers takes no coupled model: give it one block at a time")
