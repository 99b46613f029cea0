"""Split-half validation: real components turn up in both halves of the samples."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.export import as_frame
from .._inputs.groups import group_numbers
from .._model.result import CPResult
from .._utils.printing import in_words
from .._utils.types import Array, Mode, SlicesLike, TensorLike
from .._utils.validate import check_integer, check_rng
from .._utils.warnings import DegeneracyWarning, one_warning_each, warn
from .interfaces import Samples
from .interrupts import keeping_finished
from .kinds import ModelOptions, samples_for
from .replication import REPLICATION_THRESHOLD, congruences, random_splits
from .similarity import factor_match_score

if TYPE_CHECKING:
    import pandas

# A component with a congruence below this gets a warning if the mean of all components passes
# `REPLICATION_THRESHOLD`. It is the lower of the two, so that borderline cases give no warning.
_UNSTABLE_CONGRUENCE = 0.9


class SplitHalf(float):
    """The result of `split_half`: a float, the mean congruence of the components.

    Attributes
    ----------
    congruences : ndarray
        Splits × components: Tucker's congruence between the halves, which is the product of the
        absolute cosines in all modes but that of the samples. The components are in the order of
        ``fits[0]``.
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
        result.fits = tuple(fits)
        result.indices = tuple(indices)
        return result

    @property
    def score(self) -> float:
        return float(self)

    # `split_half` stores `_mode` and `congruences`. They are computed here only for older pickles.
    @cached_property
    def _mode(self) -> int:
        """The mode of the samples: the one whose omission reproduces the score."""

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
    Y: TensorLike | SlicesLike,
    rank: int,
    mode: Mode = 0,
    *,
    n_splits: int = 1,
    groups: ArrayLike | None = None,
    model: Literal["cp", "parafac2", "coupled"] = "cp",
    **options: Unpack[ModelOptions],
) -> SplitHalf:
    """Fit two random halves of the samples separately, and compare the other modes' factors.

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
    model : {"cp", "parafac2", "coupled"}
        The function that fits each half. PARAFAC2 fits are compared only by the loadings of the
        columns. For `cp_coupled`, `Y` is the blocks, and `mode` is one of their modes' names.
    **options
        Passed on to that function. `rng` also chooses the halves; by default they are always the
        same.

    Returns
    -------
    SplitHalf
        A float: the `factor_match_score` without `mode`, averaged over the splits. It has the
        ``.congruences`` of each component, and the model is stable if the ``.worst`` of them is
        above about 0.95. After Ctrl-C the exception's ``.result`` is that of the finished splits.

    Warns
    -----
    DegeneracyWarning
        If the mean is above 0.95 while a component is below 0.9.

    See Also
    --------
    match_components : The measure of similarity.
    plot.split_half : Draws the loadings of the halves.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([rng.random((size, 2)) for size in (10, 7, 8)]).to_tensor()
    >>> fastcp.split_half(Y, 2) > 0.999
    True
    """
    n_splits = check_integer("n_splits", n_splits, 1)
    samples = samples_for(model, "split_half", Y, rank, mode, options)
    splits = list(_splits(samples, groups, n_splits, options.get("rng")))
    fits: list[tuple[Any, Any]] = []

    def so_far() -> SplitHalf | None:
        return _compare_halves(fits, splits[0], samples.mode) if fits else None

    with keeping_finished("splits", so_far):
        for split in splits:
            # The first split has fitted every sample, and has given the warnings about its data.
            is_repeat = bool(fits)
            first, second = (_fit_half(samples, half, rank, is_repeat) for half in split)
            fits.append((first, second))
    result = _compare_halves(fits, splits[0], samples.mode)
    _warn_if_mean_misleads(result)
    return result


def _fit_half(samples: Samples, half: Array, rank: int, is_repeat: bool) -> Any:
    fit = samples.fit(half, rank, "one half of the samples", is_repeat)
    if not fit.weights.any():
        raise ValueError("the halves cannot be compared: the model of one of them is zero")
    return fit


def _compare_halves(
    fits: list[tuple[Any, Any]], indices: tuple[Array, Array], mode: int
) -> SplitHalf:
    """The result for the pair of fits of each split. `indices` are those of the first split."""
    reference = fits[0][0]
    found = np.array([congruences(reference, first, second, mode) for first, second in fits])
    result = SplitHalf(found.mean(), fits[0], indices)
    vars(result).update(congruences=found, _mode=mode)
    return result


def _warn_if_mean_misleads(result: SplitHalf) -> None:
    """Warn of unstable components that a high mean congruence would hide."""
    lowest = result.congruences.min(axis=0)
    weak = np.flatnonzero(lowest < _UNSTABLE_CONGRUENCE).tolist()
    if result > REPLICATION_THRESHOLD and weak:
        values = [f"{lowest[component]:.2f}" for component in weak]
        warn(
            f"the halves match at {float(result):.3f} on average, but component "
            f"{in_words(weak)} at only {in_words(values)}, so the model is not stable: "
            "try a lower rank, or find_outliers",
            DegeneracyWarning,
        )


def _splits(
    samples: Samples, groups: Any, n_splits: int, seed: Any
) -> Iterator[tuple[Array, Array]]:
    """The indices of the two halves of each random split. No group is divided."""
    size = samples.n_samples
    if size < 2:
        raise ValueError("mode must have at least 2 slices to split, but has 1")
    rng = check_rng(0 if seed is None else seed)
    if groups is None:
        yield from random_splits(np.arange(size), n_splits, rng)
        return
    numbers = group_numbers(groups, samples.labels.of_axes([samples.mode]), size)
    group_sizes = np.bincount(numbers)
    if len(group_sizes) < 2:
        raise ValueError("groups must have at least 2 different labels, but all samples have one")
    for _ in range(n_splits):
        # The shuffled groups are cut where the halves are most nearly equal.
        order = rng.permutation(len(group_sizes))
        first_sizes = np.cumsum(group_sizes[order])[:-1]
        n_groups = 1 + int(np.abs(first_sizes - size / 2).argmin())
        in_first = np.isin(numbers, order[:n_groups])
        yield np.flatnonzero(in_first), np.flatnonzero(~in_first)
