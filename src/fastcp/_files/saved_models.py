"""Reading the files that a model's `save` wrote, after a check that they are whole.

`_model/archive.py` defines the fields of these files, and decodes them.
"""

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


def saved_fields(path: str, file_format: str) -> Mapping[str, Any] | None:
    """A saved model's arrays and header by name, or None for a file that fastcp did not write."""
    if file_format == "v5":
        return _matlab_fields(path)
    if file_format == "npz":
        return _numpy_fields(path)
    return None


def saved_model(fields: Mapping[str, Any]) -> Any:
    """The `CPModel`, `CPResult`, `Parafac2Result` or `CoupledResult` that has these fields."""
    weights, factors, keywords = decode(fields)
    # A later release may have saved details that this one does not know.
    known = {key: keywords[key] for key in (*DETAILS, "dims", "coords") if key in keywords}
    slices = decode_slices(fields)
    if slices is not None:
        return Parafac2Result(CPResult(weights, factors, **known), *slices)
    blocks = decode_blocks(fields)
    if blocks is not None:
        return CoupledResult(CPResult(weights, factors, **known), *blocks)
    # Only the result of a fit has a history.
    model_class = CPResult if "history" in known else CPModel
    return model_class(weights, factors, **known)


def _numpy_fields(path: str) -> Mapping[str, Any] | None:
    from .numpy_files import has_member, npz_arrays, verify_archive

    if not has_member(path, HEADER):
        return None
    verify_archive(path)
    # The header is a Unicode string, whose kind of dtype is "U".
    with npz_arrays(path, NUMERIC_KINDS + "U") as arrays:
        return {array.name: array.read() for array in arrays}


def _matlab_fields(path: str) -> Mapping[str, Any] | None:
    from .matlab_v5 import read_fields

    # Only these variables are read at first, since another program's file may be large.
    markers = read_fields(path, [HEADER, "factor_0", MATLAB_CELL])
    if HEADER not in markers:
        if "factor_0" in markers and MATLAB_CELL in markers:
            # fastcp wrote this file. Without an error here, its cell of factors would be read as a
            # model of the N-way Toolbox, and the weights would be lost.
            raise ValueError(f"it is damaged: it has lost the variable {HEADER!r}")
        return None
    fields = read_fields(path)
    _check_copies_agree(fields)
    return fields


def _check_copies_agree(fields: Mapping[str, Any]) -> None:
    """Raise ValueError unless a MATLAB file's `factor_n` equal their copies in its cell array.

    The cell is the last variable, so it is missing from a truncated file. Earlier releases wrote
    without compression, and so without checksums: their files have no other check of the numbers.
    """
    if MATLAB_CELL not in fields:
        raise ValueError(f"it is truncated: its last variable, {MATLAB_CELL!r}, is missing")
    for mode, factor in enumerate(np.ravel(fields[MATLAB_CELL])):
        if not np.array_equal(factor, fields[f"factor_{mode}"]):
            raise ValueError(
                f"it is damaged, or was edited: factor_{mode} differs from its copy, "
                f"{MATLAB_CELL}{{{mode + 1}}}"
            )
