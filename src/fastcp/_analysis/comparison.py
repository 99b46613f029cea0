"""Two models side by side: their modes in one order, and their loadings on shared grids."""

from __future__ import annotations

import numpy as np

from .._inputs.align import Placement, place
from .._inputs.coordinates import are_same
from .._inputs.grids import MIN_SHARED_POINTS, SharedGrid, interpolated, shared_grid
from .._inputs.models import placed_factors
from .._model.model import CPModel
from .._utils.algebra import directions_and_log_norms, unit_rows
from .._utils.types import Array, Mode
from .._utils.validate import check_mode, format_first
from .._utils.warnings import DataWarning, warn
from .interfaces import ModelView

# A congruence says little of a component that has less than this share of its sum of squares in
# the range over which it is compared.
_MIN_COMPARED_SHARE = 0.25


class Comparison:
    """The loadings `a` and `b` of two models, and the `modes` in which they are compared.

    `b` has its modes, and the labels that it shares with `a`, in the order of `a`.
    """

    def __init__(self, first: ModelView, second: ModelView, skip_mode: Mode | None) -> None:
        first.check_comparable(second)
        self._views = first, second
        a = first.loadings
        b = second.loadings
        shape_error = f"a and b must have the same shape, got {first.shape} and {second.shape}"
        skipped = None
        if skip_mode is not None:
            skipped = check_mode("skip_mode", skip_mode, len(a.shape), a.dims or b.dims)
        if len(a.shape) != len(b.shape):
            raise ValueError(shape_error)
        placement = Placement(tuple(range(len(a.shape))), {}, ())
        if a.dims and b.dims:
            placement = place(b._labels, b.shape, a._target(skipped))
            b = _placed(b, placement)
        self.a = a
        self.b = b

        # A single index has no pattern that could be compared with that of several.
        candidates = first.modes_besides(skipped)
        self._single_modes = [m for m in candidates if (a.shape[m] == 1) != (b.shape[m] == 1)]
        self.modes = tuple(mode for mode in candidates if mode not in self._single_modes)
        if not self.modes:
            raise ValueError(shape_error)

        # Models of one shape are taken to be of the same data, so their rows go by position.
        self._grids = {} if a.shape == b.shape else self._shared_grids()
        for mode in self.modes:
            if a.shape[mode] != b.shape[mode] and mode not in self._grids:
                raise ValueError(
                    f"{shape_error}. They may differ in {a._labels.describe(mode)} if you leave it "
                    "out with skip_mode, or if both have numeric labels there, without repeats and "
                    f"with {MIN_SHARED_POINTS} or more in a range that they share"
                )
        by_position = tuple(mode for mode in placement.differing if mode not in self._grids)
        placement._replace(differing=by_position).warn(a._labels, "those of b")

    def _shared_grids(self) -> dict[int, SharedGrid]:
        """A common grid for each compared mode in which the models' numeric labels differ."""
        grids = {}
        for mode in self.modes:
            first = self.a._labels.coordinates[mode]
            second = self.b._labels.coordinates[mode]
            if first is None or second is None or are_same(first, second):
                continue
            grid = shared_grid(first, second)
            if grid is not None:
                grids[mode] = grid
        return grids

    def cosines_and_scores(self, consider_weights: bool) -> tuple[Array, Array]:
        """For all pairs of components: the cosines, modes × Ra × Rb, and the scores, Ra × Rb.

        A complex cosine conjugates the column of `b`. A score is the congruence, from 0 to 1, and
        with `consider_weights` that times the ratio of the smaller norm to the larger.
        """
        if consider_weights and self._single_modes:
            raise ValueError(
                "consider_weights compares the sizes of the components, which mean nothing if only "
                f"one model has length 1 in {self.a._labels.describe(self._single_modes[0])}: "
                "leave it out"
            )
        factors_a = self.a.factors
        factors_b = self.b.factors
        for mode, grid in self._grids.items():
            factors_a[mode] = interpolated(factors_a[mode], grid.first, grid.points)
            factors_b[mode] = interpolated(factors_b[mode], grid.second, grid.points)
        rows_a, log_norms_a = directions_and_log_norms(self.a.weights, factors_a)
        rows_b, log_norms_b = directions_and_log_norms(self.b.weights, factors_b)
        cosines = np.array([rows_a[mode] @ rows_b[mode].conj().T for mode in self.modes])
        first, second = self._views
        scores = first.congruences(second, self.modes, cosines)
        if consider_weights:
            with np.errstate(invalid="ignore"):
                scores = scores * np.exp(-np.abs(log_norms_a[:, None] - log_norms_b))

        # Two all-zero components match, but not two that are zero only in the shared range.
        has_zero = np.isinf(log_norms_a)[:, None] | np.isinf(log_norms_b)
        if has_zero.any():
            are_both_zero = _is_zero(self.a)[:, None] & _is_zero(self.b)
            cosines = np.where(has_zero, are_both_zero, cosines)
            scores = np.where(has_zero, are_both_zero, scores)
        return cosines, scores

    def best_pairs(self, scores: Array) -> tuple[Array, Array]:
        """The components of `a` and their partners in `b`, with the highest sum of scores."""
        from scipy.optimize import linear_sum_assignment

        of_a, of_b = linear_sum_assignment(scores, maximize=True)
        for mode, grid in self._grids.items():
            self._warn_if_outside_range("a", self.a, of_a, mode, grid.covers(grid.first))
            self._warn_if_outside_range("b", self.b, of_b, mode, grid.covers(grid.second))
        return of_a, of_b

    def _warn_if_outside_range(
        self, name: str, model: CPModel, paired: Array, mode: int, is_shared: Array
    ) -> None:
        """Warn of paired components that lie mostly outside the shared range of a mode."""
        rows, norms = unit_rows(model.factors[mode].T[paired])
        shares = (np.abs(rows[:, is_shared]) ** 2).sum(axis=1)
        outside = paired[(shares < _MIN_COMPARED_SHARE) & (norms > 0)].tolist()
        if outside:
            warn(
                f"component {format_first(sorted(outside), 5)} of {name} lies mostly outside the "
                f"range of {self.a._labels.describe(mode)} that both models cover, so its "
                "congruence says little",
                DataWarning,
            )


def _placed(model: CPModel, placement: Placement) -> CPModel:
    """The model with its modes and rows in the order that the `placement` gives."""
    factors, labels = placed_factors(model.factors, model._labels, placement)
    if labels.dims != model.dims:
        # The account of a fit refers to modes by number, so it does not survive a new order.
        return CPModel(model.weights, factors, **labels.keywords())
    return type(model)(model.weights, factors, **model._keywords() | labels.keywords())


def _is_zero(model: CPModel) -> Array:
    """For each component, whether it is zero everywhere."""
    _, log_norms = directions_and_log_norms(model.weights, model.factors)
    return np.asarray(np.isinf(log_norms))
