"""What the diagnostics ask of a kind of model. `kinds.py` lists the kinds that answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Generator, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._inputs.labels import Labels
from .._model.model import CPModel
from .._model.remedies import Remedies
from .._model.result import CPResult
from .._utils.types import Array, Mode, Modes, Shape
from .._utils.validate import check_mode


class ModelView(ABC):
    """One model, as the diagnostics see it. `Y` and its companions are as the user gave them."""

    name: ClassVar[str]
    # The modes that have no single factor, since each sample has its own loadings there.
    varying_modes: ClassVar[Modes] = ()

    # The model itself, and its factors as a CP model with length 1 in the varying modes.
    model: Any
    loadings: CPModel
    # The mode of the loadings that holds weights, if the model has more than one set of them.
    mode_of_weights: int | None = None

    @property
    def shape(self) -> Shape:
        """The size of each mode, which for a varying mode is the largest."""
        return self.loadings.shape

    @property
    def has_unique_components(self) -> bool:
        """False for the model of a matrix, whose components can be mixed at no cost."""
        return sum(size > 1 for size in self.shape) > 2

    @property
    @abstractmethod
    def remedies(self) -> Remedies:
        """What the user can still try, if this model is a fit whose components have no meaning."""

    def modes_besides(self, skipped: int | None) -> Modes:
        """The modes in which this model can be compared with another."""
        modes = range(len(self.loadings.shape))
        left_out = {skipped, self.mode_of_weights, *self.varying_modes}
        return tuple(mode for mode in modes if mode not in left_out)

    def check_comparable(self, other: ModelView) -> None:
        if self.name != other.name:
            raise TypeError(f"a and b must be of one kind, got {self.name} and {other.name} models")

    def congruences(self, other: ModelView, modes: Modes, cosines: Array) -> Array:
        """How alike all pairs of components are, from their cosines in these modes."""
        return np.minimum(np.abs(cosines).prod(axis=0), 1)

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
    """Data with a kind of model and its options, of which any subset can be fitted.

    `split_half` and `select_rank` use only the attributes and `fit`. The other methods serve
    `find_outliers`.
    """

    # The mode of the samples, and the labels of all modes, numbered as in `ModelView.loadings`.
    mode: int
    labels: Labels
    n_samples: int

    @abstractmethod
    def fit(
        self, indices: Array, rank: int, name: str, is_repeat: bool = False, **changes: Any
    ) -> Any:
        """Fit the samples at `indices`, in that order, with `changes` to the user's options.

        Errors call these samples by `name`. Warnings name a sample as among all, and in a repeat
        they leave out what an earlier fit has told of it.
        """

    @abstractmethod
    def read(self) -> tuple[Array, Array]:
        """Read the data, and return each sample's sum of squares and number of observed entries."""

    @abstractmethod
    def sort_keys(self) -> Array:
        """After `read`: numbers that sort the samples alike, whatever their order and unit were."""

    @abstractmethod
    def project(self, fit: Any) -> Projection:
        """After `read`: score every sample, with the other loadings of a fit held."""


class ScannedFit(NamedTuple):
    """The fit of all samples at one rank."""

    fit: Any
    is_degenerate: bool
    # NaN if this kind of model, or this loss, has none.
    core_consistency: float


class Misfits(NamedTuple):
    """How badly some fits of rising rank describe the data, all in one unit."""

    values: list[float]
    # For each fit, about the most that a further component would gain if only noise were left.
    noise_gains: list[float]
    # The misfit of no model, and that below which a fit counts as exact.
    null: float
    exact: float


class RankScan(ABC):
    """Fits of the same data at rising ranks. The caller holds `serial_blas` for all methods."""

    # None if the options forbid fitting some samples alone.
    samples: Samples | None

    @abstractmethod
    def read(self) -> Array:
        """Read the data, and return the indices of the samples in which anything is observed."""

    @abstractmethod
    def fit_rank_one(self) -> Any:
        """A fit without warnings, for a scan that starts higher. None if there can be none."""

    @abstractmethod
    def fits(self) -> Generator[ScannedFit]:
        """The fit of each rank in turn. A progress bar advances when the next is asked for."""

    @abstractmethod
    def misfits(self, fits: Sequence[Any]) -> Misfits:
        """The misfits of the fits so far. It is called again after each new fit."""


def check_squares_in_range(norm: float) -> None:
    if not 1e-140 < norm < 1e140:
        raise ValueError(
            f"the squared residuals of data with a norm of {norm:.0e} are out of the range of "
            "floats: multiply Y by a constant"
        )
