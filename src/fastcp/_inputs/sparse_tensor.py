"""`SparseTensor`: a tensor in coordinate (COO) form, as a sorted list of entries."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._utils.algebra import float_type
from .._utils.sizes import check_memory
from .._utils.types import Array, Shape
from .._utils.validate import as_numbers, check_choice, check_shape, format_shape
from .encoding import is_default_fill
from .indices import check_indices
from .labels import Labels, check_labels

_BATCH_SIZE = 2**14
_ADVICE = "from_table goes by labels"


class SparseTensor:
    """A tensor that is given by a list of its entries. It is immutable, and copies the list.

    Parameters
    ----------
    indices : array_like
        An n × N array with the index of one entry in each row, counted from 0.
    values : array_like
        n numbers. NaN means missing.
    shape : tuple of int
    unlisted : {"zero", "missing"}
        What the other entries are. With "zero", the values of a repeated index add up. With
        "missing" the list is one of observations, and no index may repeat.
    dims, coords : optional
        Names of the modes and coordinates along them, as for `CPModel`.

    Attributes
    ----------
    indices, values : ndarray
        The list with each index once, sorted by index.
    shape : tuple of int
    unlisted : str

    Examples
    --------
    >>> import fastcp
    >>> fastcp.SparseTensor([[0, 1], [1, 2], [0, 1]], [1, 5, 2], (2, 3)).to_tensor()
    array([[0., 3., 0.],
           [0., 0., 5.]])
    """

    __module__ = "fastcp"

    values: Array
    shape: Shape
    unlisted: Literal["zero", "missing"]
    dims: tuple[str, ...] | None
    coords: dict[str, Array]
    # The transpose of `indices`.
    _coordinates: Array

    def __init__(
        self,
        indices: ArrayLike,
        values: ArrayLike,
        shape: Sequence[int],
        *,
        unlisted: Literal["zero", "missing"] = "zero",
        dims: Sequence[str] | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        check_choice("unlisted", unlisted, ("zero", "missing"))
        shape = check_shape("shape", shape)
        if max(shape) >= 2**63 or math.prod(shape) > 10**250:
            raise ValueError(f"shape is too large to be counted, got {format_shape(shape)}")
        dims, checked_coords = check_labels(dims, coords, shape)
        labels = Labels.of(dims, checked_coords, len(shape))
        indices = check_indices("indices", indices, shape, labels, _ADVICE)
        index_type = np.int32 if max(shape) < 2**31 else np.int64
        coordinates = np.array(indices.T, index_type, order="C")
        values = _checked_values(values, indices)
        if unlisted == "missing" and np.isnan(values).any():
            is_observed = ~np.isnan(values)
            coordinates = coordinates[:, is_observed]
            values = values[is_observed]
        add_up = unlisted == "zero"
        coordinates, values = _sorted_and_merged(coordinates, values, shape, add_up)
        coordinates.flags.writeable = False
        values.flags.writeable = False
        # `__setattr__` refuses every assignment.
        vars(self).update(_coordinates=coordinates, values=values, shape=shape, unlisted=unlisted)
        vars(self).update(dims=dims, coords=checked_coords)

    @property
    def indices(self) -> Array:
        return self._coordinates.T

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    def to_tensor(self) -> Array:
        """The dense array, with NaN where entries are missing."""
        what = f"the dense form of a {format_shape(self.shape)} tensor"
        check_memory(what, math.prod(self.shape) * self.dtype.itemsize)
        tensor = blank(self.shape, self)
        tensor[tuple(self._coordinates)] = self.values
        return tensor

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a SparseTensor is immutable: cannot set {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        from functools import partial

        make = partial(SparseTensor, unlisted=self.unlisted, dims=self.dims, coords=self.coords)
        return make, (self.indices, self.values, self.shape)

    def __repr__(self) -> str:
        listed = f"{len(self.values):,} entries, unlisted={self.unlisted!r}"
        return f"SparseTensor(shape={format_shape(self.shape)}, {listed})"


def blank(shape: Sequence[int], like: SparseTensor) -> Array:
    """A dense array of the value that the unlisted entries of `like` have: 0 or NaN."""
    if like.unlisted == "zero":
        return np.zeros(shape, like.dtype)
    return np.full(shape, np.nan, like.dtype)


def _checked_values(given: Any, indices: Array) -> Array:
    """A new vector of floats, one for each row of `indices`, with NaN for what is missing."""
    numbers = as_numbers("values", given)
    values = np.array(numbers, float_type(numbers.dtype))
    if np.ma.is_masked(given):
        values[np.ma.getmaskarray(given)] = np.nan
    values[is_default_fill(values)] = np.nan
    if values.shape not in ((len(indices),), (len(indices), 1)):
        raise ValueError(
            f"values must be {len(indices)} numbers, one for each row of indices, got shape "
            f"{values.shape}"
        )
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise ValueError(
            f"values must not be infinite, but is at the index {indices[row].tolist()}"
        )
    return values.reshape(-1)


def _sorted_and_merged(
    coordinates: Array, values: Array, shape: Shape, add_up: bool
) -> tuple[Array, Array]:
    """Sort the entries by index, and sum those of one index, or refuse them unless `add_up`.

    The N × n `coordinates` and the `values` may be overwritten.
    """
    keys = _sort_keys(coordinates, shape)
    is_sorted_and_unique = len(keys) == 1 and (keys[0][1:] > keys[0][:-1]).all()
    if is_sorted_and_unique:
        return np.ascontiguousarray(coordinates), values
    if len(keys) == 1:
        values = values[_sort_in_place(keys[0], math.prod(shape))]
        _unravel_keys(keys[0], shape, coordinates)
    else:
        order = np.lexsort(keys[::-1])
        for row in (*coordinates, values):
            row[:] = row[order]
    del keys
    is_new = np.ones(len(values), bool)
    is_new[1:] = (coordinates[:, 1:] != coordinates[:, :-1]).any(axis=0)
    if is_new.all():
        return np.ascontiguousarray(coordinates), values
    if not add_up:
        raise ValueError(
            f"the index {coordinates[:, is_new.argmin()].tolist()} is listed more than once. With "
            "unlisted='missing' each entry is one observation: take the mean of repeats first"
        )
    with np.errstate(over="ignore"):
        sums = np.add.reduceat(values, np.flatnonzero(is_new))
    coordinates = coordinates.compress(is_new, axis=1)
    return coordinates, _checked_values(sums, coordinates.T)


def _sort_in_place(keys: Array, span: int) -> Array:
    """Sort non-negative `keys` below `span` in place, and return the sorting permutation."""
    bits = (len(keys) - 1).bit_length()
    if span << bits > 2**64:
        order = np.argsort(keys)
        keys[:] = keys[order]
        return order
    # With each position packed into the low bits of its key, a plain sort gives the permutation
    # too, and is several times faster than argsort.
    packed = keys.view(np.uint64)
    shift = np.uint64(bits)
    packed <<= shift
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    order = (packed & np.uint64(2**bits - 1)).view(np.int64)
    packed >>= shift
    return order


def _unravel_keys(keys: Array, shape: Shape, coordinates: Array) -> None:
    """Write into `coordinates` the indices that the linear indices `keys` stand for.

    Dividing, in batches that stay in cache, is faster than permuting the old coordinates.
    """
    for start in range(0, len(keys), _BATCH_SIZE):
        batch = slice(start, start + _BATCH_SIZE)
        linear = keys[batch]
        for row, size in zip(coordinates[::-1], shape[::-1], strict=True):
            quotient = linear // size
            row[batch] = linear - quotient * size
            linear = quotient


def _sort_keys(coordinates: Array, shape: Shape) -> list[Array]:
    """Keys that sort the entries by index, with the most significant key first.

    Each key is the linear index over as many consecutive modes as fit in an int64.
    """
    keys: list[Array] = []
    # The number of values that the last key can take. This start makes mode 0 begin a key.
    span = 2**63
    for row, size in zip(coordinates, shape, strict=True):
        if span * size >= 2**63:
            keys.append(row.astype(np.int64))
            span = size
        else:
            keys[-1] *= size
            keys[-1] += row
            span *= size
    return keys


def rearranged(
    tensor: SparseTensor, indices: Array, kept: Any, shape: Sequence[int]
) -> SparseTensor:
    """A tensor without labels, of the values that `kept` selects, at new `indices`."""
    return SparseTensor(indices, tensor.values[kept], shape, unlisted=tensor.unlisted)


def take_slices(tensor: SparseTensor, mode: int, wanted: Array) -> SparseTensor:
    """The slices at the `wanted` indices of a mode, which must not repeat."""
    # For each index of the mode, its index in the result, or -1 if it is not wanted.
    new_index = np.full(tensor.shape[mode], -1)
    new_index[wanted] = np.arange(len(wanted))
    kept = np.flatnonzero(new_index[tensor._coordinates[mode]] >= 0)
    indices = tensor.indices[kept]
    indices[:, mode] = new_index[indices[:, mode]]
    shape = (*tensor.shape[:mode], len(wanted), *tensor.shape[mode + 1 :])
    return rearranged(tensor, indices, kept, shape)
