"""The protocols through which solvers reach the data, from the smallest to the largest.

`SolverData` is all that a step of least squares needs, so a compressed tensor can implement it.
`ScaledData` adds the units, and is all that the pipeline needs, so PARAFAC2 implements that one.
`EntryData` is what other losses need. `Data` joins them all, for a tensor whose entries are at
hand, and is implemented in `dense_data.py` and `list_data.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._core.entrywise import Fault, FormulaSums, Summary
from .._kernels.formulas import Formula
from .._kernels.updates import Steps
from .._storage.selection import Folds, Part, SliceWeights
from .._utils.types import Array, Modes, Rows, Shape


class NormalEquations(Protocol):
    """The normal equations Γ A = G of (2.14), for one mode after another and S models at once."""

    def at(self, mode: int, factors: Rows) -> tuple[Array, Array]:
        """The matrix Γ and the right-hand side G for the factor of `mode`.

        G is S × R × I. Γ is S × R × R, or S × R × R × I if holes give each index its own.

        Factors are S × R × I. They must be replaced, never changed in place: what is derived
        from a factor is kept for as long as it is the same object.
        """

    def scale_slices(self, mode: int, scales: Array) -> None:
        """From now on, model s is fitted to the data with slice i of `mode` times scales[s, i]."""


class SolverData(Protocol):
    """The least-squares problem min ‖Y − Ŷ‖² over the observed entries.

    Y is divided by its norm over those entries, whatever its own units. Factors go in, and results
    come out, as R × I matrices in double precision.
    """

    shape: Shape
    size: int
    # The cost of a pass, as the number of entries of a dense tensor that take as long.
    work: int
    # The type of the factors: float64 or complex128.
    dtype: np.dtype[Any]
    # The relative rounding error of a pass.
    precision: float
    # Whether `gradient` is cheaper when it need not be exact.
    has_quick_gradient: bool
    # Whether any entry is missing, and the share of the entries that are observed.
    masked: bool
    observed_share: float
    # The shape, with 1 for the modes along which the holes are known to repeat.
    mask_shape: Shape
    # For each mode, the observed share of each slice. The list is empty for complete data.
    coverage: list[Array]

    def steps(self, rank: int) -> Steps:
        """The kernel's routines for a solver's small algebra, such as the update of a factor."""

    def normal_equations(self, order: Modes, rank: int) -> NormalEquations:
        """The equations for sweeps that update the modes in this order."""

    def squared_error(self, rows: Rows, double: bool = False) -> float:
        """‖Y − Ŷ‖² without cancellation; with `double`, in double precision throughout."""

    def gradient(self, rows: Rows, exact: bool, double: bool) -> tuple[float, list[Array]]:
        """‖Y − Ŷ‖², and the gradient of half of it for each factor.

        With `exact` the error is free of cancellation. `double` is as for `squared_error`.
        """

    def in_double(self) -> Self:
        """These data, with all passes in double precision."""


class ScaledData(SolverData, Protocol):
    """`SolverData` that can convert results back to the user's units and precision."""

    # The norm of the observed entries. For extremely large or small data a power of two has been
    # taken out of it, which `log_norm`, `unit` and `in_units` put back.
    norm: float
    # The type in which passes run, and in which results are returned.
    pass_dtype: np.dtype[Any]

    @property
    def log_norm(self) -> float:
        """The logarithm of the norm in the units of Y."""

    @property
    def unit(self) -> float:
        """The norm in the units of Y, clipped to the range of floats. 1 for data that are zero."""

    def in_units(self, values: Array) -> Array:
        """`values` times the norm, which converts them to the units of Y."""


class EntryData(Protocol):
    """The passes that an entrywise loss needs. See `_core/entrywise.py` for their terms.

    Unlike in the other protocols, the data and the model are in the user's units here.
    """

    # The number of entries that a pass visits: all of a dense tensor, or the listed ones.
    n_listed: int
    # Whether entries have weights. Only the methods of this protocol apply them.
    weighted: bool
    # The weights from `with_slice_weights`, if any.
    slice_weights: SliceWeights | None

    def check_formula(self, formula: Formula, name: str) -> None:
        """Raise a ValueError that cites `name` if the formula needs too many unlisted entries."""

    def formula_products(
        self, formula: Formula, model: Rows, operands: Rows, modes: Modes
    ) -> FormulaSums:
        """The MTTKRPs with `operands`, for `modes`, of weight · formula(y, m), and its sums."""

    def slice_excess(self, formula: Formula, model: Rows, mode: int) -> Array:
        """The weighted excess of a loss over its minimum, in each slice along a mode."""

    def summarise(self, summary: Summary, model: Rows | None = None) -> Array:
        """The sum of `summary` over the observed entries.

        A sparse tensor passes all its unlisted zeros as one entry, with their total weight and
        with m = 0.
        """

    def find_fault(self, fault: Fault) -> tuple[Shape, float, float]:
        """The index, the value and the weight of an entry that `fault` flags. One must exist."""

    def with_slice_weights(self, mode: int, weights: Array) -> Data:
        """These data, with the weight of each entry multiplied by that of its slice."""

    def transformed(self, function: Callable[[Array], Array]) -> Data:
        """New data that hold `function` of each observed entry, and have no weights."""


class Data(ScaledData, EntryData, Protocol):
    """A dense or sparse tensor. Starts, other losses and the analyses need its entries."""

    # The norm of the observed entries is `norm` · 2**`exponent`.
    exponent: int
    # With holes, for each mode: the number of observed entries in each slice, and the slices
    # that have none.
    counts: list[Array]
    empty: list[Array]
    # The share of the entries that have been hidden for validation, and now count as holes.
    held_out: float

    def products(self, rows: Rows) -> list[Array]:
        """The MTTKRP for every mode. Missing entries count as zero."""

    def model_products(self, model: Rows, rows: Rows) -> list[Array]:
        """The MTTKRPs with `rows` of the tensor of `model`, with zeros in the data's holes."""

    def observed_grams(self, factors: Rows, modes: Modes) -> Iterator[Array]:
        """The Γ of the normal equations of each of `modes`, for factors S × R × I."""

    def slice_errors(self, rows: Rows, mode: int) -> Array:
        """`squared_error` for each slice along a mode."""

    def tucker_core(self, bases: Rows) -> Array:
        """The tensor times the conjugate of a matrix of orthonormal rows in every mode."""

    def residual_core(self, rows: Rows, bases: Rows) -> Array:
        """`tucker_core` of the residual Ŷ − Y, which is zero in the holes."""

    def cores_but_one(self, bases: Rows) -> list[Array]:
        """For each mode, the unfolding of the tensor projected in all others: (Π widths) × I."""

    def in_folds(self, folds: Folds) -> Iterator[tuple[Part, Data, Data]]:
        """For each fold: the training `Part`, the training data, and the held-out data."""

    def holdout_split(self, rng: np.random.Generator) -> tuple[Data, Data] | None:
        """A random division into training data and a small held-out share.

        The result is None if the data cannot be divided, or are already such a part or a resample.
        """

    def count_negative(self) -> int:
        """How many observed entries are below zero."""


class Source(NamedTuple):
    """What is known of `Y` before it is surveyed, and the function that reads it into `Data`."""

    shape: Shape
    is_complex: bool
    weighted: bool
    read: Callable[[], Data]
