"""Type aliases shared by every layer."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Shape: TypeAlias = tuple[int, ...]
Modes: TypeAlias = tuple[int, ...]
# One slice per axis, each with an explicit start and stop.
Box: TypeAlias = tuple[slice, ...]
# One R × I matrix for each mode, such as the factors of a model inside the library.
Rows: TypeAlias = Sequence[Array]
# `Rows` that must be a list: to be sliced and joined, or to have one matrix replaced.
RowList: TypeAlias = list[Array]
# For each mode a matrix of orthonormal rows that span a subspace, or None to keep the whole mode.
Bases: TypeAlias = Sequence[Array | None]


class StoredArray(Protocol):
    """An array that is read by slices, such as one of h5py, Zarr or Dask."""

    @property
    def shape(self) -> Any: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, index: Any, /) -> Any: ...


class Rebuilds(Protocol):
    """A model that can be given in place of a tensor, since it can rebuild that tensor."""

    def to_tensor(self) -> Any: ...


class ToolboxObject(Protocol):
    """A tensor or a model of pyttb."""

    def full(self) -> Any: ...


# The aliases below are the types of public arguments.
# A mode is a number, or the name of a dimension.
Mode: TypeAlias = int | str
# A DataFrame of pandas or polars, a table of Arrow, or a mapping from names to columns.
Table: TypeAlias = ArrayLike | Mapping[Any, Any]
TensorLike: TypeAlias = (
    ArrayLike | StoredArray | Rebuilds | ToolboxObject | Sequence[Any] | Mapping[Any, Any]
)
SlicesLike: TypeAlias = TensorLike
ModelLike: TypeAlias = (
    Sequence[ArrayLike] | tuple[ArrayLike | None, Sequence[ArrayLike]] | Rebuilds | ToolboxObject
)
