"""A model that the user gives as the start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._inputs.adapt import in_memory
from .._inputs.align import Target
from .._inputs.models import check_model
from .._utils.types import Array
from .._utils.validate import check_finite, describe
from .result import Parafac2Result, root_of
from .survey import Survey


class GivenModel(NamedTuple):
    """A start in the order of the slices, with A ≥ 0, and only the rows and columns with data."""

    weights: Array
    # A, H and C.
    factors: list[Array]
    # None if the model has none, or has them for other rows than the slices have.
    profiles: list[Array] | None

    def slice(self, k: int) -> Array:
        """The model's values for slice k."""
        assert self.profiles is not None
        scores, _, columns = self.factors
        return (self.profiles[k] * (scores[k] * self.weights)) @ columns.T


def check_init(init: Any, survey: Survey, rank: int) -> GivenModel:
    """The user's start, aligned to the slices, with its signs moved out of A and the weights."""
    small, profiles = _unpacked(init, rank)
    slices = survey.slices
    shape = (len(slices.parts), rank, slices.width)
    weights, factors, _ = check_model("init", small, rank, Target(slices.labels, shape, (0, 1, 2)))
    scores, mixing, columns = factors

    # The sign of a whole component moves into H. Any sign then left in A is taken to be that of a
    # whole slice, which P_k absorbs.
    slice_signs = np.sign(scores[:, np.abs(scores).sum(axis=0).argmax()])
    score_signs = _signs(slice_signs @ scores)
    column_signs = _signs((columns * np.abs(columns)).sum(axis=0))
    factors = [
        np.abs(scores),
        mixing * (score_signs * column_signs * _signs(weights)),
        columns[survey.columns] * column_signs,
    ]
    model = GivenModel(np.abs(weights), factors, None)
    if profiles is None or not _are_of_these_rows(init, profiles, survey):
        return model
    signs = _signs(scores) * column_signs * _signs(weights)
    profiles = [survey.observed_rows(k, part) * signs[k] for k, part in enumerate(profiles)]
    return model._replace(profiles=profiles)


def _unpacked(init: Any, rank: int) -> tuple[Any, list[Array] | None]:
    """The CP model of A, H and C, and the profiles if they are given."""
    if isinstance(init, Parafac2Result):
        return init._small, init.factors[1]
    try:
        weights, (scores, middle, columns), *projections = init
    except (TypeError, ValueError):
        raise TypeError(
            "init must be 'auto', 'svd', 'random' or a PARAFAC2 model, (weights, (A, profiles, "
            f"C)), got {describe(init)}"
        ) from None
    if projections:
        # TensorLy's model has H itself.
        return (weights, [scores, middle, columns]), None
    name = "the profiles of init"
    profiles = [in_memory(name, part).values for part in middle]
    if not profiles or any(part.shape[1:] != (rank,) for part in profiles):
        raise ValueError(f"{name} must be matrices with {rank} columns")
    profiles = [check_finite(name, part) for part in profiles]
    return (weights, [scores, root_of(profiles), columns]), profiles


def _are_of_these_rows(init: Any, profiles: Sequence[Array], survey: Survey) -> bool:
    """Whether the profiles have the lengths of the slices, and their labels if both have any."""
    slices = survey.slices
    if [len(part) for part in profiles] != slices.lengths:
        return False
    if not isinstance(init, Parafac2Result):
        return True
    own_labels = [init._small._labels.coordinates[0], *init.row_coords]
    pairs = zip(own_labels, [slices.labels.coordinates[0], *slices.rows], strict=True)
    return all(a is None or b is None or np.array_equal(a, b) for a, b in pairs)


def _signs(values: Array) -> Array:
    """The sign of each value, where zero counts as positive."""
    return np.where(values < 0, -1.0, 1.0)
