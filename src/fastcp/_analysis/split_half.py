"""Split-half validation: real components turn up in both halves of the samples."""

from __future__ import annotations

from typing import Any, Self, Unpack

import numpy as np

from .._kernels.choice import one_kernel
from .._model.labels import labels_of
from .._model.result import CPResult
from .._solvers.fits import Options, check_for_many_fits, cp
from .._storage.opening import checked_sources, sparse_source
from .._storage.sources import stored_chunks
from .._storage.sparse import SparseTensor, as_sparse, is_sparse, take_slices
from .._storage.weights import checked_weights
from .._utils.types import Array, Box, Mode, Shape, TensorLike
from .._utils.validate import (
    check_integer,
    check_mode,
    check_modes,
    check_rng,
    dims_of,
    format_first,
)
from ..constraints._option import check_constraints
from .similarity import factor_match_score


class SplitHalf(float):
    """The factor match score of the two halves, with `fits` and the `indices` of each half."""

    __module__ = "fastcp"

    fits: tuple[CPResult, CPResult]
    indices: tuple[Array, Array]

    def __new__(cls, score: float, fits: Any = (), indices: Any = ()) -> Self:
        result = super().__new__(cls, score)
        result.fits, result.indices = tuple(fits), tuple(indices)
        return result

    @property
    def score(self) -> float:
        return float(self)


def split_half(Y: TensorLike, rank: int, mode: Mode = 0, **options: Unpack[Options]) -> SplitHalf:
    """Fit two random halves of the samples apart, and compare the other modes' factors.

    Parameters
    ----------
    Y : array_like
    rank : int
    mode : int or str
        The mode of the samples.
    **options
        Passed on to `cp`. `rng` also chooses the halves; by default they are always the same.
        A warning or an error about a slice of `mode` gives its index within the half.

    Returns
    -------
    SplitHalf
        A float, the `factor_match_score` without `mode`. Above about 0.95 the fit is stable.
        It also has ``.fits`` and ``.indices``, one for each half.

    See Also
    --------
    factor_match_score : The measure of likeness.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([rng.random((size, 2)) for size in (10, 7, 8)]).to_tensor()
    >>> fastcp.split_half(Y, 2) > 0.999
    True
    """
    check_for_many_fits("split_half", options)
    source, mask = sparse_source(Y), options.get("mask")
    if source is None or mask is not None:
        dense, mask = checked_sources(Y, mask)
        source = dense if source is None else source
    source = as_sparse("Y", source) if is_sparse(source) else source
    mode = check_mode("mode", mode, len(source.shape), dims_of(Y))
    options = _by_numbers(options, source.shape, rank, mode, dims_of(Y))
    halves, fits = _random_halves(source.shape, mode, options.get("rng")), []
    weights = options.get("entry_weights")
    weights = None if weights is None else checked_weights(weights, Y, tuple(source.shape))
    with one_kernel():
        for half in halves:
            options["mask"] = None if mask is None else _take(mask, mode, half)
            if weights is not None:
                shared = weights.shape[mode] == 1
                options["entry_weights"] = weights if shared else _take(weights, mode, half)
            try:
                fit = cp(_take(source, mode, half), rank, **options)
            except ValueError as error:
                error.add_note(
                    f"This is about one half, whose indices along mode {mode} count the slices "
                    f"{format_first(half.tolist(), 20)} of Y."
                )
                raise
            if not fit.weights.any():
                raise ValueError("the halves cannot be compared: the model of one of them is zero")
            fits.append(_labelled(fit, labels_of(Y), mode, half))
    return SplitHalf(factor_match_score(*fits, skip_mode=mode), fits, halves)


def _by_numbers(options: Options, shape: Shape, rank: int, mode: int, dims: Any) -> Options:
    """The options with numbers for the names of modes, since the halves have no labels."""
    if dims and not isinstance(options.get("nonneg", False), bool | np.bool_):
        options["nonneg"] = check_modes("nonneg", options["nonneg"], len(shape), dims)
    rank = check_integer("rank", rank, 1)
    groups = check_constraints(options.get("constraints"), (), shape, rank, dims)
    if mode in groups and groups[mode].pinned is not None:
        raise ValueError(f"split_half divides mode {mode}, so that mode cannot have Known columns")
    options["constraints"] = {key: group.items for key, group in groups.items()}
    return options


def _random_halves(shape: Shape, mode: int, rng: Any) -> list[Array]:
    if shape[mode] < 2:
        raise ValueError(f"mode must have at least 2 slices to split, but mode {mode} has 1")
    order = check_rng(0 if rng is None else rng).permutation(shape[mode])
    return [np.sort(half) for half in np.array_split(order, 2)]


def _labelled(fit: CPResult, labels: dict[str, Any], mode: int, half: Array) -> CPResult:
    if labels and (name := labels["dims"][mode]) in labels["coords"]:
        labels["coords"][name] = labels["coords"][name][half]
    return CPResult(*fit, **fit._keywords() | labels)


def _take(source: Any, mode: int, indices: Array) -> Any:
    if isinstance(source, SparseTensor):
        return take_slices(source, mode, indices)
    in_memory = isinstance(source, np.ndarray) and not isinstance(source, np.memmap)
    if in_memory or hasattr(source, "dask"):
        return source[(slice(None),) * mode + (indices,)]
    return _Slices(source, mode, indices)


class _Slices:
    """Some slices of an array on disk, which are read when asked for."""

    def __init__(self, source: Any, mode: int, indices: Array) -> None:
        self._source, self._mode, self._indices = source, mode, indices
        self.shape = (*source.shape[:mode], len(indices), *source.shape[mode + 1 :])
        self.dtype, self.ndim = source.dtype, len(self.shape)
        if chunks := stored_chunks(source):
            self.chunks = (*chunks[:mode], -(-chunks[mode] // 2), *chunks[mode + 1 :])

    def __getitem__(self, box: Box) -> Array:
        wanted, mode = self._indices[box[self._mode]], self._mode
        covering = (*box[:mode], slice(int(wanted[0]), int(wanted[-1]) + 1), *box[mode + 1 :])
        return np.asanyarray(self._source[covering]).take(wanted - wanted[0], axis=mode)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[tuple(slice(0, size) for size in self.shape)], dtype)
