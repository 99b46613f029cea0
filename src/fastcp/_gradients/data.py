"""The protocols through which solvers reach the data, from the smallest to the largest.

`SolverData` is all that a step of least squares needs, so a compressed tensor can serve it.
`ScaledData` adds the units, and is all that the pipeline needs: PARAFAC2 serves that one.
`Data` is a tensor whose entries are at hand, which `dense_data.py` and `list_data.py` serve.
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
    """Γ and G of (2.14) for one mode after another, for S models side by side."""

    def at(self, mode: int, factors: Rows) -> tuple[Array, Array]:
        """Γ, S × R × R or with holes perhaps S × R × R × I, and G, S × R × I.

        Factors are S × R × I. They must be replaced, never changed in place: what is derived
        from a factor is kept for as long as it is the same object.
        """

    def scale_slices(self, mode: int, scales: Array) -> None:
        """From now on each model has the data with the slices of a mode times its row of scales."""


class SolverData(Protocol):
    """The least-squares problem min ‖Y − Ŷ‖² over the observed entries.

    Y is divided by its norm over those entries, whatever its own units. Factors go in, and results
    come out, as R × I matrices in double precision.
    """

    shape: Shape
    size: int
    # The cost of a pass, as the number of entries of a dense tensor that take as long.
    work: int
    dtype: np.dtype[Any]
    # The relative rounding error of a pass.
    precision: float
    # Whether `gradient` is cheaper when it need not be exact.
    has_quick_gradient: bool
    # Whether any entry is missing, and the share of the entries that are not.
    masked: bool
    observed_share: float
    # The shape, with 1 for the modes along which the holes are known to repeat.
    mask_shape: Shape
    # For each mode, the observed share of each slice. The list is empty for complete data.
    coverage: list[Array]

    def steps(self, rank: int) -> Steps:
        """The small algebra of a solver, on the kernel that serves these data."""

    def normal_equations(self, order: Modes, rank: int) -> NormalEquations:
        """The equations for sweeps that update the modes in this order."""

    def squared_error(self, rows: Rows, double: bool = False) -> float:
        """‖Y − Ŷ‖² without cancellation; with `double`, in double precision throughout."""

    def gradient(self, rows: Rows, exact: bool, double: bool) -> tuple[float, list[Array]]:
        """The squared error, and the gradient of half of it. `exact` avoids cancellation."""

    def in_double(self) -> Self:
        """The same data, with passes in double precision."""


class ScaledData(SolverData, Protocol):
    """`SolverData` that can convert results back to the user's units and precision."""

    # The norm of the observed entries, without any power of two that would take it out of range.
    norm: float
    # The type in which passes run, and in which results are returned.
    pass_dtype: np.dtype[Any]

    @property
    def log_norm(self) -> float:
        """The logarithm of the whole norm."""

    @property
    def unit(self) -> float:
        """The norm as one number, kept within the range of floats. 1 for data that are zero."""

    def in_units(self, values: Array) -> Array:
        """Values that are relative to the norm, in the units of Y."""


class EntryData(Protocol):
    """What any entrywise loss needs. Here alone the data and the model keep the user's units."""

    # The entries that a pass visits.
    n_listed: int
    # Whether entries have weights. Only the methods of this protocol apply them.
    weighted: bool
    slice_weights: SliceWeights | None

    def check_formula(self, formula: Formula, name: str) -> None:
        """Refuse, by this name, a formula that would have to visit too many unlisted entries."""

    def formula_products(
        self, formula: Formula, model: Rows, operands: Rows, modes: Modes
    ) -> FormulaSums:
        """The MTTKRPs of a formula's values, for some modes, and for a loss its sums."""

    def slice_excess(self, formula: Formula, model: Rows, mode: int) -> Array:
        """The excess of a loss in each slice along a mode."""

    def summarise(self, summary: Summary, model: Rows | None = None) -> Array:
        """Sums over the observed entries. Zeros may come as one, with their number as its weight
        and m = 0."""

    def find_fault(self, fault: Fault) -> tuple[Shape, float, float]:
        """The index, the value and the weight of an entry that has this fault. One must."""

    def with_slice_weights(self, mode: int, weights: Array) -> Data:
        """The same data, with the weight of each entry times that of its slice."""

    def transformed(self, function: Callable[[Array], Array]) -> Data:
        """A function of the observed entries as data of their own, without weights."""


class Data(ScaledData, EntryData, Protocol):
    """A dense or sparse tensor. Starts, other losses and the analyses need its entries."""

    # The norm of the observed entries is `norm` · 2**`exponent`.
    exponent: int
    # With holes, for each mode: the number of observed entries in each slice, and the slices
    # that have none.
    counts: list[Array]
    empty: list[Array]
    # The share of the entries that a cross-validation has hidden, which is among the holes.
    held_out: float

    def products(self, rows: Rows) -> list[Array]:
        """The MTTKRP for every mode. Missing entries count as zero."""

    def model_products(self, model: Rows, rows: Rows) -> list[Array]:
        """The MTTKRP for every mode of a model's observed entries, in place of the data's."""

    def observed_grams(self, factors: Rows, modes: Modes) -> Iterator[Array]:
        """The Γ of the normal equations of each of `modes`, for stacked factors."""

    def slice_errors(self, rows: Rows, mode: int) -> Array:
        """`squared_error` for each slice along a mode."""

    def tucker_core(self, bases: Rows) -> Array:
        """The tensor times the conjugate of a matrix of orthonormal rows in every mode."""

    def residual_core(self, rows: Rows, bases: Rows) -> Array:
        """`tucker_core` of the model less the data, with zeros where they are missing."""

    def cores_but_one(self, bases: Rows) -> list[Array]:
        """For each mode, the unfolding of the tensor projected in all others: (Π widths) × I."""

    def in_folds(self, folds: Folds) -> Iterator[tuple[Part, Data, Data]]:
        """For each fold, the data without it and the data in it."""

    def with_some_hidden(self, rng: np.random.Generator) -> tuple[Data, Data] | None:
        """Most of the data and the rest, or None if they cannot be divided, or are a part."""

    def count_negative(self) -> int: ...


class Source(NamedTuple):
    """What is known of `Y` before any entry is read, and the way to read it."""

    shape: Shape
    is_complex: bool
    weighted: bool
    read: Callable[[], Data]
