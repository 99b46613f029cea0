"""Centring across modes and scaling within them, which preserve the structure of a CP model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._inputs.adapt import adapt
from .._inputs.align import Placement
from .._inputs.foreign_sparse import refuse_other_fill
from .._inputs.slices import is_ragged
from .._inputs.sparse_tensor import SparseTensor
from .._utils.types import Mode, SlicesLike, TensorLike
from .._utils.validate import check_mode, check_modes, check_shape
from .._utils.warnings import one_warning_each
from .blocks import in_memory
from .of_slices import preprocess_slices
from .preprocessing import Preprocessing, in_form_of, refuse_centring
from .slice_statistics import estimate_scales_and_offsets, slice_root_mean_squares


@one_warning_each()
def preprocess(
    Y: TensorLike | SlicesLike,
    *,
    center: Mode | Sequence[Mode] | None = None,
    scale: Mode | Sequence[Mode] | None = None,
    normalize: Mode | None = None,
) -> tuple[Any, Preprocessing]:
    """Centre the data across some modes, and scale them within some. Missing entries stay so.

    In the result every fibre along a centred mode has mean 0, and every slice of a scaled mode has
    a root mean square of 1, all at once. Unlike scaling each variable by itself, neither raises the
    rank of the data. With several modes the steps are repeated until they all hold, with a warning
    if they cannot. A slice that does not vary is left unscaled, with a warning.

    A dict of matrices, or a list of matrices that differ in length, is taken as slices for
    `parafac2`. Their rows do not correspond, so ``center=0`` subtracts the mean of each column over
    all rows of all slices, and ``center=1`` its mean in each slice. They also take ``scale=2`` and
    ``normalize=0``.

    Parameters
    ----------
    Y : array_like, or a list or dict of matrices
        It is read into memory. A sparse tensor can be scaled, but not centred.
    center : mode or list of modes, optional
        As a rule that of the samples, to take away an offset that they share.
    scale : mode or list of modes, optional
        A mode whose slices have different units or sizes. New data get the same scales.
    normalize : mode, optional
        As a rule that of the samples, so that strong ones do not dominate the fit. Each slice is
        first divided by its own root mean square, in new data too.

    Returns
    -------
    Z : ndarray, or a DataArray or a sparse tensor if `Y` is one
        Ragged slices come back as a list or a dict, with their labels.
    step : Preprocessing
        ``step.apply(Y_new)`` treats new data alike, ``step.undo(Z)`` goes back, and
        ``step.undo_model(fit)`` gives the model in the original units.

    References
    ----------
    Bro and Smilde (2003), Centering and scaling in component analysis.

    Examples
    --------
    >>> import fastcp
    >>> Z, step = fastcp.preprocess([[1, 10], [3, 50]], center=0, scale=1)
    >>> Z, step.undo([[0, 0]])
    (array([[-1., -1.],
           [ 1.,  1.]]), array([[ 2., 30.]]))
    """
    if is_ragged(Y):
        return preprocess_slices(Y, center, scale, normalize)
    values, labels = adapt("Y", Y)
    check_shape("Y", refuse_other_fill("Y", values).shape)
    values = in_memory("Y", values)
    centred = check_modes("center", () if center is None else center, values.ndim, labels.dims)
    scaled = check_modes("scale", () if scale is None else scale, values.ndim, labels.dims)
    single = [mode for mode in centred if values.shape[mode] == 1]
    if single:
        raise ValueError(f"center has mode {single[0]}, whose single index would leave only zeros")
    if isinstance(values, SparseTensor):
        refuse_centring(centred)
    sizes = {}
    if normalize is not None:
        mode = check_mode("normalize", normalize, values.ndim, labels.dims)
        if mode in scaled:
            raise ValueError(f"mode {mode} is in both normalize and scale: choose one")
        sizes[mode] = slice_root_mean_squares(values, labels, mode)
    scales, offsets = estimate_scales_and_offsets(values, labels, centred, scaled, sizes)
    step = Preprocessing(values.shape, scales, offsets, labels.keywords(), sizes)
    as_given = Placement(tuple(range(values.ndim)), {}, ())
    transformed = step._transform(values, sizes, undo=False)
    return in_form_of(Y, transformed, labels, as_given), step
