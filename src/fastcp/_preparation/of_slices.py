"""Centring and scaling of ragged slices, which differ in length and whose rows do not correspond.

A `part` is one slice, as an array with NaN for missing entries or as a CSR matrix.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._inputs.align import Target
from .._inputs.labels import Labels
from .._inputs.naming import Names
from .._inputs.slices import Slices, adapt_slices, slices_like
from .._model.model import CPModel
from .._parafac2.result import Parafac2Result
from .._utils.types import Array, Mode, Modes
from .._utils.validate import check_mode, check_modes, describe
from .._utils.warnings import DataWarning, one_warning_each, warn
from .preprocessing import Preprocessing

# A column is constant if centring leaves less than this share of it.
_MIN_VARYING_SHARE = 100 * np.finfo(float).eps
_AS_TENSOR = "To treat a dict of equal matrices as one tensor, pass list(Y.values())"


def preprocess_slices(
    Y: Any,
    center: Mode | Sequence[Mode] | None,
    scale: Mode | Sequence[Mode] | None,
    normalize: Mode | None,
) -> tuple[Any, SlicePreprocessing]:
    """`preprocess` for PARAFAC2's slices. The modes are the slices, the rows and the columns."""
    slices = adapt_slices("Y", Y)
    centred, scaled = _check_modes(slices.labels, center, scale, normalize)
    step = SlicePreprocessing(slices, centred)
    # Each pass reads the slices again, so that no more than one is held beside the result.
    if normalize is not None:
        sizes = [_root_mean_square(part) for part in _read(slices, centred)]
        step.sizes = {0: np.array(sizes)}

    # Centring each slice also centres the columns over all slices, so mode 1 makes mode 0 needless.
    offsets = {}
    if 1 in centred:
        means = [_column_means([part]) for part in step._normalised(slices)]
        offsets[1] = np.array(means)[:, None, :]
    elif 0 in centred:
        offsets[0] = _column_means(step._normalised(slices))[None, None, :]
    step.offsets = offsets
    if scaled:
        scales = _estimated_column_scales(step, slices)
        step.scales = {2: scales}
        step.offsets = {mode: offset / scales for mode, offset in offsets.items()}
    return slices_like(Y, slices, step._transformed(slices)), step


