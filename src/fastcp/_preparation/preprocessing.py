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
from .slice_statistics import slice_root_mean_squares

_ADVICE_ON_NEW_SLICES = "scale= keeps a number for each slice, and normalize= takes new slices"
_ADVICE_ON_FEWER_SLICES = (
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
        For each centred mode, what was subtracted, in the units of the scaled data. The array has
        the shape of the data, but size 1 along that mode unless the mode is scaled too. It is NaN
        where a whole fibre was missing, so that new data there count as missing.
    """

    __module__ = "fastcp"

    # The default for pickles from releases that had no `normalize`.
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
        self.scales = scales
        self.offsets = offsets
        self._shape = shape
        self._labels = labels

    def apply(self, Y_new: TensorLike) -> Any:
        """Preprocess new data with the scales and offsets of the original data.

        The new data may have any number of slices along a mode on which neither depends, such as
        the centred mode of the samples. One sample may come without that mode. A table comes back
        as an array, with its rows and columns in the order of the original data.
        """
        return self._apply_or_undo("Y_new", Y_new, undo=False)

    def undo(self, Z: TensorLike) -> Any:
        """Preprocessed data, or the tensor of a model of them, in the original units.

        After `normalize` they must have the slices of the original data, whose sizes they get, or
        some of them with their labels.
        """
        return self._for_slices_of(Z)._apply_or_undo("Z", Z, undo=True)

    def undo_model(self, model: ModelLike) -> CPModel:
        """A model of the preprocessed data in the original units, with its components in order.

        The scales go into the factors. That cannot be done with offsets, so it is refused after
        centring. The result is a plain `CPModel`, since the errors and other details of a fit no
        longer apply.

        After `normalize` it must be a model of the original slices, whose sizes it gets, or of some
        of them with their labels. For new samples, call `preprocess` on them with `normalize`
        alone, and undo that step.
        """
        if self.offsets:
            raise ValueError(
                "a model of centred data is no CP model in the original units, since the offsets "
                "are no component: use undo(model.predict()) for its values"
            )
        if isinstance(model, CPModel):
            loss = model._loss()
            has_link_function = type(loss).predict is not Loss.predict
            if has_link_function:
                raise ValueError(
                    f"under the loss {loss!r} the factors do not have the units of the data: use "
                    "undo(model.predict())"
                )
        step = self._for_slices_of(model)
        scales = {**step.sizes, **self.scales}
        free = [mode for mode in range(len(self._shape)) if mode not in scales]
        to = step._target(free, None)
        with _advice_on_shape(_ADVICE_ON_FEWER_SLICES if self.sizes else ""):
            weights, factors, labels = check_model("model", model, to=to)
        dtype = np.result_type(weights, *factors, np.float32)
        for mode, scale in scales.items():
            factors[mode] = factors[mode] * scale[:, None]
        rows, norms = unit_factors(factors, double_type(dtype))
        is_whole = tuple(map(len, factors)) == step._shape
        if is_whole and not labels.dims:
            labels = to.labels
        weights = weights * np.prod(norms, axis=0)
        factors = [factor.T.astype(dtype) for factor in rows]
        return CPModel(weights, factors, **labels.keywords())

    def _for_slices_of(self, given: Any) -> Preprocessing:
        """This record restricted to the normalised slices that `given` has, found by their labels.

        The result is `self` unless `given` has fewer slices, each with a label that is unique in
        the original data.
        """
        labels = self._target((), None).labels
        for mode, sizes in self.sizes.items():
            wanted = coordinates_along(given, labels.names[mode])
            known = labels.coordinates[mode]
            if wanted is None or known is None:
                break
            picks = find(wanted, known)
            is_unique = np.bincount(find(known, known)) == 1
            is_proper_subset = len(picks) < len(sizes) and (picks >= 0).all()
            if not (is_proper_subset and is_unique[picks].all()):
                continue
            shape = (*self._shape[:mode], len(picks), *self._shape[mode + 1 :])
            offsets = dict(self.offsets)
            for centred, offset in self.offsets.items():
                if offset.shape[mode] != 1:
                    offsets[centred] = offset.take(picks, mode)
            keywords = labels.taken(mode, picks).keywords()
            return Preprocessing(shape, self.scales, offsets, keywords, {mode: sizes[picks]})
        return self

    def _target(self, free: Sequence[int], samples: int | None) -> Target:
        """The original labels and shape, which data must match except in the `free` modes.

        `samples` is the mode of new samples, which a single sample may lack.
        """
        labels = Labels.of(self._labels.get("dims"), self._labels.get("coords"), len(self._shape))
        sizes = [None if mode in free else size for mode, size in enumerate(self._shape)]
        return Target(labels, sizes, free, samples)

    @one_warning_each()
    def _apply_or_undo(self, name: str, given: Any, undo: bool) -> Any:
        """Align `given` to the original data, transform it, and return it in its own form."""
        shape = self._shape
        # A mode is free to have other slices if no scale, size or offset in use varies along it.
        fixed = set(self.scales)
        if undo:
            fixed.update(self.sizes)
        # The offsets of a centred mode vary along all the other modes.
        free = [n for n in range(len(shape)) if n not in fixed and self.offsets.keys() <= {n}]
        # The normalised mode comes first, as the likeliest mode of the samples.
        free.sort(key=lambda mode: mode not in self.sizes)

        # Data that lack a mode are one sample. Undoing needs its size, which is known only if the
        # original data had a single sample too.
        sample_modes = free
        if undo and self.sizes:
            sample_modes = [mode for mode in self.sizes if shape[mode] == 1]
        to = self._target(free, sample_modes[0] if sample_modes else None)
        if keeps_labels(given):
            # A labelled result can keep its own order along the free modes. One without labels
            # must be put in the order of the original data.
            for mode in free:
                to = to._replace(labels=to.labels.with_coordinates(mode, None))

        advice = ""
        if undo and self.sizes:
            advice = _ADVICE_ON_FEWER_SLICES
        elif not undo and self.scales:
            advice = _ADVICE_ON_NEW_SLICES
        with _advice_on_shape(advice):
            data, placement = placed(to, name, given)
        values = in_memory(name, placement.of_values(data.values))
        if isinstance(values, SparseTensor):
            refuse_centring(tuple(self.offsets))
        sizes = self.sizes
        if not undo:
            labels = placement.of_labels(data.labels)
            sizes = {mode: slice_root_mean_squares(values, labels, mode) for mode in self.sizes}
        transformed = self._transform(values, sizes, undo)
        return in_form_of(given, transformed, data.labels, placement)

    def _transform(self, values: Any, sizes: Mapping[int, Array], undo: bool) -> Any:
        """A preprocessed or restored copy of the values, computed by blocks in double precision."""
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
            if undo:
                for offset in self.offsets.values():
                    block += part_in(offset, box)
            for mode, scale in scales.items():
                rescale(block, along_mode(scale, mode, box), out=block)
            if not undo:
                for offset in self.offsets.values():
                    block -= part_in(offset, box)
            result[box] = block
        return result

    def __repr__(self) -> str:
        normalize = "".join(f", normalize={mode}" for mode in self.sizes)
        return f"Preprocessing(center={list(self.offsets)}, scale={list(self.scales)}{normalize})"


@contextmanager
def _advice_on_shape(advice: str) -> Iterator[None]:
    """Append the `advice` to the message of a `ShapeError` that is raised inside the block."""
    try:
        yield
    except ShapeError as error:
        if advice:
            raise ShapeError(f"{error}: {advice}") from None
        raise


def refuse_centring(modes: Modes) -> None:
    """Raise the error for centring a sparse tensor, if there are any `modes` to centre."""
    if modes:
        raise ValueError(
            "center would make a sparse tensor dense: pass Y.to_tensor(), or only scale"
        )


def in_form_of(given: Any, values: Any, labels: Labels, placement: Placement) -> Any:
    """New values with the labels of the array that was `given`, and without a mode it lacked.

    `placement` tells which axis of `given` went to each mode of `values`.
    """
    kept = [mode for mode, axis in enumerate(placement.axes) if axis is not None]
    shape = [values.shape[mode] for mode in kept]
    if not isinstance(values, SparseTensor):
        return labelled_like(given, values.reshape(shape), placement)
    keywords = placement.of_labels(labels).of_axes(kept).keywords()
    return SparseTensor(
        values.indices[:, kept], values.values, shape, unlisted=values.unlisted, **keywords
    )
