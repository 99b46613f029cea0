"""The abstract classes through which the analyses use a CP, PARAFAC2 or coupled model.

- `ModelView` wraps one given model, for diagnostics, comparisons and plots.
- `Resampler` refits a given model for the bootstrap and the jack-knife.
- `Samples` fits subsets of the samples, for split halves and the search for outliers.
- `RankScan` fits all samples at each of several ranks.

`kinds.py` chooses the implementation. The samples are the indices of one mode, and a sample's
scores are its row of that mode's factor.
"""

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
    """One fitted or given model, in a form that is the same for all kinds of model.

    `Y`, `mask` and `entry_weights` come to the methods unchecked, as the user gave them.
    """

    # The kind of model, as messages call it.
    name: ClassVar[str]
    # The modes that have no single factor, since each sample has its own loadings there.
    varying_modes: ClassVar[Modes] = ()

    # The model itself, in its own class.
    model: Any
    # The model's weights, factors and labels in a `CPModel`, with length 1 in the varying modes.
    # Only for a CP model does it also represent the fitted data.
    loadings: CPModel
    # For a coupled model, the mode of `loadings` whose factor is the blocks × R weights.
    mode_of_weights: int | None = None

    @property
    def shape(self) -> Shape:
        """The size of each mode, which for a varying mode is the largest."""
        return self.loadings.shape

    @property
    def has_unique_components(self) -> bool:
        """False for the model of a matrix, whose factors can be rotated at no cost in fit."""
        return sum(size > 1 for size in self.shape) > 2

    @property
    @abstractmethod
    def remedies(self) -> Remedies:
        """What the user can still try, if this model is a fit whose components have no meaning."""

    def modes_besides(self, skipped: int | None) -> Modes:
        """The modes that have a single factor of loadings, other than the `skipped` one."""
        modes = range(len(self.loadings.shape))
        left_out = {skipped, self.mode_of_weights, *self.varying_modes}
        return tuple(mode for mode in modes if mode not in left_out)

    def check_comparable(self, other: ModelView) -> None:
        """Raise an error unless the components of the two models can be compared."""
        if self.name != other.name:
            raise TypeError(f"a and b must be of one kind, got {self.name} and {other.name} models")

    def congruences(self, other: ModelView, modes: Modes, cosines: Array) -> Array:
        """The Ra × Rb congruences, from 0 to 1, of this model's components with the other's.

        `cosines` are those between the columns of the two models, compared `modes` × Ra × Rb.
        Tucker's congruence of two rank-one tensors is the product of their cosines, taken absolute.
        """
        return np.minimum(np.abs(cosines).prod(axis=0), 1)

    def check_mode(self, mode: Mode, dims: tuple[str, ...] | None = None) -> int:
        """The number of the user's `mode`, which must not be a varying one.

        `dims` are the names of the data's modes, which are used if the model has none.
        """
        number = check_mode("mode", mode, len(self.loadings.shape), self.loadings.dims or dims)
        if number in self.varying_modes:
            raise ValueError(
                f"in {self.name} each sample has its own loadings in mode {mode!r}, so mode must "
                f"be one of {self.modes_besides(None)}"
            )
        return number

    @abstractmethod
    def residuals(self, Y: Any, mode: Mode, mask: Any, entry_weights: Any) -> Array:
        """The residual sum of squares, or the deviance, of each slice. See `slice_residuals`."""

    @abstractmethod
    def explained_variance(self, Y: Any, mask: Any, entry_weights: Any) -> float:
        """The share of the sum of squares of `Y` that is explained. See `explained_variance`."""

    @abstractmethod
    def core_consistency(self, Y: Any, mask: Any) -> float:
        """The core consistency on `Y`, in percent. See `core_consistency`."""

    @abstractmethod
    def as_aligned(self, aligned: CPModel, order: Array, phases: Array) -> Any:
        """This model in its own class, with the signs and the order of components of `aligned`.

        `aligned` is `loadings` with each column multiplied by its entry of `phases`, modes × R, and
        then with the components put in `order`.
        """

    @abstractmethod
    def resampler(self, Y: Any, mode: Mode, options: Any, has_repeats: bool) -> Resampler:
        """Check the options for refits of this model, without reading the data yet.

        `has_repeats` says whether a sample can be drawn more than once, as in the bootstrap.
        """


class Resampler(ABC):
    """Refits of one model, in which each sample counts some number of times."""

    # The mode of the samples, and then the checked values of the user's options.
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
        """Yield a refit, in the form of `ModelView.loadings`, for each row of `counts`.

        `counts` is resamples × samples. The caller has called `read`, and holds `serial_blas`.
        """


class Projection(NamedTuple):
    """All samples under a model that was fitted to some of them."""

    # Samples × R, with the weights of the components absorbed.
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

        An error gets a note with `name`, such as "one half". A warning refers to a sample by its
        label or index in the whole data. With `is_repeat`, these samples have been fitted before,
        and warnings about the data of single samples are not given again.
        """

    @abstractmethod
    def read(self) -> tuple[Array, Array]:
        """Read the data, and return each sample's sum of squares and number of observed entries."""

    @abstractmethod
    def sort_keys(self) -> Array:
        """A key for each sample, which gives an order that depends on the samples' values alone.

        The order in which the samples were given, and their unit, then cannot change a fit. Call
        `read` first.
        """

    @abstractmethod
    def project(self, fit: Any) -> Projection:
        """Fit every sample's scores, with the other factors of `fit` fixed. Call `read` first."""


class ScannedFit(NamedTuple):
    """The fit of all samples at one rank."""

    fit: Any
    is_degenerate: bool
    # NaN if this kind of model, or this loss, has none.
    core_consistency: float
    # Whether a component lies in a region that was measured in no sample.
    has_unmeasured_component: bool = False


class Misfits(NamedTuple):
    """The lack of fit of some fits of rising rank: squared relative errors, or deviances."""

    values: list[float]
    # For each fit, about the most that a further component would gain if only noise were left.
    noise_gains: list[float]
    # The misfit of the null model, which has no components.
    null: float
    # The misfit below which a fit counts as exact.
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
        """A fit of rank 1 without warnings, as the baseline of a scan that starts at a higher rank.

        It is None if `Known` prescribes several components.
        """

    @abstractmethod
    def fits(self) -> Generator[ScannedFit]:
        """The fit of each rank in turn. A progress bar advances when the next is asked for."""

    @abstractmethod
    def misfits(self, fits: Sequence[Any]) -> Misfits:
        """The misfits of the fits so far. It is called again after each new fit."""


def refuse_ranks_of_zero_data(norm: float) -> None:
    """Refuse to compare ranks on data of norm zero, which every rank fits exactly."""
    if not norm:
        raise ValueError("Y has no rank to select: every observed entry is zero")


def check_squares_in_range(norm: float) -> None:
    """Refuse data whose squared residuals would overflow or underflow in double precision."""
    if not 1e-140 < norm < 1e140:
        raise ValueError(
            f"the squared residuals of data with a norm of {norm:.0e} are out of the range of "
            "floats: multiply Y by a constant"
        )
