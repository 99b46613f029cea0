"""Reading the files that `CPModel.save` wrote, after a check that they are whole."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._coupled.result import CoupledResult
from .._model.archive import HEADER, MATLAB_CELL, decode, decode_blocks, decode_slices
from .._model.model import CPModel
from .._model.result import DETAILS, CPResult
from .._parafac2.result import Parafac2Result
from .._utils.validate import NUMERIC_KINDS


def saved_fields(path: str, kind: str) -> Mapping[str, Any] | None:
    """The fields of a saved model, or None for a file that something else wrote."""
    if kind == "v5":
        return _matlab_fields(path)
    if kind == "npz":
        return _numpy_fields(path)
    return None


def saved_model(fields: Mapping[str, Any]) -> Any:
    """The `CPModel`, `CPResult`, `Parafac2Result` or `CoupledResult` that has these fields."""
    weights, factors, keywords = decode(fields)
    # A later release may have saved details that this one does not know.
    known = {key: keywords[key] for key in (*DETAILS, "dims", "coords") if key in keywords}
    if (slices := decode_slices(fields)) is not None:
        return Parafac2Result(CPResult(weights, factors, **known), *slices)
    if (blocks := decode_blocks(fields)) is not None:
        return CoupledResult(CPResult(weights, factors, **known), *blocks)
    model_class = CPResult if "history" in known else CPModel
    return model_class(weights, factors, **known)


def _numpy_fields(path: str) -> Mapping[str, Any] | None:
    from .numpy_files import has_member, npz_entries, verify_archive

    if not has_member(path, HEADER):
        return None
    verify_archive(path)
    with npz_entries(path, NUMERIC_KINDS + "U") as entries:
        return {entry.name: entry.read() for entry in entries}


def _matlab_fields(path: str) -> Mapping[str, Any] | None:
    from .matlab_v5 import read_fields

    marks = read_fields(path, [HEADER, "factor_0", MATLAB_CELL])
    if HEADER not in marks:
        if len(marks) == 2:
            # The cell would pass for a model of the N-way Toolbox, without the weights.
            raise ValueError(f"it is damaged: it has lost the variable {HEADER!r}")
        return None
    fields = read_fields(path)
    _check_copies_agree(fields)
    return fields


def _check_copies_agree(fields: Mapping[str, Any]) -> None:
    """A MATLAB file holds the factors twice, and the cell of them is its last variable.

    Without compression, as earlier releases wrote it, the file has no other check of its numbers.
    """
    if MATLAB_CELL not in fields:
        raise ValueError(f"it is truncated: its last variable, {MATLAB_CELL!r}, is missing")
    for mode, factor in enumerate(np.ravel(fields[MATLAB_CELL])):
        if not np.array_equal(factor, fields[f"factor_{mode}"]):
            raise ValueError(
                f"it is damaged, or was edited: factor_{mode} differs from its copy, "
                f"{MATLAB_CELL}{{{mode + 1}}}"
            )
