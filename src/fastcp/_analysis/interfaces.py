"""What the diagnostics ask of a kind of model. `kinds.py` lists the kinds that answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._inputs.labels import Labels
from .._model.model import CPModel
from .._model.result import CPResult
from .._utils.types import Array, Mode, Modes
from .._utils.validate import check_mode


class ModelView(ABC):
    """One model, as the diagnostics see it. `Y` and its companions are as the user gave them."""

    name: ClassVar[str]
    # The modes that have no single factor, since each sample has its own loadings there.
    varying_modes: ClassVar[Modes] = ()

    # The model itself, and its factors as a CP model with length 1 in the varying modes.
    model: Any
    loadings: CPModel

    def modes_besides(self, skipped: int | None) -> Modes:
        """The modes in which this model can be compared with another."""
        modes = range(len(self.loadings.shape))
        return tuple(mode for mode in modes if mode != skipped and mode not in self.varying_modes)

    def check_mode(self, mode: Mode, dims: tuple[str, ...] | None = None) -> int:
        """The number of a mode that has one factor. `dims` serve if the model has none."""
        number = check_mode("mode", mode, len(self.loadings.shape), self.loadings.dims or dims)
        if number in self.varying_modes:
            raise ValueError(
                f"in {self.name} each sample has its own loadings in mode {mode!r}, so mode must "
                f"be one of {self.modes_besides(None)}"
            )
        return number

    @abstractmethod
    def residuals(self, Y: Any, mode: Mode, mask: Any, entry_weights: Any) -> Array:
        """See `slice_residuals`."""

    @abstractmethod
    def explained_variance(self, Y: Any, mask: Any, entry_weights: Any) -> float:
        """See `explained_variance`."""

    @abstractmethod
    def core_consistency(self, Y: Any, mask: Any) -> float:
        """See `core_consistency`."""

    @abstractmethod
    def as_aligned(self, aligned: CPModel, order: Array, phases: Array) -> Any:
        """The model for `aligned`: its loadings times `phases`, modes × R, and then in `order`."""

    @abstractmethod
    def resampler(self, Y: Any, mode: Mode, options: Any, has_repeats: bool) -> Resampler:
        """Check the options for refits of this model. No entry is read yet."""


class Resampler(ABC):
    """Refits of one model, in which each sample counts some number of times."""

    mode: int
    rng: np.random.Generator
    tol: float
    progress: bool | None
    fixed_modes: Collection[int] = ()

    @abstractmethod
    def read(self) -> Array:
        """Read the data, and return the indices of the samples in which anything is observed."""

    @abstractmethod
    def refits(self, counts: Array) -> Iterator[CPResult]:
        """The loadings of a refit for each row of `counts`. The caller holds `serial_blas`."""


class Projection(NamedTuple):
    """All samples under a model that was fitted to some of them."""

    scores: Array
    # For each sample, the sum of its squared residuals, or its deviance.
    residuals: Array


class Samples(ABC):
    """Data with a kind of model, a rank and options, of which any subset can be fitted."""

    mode: int
    labels: Labels

    @abstractmethod
    def read(self) -> tuple[Array, Array]:
        """Read the data, and return each sample's sum of squares and number of observed entries."""

    @abstractmethod
    def fit(self, indices: Array, name: str, **changes: Any) -> Any:
        """Fit some samples, which errors call by this `name`, with `changes` to the options."""

    @abstractmethod
    def project(self, fit: Any) -> Projection:
        """Score every sample with the other loadings of a fit held."""


def check_squares_in_range(norm: float) -> None:
    if not 1e-140 < norm < 1e140:
        raise ValueError(
            f"the squared residuals of data with a norm of {norm:.0e} are out of the range of "
            "floats: multiply Y by a constant"
        )
