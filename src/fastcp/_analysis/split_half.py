"""Split-half validation: real components turn up in both halves of the samples."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.export import as_frame
from .._inputs.groups import group_numbers
from .._inputs.labels import Labels
from .._inputs.operands import gather
from .._kernels.choice import one_kernel
from .._methods.many_fits import Options, check_for_many_fits
from .._model.result import CPResult
from .._parafac2.survey import Survey
from .._utils.printing import in_words
from .._utils.types import Array, Mode, TensorLike
from .._utils.validate import check_choice, check_integer, check_mode, check_rng
from .._utils.warnings import DegeneracyWarning, one_warning_each, warn
from .parafac2_kind import check_slices, fit_some
from .parts import check_for_parts, fit_part
from .replication import congruences, random_halves
from .similarity import factor_match_score

if TYPE_CHECKING:
    import pandas

# A score above the first suggests a stable model, which one component below the second belies.
_STABLE, _UNSTABLE = 0.95, 0.9


class SplitHalf(float):
    """The result of `split_half`: a float, the mean congruence of the components.

    Attributes
    ----------
    congruences : ndarray
        Splits × components: the product of the cosines between the halves, in all modes but that
        of the samples. The components are in the order of ``fits[0]``.
    worst : float
        The lowest of them.
    fits, indices : tuple
        The fit and the samples of each half of the first split.
    """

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

    # `split_half` sets the next two. The pickles of releases without them work them out.
    @cached_property
    def _mode(self) -> int:
        def gap(mode: int) -> float:
            if tuple(fit.shape[mode] for fit in self.fits) != tuple(map(len, self.indices)):
                return np.inf
            return abs(factor_match_score(*self.fits, skip_mode=mode) - self)

        return min(range(len(self.fits[0].shape)), key=gap)

    @cached_property
    def congruences(self) -> Array:
        if not self.fits:
            return np.array([[float(self)]])
        return congruences(self.fits[0], *self.fits, self._mode)[None]

    @property
    def worst(self) -> float:
        return float(self.congruences.min())

    def to_frame(self) -> pandas.DataFrame:
        """The congruences, with a row for each component and a column for each split."""
        columns = {f"split {n}": values for n, values in enumerate(self.congruences)}
        worst = {"worst": self.congruences.min(axis=0)}
        return as_frame(columns | worst, range(self.congruences.shape[1]), "component")

    def __repr__(self) -> str:
        return f"SplitHalf({float(self):.4f}, worst={self.worst:.4f})"

    def __str__(self) -> str:
        return repr(float(self))


@one_warning_each()
def split_half(
    Y: TensorLike,
    rank: int,
    mode: Mode = 0,
    *,
    n_splits: int = 1,
    groups: ArrayLike | None = None,
    model: Literal["cp", "parafac2"] = "cp",
    **options: Unpack[Options],
) -> SplitHalf:
    """Fit two random halves of the samples apart, and compare the other modes' factors.

    Parameters
    ----------
    Y : array_like
    rank : int
    mode : int or str
        The mode of the samples.
    n_splits : int
        How many times the samples are divided afresh.
    groups : array_like, optional
        A label for each sample. Those with one label, such as replicates, stay in one half.
    model : {"cp", "parafac2"}
        The function that fits each half. Those of PARAFAC2 are compared by C alone.
    **options
        Passed on to it. `rng` also chooses the halves; by default they are always the same.
        An error about a slice of `mode` gives its index within the half.

    Returns
    -------
    SplitHalf
        A float, the `factor_match_score` without `mode`. It has the ``.congruences`` of each
        component, and the model is stable if the ``.worst`` of them is above about 0.95.

    Warns
    -----
    DegeneracyWarning
        If the mean is above 0.95 while a component is below 0.9.

    See Also
    --------
    match_components : The measure of likeness.
    plot.split_half : Draws the loadings of the halves.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([rng.random((size, 2)) for size in (10, 7, 8)]).to_tensor()
    >>> fastcp.split_half(Y, 2) > 0.999
    True
    """
    n_splits, rng = check_integer("n_splits", n_splits, 1), options.get("rng")
    if check_choice("model", model, ("cp", "parafac2")) == "parafac2":
        slices = check_slices("split_half", Y, mode, options)
        halves = list(_halves(len(slices.parts), slices.labels.of_axes([0]), groups, n_splits, rng))
        # A fault of a slice is named by its place among all.
        Survey(slices, check_integer("rank", rank, 1))
        return _compared([fit_some(slices, half, rank, options) for half in halves], halves, 0)
    check_for_many_fits("split_half", options)
    inputs = gather(Y, options.pop("mask", None), options.pop("entry_weights", None))
    mode = check_mode("mode", mode, len(inputs.shape), inputs.labels.dims)
    options = check_for_parts("split_half", options, inputs, rank, mode)
    own = inputs.labels.of_axes([mode])
    halves, fits = list(_halves(inputs.shape[mode], own, groups, n_splits, rng)), list[CPResult]()
    with one_kernel():
        for half in halves:
            fits.append(fit_part(inputs, mode, half, rank, options, "one half", len(fits) > 1))
            if not fits[-1].weights.any():
                raise ValueError("the halves cannot be compared: the model of one of them is zero")
    return _compared(fits, halves, mode)


def _compared(fits: list[Any], halves: list[Array], mode: int) -> SplitHalf:
    pairs = zip(fits[::2], fits[1::2], strict=True)
    found = np.array([congruences(fits[0], *pair, mode) for pair in pairs])
    result = SplitHalf(found.mean(), fits[:2], halves[:2])
    vars(result).update(congruences=found, _mode=mode)
    if result > _STABLE and (weak := np.flatnonzero(found.min(axis=0) < _UNSTABLE).tolist()):
        warn(
            f"the halves match at {float(result):.3f} on average, but component "
            f"{in_words(weak)} at only {result.worst:.2f}, so the model is not stable: "
            "try a lower rank, or find_outliers",
            DegeneracyWarning,
        )
    return result


def _halves(size: int, labels: Labels, groups: Any, n_splits: int, rng: Any) -> Iterator[Array]:
    if size < 2:
        raise ValueError("mode must have at least 2 slices to split, but has 1")
    rng = check_rng(0 if rng is None else rng)
    if groups is None:
        yield from random_halves(np.arange(size), n_splits, rng)
        return
    sizes = np.bincount(numbers := group_numbers(groups, labels, size))
    if len(sizes) < 2:
        raise ValueError("groups must have at least 2 different labels, but all samples have one")
    for _ in range(n_splits):
        order = rng.permutation(len(sizes))
        count = 1 + int(np.abs(np.cumsum(sizes[order])[:-1] - size / 2).argmin())
        in_first = np.isin(numbers, order[:count])
        yield from (np.flatnonzero(in_first), np.flatnonzero(~in_first))