class SlicePreprocessing(Preprocessing):
    """What `preprocess` did to ragged slices. Its methods take and return slices.

    For K slices of J columns, ``sizes[0]`` has length K and ``scales[2]`` length J. The offsets are
    in the units of the scaled data: either ``offsets[0]``, the 1 × 1 × J means of the columns over
    all slices, or ``offsets[1]``, their K × 1 × J means in each slice.
    """

    def __init__(self, slices: Slices, centred: Modes) -> None:
        shape = (len(slices.parts), max(slices.lengths), slices.width)
        super().__init__(shape, {}, {}, {})
        self._slice_labels = slices.labels
        self._centred_modes = centred

    @one_warning_each()
    def apply(self, Y_new: Any) -> Any:
        """Preprocess new slices, with the scales and the shared offsets of the original ones.

        `normalize` and ``center=1`` treat each slice by itself, so a new slice gets its own size
        and its own offsets. Under ``center=0``, a column that had no data in the original slices
        has no offset, and comes back as missing.
        """
        slices = self._adapted("Y_new", Y_new)
        return slices_like(Y_new, slices, self._transformed(slices))

    @one_warning_each()
    def undo(self, Z: Any) -> Any:
        """Preprocessed slices, or those of a model of them, in the original units.

        After `normalize` or ``center=1`` they must be the original slices, in their order.
        """
        slices = self._adapted("Z", Z)
        if self.sizes or 1 in self.offsets:
            self._check_original("Z", len(slices.parts), slices.labels)
        restored = []
        for k, part in enumerate(_read(slices, self._centred_modes)):
            if 0 in self.offsets:
                part = part + self.offsets[0][0]
            if 1 in self.offsets:
                part = part + self.offsets[1][k]
            size = self.sizes[0][k] if self.sizes else 1.0
            restored.append(_times_columns(part, size * self._column_scales))
        return slices_like(Z, slices, restored)

    def undo_model(self, model: Any) -> Any:
        """A PARAFAC2 model in the original units, as ``weights, (A, profiles, C)``.

        The result is a plain tuple, since the errors and other details of the fit no longer apply.
        A CP model, of slices that have one length, comes back as a `CPModel`.
        """
        if isinstance(model, CPModel):
            keywords = self._slice_labels.keywords()
            step = Preprocessing(self._shape, self.scales, self.offsets, keywords, self.sizes)
            return step.undo_model(model)
        if self.offsets:
            raise ValueError(
                "a model of centred slices is no PARAFAC2 model in the original units, since the "
                "offsets are no component: use undo(model.to_slices()) for its values"
            )
        if not isinstance(model, Parafac2Result):
            raise TypeError(f"model must be the result of parafac2 or cp, got {describe(model)}")
        scores, profiles, columns = model.factors
        # The result keeps the labels of the slices and the columns in an inner CP model.
        labels = model._small._labels
        if len(columns) != self._shape[2] or not self._has_same_labels(2, labels):
            raise ValueError("model must have the columns of the original slices, in their order")
        if self.sizes:
            self._check_original("model", len(scores), labels)
            scores = scores * self.sizes[0][:, None]
        columns = columns * self._column_scales[:, None]
        score_norms = np.linalg.norm(scores, axis=0)
        column_norms = np.linalg.norm(columns, axis=0)
        weights = model.weights * score_norms * column_norms
        return weights, (scores / score_norms, profiles, columns / column_norms)

    @property
    def _column_scales(self) -> Array:
        return self.scales.get(2, np.ones(self._shape[2]))

    def _adapted(self, name: str, given: Any) -> Slices:
        """Any number of slices, with their columns aligned to those of the original slices."""
        labels = self._slice_labels.with_coordinates(0, None)
        return adapt_slices(name, given, Target(labels, [None, None, self._shape[2]], samples=0))

    def _has_same_labels(self, mode: int, labels: Labels) -> bool:
        """Whether a mode has the original coordinates. It does if either side has none."""
        original = self._slice_labels.coordinates[mode]
        other = labels.coordinates[mode]
        return original is None or other is None or np.array_equal(original, other)

    def _check_original(self, name: str, n_slices: int, labels: Labels) -> None:
        if n_slices != self._shape[0] or not self._has_same_labels(0, labels):
            raise ValueError(
                f"each slice gets its own size or offsets back, so {name} must have the "
                f"{self._shape[0]} original slices in their order. For others, call preprocess on "
                "just those"
            )

    def _normalised(self, slices: Slices) -> Iterator[Any]:
        """Each slice in turn, divided by its root mean square if `normalize` was given."""
        for part in _read(slices, self._centred_modes):
            yield part / _root_mean_square(part) if self.sizes else part

    def _centred(self, part: Any) -> Any:
        """One slice minus its own column means for center=1, or the shared ones for center=0."""
        if 1 in self.offsets:
            return part - _column_means([part])
        if 0 in self.offsets:
            return part - self.offsets[0][0]
        return part

    def _transformed(self, slices: Slices) -> list[Any]:
        """All slices after every step: normalised, scaled and centred, in that order."""
        factors = 1 / self._column_scales
        return [self._centred(_times_columns(part, factors)) for part in self._normalised(slices)]


def _check_modes(labels: Labels, center: Any, scale: Any, normalize: Any) -> tuple[Modes, Modes]:
    """The centred modes and the scaled ones. Refuses what has no meaning for ragged slices."""
    centred = check_modes("center", () if center is None else center, 3, labels.dims)
    scaled = check_modes("scale", () if scale is None else scale, 3, labels.dims)
    if 2 in centred:
        raise ValueError(
            "ragged slices can be centred across mode 0, by the mean of each column over all "
            "slices, or across mode 1, by its mean in each slice, but not across mode 2. "
            + _AS_TENSOR
        )
    if not set(scaled) <= {2}:
        raise ValueError(
            "ragged slices can be scaled only within mode 2, their columns. To give all slices one "
            "size, use normalize=0. " + _AS_TENSOR
        )
    if normalize is not None and check_mode("normalize", normalize, 3, labels.dims) != 0:
        raise ValueError(f"for ragged slices, normalize must be mode 0, got {normalize!r}")
    return centred, scaled


