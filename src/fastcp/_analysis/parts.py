"""Fits of some of the samples."""

from __future__ import annotations

from typing import Any

from .._inputs.operands import Inputs
from .._methods.many_fits import Options, cp
from .._model.result import CPResult
from .._storage.opening import kept_like
from .._utils.types import Array
from .._utils.validate import check_integer, format_first
from .._utils.warnings import about_part
from ..constraints._option import check_constraints


def check_for_parts(
    function: str, options: Options, inputs: Inputs, rank: int, mode: int
) -> Options:
    """The options, with their constraints checked against the whole data."""
    rank = check_integer("rank", rank, 1)
    groups = check_constraints(options.get("constraints"), (), inputs.shape, rank, inputs.labels)
    if mode in groups and groups[mode].pinned is not None:
        raise ValueError(f"{function} divides mode {mode}, so that mode cannot have Known columns")
    return {**options, "constraints": {key: group.items for key, group in groups.items()}}


def fit_part(
    inputs: Inputs,
    mode: int,
    indices: Array,
    rank: int,
    options: Options,
    name: str,
    is_repeat: bool = False,
) -> CPResult:
    part: Any = inputs
    if len(indices) < inputs.shape[mode]:
        part = inputs.taken(mode, indices)
        part = part._replace(values=kept_like(inputs.values, part.values))
    try:
        with about_part(mode, indices.tolist(), is_repeat):
            return cp(part, rank, **options)
    except ValueError as error:
        error.add_note(
            f"This is about {name}, whose indices along mode {mode} count the slices "
            f"{format_first(indices.tolist(), 20)} of Y."
        )
        raise
