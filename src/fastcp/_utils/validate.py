"""Checks of arguments. Each error names the argument, the value given and what is valid.

A `check_` function returns the value in its normal form, except `check_numeric`, which only raises.
`name` is the argument's name in error messages, and `order` is the number of modes.
"""

from __future__ import annotations

import math
import operator
import os
import reprlib
from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np

from .types import Array, Modes, Shape
from .warnings import warn

# The dtype kinds that count as numbers: boolean, integer, real and complex.
NUMERIC_KINDS = "biufc"


def describe(value: object) -> str:
    """A shortened `repr` of the value with its type, for an error message."""
    return f"{reprlib.repr(value)} ({type(value).__name__})"


def format_shape(shape: Iterable[int]) -> str:
    return "×".join(map(str, shape))


def format_first(items: Sequence[object], limit: int) -> str:
    """The first `limit` items as text, and how many more there are."""
    listed = ", ".join(map(str, items[:limit]))
    if len(items) > limit:
        return f"{listed} and {len(items) - limit} more"
    return listed


def check_integer(name: str, value: Any, minimum: int) -> int:
    valid = f"{name} must be an integer of at least {minimum}"
    if not _is_integer(value):
        raise TypeError(f"{valid}, got {describe(value)}")
    if value < minimum:
        raise ValueError(f"{valid}, got {value}")
    return operator.index(value)


