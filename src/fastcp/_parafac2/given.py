"""Checks a model that the user gives as `init`, and aligns it with the slices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._inputs.adapt import in_memory
from .._inputs.align import Target
from .._inputs.models import check_model
from .._utils.types import Array
from .._utils.validate import check_finite, describe
from .result import Parafac2Result, common_root
from .survey import Survey


class GivenModel(NamedTuple):
    """A start in the order of the slices, with A ≥ 0, and only the rows and columns with data."""

    weights: Array
    # A, H and C.
    factors: list[Array]
    # None if the model has none, or has them for other rows than the slices have.
    profiles: list[Array] | None

    def slice(self, k: int) -> Array:
        """Return the model's values for slice k."""
        assert self.profiles is not None
        A, _, C = self.factors
        return (self.profiles[k] * (A[k] * self.weights)) @ C.T


def check_init(init: Any, survey: Survey, rank: int) -> GivenModel:
    """Return the user's start aligned with the slices, with no negative score or weight."""
    small, profiles = _unpack(init, rank)
    slices = survey.slices
    shape = (len(slices.parts), rank, slices.width)
    weights, factors, _ = check_model("init", small, rank, Target(slices.labels, shape, (0, 1, 2)))
    A, H, C = factors

    # Each component's signs are chosen so that its weight, and most of its A and C, are positive,
    # and H makes up for them. Any sign then left in A is taken to be that of a whole slice, which
    # P_k absorbs. The slices' signs are read from the component with the largest scores.
    strongest = np.abs(A).sum(axis=0).argmax()
    slice_signs = np.sign(A[:, strongest])
    score_signs = _signs(slice_signs @ A)
    column_signs = _signs((C * np.abs(C)).sum(axis=0))
    factors = [
        np.abs(A),
        H * (score_signs * column_signs * _signs(weights)),
        C[survey.columns] * column_signs,
    ]
    model = GivenModel(np.abs(weights), factors, None)
    if profiles is None or not _profiles_match_slices(init, profiles, survey):
        return model
    signs = _signs(A) * column_signs * _signs(weights)
    profiles = [survey.observed_rows(k, B) * signs[k] for k, B in enumerate(profiles)]
    return model._replace(profiles=profiles)


def _unpack(init: Any, rank: int) -> tuple[Any, list[Array] | None]:
    """Return the CP model of A, H and C, and the profiles, or None if `init` has none."""
    if isinstance(init, Parafac2Result):
        return init._small, init.factors[1]
    try:
        weights, (A, second_factor, C), *projections = init
    except (TypeError, ValueError):
        raise TypeError(
            "init must be 'auto', 'svd', 'random' or a PARAFAC2 model, (weights, (A, profiles, "
            f"C)), got {describe(init)}"
        ) from None
    if projections:
        # TensorLy's model is (weights, (A, H, C), projections).
        return (weights, [A, second_factor, C]), None
    name = "the profiles of init"
    profiles = [in_memory(name, B).values for B in second_factor]
    if not profiles or any(B.shape[1:] != (rank,) for B in profiles):
        raise ValueError(f"{name} must be matrices with {rank} columns")
    profiles = [check_finite(name, B) for B in profiles]
    return (weights, [A, common_root(profiles), C]), profiles


def _profiles_match_slices(init: Any, profiles: Sequence[Array], survey: Survey) -> bool:
    """Whether the profiles have the lengths of the slices, and their labels if both have any."""
    slices = survey.slices
    if [len(B) for B in profiles] != slices.lengths:
        return False
    if not isinstance(init, Parafac2Result):
        return True
    model_labels = [init._small._labels.coordinates[0], *init.row_coords]
    data_labels = [slices.labels.coordinates[0], *slices.rows]
    for in_model, in_data in zip(model_labels, data_labels, strict=True):
        if in_model is not None and in_data is not None and not np.array_equal(in_model, in_data):
            return False
    return True


def _signs(values: Array) -> Array:
    """Return the sign of each value, where zero counts as positive."""
    return np.where(values < 0, -1.0, 1.0)