def _read(slices: Slices, centred: Modes) -> Iterator[Any]:
    """Each slice in turn. Infinite entries are refused, and so is a sparse slice to be centred."""
    for k in range(len(slices.parts)):
        part = slices.read(k)
        is_dense = isinstance(part, np.ndarray)
        if centred and not is_dense:
            raise ValueError(
                f"center would make {slices.describe(k)} dense: convert the sparse slices to "
                "arrays, or only scale"
            )
        if np.isinf(part if is_dense else part.data).any():
            raise ValueError(f"{slices.describe(k)} must be finite or NaN, but is infinite")
        yield part


def _counts(part: Any) -> Array:
    """The number of observed entries in each column."""
    if isinstance(part, np.ndarray):
        return np.asarray(np.count_nonzero(~np.isnan(part), axis=0))
    return np.full(part.shape[1], part.shape[0])


def _column_norms(part: Any) -> Array:
    """The norm of each column's observed entries, without squares that could overflow."""
    if isinstance(part, np.ndarray):
        return np.asarray(np.hypot.reduce(np.nan_to_num(part), axis=0, initial=0.0))
    norms = np.zeros(part.shape[1])
    np.hypot.at(norms, part.indices, part.data)
    return norms


def _root_mean_square(part: Any) -> float:
    """The root mean square of a slice, or 1 for a slice of zeros."""
    norm = float(np.hypot.reduce(_column_norms(part), initial=0.0))
    if norm == 0:
        return 1.0
    return norm / math.sqrt(_counts(part).sum())


def _column_means(parts: Iterable[Array]) -> Array:
    """The mean of each column over all the slices, or NaN for a column without data.

    The rounding error of a plain sum grows with the number of rows, and would pass for variation in
    a constant column. So each slice's mean is corrected by the mean of its residuals, and the
    slices are pooled as a running mean.
    """
    total_counts: Any = 0
    means: Any = 0.0
    for part in parts:
        counts = _counts(part)
        own_means = np.nansum(part, axis=0) / np.maximum(counts, 1)
        own_means += np.nansum(part - own_means, axis=0) / np.maximum(counts, 1)
        total_counts = total_counts + counts
        means = means + (own_means - means) * (counts / np.maximum(total_counts, 1))
    return np.where(total_counts > 0, means, np.nan)


def _estimated_column_scales(step: SlicePreprocessing, slices: Slices) -> Array:
    """The root mean square of each column of the centred slices, or 1 where nothing varies."""
    counts = np.zeros(slices.width)
    uncentred_norms = np.zeros(slices.width)
    norms = np.zeros(slices.width)
    for part in step._normalised(slices):
        counts += _counts(part)
        uncentred_norms = np.hypot(uncentred_norms, _column_norms(part))
        norms = np.hypot(norms, _column_norms(step._centred(part)))
    is_constant = norms <= _MIN_VARYING_SHARE * uncentred_norms
    constant = np.flatnonzero(is_constant & (counts > 0)).tolist()
    if constant:
        where = Names(slices.labels).slices(2, constant)
        warn(f"nothing varies in {where}, so it is not scaled", DataWarning)
    return np.where(is_constant, 1.0, norms / np.sqrt(np.maximum(counts, 1)))


def _times_columns(part: Any, factors: Array) -> Any:
    """A copy of a dense or CSR slice, with each column multiplied by its factor."""
    if isinstance(part, np.ndarray):
        return part * factors
    scaled = part.copy()
    scaled.data *= factors[scaled.indices]
    return scaled