def _is_integer(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def check_non_negative(name: str, value: Any) -> float:
    valid = "a finite number of at least 0"
    number = check_real(name, value, valid)
    if number < 0:
        raise ValueError(f"{name} must be {valid}, got {value}")
    return number


def check_ranks(ranks: Any) -> list[int]:
    """The distinct ranks, in ascending order."""
    if isinstance(ranks, str) or not np.iterable(ranks):
        raise TypeError(f"ranks must be a list or range of ranks, got {describe(ranks)}")
    checked = sorted({check_integer("each of ranks", rank, 1) for rank in ranks})
    if not checked:
        raise ValueError("ranks must hold at least one rank, but is empty")
    return checked


def check_real(name: str, value: Any, valid: str = "a finite number") -> float:
    """A finite real number as a float. `valid` is how the error describes what is accepted."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {valid}, got {describe(value)}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be {valid}, got {value}")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    valid = "a finite number above 0"
    number = check_real(name, value, valid)
    if number <= 0:
        raise ValueError(f"{name} must be {valid}, got {value}")
    return number


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {describe(value)}")
    return bool(value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        valid = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {valid}, got {describe(value)}")
    return value


def check_mode_order(value: Any) -> str:
    return check_choice("mode_order", value, ("natural", "pivot"))


def check_mode(name: str, value: Any, order: int, dims: Sequence[str] | None = None) -> int:
    """The number of a mode, given as an integer or a name in `dims`. Negative ones count back."""
    valid = f"{name} must be a mode from 0 to {order - 1}"
    if isinstance(value, str) and dims:
        if list(dims).count(value) != 1:
            raise ValueError(
                f"{valid} or name just one of the dimensions {tuple(dims)}, got {value!r}"
            )
        return list(dims).index(value)
    if not _is_integer(value):
        hint = ": only labelled data have names for their modes" if isinstance(value, str) else ""
        raise TypeError(f"{valid}, got {describe(value)}{hint}")
    if not -order <= value < order:
        raise ValueError(f"{valid}, got {value}")
    return operator.index(value) % order


def check_modes(name: str, value: Any, order: int, dims: Sequence[str] | None = None) -> Modes:
    """One mode or a list of modes, as a sorted tuple. A repeated mode gives a warning."""
    if _is_integer(value) or (isinstance(value, str) and dims):
        value = [value]
    if isinstance(value, str) or not np.iterable(value):
        raise TypeError(f"{name} must be a list of modes, got {describe(value)}")
    modes = [check_mode(f"each of {name}", mode, order, dims) for mode in value]
    repeated = sorted({mode for mode in modes if modes.count(mode) > 1})
    if repeated:
        warn(
            f"{name} repeats mode {format_first(repeated, 5)}: it lists the modes concerned, "
            f"and has no entry for each mode, so it now covers only {sorted(set(modes))}",
            UserWarning,
        )
    return tuple(sorted(set(modes)))


def check_shape(name: str, shape: Any) -> Shape:
    """The shape of a tensor of order 2 or more that has no empty mode, as a tuple."""
    # The shape of an array passes this quick test, which matters in calls on tiny tensors.
    if (
        type(shape) is tuple
        and len(shape) > 1
        and set(map(type, shape)) == {int}
        and min(shape) > 0
    ):
        return shape
    if isinstance(shape, str) or not np.iterable(shape):
        raise TypeError(f"{name} must be a sequence of sizes, got {describe(shape)}")
    sizes = tuple(check_integer(f"each size in {name}", size, 0) for size in shape)
    if len(sizes) < 2:
        raise ValueError(f"{name} must have order 2 or more (2 dimensions), got shape {sizes}")
    if 0 in sizes:
        raise ValueError(f"{name} must not be empty: every mode needs entries, got shape {sizes}")
    return sizes


def check_rng(value: Any) -> np.random.Generator:
    """A generator from None, a seed, a `Generator`, or a `RandomState`, which supplies a seed."""
    valid = f"rng must be None, a seed of at least 0 or a numpy Generator, got {describe(value)}"
    if isinstance(value, np.random.RandomState):
        value = value.randint(2**31, size=4)
    if isinstance(value, bool):
        raise TypeError(valid)
    try:
        return np.random.default_rng(value)
    except (TypeError, ValueError) as error:
        raise type(error)(valid) from None


def check_path(value: Any) -> str:
    """A path as a string, with ``~`` expanded."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise TypeError(f"path must be a string or a Path, got {describe(value)}")
    return os.path.expanduser(os.fsdecode(value))


def as_numbers(name: str, value: Any) -> Array:
    """`value` as an array of numbers, without a copy if it is one.

    Nested lists that hold masked arrays give a masked array.
    """
    try:
        array = np.asarray(value)
    except ValueError as error:
        cause = f"{error}{other_model_hint(value)}"
        raise ValueError(f"{name} must be a rectangular array of numbers: {cause}") from None
    check_numeric(name, array.dtype, value)
    if not isinstance(value, list | tuple):
        return array
    masked_parts = list(_masked_parts(value, array.ndim))
    if not masked_parts:
        return array
    missing = np.zeros(array.shape, bool)
    for index, part in masked_parts:
        missing[index] = part.mask
    return np.ma.array(array, mask=missing)


def other_model_hint(items: Any) -> str:
    """A pointer to the function that fits arrays of these different shapes, or "" if none does.

    Matrices that differ only in height suit PARAFAC2, and tensors beside matrices a coupled model.
    """
    try:
        shapes = {np.shape(item) for item in items}
    except (TypeError, ValueError):
        return ""
    orders = {len(shape) for shape in shapes}
    if len(orders) > 1 and min(orders) >= 2:
        return " (arrays that share a mode are fitted together by fastcp.cp_coupled)"
    if len(shapes) < 2 or orders != {2}:
        return ""
    widths = {shape[1] for shape in shapes}
    if len(widths) > 1:
        return ""
    return " (slices that differ in length are fitted by fastcp.parafac2)"


def _masked_parts(
    value: Any, order: int, index: tuple[int, ...] = ()
) -> Iterator[tuple[tuple[int, ...], Any]]:
    """The index and the value of each masked array in nested lists. `asarray` drops their masks."""
    if is_masked(value):
        yield index, value
    elif isinstance(value, list | tuple) and len(index) + 1 < order:
        for place, part in enumerate(value):
            yield from _masked_parts(part, order, (*index, place))


def check_numeric(name: str, dtype: np.dtype[Any], value: Any) -> None:
    if dtype.kind not in NUMERIC_KINDS:
        given = f"{type(value).__name__} of dtype {dtype}"
        raise TypeError(f"{name} must be a dense array of real or complex numbers, got {given}")


def is_masked(value: Any) -> bool:
    """Whether any entry is masked. Plain arrays and lists do not cause `numpy.ma` to load."""
    return type(value) not in (np.ndarray, list, tuple) and np.ma.is_masked(value)


def all_finite(array: Array) -> bool:
    # For a small array, searching the bytes for a False is several times faster than `all`.
    return 0 not in np.isfinite(array).tobytes("A")


def check_finite(name: str, value: Any) -> Array:
    """`value` as an array of numbers, none of which is NaN, infinite or masked."""
    if type(value) is np.ndarray and value.dtype.kind in NUMERIC_KINDS:
        array = value
        masked = False
    else:
        array = as_numbers(name, value)
        masked = np.ma.is_masked(value) or isinstance(array, np.ma.MaskedArray)
    if masked or not all_finite(array):
        raise ValueError(f"{name} must be finite, but holds NaN, infinite or masked entries")
    return array


def check_factor(name: str, value: Any, rows: int | None, rank: int | None) -> Array:
    """One finite factor matrix, `rows` × `rank`, where None allows any size.

    A vector counts as a factor of rank 1.
    """
    factor = check_finite(name, value)
    matrix = factor[:, None] if factor.ndim == 1 else factor
    fits = matrix.ndim == 2 and rows in (None, matrix.shape[0]) and rank in (None, matrix.shape[1])
    if not fits or matrix.size == 0:
        expected = f"({rows or 'size of the mode'}, {rank or 'rank'})"
        raise ValueError(f"{name} must have shape {expected}, got shape {factor.shape}")
    return matrix
