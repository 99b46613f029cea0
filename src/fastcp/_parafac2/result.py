"""The result of `parafac2`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np

from .._inputs.align import Target
from .._inputs.export import as_index, factor_frame
from .._inputs.labels import frozen
from .._inputs.packages import required
from .._inputs.slices import adapt_slices
from .._model.archive import write_model
from .._model.model import CPModel
from .._model.presentation import (
    describe_modes,
    describe_outcome,
    keys_of,
    scaled_factors,
    summary_page,
)
from .._model.result import DETAILS, CPResult
from .._threads.blas_hold import serial_blas
from .._utils.printing import Page, Summary, in_words
from .._utils.sizes import check_memory
from .._utils.types import Array, Mode, Shape, SlicesLike
from .._utils.validate import check_choice, check_mode
from .._utils.warnings import one_warning_each
from .projection import projected
from .stack import polar

if TYPE_CHECKING:
    import pandas

# The attributes that a `Parafac2Result` takes from its CP model of A, H and C.
_DELEGATED = (*DETAILS, "explained_variance", "dims", "coords", "weights", "rank")


class Parafac2Result:
    """An immutable PARAFAC2 model, which unpacks as ``weights, (A, profiles, C)``.

    Slice k is ``(profiles[k] * A[k] * weights) @ C.T``. It has the attributes of a `CPResult` that
    describe the fit, such as `rel_error`, `converged` and `n_agreeing`, and `dims` and `coords`.

    Attributes
    ----------
    weights : ndarray
    factors : tuple
        A, the list of profiles, and C. Columns have length 1, except for the non-negative
        profiles of a slice or a component that is all zero.
    rank : int
    shape : tuple of int
        The number of slices, the most rows of any, and the number of columns.
    row_coords : list
        For each slice, the labels of its rows, or None.
    """

    __module__ = "fastcp"

    # The CP model (A, H, C) of the projected slices, with the record of the fit and the labels.
    _small: CPResult
    # For each slice: its profiles, and the labels of its rows or None.
    _profiles: tuple[Array, ...]
    _rows: tuple[Array | None, ...]

    def __init__(
        self, small: CPResult, profiles: Sequence[Array], rows: Sequence[Array | None]
    ) -> None:
        labels = tuple(None if row_labels is None else frozen(row_labels) for row_labels in rows)
        for slice_profiles in profiles:
            slice_profiles.flags.writeable = False
        vars(self).update(_small=small, _profiles=tuple(profiles), _rows=labels)

    def __getattr__(self, name: str) -> Any:
        if name not in _DELEGATED:
            raise AttributeError(f"a Parafac2Result has no attribute {name!r}")
        return getattr(self._small, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_DELEGATED})

    @property
    def factors(self) -> tuple[Array, list[Array], Array]:
        return self._small.factors[0], list(self._profiles), self._small.factors[2]

    @property
    def row_coords(self) -> list[Array | None]:
        return list(self._rows)

    @property
    def shape(self) -> Shape:
        n_slices, _, n_columns = self._small.shape
        return n_slices, max(map(len, self._profiles)), n_columns

    def to_slices(self) -> list[Array]:
        """Return the model of each slice, as a dense matrix."""
        A, profiles, C = self.factors
        check_memory("the dense slices", 8 * sum(map(len, profiles)) * len(C))
        return [
            (slice_profiles * slice_scores * self.weights) @ C.T
            for slice_profiles, slice_scores in zip(profiles, A, strict=True)
        ]

    @one_warning_each()
    @serial_blas
    def project(
        self, new_slices: SlicesLike, *, return_profiles: bool = False
    ) -> Array | tuple[Array, list[Array]]:
        """Fit the scores of new slices, with C and the cross-products of the profiles fixed.

        Parameters
        ----------
        new_slices : list of matrices, one matrix, or array_like
            With the model's columns, and any number of rows. NaN is missing.
        return_profiles : bool
            Also return the list of their profiles. These may be negative, even after `nonneg`.

        Returns
        -------
        ndarray
            One row for each slice. The weights are included, so the rows compare with
            ``A * weights``.
        """
        slices = adapt_slices("new_slices", new_slices, self._target())
        scores, profiles = projected(slices, self._small)
        return (scores, profiles) if return_profiles else scores

    def to_frames(
        self, *, weights_in: Mode = 0, scale: Literal["norm", "max"] = "norm"
    ) -> dict[Mode, pandas.DataFrame]:
        """Return a pandas table for each of the three modes, as `CPModel.to_frames` does.

        The second table has the profiles of all slices, indexed by the slice and the row.
        """
        weights_mode = check_mode("weights_in", weights_in, 3, self.dims)
        check_choice("scale", scale, ("norm", "max"))
        A, profiles, C = self.factors
        labels = self._small._labels

        # Each slice is scaled as a CP model of its own, with the weights in its one row of scores.
        score_rows = []
        profile_frames = []
        for k, row_labels in enumerate(self._rows):
            factors = [A[k][None], profiles[k], C]
            score_row, slice_profiles, loadings = scaled_factors(self.weights, factors, 0, scale)
            score_rows.append(score_row)
            index = as_index(labels.with_coordinates(1, row_labels), 1, len(slice_profiles))
            profile_frames.append(factor_frame(slice_profiles, index))

        weighted_scores = np.concatenate(score_rows)
        slice_index = as_index(labels, 0, len(A))
        concat = required("pandas", "a table").concat
        frames = [
            factor_frame(weighted_scores, slice_index),
            concat(profile_frames, keys=slice_index, names=list(labels.names[:2])),
            factor_frame(loadings, as_index(labels, 2, len(C))),
        ]
        if weights_mode != 0:
            # Take each component's weight out of the scores, and put it into the chosen mode.
            ones = np.ones((1, self.rank))
            unit_scores, (weights,) = scaled_factors(ones[0], [weighted_scores, ones], 1, scale)
            frames[0] = factor_frame(unit_scores, slice_index)
            frames[weights_mode] = frames[weights_mode] * weights
        return dict(zip(keys_of(labels), frames, strict=True))

    def to_tensorly(self) -> Any:
        """Return the model as a ``Parafac2Tensor`` in TensorLy's current back end."""
        tensorly = required("tensorly", "to_tensorly")
        tensor_class = required("tensorly.parafac2_tensor", "to_tensorly").Parafac2Tensor
        weights = tensorly.tensor(np.array(self.weights))
        factors = [tensorly.tensor(np.array(factor)) for factor in self._small.factors]
        bases = [tensorly.tensor(self._basis(k)) for k in range(self.shape[0])]
        return tensor_class((weights, factors, bases))

    def _basis(self, k: int) -> Array:
        """Return the P_k, with orthonormal columns, for which slice k has the profiles P_k H."""
        return polar(self._small.factors[1] @ self._profiles[k].T, exact=True).T

    def _slice_factors(self, k: int) -> tuple[Array, Array]:
        """Return the two matrices whose product left · rightᵀ is the model of slice k."""
        A, _, C = self._small.factors
        return self._profiles[k] * (A[k] * self.weights), C

    def _target(self) -> Target:
        """Return the labels and shape to align slices to: any slices, with the model's columns."""
        labels = self._small._labels.with_coordinates(0, None)
        return Target(labels, [None, None, self.shape[2]], samples=0)

    def _rearranged(self, order: Array, column_signs: Array) -> Parafac2Result:
        """Return an equivalent model, with C and the profiles times these signs, then reordered."""
        A, H, C = self._small.factors
        factors = [factor[:, order] for factor in (A, H * column_signs, C * column_signs)]
        small = CPResult(self.weights[order], factors, **self._small._keywords())
        profiles = [(B * column_signs)[:, order] for B in self._profiles]
        return Parafac2Result(small, profiles, self._rows)

    def _without_profiles(self) -> CPModel:
        """Return the CP model of A, one row of ones and C, to compare fits of different slices."""
        A, _, C = self.factors
        labels = self._small._labels
        factors = [A, np.ones((1, self.rank)), C]
        return CPModel((self.weights, factors), **labels.keywords())

    def _cross_product_spread(self) -> float:
        """Return the largest difference in an entry of B_kᵀB_k between two non-zero slices."""
        pairs = zip(self._profiles, self._small.factors[0] * self.weights, strict=True)
        cross_products = [profiles.T @ profiles for profiles, scores in pairs if scores.any()]
        if not cross_products:
            return 0.0
        return float(np.ptp(cross_products, axis=0).max())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model for `load_model`, as `CPModel.save` does."""
        small = self._small
        write_model(
            path, small.weights, small.factors, small._keywords(), (self._profiles, self._rows)
        )

    def summary(self) -> str:
        """What was fitted and how well, and the size, the share and the peaks of each component."""
        return Summary.of(self._page())

    def _page(self) -> Page:
        small = self._small
        lengths = [len(profiles) for profiles in self._profiles]
        rows = str(min(lengths))
        if min(lengths) < max(lengths):
            rows += f" to {max(lengths)}"
        modes = describe_modes(small._labels, (self.shape[0], rows, self.shape[2]))
        mode_names = ("the scores", "the profiles", "C")
        nonneg_modes = [mode_names[mode] for mode in small.constraints or ()]
        ridge = f", and has a ridge of {self.ridge:.3g}" if self.ridge else ""
        lines = [
            f"A PARAFAC2 model of rank {self.rank}, with the modes {modes}.",
            f"It constrains {in_words(nonneg_modes)} to be non-negative{ridge}.",
            *describe_outcome(small, "sum of squares"),
        ]
        page = summary_page(small.weights, small.factors, small._labels, lines)
        # Column 4, the peak in mode 1, is dropped, since the profiles peak elsewhere in each slice.
        header = [*page.header[:4], *page.header[5:]]
        cells = [[*row[:4], *row[5:]] for row in page.rows]
        return page._replace(header=header, rows=cells, n_words=2)

    def _repr_html_(self) -> str:
        return self._page().html()

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __getitem__(self, index: Any) -> Any:
        return (self.weights, self.factors)[index]

    def __len__(self) -> int:
        return 2

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Parafac2Result) or self._small != other._small:
            return False
        return all(map(np.array_equal, self._profiles, other._profiles))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a Parafac2Result is immutable: cannot set {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Parafac2Result, (self._small, self._profiles, self._rows)

    def __repr__(self) -> str:
        details = repr(self._small).partition(", ")[2]
        return f"Parafac2Result({self.shape[0]} slices of {self.shape[2]} columns, {details}"


def common_root(profiles: Sequence[Array]) -> Array:
    """Return an R × R matrix H for which HᵀH is the mean of the profiles' B_kᵀB_k."""
    values, vectors = np.linalg.eigh(np.mean([B.T @ B for B in profiles], axis=0))
    return (vectors * np.sqrt(np.maximum(values, 0))).T
