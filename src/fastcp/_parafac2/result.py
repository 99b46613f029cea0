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

_SHARED = (*DETAILS, "explained_variance", "dims", "coords", "weights", "rank")


class Parafac2Result:
    """An immutable PARAFAC2 model, which unpacks as ``weights, (A, profiles, C)``.

    Slice k is ``(profiles[k] * A[k] * weights) @ C.T``. It has the account of a `CPResult`, such as
    `rel_error`, `converged` and `n_agreeing`, and its `dims` and `coords`.

    Attributes
    ----------
    weights : ndarray
    factors : tuple
        A, the list of profiles, and C. Columns have length 1, except for the bounded profiles
        of a slice or a component that is all zero.
    rank : int
    shape : tuple of int
        The number of slices, the most rows of any, and the number of columns.
    row_coords : list
        For each slice, the labels of its rows, or None.
    """

    __module__ = "fastcp"

    # The CP model of the projected slices, with the account and the labels: A, H and C.
    _small: CPResult
    _profiles: tuple[Array, ...]
    _rows: tuple[Array | None, ...]

    def __init__(
        self, small: CPResult, profiles: Sequence[Array], rows: Sequence[Array | None]
    ) -> None:
        labels = tuple(None if own is None else frozen(own) for own in rows)
        for own in profiles:
            own.flags.writeable = False
        vars(self).update(_small=small, _profiles=tuple(profiles), _rows=labels)

    def __getattr__(self, name: str) -> Any:
        if name not in _SHARED:
            raise AttributeError(f"a Parafac2Result has no attribute {name!r}")
        return getattr(self._small, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_SHARED})

    @property
    def factors(self) -> tuple[Array, list[Array], Array]:
        return self._small.factors[0], list(self._profiles), self._small.factors[2]

    @property
    def row_coords(self) -> list[Array | None]:
        return list(self._rows)

    @property
    def shape(self) -> Shape:
        count, _, width = self._small.shape
        return count, max(map(len, self._profiles)), width

    def to_slices(self) -> list[Array]:
        """The model of each slice, as a dense matrix."""
        scores, profiles, columns = self.factors
        check_memory("the dense slices", 8 * sum(map(len, profiles)) * len(columns))
        return [
            (own * a * self.weights) @ columns.T for own, a in zip(profiles, scores, strict=True)
        ]

    @one_warning_each()
    @serial_blas
    def project(
        self, new_slices: SlicesLike, *, return_profiles: bool = False
    ) -> Array | tuple[Array, list[Array]]:
        """The scores that suit new slices best, with C and the profiles' cross-products held.

        Parameters
        ----------
        new_slices : list of matrices, one matrix, or array_like
            With the model's columns, and any number of rows. NaN is missing.
        return_profiles : bool
            Also give the list of their profiles. These are not bounded, whatever the fit's were.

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
        """Tables of pandas, as from `CPModel.to_frames`.

        The second holds the profiles of all slices, indexed by the slice and the row.
        """
        carrier = check_mode("weights_in", weights_in, 3, self.dims)
        check_choice("scale", scale, ("norm", "max"))
        (scores, profiles, columns), labels = self.factors, self._small._labels
        sizes, tables = [], []
        for own, row, coordinates in zip(profiles, scores, self._rows, strict=True):
            size, own, shared = scaled_factors(self.weights, [row[None], own, columns], 0, scale)
            sizes.append(size)
            tables.append(
                factor_frame(own, as_index(labels.with_coordinates(1, coordinates), 1, len(own)))
            )
        names = as_index(labels, 0, len(scores))
        frames = [
            factor_frame(np.concatenate(sizes), names),
            required("pandas", "a table").concat(tables, keys=names, names=list(labels.names[:2])),
            factor_frame(shared, as_index(labels, 2, len(columns))),
        ]
        if carrier:
            ones = np.ones((1, self.rank))
            unit, (size,) = scaled_factors(ones[0], [np.concatenate(sizes), ones], 1, scale)
            frames[0], frames[carrier] = factor_frame(unit, names), frames[carrier] * size
        return dict(zip(keys_of(labels), frames, strict=True))

    def to_tensorly(self) -> Any:
        """The same model as a ``Parafac2Tensor`` in TensorLy's current back end."""
        tensorly = required("tensorly", "to_tensorly")
        kind = required("tensorly.parafac2_tensor", "to_tensorly").Parafac2Tensor
        weights = tensorly.tensor(np.array(self.weights))
        factors = [tensorly.tensor(np.array(factor)) for factor in self._small.factors]
        bases = [tensorly.tensor(self._basis(k)) for k in range(self.shape[0])]
        return kind((weights, factors, bases))

    def _basis(self, k: int) -> Array:
        """The P_k, of which the profiles are P_k H."""
        return polar(self._small.factors[1] @ self._profiles[k].T, exact=True).T

    def _slice_factors(self, k: int) -> tuple[Array, Array]:
        """The two matrices whose product left · rightᵀ is the model of slice k."""
        scores, _, columns = self._small.factors
        return self._profiles[k] * (scores[k] * self.weights), columns

    def _target(self) -> Target:
        """What slices are aligned to: any number of them, with this model's columns."""
        labels = self._small._labels.with_coordinates(0, None)
        return Target(labels, [None, None, self.shape[2]], samples=0)

    def _rearranged(self, order: Array, column_signs: Array) -> Parafac2Result:
        """The same slices, with these signs on C and the profiles, and the components in order."""
        scores, mixing, columns = self._small.factors
        factors = [x[:, order] for x in (scores, mixing * column_signs, columns * column_signs)]
        small = CPResult(self.weights[order], factors, **self._small._keywords())
        profiles = [(own * column_signs)[:, order] for own in self._profiles]
        return Parafac2Result(small, profiles, self._rows)

    def _without_profiles(self) -> CPModel:
        """What fits of different slices can be compared by."""
        (scores, _, columns), labels = self.factors, self._small._labels
        factors = [scores, np.ones((1, self.rank)), columns]
        return CPModel((self.weights, factors), **labels.keywords())

    def _disagreement(self) -> float:
        """The largest difference between the cross-products of two slices that are not zero."""
        pairs = zip(self._profiles, self._small.factors[0] * self.weights, strict=True)
        crosses = [own.T @ own for own, scores in pairs if scores.any()] or [np.zeros(1)]
        return float(np.ptp(crosses, axis=0).max())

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
        small, lengths = self._small, list(map(len, self._profiles))
        rows = f"{min(lengths)} to {max(lengths)}" if min(lengths) < max(lengths) else lengths[0]
        modes = describe_modes(small._labels, (self.shape[0], rows, self.shape[2]))
        bounded = [("the scores", "the profiles", "C")[mode] for mode in small.constraints or ()]
        ridge = f", and has a ridge of {self.ridge:.3g}" if self.ridge else ""
        account = [
            f"A PARAFAC2 model of rank {self.rank}, with the modes {modes}.",
            f"It bounds {in_words(bounded)} at zero{ridge}.",
            *describe_outcome(small, "sum of squares"),
        ]
        page = summary_page(small.weights, small.factors, small._labels, account)
        # The profiles have their peaks in other places in each slice.
        header, *cells = ([*row[:4], *row[5:]] for row in (page.header, *page.rows))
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
        account = repr(self._small).partition(", ")[2]
        return f"Parafac2Result({self.shape[0]} slices of {self.shape[2]} columns, {account}"


def root_of(profiles: Sequence[Array]) -> Array:
    """An H whose cross-products are the mean of those of the profiles."""
    values, vectors = np.linalg.eigh(np.mean([own.T @ own for own in profiles], axis=0))
    return (vectors * np.sqrt(np.maximum(values, 0))).T
