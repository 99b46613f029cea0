"""The record of what `preprocess` did, which treats new data alike and undoes it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any

import numpy as np

from .._inputs.adapt import coordinates_along, keeps_labels, labelled_like
from .._inputs.align import Placement, ShapeError, Target
from .._inputs.coordinates import find
from .._inputs.labels import Labels
from .._inputs.models import check_model
from .._inputs.operands import placed
from .._inputs.sparse_tensor import SparseTensor
from .._model.model import CPModel
from .._utils.algebra import double_type, float_type, unit_factors
from .._utils.types import Array, ModelLike, Modes, Shape, TensorLike
from .._utils.warnings import one_warning_each
from ..losses import Loss
from .blocks import along_mode, boxes, floats_in, in_memory, part_in
from .slice_statistics import own_sizes

_NEW_SLICES = "scale= keeps a number for each slice, and normalize= takes new slices"
_SOME_SLICES = (
    "after normalize= each slice gets its own size back, so fewer slices need labels, unique in "
    "the original data, that tell which they are. Otherwise call preprocess on just those slices"
)


class Preprocessing:
    """What `preprocess` did: it divided by `sizes` and `scales`, and then took `offsets` away.

    Attributes
    ----------
    sizes : dict
        For the normalised mode, the root mean square of each slice of the original data.
    scales : dict
        For each scaled mode, a number for each index.
    offsets : dict
        For each centred mode, an array with size 1 along it, unless it is scaled too. It is NaN
        where a whole fibre was missing, so that new data there count as missing.
    """

    __module__ = "fastcp"

    # The pickles of releases without it have this one.
    sizes: Mapping[int, Array] = MappingProxyType({})

    def __init__(
        self,
        shape: Shape,
        scales: dict[int, Array],
        offsets: dict[int, Array],
        labels: Mapping[str, Any],
        sizes: Mapping[int, Array] | None = None,
    ) -> None:
        self.sizes = dict(sizes or {})
        self.scales, self.offsets, self._shape, self._labels = scales, offsets, shape, labels

    def apply(self, Y_new: TensorLike) -> Any:
        """New data with the same scales and offsets.

        They may have any number of slices along a mode on which neither depends, such as the
        centred mode of the samples. One sample may come without that mode. A table comes back as
        an array, with its rows and columns in the order of the original data.
        """
        return self._checked("Y_new", Y_new, undo=False)

    def undo(self, Z: TensorLike) -> Any:
        """Preprocessed data, or the tensor of a model of them, in the original units.

        After `normalize` they must have the slices of the original data, whose sizes they get, or
        some of them with their labels.
        """
        return self._for_slices_of(Z)._checked("Z", Z, undo=True)

    def undo_model(self, model: ModelLike) -> CPModel:
        """A model of the preprocessed data in the original units, with its components in order.

        The scales go into the factors. That cannot be done with offsets, so it is refused after
        centring. The result is a plain `CPModel`, since the account of a fit no longer holds.
        After `normalize` it must be a model of the original slices, whose sizes it gets, or of some
        of them with their labels. For new samples, call `preprocess` on them with `normalize`
        alone, and undo that step.
        """
        if self.offsets:
            raise ValueError(
                "a model of centred data is no CP model in the original units, since the offsets "
                "are no component: use undo(model.predict()) for its values"
            )
        if isinstance(model, CPModel) and type(loss := model._loss()).predict is not Loss.predict:
            raise ValueError(
                f"under the loss {loss!r} the factors do not have the units of the data: use "
                "undo(model.predict())"
            )
        step = self._for_slices_of(model)
        scales = {**step.sizes, **self.scales}
        free = [mode for mode in range(len(self._shape)) if mode not in scales]
        to = step._target(free, None)
        with _advice_on_shape(_SOME_SLICES * bool(self.sizes)):
            weights, factors, labels = check_model("model", model, to=to)
        dtype = np.result_type(weights, *factors, np.float32)
        for mode, scale in scales.items():
            factors[mode] = factors[mode] * scale[:, None]
        rows, norms = unit_factors(factors, double_type(dtype))
        is_whole = tuple(map(len, factors)) == step._shape
        labels = to.labels if is_whole and not labels.dims else labels
        weights = weights * np.prod(norms, axis=0)
        return CPModel(weights, [x.T.astype(dtype) for x in rows], **labels.keywords())

    def _for_slices_of(self, given: Any) -> Preprocessing:
        """The step for some of the normalised slices, if their labels tell which they are."""
        labels = self._target((), None).labels
        for mode, sizes in self.sizes.items():
            wanted, known = coordinates_along(given, labels.names[mode]), labels.coordinates[mode]
            if wanted is None or known is None:
                break
            picks, is_single = find(wanted, known), np.bincount(find(known, known)) == 1
            if len(picks) < len(sizes) and (picks >= 0).all() and is_single[picks].all():
                shape = (*self._shape[:mode], len(picks), *self._shape[mode + 1 :])
                offsets = {
                    n: x if x.shape[mode] == 1 else x.take(picks, mode)
                    for n, x in self.offsets.items()
                }
                own = labels.taken(mode, picks).keywords()
                return Preprocessing(shape, self.scales, offsets, own, {mode: sizes[picks]})
        return self

    def _target(self, free: Sequence[int], samples: int | None) -> Target:
        labels = Labels.of(self._labels.get("dims"), self._labels.get("coords"), len(self._shape))
        sizes = [None if mode in free else size for mode, size in enumerate(self._shape)]
        return Target(labels, sizes, free, samples)

    @one_warning_each()
    def _checked(self, name: str, given: Any, undo: bool) -> Any:
        shape, fixed = self._shape, {*self.scales, *(self.sizes if undo else ())}
        free = [n for n in range(len(shape)) if n not in fixed and self.offsets.keys() <= {n}]
        free.sort(key=lambda mode: mode not in self.sizes)
        # Data that lack a mode are one sample, which has a size only if the step has just one.
        lacking = [n for n in self.sizes if shape[n] == 1] if undo and self.sizes else free
        to = self._target(free, next(iter(lacking), None))
        # Any of these may be new samples. A result without labels needs the step's order, though.
        for mode in free if keeps_labels(given) else ():
            to = to._replace(labels=to.labels.with_coordinates(mode, None))
        advice = _SOME_SLICES * bool(self.sizes) if undo else _NEW_SLICES * bool(self.scales)
        with _advice_on_shape(advice):
            data, placement = placed(to, name, given)
        values = in_memory(name, placement.of_values(data.values))
        if isinstance(values, SparseTensor):
            refuse_centring(tuple(self.offsets))
        sizes = self.sizes
        if not undo:
            labels = placement.of_labels(data.labels)
            sizes = {mode: own_sizes(values, labels, mode) for mode in self.sizes}
        return like(given, self._transform(values, sizes, undo), data.labels, placement)

    def _transform(self, values: Any, sizes: Mapping[int, Array], undo: bool) -> Any:
        """New values, which are worked out in double precision, one block at a time."""
        scales = {**sizes, **self.scales}
        rescale = np.multiply if undo else np.divide
        dtype = float_type(values.dtype)
        if isinstance(values, SparseTensor):
            listed = values.values.astype(double_type(dtype))
            for mode, scale in scales.items():
                rescale(listed, scale[values.indices[:, mode]], out=listed)
            listed = listed.astype(dtype, copy=False)
            return SparseTensor(values.indices, listed, values.shape, unlisted=values.unlisted)
        if any(map(np.iscomplexobj, self.offsets.values())):
            dtype = np.result_type(dtype, np.complex64)
        result = np.empty_like(values, dtype, subok=False)
        for box in boxes(result):
            block = floats_in(values, box, double_type(dtype))
            for offset in self.offsets.values() if undo else ():
                block += part_in(offset, box)
            for mode, scale in scales.items():
                rescale(block, along_mode(scale, mode, box), out=block)
            for offset in () if undo else self.offsets.values():
                block -= part_in(offset, box)
            result[box] = block
        return result

    def __repr__(self) -> str:
        normalize = "".join(f", normalize={mode}" for mode in self.sizes)
        return f"Preprocessing(center={list(self.offsets)}, scale={list(self.scales)}{normalize})"


@contextmanager
def _advice_on_shape(advice: str) -> Iterator[None]:
    """Add the advice to an error about sizes."""
    try:
        yield
    except ShapeError as error:
        if advice:
            raise ShapeError(f"{error}: {advice}") from None
        raise


def refuse_centring(modes: Modes) -> None:
    if modes:
        raise ValueError(
            "center would make a sparse tensor dense: pass Y.to_tensor(), or only scale"
        )


def like(given: Any, values: Any, labels: Labels, placement: Placement) -> Any:
    """With the labels of the array that was given, and without a mode that it lacked."""
    kept = [mode for mode, axis in enumerate(placement.axes) if axis is not None]
    shape = [values.shape[mode] for mode in kept]
    if not isinstance(values, SparseTensor):
        return labelled_like(given, values.reshape(shape), placement)
    own = placement.of_labels(labels).of_axes(kept).keywords()
    return SparseTensor(
        values.indices[:, kept], values.values, shape, unlisted=values.unlisted, **own
    )
